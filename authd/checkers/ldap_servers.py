"""Asking the first LDAP server that works, and remembering which do not."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from threading import Lock, Thread
from typing import Any, TypeVar

import ldap
from twisted.logger import Logger

from authd.checkers.ldap_connection import Server, servers_at
from authd.errors import Unavailable

T = TypeVar("T")

_PROBE_SECONDS = 5
_FAULTS = (ldap.LDAPError, OSError)


class Servers:
    """For any thread. Each question has a connection to itself, so none can go stale.

    A server that has failed is asked last, until it answers `probe` in the background.
    """

    _log = Logger(namespace="authd")

    def __init__(
        self, urls: Sequence[str], connect: Callable[[Server], Any], probe: Callable[[Any], object]
    ) -> None:
        self._urls = urls
        self._connect = connect
        self._probe = probe
        self._down: dict[Server, str] = {}
        self._probing = Lock()
        self._probe_at = 0.0

    @property
    def problems(self) -> list[str]:
        return [f"the LDAP server {server}: {why}" for server, why in self._down.copy().items()]

    def ask(self, question: Callable[[Any], T]) -> T:
        """Raises `Unavailable`."""
        if self._down and time.monotonic() >= self._probe_at and self._probing.acquire(False):
            Thread(target=self._probe_the_down, daemon=True).start()
        problems: list[str] = []
        for server in self._best_first(problems):
            try:
                return self._ask(server, question)
            except _FAULTS as error:
                problems.append(f"{server}: {cause(error)}")
        raise Unavailable("; ".join(problems))

    def _best_first(self, problems: list[str]) -> Iterator[Server]:
        last: list[Server] = []
        for url in sorted(self._urls, key=lambda url: Server(url) in self._down):
            try:
                servers = self._resolve(url)
            except OSError as error:
                problems.append(f"{url}: {cause(error)}")
                continue
            for server in servers:
                if server in self._down:
                    last.append(server)
                else:
                    yield server
        yield from last

    def _resolve(self, url: str) -> list[Server]:
        try:
            servers = servers_at(url)
        except OSError as error:
            self._failed(Server(url), error)
            raise
        for server in self._down.copy():
            if server.url == url and server not in servers:
                self._down.pop(server, None)
        return servers

    def _ask(self, server: Server, question: Callable[[Any], T]) -> T:
        connection = None
        try:
            connection = self._connect(server)
            answer = question(connection)
        except _FAULTS as error:
            self._failed(server, error)
            raise
        finally:
            close(connection)
        if self._down.pop(server, None):
            self._log.info("The LDAP server {server} answers again", server=str(server))
        return answer

    def _failed(self, server: Server, error: Exception) -> None:
        if server not in self._down:
            self._probe_at = time.monotonic() + _PROBE_SECONDS
            self._log.warn(
                "The LDAP server {server} is asked last from now on: {why}",
                server=str(server),
                why=cause(error),
            )
        self._down[server] = cause(error)

    def _probe_the_down(self) -> None:
        try:
            for url in {server.url for server in self._down.copy()}:
                with suppress(OSError):
                    for server in set(self._resolve(url)) & self._down.copy().keys():
                        with suppress(*_FAULTS, Unavailable):
                            self._ask(server, self._probe)
        finally:
            self._probe_at = time.monotonic() + _PROBE_SECONDS
            self._probing.release()


def close(connection: Any) -> None:
    if connection is not None:
        with suppress(ldap.LDAPError):
            connection.unbind_s()


def cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, OSError):
        if why := getattr(error, "verify_message", None):
            return f"its certificate is not trusted ({why}): see ca"
        return error.strerror or str(error)
    details = error.args[0] if error.args and isinstance(error.args[0], dict) else {}
    return ": ".join(str(details[k]) for k in ("desc", "info") if details.get(k)) or "timed out"
