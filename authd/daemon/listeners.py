"""Binding the listeners, so that a failure ends the start and says why."""

import re
import resource
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twisted.internet.address import UNIXAddress
from twisted.internet.endpoints import quoteStringArgument, serverFromString
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort, IProtocolFactory
from twisted.python.failure import Failure

from authd.errors import Misconfigured

_KINDS = ("tcp", "tcp6", "unix", "systemd")
_BACKLOG = 1024  # Twisted's 50 drops connections that arrive in a burst
_SPARE_DESCRIPTORS = 64


@dataclass(frozen=True)
class Listener:
    port: IListeningPort
    tls: bool

    def share(self) -> socket.socket:
        """Leave the accepting to others, and return the socket for them."""
        port: Any = self.port
        port.stopReading()
        port._shouldShutdown = False  # or closing our copy would end everyone's
        shared: socket.socket = port.socket.dup()
        shared.setblocking(False)
        return shared

    def __str__(self) -> str:
        scheme = "https" if self.tls else "http"
        address: Any = self.port.getHost()
        if isinstance(address, UNIXAddress):
            return f"{scheme}+unix:{(address.name or b'').decode(errors='replace')}"
        host = f"[{address.host}]" if ":" in address.host else address.host
        return f"{scheme}://{host}:{address.port}"


def endpoint(reactor: Any, description: str, folder: Path) -> Any:
    kind, _, rest = description.partition(":")
    problem = f"cannot listen on {description}: write it as tcp:8080:interface=127.0.0.1"
    if kind not in _KINDS:
        raise Misconfigured(f"{problem}; the kinds are {', '.join(_KINDS)}")
    if kind == "unix":
        rest = rest.removeprefix("address=")
        rest = rest if rest.startswith("/") else f"{quoteStringArgument(str(folder))}/{rest}"
    if (port := re.match(r"(?:port=)?(\d+)", rest)) and int(port[1]) > 65535:
        raise Misconfigured(f"cannot listen on {description}: the highest port is 65535")
    if kind != "systemd" and "backlog=" not in rest:
        rest += f":backlog={_BACKLOG}"
    try:
        return serverFromString(reactor, f"{kind}:{rest}")
    except (ValueError, TypeError, LookupError, RuntimeError):
        if kind == "systemd":
            problem = f"cannot listen on {description}: systemd passed no such socket"
        raise Misconfigured(problem) from None


def listen(reactor: Any, description: str, folder: Path, factory: IProtocolFactory) -> Any:
    """All four kinds of endpoint bind at once, without a running reactor."""
    outcomes: list[Any] = []
    endpoint(reactor, description, folder).listen(factory).addBoth(outcomes.append)
    (outcome,) = outcomes
    if isinstance(outcome, Failure):
        error: Any = outcome.value
        cause = error.socketError if isinstance(error, CannotListenError) else error
        why = getattr(cause, "strerror", None) or cause
        raise Misconfigured(f"cannot listen on {description}: {why}")
    return outcome


def connections_allowed(wanted: int) -> int:
    """A connection can take two descriptors: its socket, and a file for a large body."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = 2 * wanted + _SPARE_DESCRIPTORS
    if soft != resource.RLIM_INFINITY and soft < needed:
        with suppress(ValueError, OSError):
            raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
            soft = raised
        return max(1, (soft - _SPARE_DESCRIPTORS) // 2)
    return wanted
