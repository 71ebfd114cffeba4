"""What a large upload and a large download add to the proxy's memory."""

import http.client
import itertools
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from benchmarks import rig
from tests.support import speak

MIB = 1024 * 1024
UPLOAD, DOWNLOAD = 100, 1024
HEADERS = speak.basic(password=speak.BASIC_KEY)  # a password's hash would take 64 MiB


class Application(BaseHTTPRequestHandler):
    def do_PUT(self):
        size = sum(len(self.rfile.read(MIB)) for _ in range(UPLOAD))
        self.send_response(204 if size == UPLOAD * MIB else 400)
        self.end_headers()

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Length", DOWNLOAD * MIB)
        self.end_headers()
        self.wfile.writelines(itertools.repeat(bytes(MIB), DOWNLOAD))

    def log_message(self, *args):
        pass


def upload(connection):
    body = itertools.repeat(bytes(MIB), UPLOAD)
    connection.request("PUT", "/", body, HEADERS | {"Content-Length": UPLOAD * MIB})
    assert connection.getresponse().status == 204


def download(connection):
    """Nothing is read for five seconds, and then at most 50 MiB a second."""
    connection.request("GET", "/", None, HEADERS)
    response = connection.getresponse()
    time.sleep(5)
    for _ in range(DOWNLOAD):
        assert len(response.read(MIB)) == MIB
        time.sleep(0.02)


@contextmanager
def application():
    with ThreadingHTTPServer(("127.0.0.1", 0), Application) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def growth(site, transfer):
    with rig.serving(site):
        Path(f"/proc/{site.process.pid}/clear_refs").write_text("5")  # resets the peak
        before = rig.memory(site)
        with closing(http.client.HTTPConnection("127.0.0.1", site.port)) as connection:
            transfer(connection)
        return f"{rig.memory(site, 'VmHWM') - before:.1f} MiB"


def run(folder):
    with application() as url:
        site = rig.new_site(folder / "site")
        site.configure(rules=[{"allow": ["authenticated"], "upstream": url}])
        rows = [
            ("100 MiB upload", growth(site, upload)),
            ("1 GiB download to a slow reader", growth(site, download)),
        ]
    rig.show("Through the proxy", ("Transfer", "Peak memory added"), rows)
