"""Two connections that have left HTTP, as for a WebSocket, each relayed to the other."""

from typing import Any

from twisted.internet.interfaces import IReactorTime

from authd.model.limits import Limits
from authd.web.headers import connection_options
from authd.web.heads import fields_of
from authd.web.request import Request
from authd.web.silence import Silence
from authd.web.writing import PromptWriter

# Requests would go on inside these, and no rule would see them.
_CARRY_HTTP = (b"h2", b"http", b"tls")
_GOODBYE_SECONDS = 5


def upgrade_asked(request: Request) -> list[bytes]:
    """The protocols that the client offers to switch to, and that may be relayed."""
    offers = fields_of(request.requestHeaders).get(b"Upgrade")
    if not offers or request.clientproto != b"HTTP/1.1" or not request.can_switch:
        return []
    if b"upgrade" not in map(bytes.lower, connection_options(request.requestHeaders)):
        return []
    protocols = [each.strip() for each in b",".join(offers).split(b",")]
    return [each for each in protocols if each and not each.lower().startswith(_CARRY_HTTP)]


class Tunnel:
    """Each side is read no faster than the other reads. `seconds` of silence end it, if given."""

    def __init__(
        self,
        client: PromptWriter,
        application: PromptWriter,
        clock: IReactorTime,
        seconds: float | None,
        limits: Limits,
    ) -> None:
        self._limits = limits
        self._silence = Silence(clock, seconds, self._abort)
        self.from_client = _Way(self, self._silence, client, application)
        self._ways = self.from_client, _Way(self, self._silence, application, client)
        self._open = 2

    def start(self) -> None:
        for way in self._ways:
            way.sink.keep_alive()
            way.sink.transport.unregisterProducer()
            way.sink.transport.registerProducer(way, True)
        for way in self._ways:
            way.source.divert(way)

    def half_closed(self, way: "_Way") -> None:
        """The other side may still have something to say, but is not waited for without end."""
        if way.sink.tls:
            self._close(way.sink)
        else:
            way.sink.transport.unregisterProducer()
            way.sink.transport.loseWriteConnection()
            self._silence.allow(_GOODBYE_SECONDS)

    def closed(self, way: "_Way") -> None:
        self._open -= 1
        if self._open:
            self._close(way.sink)
        else:
            self._silence.cancel()

    def _close(self, side: PromptWriter) -> None:
        """Once it has read what it was sent."""
        for way in self._ways:
            way.is_cut = True
        backlog = any(way.is_paused for way in self._ways if way.sink is side)
        self._silence.allow(self._limits.idle_seconds if backlog else _GOODBYE_SECONDS)
        side.transport.unregisterProducer()
        side.transport.resumeProducing()
        side.transport.loseConnection()

    def _abort(self) -> None:
        for way in self._ways:
            way.source.transport.abortConnection()


class _Way:
    """One direction. `carried` counts its bytes."""

    def __init__(self, tunnel: Tunnel, silence: Silence, source: Any, sink: Any) -> None:
        self._tunnel = tunnel
        self._silence = silence
        self.source: PromptWriter = source
        self.sink: PromptWriter = sink
        self.carried, self.is_cut, self.is_paused = 0, False, False

    def dataReceived(self, data: bytes) -> None:
        if not self.is_cut:  # or a side that keeps talking would never be given up
            self._silence.heard()
            self.carried += len(data)
            self.sink.write(data)

    def readConnectionLost(self) -> None:
        self._tunnel.half_closed(self)

    def connectionLost(self) -> None:
        self._tunnel.closed(self)

    def pauseProducing(self) -> None:
        self.is_paused = True
        self.source.transport.pauseProducing()

    def resumeProducing(self) -> None:
        self.is_paused = False
        self._silence.heard()
        self.source.transport.resumeProducing()

    def stopProducing(self) -> None:
        """The sink has gone, as the tunnel hears from it."""
