"""For the authors of plugins: a contract for checkers, and a real daemon to test against.

It needs pytest and pytest-twisted. To have the fixture `authd_site`, put
`pytest_plugins = ["authd.testing"]` in conftest.py.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import pytest
from pytest_twisted import ensureDeferred
from twisted.cred.checkers import ICredentialsChecker
from twisted.cred.credentials import IUsernamePassword, UsernamePassword
from twisted.cred.error import LoginFailed
from twisted.internet.defer import DeferredList, maybeDeferred
from zope.interface.verify import verifyObject

from authd.interfaces import IDirectory, User

__all__ = ["CheckerContract", "Site", "authd_site"]

_PATIENCE_SECONDS = 120


class Site:
    """A site in `folder`. Once started, it has `url` and `tls_url`, on free loopback ports."""

    url: str
    tls_url: str

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.config = folder / "authd.toml"
        self.env: dict[str, str] = {}
        self.process: subprocess.Popen[bytes] | None = None

    def init(self) -> Self:
        """Make the site as `authd init` does, but with password hashes that cost nothing."""
        self.run("init", self.folder, "--port", 0, "--tls-port", 0)
        return self.add_settings("[passwords]\ntime_cost = 1\nmemory_kib = 8")

    def add_settings(self, toml: str) -> Self:
        """Append tables to the settings file."""
        with self.config.open("a", encoding="utf-8") as file:
            file.write(f"\n{toml}\n")
        return self

    def run(
        self, *args: object, stdin: str = "", status: int = 0
    ) -> subprocess.CompletedProcess[str]:
        """Run an `authd` command on the site, and require this exit status."""
        done = subprocess.run(  # noqa: S603
            [sys.executable, "-P", "-m", "authd", "-c", self.config, *map(str, args)],
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            env=os.environ | self.env,
            timeout=_PATIENCE_SECONDS,
        )
        if done.returncode != status:
            raise AssertionError(f"status {done.returncode}: {done.stdout}{done.stderr}")
        return done

    def start(self, *options: str) -> Self:
        """Run `twistd authd` with these further options, and wait until it serves."""
        twistd = [sys.executable, "-P", "-c", "from twisted.scripts.twistd import run; run()"]
        return self._launch([*twistd, "--nodaemon", "--pidfile=", "authd", *options])

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self.process is not None:
            process, self.process = self.process, None
            process.send_signal(how)
            try:
                process.wait(_PATIENCE_SECONDS)
            finally:
                process.kill()

    @property
    def log(self) -> str:
        """All that the daemon has logged."""
        path = self.folder / "daemon.log"
        return path.read_text(errors="replace") if path.exists() else ""

    @property
    def audit(self) -> list[dict[str, Any]]:
        """The lines of the audit log."""
        *whole, _being_written = (self.folder / "audit.log").read_bytes().split(b"\n")
        return [json.loads(line) for line in whole]

    def _launch(self, command: Sequence[str | Path], **options: Any) -> Self:
        seen, deadline = len(self.log), time.monotonic() + _PATIENCE_SECONDS
        env = os.environ | self.env | {"AUTHD_CONFIG": str(self.config)}
        with (self.folder / "daemon.log").open("ab") as log:
            self.process = subprocess.Popen(  # noqa: S603
                command, stdout=log, stderr=log, cwd=self.folder, env=env, **options
            )
        while not (serving := re.search(r"Serving .* on (.*)\n", self.log[seen:])):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"authd did not start: {self.log[seen:]}")
            time.sleep(0.02)
        ports = dict(re.findall(r"(https?)://127.0.0.1:(\d+)", serving[1]))
        self.url = f"http://127.0.0.1:{ports.get('http', 0)}"
        self.tls_url = f"https://localhost:{ports.get('https', 0)}"
        return self


@pytest.fixture
def authd_site(tmp_path: Path) -> Iterator[Site]:
    """A new site with all six schemes. Add settings, then `start` it; it is stopped for you."""
    site = Site(tmp_path / "authd").init()
    yield site
    site.stop()


class CheckerContract:
    """What authd expects of a checker.

    Subclass it as `TestSomething`, with a fixture `checker` that knows `name` by `password`.
    """

    name = "ann"
    password = "the password of ann"  # noqa: S105

    def test_it_checks_names_and_passwords(self, checker: Any) -> None:
        verifyObject(ICredentialsChecker, checker)
        _require(IUsernamePassword in checker.credentialInterfaces, "it takes no IUsernamePassword")

    @ensureDeferred
    async def test_right_password_gives_the_name(self, checker: Any) -> None:
        (outcome,) = await _ask(checker, [(self.name, self.password)])
        _require(outcome in (self.name, self.name.encode()), f"it gave {outcome!r}")

    @ensureDeferred
    async def test_anything_else_is_refused_even_beside_a_right_login(self, checker: Any) -> None:
        names = ("", "*", "nobody-by-this-name", f"{self.name}\0", f"{self.name})(x=*", "' OR ''='")
        passwords = ("", "*", f"x{self.password}", f"{self.password}\0", "é" * 500)
        wrong = [(n, self.password) for n in names] + [(self.name, p) for p in passwords]
        _, *outcomes = await _ask(checker, [(self.name, self.password), *wrong])
        for pair, outcome in zip(wrong, outcomes, strict=True):
            _require(
                isinstance(outcome, LoginFailed), f"{pair!r} gave {outcome!r}, not LoginFailed"
            )

    @ensureDeferred
    async def test_a_directory_knows_who_exists(self, checker: Any) -> None:
        if not IDirectory.providedBy(checker):
            _require(not hasattr(checker, "look_up"), "it has look_up, but provides no IDirectory")
            return
        verifyObject(IDirectory, checker)
        found = [
            await maybeDeferred(checker.look_up, n) for n in (self.name, "nobody-by-this-name", "*")
        ]
        _require(isinstance(found[0], User) and found[1:] == [None, None], f"it gave {found!r}")


async def _ask(checker: Any, pairs: Sequence[tuple[str, str]]) -> list[object]:
    credentials = [UsernamePassword(name.encode(), password.encode()) for name, password in pairs]
    asked = [maybeDeferred(checker.requestAvatarId, each) for each in credentials]
    outcomes: list[tuple[bool, Any]] = await DeferredList(asked, consumeErrors=True)
    return [outcome if succeeded else outcome.value for succeeded, outcome in outcomes]


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)
