"""A small HTTP server on loopback whose answers a test decides."""

import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPMessage
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Seen:
    method: str
    target: str
    headers: HTTPMessage
    body: bytes


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self._answer
        raise AttributeError(name)

    def _answer(self):
        body = b"".join(self.pieces())
        seen = Seen(self.command, self.requestline.split()[1], self.headers, body)
        self.server.seen.append(seen)
        answer = self.server.answer(seen)
        if answer is None or callable(answer):
            self.close_connection = True
            with suppress(ConnectionError):
                return answer and answer(self)
            return None
        status, headers, body = (200, [], answer) if isinstance(answer, bytes) else answer
        self.send_response(status)
        for name, value in [*headers, ("Content-Length", len(body))]:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
        return None

    def pieces(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            yield self.rfile.read(int(self.headers.get("Content-Length", 0)))
            return
        while size := int(self.rfile.readline(), 16):
            yield self.rfile.read(size + 2)[:-2]
        self.rfile.readline()

    def log_message(self, *args):
        pass


@contextmanager
def serving(answer, tls=None):
    """`answer` gives a body, or (status, headers, body), None to hang up, or a function that is
    given the handler, to go on as it likes.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        if tls is not None:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.answer, server.seen = answer, []
        server.url = f"http{'s' if tls else ''}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
