"""A request's body on its way to an application, sent no faster than the application reads."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, fail
from twisted.internet.error import ConnectionLost
from twisted.internet.interfaces import IPushProducer
from twisted.internet.task import TaskFinished
from twisted.web.iweb import UNKNOWN_LENGTH, IBodyProducer
from zope.interface import implementer

from authd.web.writing import PromptWriter


@implementer(IBodyProducer)
class Arriving:
    """A body that the client is still sending. `hold` and `release` stop and start the client."""

    def __init__(
        self,
        so_far: bytes,
        length: int | None,
        hold: Callable[[], None],
        release: Callable[[], None],
    ) -> None:
        self.length: Any = UNKNOWN_LENGTH if length is None else length
        self._early = [so_far]
        self.pauseProducing, self.resumeProducing = hold, release
        self._write: Callable[[bytes], None] = self._early.append
        self._ended: Deferred[None] = Deferred()
        self._started = self.is_abandoned = False
        hold()

    def startProducing(self, consumer: Any) -> Deferred[None]:
        if self.is_abandoned:
            return fail(ClientLeft())
        self._write, self._started = consumer.write, True
        self.resumeProducing()
        consumer.write(b"".join(self._early))
        self._early.clear()
        return self._ended

    def stopProducing(self) -> None:
        """What still comes is dropped."""
        self._write = lambda data: None

    def write(self, data: bytes) -> None:
        self._write(data)

    def end(self) -> None:
        self._ended.callback(None)

    def close(self) -> None:
        """Unless it has ended, it never will: the application must not take it for whole."""
        if not self._ended.called:
            self.is_abandoned = True
            if self._started:
                self._ended.errback(ClientLeft())


class ClientLeft(ConnectionLost):
    """The client did not send all of its body"""


@implementer(IPushProducer)
class Sending:
    """Frames a body for the application's connection, and notes when the application takes some."""

    def __init__(self, body: Any, now: Callable[[], float]) -> None:
        self._body = body
        self._now = now
        self._chunked = body.length is UNKNOWN_LENGTH
        self._flowing = False
        self._moved = now()

    @property
    def framing(self) -> bytes:
        if self._chunked:
            return b"Transfer-Encoding: chunked\r\n"
        return b"Content-Length: %d\r\n" % self._body.length

    @property
    def silent_since(self) -> float:
        """While it is the client that is waited for, the application is not silent."""
        return self._now() if self._flowing else self._moved

    def start(self, connection: PromptWriter) -> Deferred[None]:
        self._connection, self._flowing = connection, True
        connection.queue_little()
        connection.transport.registerProducer(self, True)
        done: Deferred[None] = self._body.startProducing(self)
        return done.addCallback(self._end)

    def write(self, data: bytes) -> None:
        if data:
            self._connection.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)

    def pauseProducing(self) -> None:
        if self._flowing:
            self._rest()
            with suppress(TaskFinished):
                self._body.pauseProducing()

    def resumeProducing(self) -> None:
        if not self._flowing:
            self._flowing = True
            self._body.resumeProducing()

    def stopProducing(self) -> None:
        self._rest()
        with suppress(TaskFinished):
            self._body.stopProducing()

    def _rest(self) -> None:
        self._flowing, self._moved = False, self._now()

    def _end(self, _: object) -> None:
        self._connection.transport.unregisterProducer()
        self._rest()
        if self._chunked:
            self._connection.write(b"0\r\n\r\n")
