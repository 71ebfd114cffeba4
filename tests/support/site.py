"""A site on disk, its real daemon, and the real `authd` command."""

import http.client
import json
import os
import re
import shutil
import signal
import ssl
import subprocess
import sys
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path
from urllib.request import urlopen

import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from authd import testing
from tests.support import speak

BIN = Path(sys.executable).parent
_CLOCKED = Path(__file__).with_name("clocked.tac")


def eventually(condition, seconds=30):
    """Wait for another process. `seconds` only ends a test that has already failed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def authd(*args, stdin="", status=0, **options):
    data = stdin.encode() if isinstance(stdin, str) else stdin
    command = [BIN / "authd", *map(str, args)]
    done = subprocess.run(command, input=data, capture_output=True, timeout=120, **options)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert not re.search("Traceback|DeprecationWarning", done.stderr), done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Visitor:
    """An HTTP client at one loopback address."""

    site: "Site"
    address: str
    tls: ssl.SSLContext | None = None
    server_name: str = "127.0.0.1"

    def request(self, method, path, body=None, headers=()):
        options = {"timeout": 60, "source_address": (self.address, 0)}
        if self.tls:
            port = self.site.tls_port
            connection = http.client.HTTPSConnection(
                self.server_name, port, context=self.tls, **options
            )
        else:
            connection = http.client.HTTPConnection("127.0.0.1", self.site.port, **options)
        pairs = list(headers.items() if isinstance(headers, dict) else headers)
        body = body.encode() if isinstance(body, str) else body
        try:
            connection.putrequest(method, path, skip_host=any(n == "Host" for n, _ in pairs))
            for name, value in pairs + ([] if body is None else [("Content-Length", len(body))]):
                connection.putheader(name, value)
            connection.endheaders(body)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def get(self, path, headers=()):
        return self.request("GET", path, None, headers)

    def post(self, path, body, headers=()):
        return self.request("POST", path, body, headers)

    def whoami(self, headers=()):
        return self.get("/authd/whoami", headers)

    def over_tls(self, certificate=None, key=None):
        context = ssl.create_default_context(cafile=self.site.folder / "ca.crt")
        if certificate:
            context.load_cert_chain(certificate, key)
        return Visitor(self.site, self.address, context)

    @property
    def audit(self):
        return [line for line in self.site.audit if line["address"] == self.address]

    @property
    def reason(self):
        return self.audit[-1]["reason"]


class Site(testing.Site):
    def __init__(self, folder):
        super().__init__(folder)
        self.env = {"TZ": "NPT-5:45"}  # so that nothing can pass by taking local time for UTC
        self.env["PYTHONWARNINGS"] = "default::DeprecationWarning,ignore:'spwd' is deprecated"
        self._clock = folder / "clock"
        self._visitors = 0

    def copy(self, folder):
        shutil.copytree(self.folder, folder)
        return Site(folder)

    def configure(self, **tables):
        """Merge tables into the settings. None removes a setting or a table."""
        self.config.write_text(
            tomli_w.dumps(_merge(tomllib.loads(self.config.read_text()), tables))
        )
        return self

    def run(self, *args, **options):
        return authd("-c", self.config, *args, **{"env": os.environ | self.env, **options})

    def json(self, *args, **options):
        return json.loads(self.run(*args, "--json", **options).stdout)

    def add_user(self, name, password, *args):
        return self.json("user", "add", name, "--password-stdin", *args, stdin=password)

    def add_bob(self):
        details = ("--group", "authors", "--full-name", "Bob Example", "--email", "bob@example.org")
        self.add_user("bob", speak.PASSWORD, *details)
        for scheme, secret, *more in (
            ("basic", speak.BASIC_KEY),
            ("wsse", speak.WSSE_KEY),
            ("livejournal", speak.LJ_KEY),
            ("pixelpost", speak.PRIVATE_KEY, "--public-key", speak.PUBLIC_KEY),
        ):
            self.run("key", "add", "bob", "--scheme", scheme, "--secret-stdin", *more, stdin=secret)
        self.run("cert", "issue", "bob", "--out", self.folder)
        return self

    def start(self, *args, command=None, **options):
        twistd = [BIN / "twistd", "--nodaemon", "--pidfile="]
        if command is None and self._clock.exists():
            command = [*twistd, "--python", _CLOCKED]
        command = command or [*twistd, "authd", "--config", self.config, *args]
        self._launch(command, **options)
        self.port, self.tls_port = (int(u.rpartition(":")[2]) for u in (self.url, self.tls_url))
        return self

    def crash_and_restart(self):
        self.stop(signal.SIGKILL)
        self.start()

    def reload(self):
        """Send SIGHUP, and return what the daemon logs about it."""
        seen = len(self.log)
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: re.search("(Reloaded|Not reloaded).*\n", self.log[seen:]))
        return self.log[seen:]

    def metrics(self):
        """The text, and each value by its name and label values."""
        with urlopen(re.findall(r"Metrics are at (.*)", self.log)[-1], timeout=60) as response:
            text = response.read().decode()
        samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
        return text, {(s.name, *s.labels.values()): s.value for s in samples}

    def finish(self):
        self.stop()
        assert not re.search("Traceback|Unexpected|Unhandled|Warning:", self.log), self.log

    def set_time(self, seconds):
        """If this is called before `start`, the daemon's clock stands still between calls."""
        self._clock.with_suffix(".new").write_text(str(seconds))
        self._clock.with_suffix(".new").replace(self._clock)
        return self

    def advance(self, seconds):
        self.set_time(self.now() + seconds)

    def now(self):
        return float(self._clock.read_text()) if self._clock.exists() else time.time()

    def visitor(self):
        """Each has an address to itself, and so its own failures and audit lines."""
        self._visitors += 1
        return Visitor(self, f"127.1.{self._visitors // 250}.{1 + self._visitors % 250}")


def _merge(old, new):
    merged = dict(old)
    for name, value in new.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = _merge(old.get(name, {}), value) if isinstance(value, dict) else value
    return merged
