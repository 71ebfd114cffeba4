"""Streaming an upstream's response to the client, no faster than the client reads."""

from typing import Any, Protocol

from twisted.internet import protocol
from twisted.internet.interfaces import IPushProducer
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone
from twisted.web.http import PotentialDataLoss
from zope.interface import implementer

from authd.model.limits import Limits
from authd.web.exchange import Response
from authd.web.outgoing import cause_of
from authd.web.request import Request
from authd.web.silence import Silence
from authd.web.uploads import ClientLeft


class Origin(Protocol):
    """The upstream that a response comes from."""

    reactor: Any

    def failed(self, why: str) -> object: ...


def relay(
    request: Request,
    response: Response,
    upstream: Origin,
    limits: Limits,
    timeout: int | None = None,
) -> None:
    """`timeout` is a rule's own. Without one, an event stream may be silent for ever."""
    if (body := response.whole) is not None:
        request.pass_on(response.code, response.headers, body)
        return
    seconds = timeout or (None if is_event_stream(response) else limits.upstream_seconds)
    request.begin_passing_on(response.code, response.headers)
    response.deliverBody(_Relay(request, response, upstream, seconds, limits.idle_seconds))


def is_event_stream(response: Response) -> bool:
    kind = response.headers.getRawHeaders(b"Content-Type", [b""])[0]
    return bool(kind.lower().startswith(b"text/event-stream"))


@implementer(IPushProducer)
class _Relay(protocol.Protocol):
    """One timer watches whichever side is being waited for."""

    transport: Any

    def __init__(
        self,
        request: Request,
        response: Response,
        upstream: Origin,
        upstream_seconds: int | None,
        client_seconds: int,
    ) -> None:
        self._request = request
        self._upstream = upstream
        self._upstream_seconds = upstream_seconds
        self._client_seconds = client_seconds
        self._paused = self._abandoned = False
        self._silence = Silence(
            upstream.reactor, upstream_seconds, self._time_out, response.sending
        )

    def connectionMade(self) -> None:
        if self._request.is_gone:
            self.stopProducing()
        else:
            self._request.registerProducer(self, True)
            self._request.notifyFinish().addErrback(lambda _: self.stopProducing())
            self._request.write(b"")  # the headers, for a stream whose first event may be far off

    def dataReceived(self, data: bytes) -> None:
        self._silence.heard()
        self._request.write(data)

    def connectionLost(self, reason: Failure | None = None) -> None:
        self._silence.cancel()
        if self._request.is_gone or self._abandoned:
            return
        self._request.unregisterProducer()
        if reason is None or reason.check(ResponseDone, PotentialDataLoss):
            self._request.finish()
        else:  # ending in good order would pass half a response off as a whole one
            if not reason.check(ClientLeft):
                self._upstream.failed(cause_of(reason.value or Exception()))
            self._request.transport.abortConnection()

    def pauseProducing(self) -> None:
        if not self._paused:
            self._silence.allow(self._client_seconds)
        self._paused = True
        self.transport.pauseProducing()

    def resumeProducing(self) -> None:
        self._paused = False
        self._silence.allow(self._upstream_seconds)
        self.transport.resumeProducing()

    def stopProducing(self) -> None:
        self._abandoned = True
        self._silence.cancel()
        self.transport.stopProducing()

    def _time_out(self) -> None:
        if not (self._paused or self._abandoned or self._request.may_have_left):
            self._upstream.failed("it fell silent in the middle of a response")
        self.stopProducing()
        self._request.transport.abortConnection()
