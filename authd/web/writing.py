"""What both of authd's kinds of connection do with their socket: a client's, and an upstream's."""

import socket
from contextlib import suppress
from typing import Any

from twisted.internet.interfaces import ISSLTransport, ITCPTransport
from twisted.internet.protocol import Protocol

_UNSENT_BYTES = 128 * 1024
_KEEP_ALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 20, "TCP_KEEPCNT": 6}


class PromptWriter(Protocol):
    """A protocol that does all its writing through these two methods."""

    transport: Any
    diverted: Any = None
    """Where what it receives goes, once the connection has left HTTP."""

    def connectionMade(self) -> None:
        if ITCPTransport.providedBy(self.transport):
            self.transport.setTcpNoDelay(True)
        self.tls = ISSLTransport(self.transport, None) is not None
        self._write_now = None if self.tls else getattr(self.transport, "writeSomeData", None)

    def write_whole(self, message: bytes) -> None:
        """Straight to the socket, while nothing has ever had to wait in the transport's buffer.

        That saves three system calls of five, and a turn of the reactor.
        """
        if self._write_now is not None and not self.transport.disconnecting:
            sent = self._write_now(message)
            if sent == len(message):
                return
            if isinstance(sent, int):  # or else the transport will meet the same error
                message = message[sent:]
        self.write(message)

    def write(self, data: bytes) -> None:
        self._write_now = None
        self.transport.write(data)

    def divert(self, receiver: Any) -> None:
        """Give it all that has not been read as HTTP, and all that comes later."""
        raise NotImplementedError

    def queue_little(self) -> None:
        """With megabytes in the kernel's queue, a slow reader would seem to have stopped."""
        self._set_tcp_option("TCP_NOTSENT_LOWAT", _UNSENT_BYTES)

    def keep_alive(self) -> None:
        """So that a connection which may be quiet for ever still ends when its peer vanishes."""
        if ITCPTransport.providedBy(self.transport):
            with suppress(OSError):
                self.transport.setTcpKeepAlive(True)
        for name, value in _KEEP_ALIVE.items():
            self._set_tcp_option(name, value)

    def _set_tcp_option(self, name: str, value: int) -> None:
        with suppress(OSError, AttributeError):  # it is no TCP socket, or this is not Linux
            transport = self.transport.transport if self.tls else self.transport
            transport.getHandle().setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
