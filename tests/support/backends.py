"""Real PostgreSQL and Redis servers, with passwords and TLS, for the length of a test."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.servers import free_port, running
from tests.support.site import eventually

PASSWORD = "the-stores-password"


def family(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *map(int, children)]


class Server(ExitStack):
    def __init__(self, folder, certificates):
        super().__init__()
        self.folder, self.port, self.ca = folder, free_port(), certificates / "ca.crt"
        for name in ("tls.crt", "tls.key"):
            shutil.copy(certificates / name, folder)

    def kill(self):
        for pid in family(self.process.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.close()

    @contextmanager
    def down(self):
        self.kill()
        yield
        self.start()

    def move_in(self, site, url=None):
        return Backend(dict.fromkeys(("accounts", "ledger"), url or self.url)).adopt(site)

    @contextmanager
    def hanging(self):
        os.kill(self.process.pid, signal.SIGSTOP)
        pids = family(self.process.pid)
        try:
            _signal_all(pids, signal.SIGSTOP)
            yield
        finally:
            _signal_all(pids, signal.SIGCONT)


def _signal_all(pids, how):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, how)


class Redis(Server):
    def __init__(self, folder, certificates):
        pytest.importorskip("txredisapi", reason="needs txredisapi: run `make drivers`")
        super().__init__(folder, certificates)
        self.url = f"rediss://:{PASSWORD}@127.0.0.1:{self.port}/3?ca={self.ca}"
        self.options = ["--appendonly", "yes", "--appendfsync", "always"]
        self.first_options = []

    def start(self):
        options = f"--port 0 --bind 127.0.0.1 --tls-port {self.port} --tls-auth-clients no"
        options += f" --tls-cert-file tls.crt --tls-key-file tls.key --requirepass {PASSWORD}"
        options += f" --tls-replication yes --tls-ca-cert-file {self.ca} --masterauth {PASSWORD}"
        program = needs.program("redis-server", "redis-server")
        command = [program, *self.first_options, *options.split(), *self.options]
        self.process = self.enter_context(
            running(command, self.port, self.folder / "log", cwd=self.folder)
        )
        eventually(lambda: self.say("PING") == "PONG")

    def say(self, *words, database=3):
        login = ("--tls", "--cacert", self.ca, "-p", self.port, "-a", PASSWORD, "-n", database)
        return needs.output(needs.program("redis-cli", "redis-tools"), *login, *words).strip()


class Postgres(Server):
    def __init__(self, folder, certificates, cluster):
        super().__init__(folder, certificates)
        self.bin = postgres_programs()
        shutil.copytree(cluster, folder / "data")
        self.local = f"postgresql://authd:{PASSWORD}@localhost:{self.port}/postgres"
        self.url = f"{self.local}?sslmode=verify-full&sslrootcert={self.ca}"
        hand_over(folder)

    def start(self):
        (self.folder / "data/postmaster.pid").unlink(missing_ok=True)
        settings = {
            "ssl": "on",
            "ssl_cert_file": self.folder / "tls.crt",
            "ssl_key_file": self.folder / "tls.key",
        }
        settings |= {
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "port": self.port,
        }
        command = [
            self.bin / "postgres",
            "-D",
            "data",
            *(f"--{k}={v}" for k, v in settings.items()),
        ]
        self.process = self.enter_context(
            running(command, self.port, self.folder / "log", cwd=self.folder, **UNPRIVILEGED)
        )
        self.callback(self.process.send_signal, signal.SIGQUIT)
        ready = [self.bin / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        eventually(lambda: subprocess.run(ready).returncode == 0, 60)

    def ask(self, sql):
        return needs.output(
            self.bin / "psql", "-At", "-v", "ON_ERROR_STOP=1", "-c", sql, self.url
        ).strip()

    @contextmanager
    def standby(self):
        with open_folder() as copy, open_folder() as folder:
            needs.output(self.bin / "pg_basebackup", "-NRc", "fast", "-D", copy, "-d", self.local)
            with Postgres(folder, self.ca.parent, copy) as server:
                server.start()
                yield server


UNPRIVILEGED = {"user": 65534} if os.geteuid() == 0 else {}  # PostgreSQL refuses to run as root


def hand_over(folder):
    for path in (folder, *folder.rglob("*")) if UNPRIVILEGED else ():
        os.chown(path, UNPRIVILEGED["user"], -1)


def postgres_programs():
    pytest.importorskip("psycopg", reason="needs psycopg: run `make drivers`")
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
    if not found:
        pytest.skip("needs the Debian package postgresql")
    return found[-1].parent


@contextmanager
def open_folder():
    """Not under pytest's own, which another user cannot enter."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture(scope="session")
def cluster():
    with new_cluster() as folder:
        yield folder


@contextmanager
def new_cluster():
    with open_folder() as folder:
        (folder / "password").write_text(PASSWORD)
        hand_over(folder)
        options = (
            "-U",
            "authd",
            "-A",
            "scram-sha-256",
            "--pwfile",
            "password",
            "-E",
            "UTF8",
            "--no-sync",
        )
        needs.output(
            postgres_programs() / "initdb",
            *options,
            "--wal-segsize=1",
            "data",
            cwd=folder,
            **UNPRIVILEGED,
        )
        yield folder / "data"


@pytest.fixture
def postgres(template, cluster):
    with open_folder() as folder, Postgres(folder, template.folder, cluster) as server:
        server.start()
        yield server


@pytest.fixture
def redis(template):
    with open_folder() as folder, Redis(folder, template.folder) as server:
        server.start()
        yield server


@dataclass
class Backend:
    urls: dict
    server: Server | None = None

    def adopt(self, site):
        """Move the site's accounts here, as an operator would."""
        site.run("backup", site.folder / "backup")
        site.configure(store=self.urls).run("restore", site.folder / "backup", "--force")
        return site


@pytest.fixture(params=["sqlite", "postgres", "redis"])
def backend(request, site):
    """With Redis as the ledger, the accounts stay in a SQLite file."""
    files = {name: f"sqlite:{site.folder}/{name}.db" for name in ("accounts", "ledger")}
    if request.param == "sqlite":
        return Backend(files)
    server = request.getfixturevalue(request.param)
    moved = ("accounts", "ledger") if request.param == "postgres" else ("ledger",)
    return Backend(files | dict.fromkeys(moved, server.url), server)
