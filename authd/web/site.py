"""The site: its connections, and the limits on their number and their time."""

from collections.abc import Iterator
from typing import Any

from twisted.internet.task import LoopingCall, deferLater
from twisted.web import server

from authd.web.channel import Channel
from authd.web.replies import plain
from authd.web.routes import Router, Routes

_DRAIN_STEP = 0.05


class Site(server.Site):
    """Speaks HTTP/1.x only, and keeps no access log: some protocols put tokens in URLs."""

    noisy = False
    draining = False

    def __init__(self, reactor: Any, router: Router) -> None:
        super().__init__(router.routes, reactor=reactor, parsePOSTFormSubmission=False)
        self.router = router
        self.limits = router.limits
        self.now = reactor.seconds
        self._channels: dict[Channel, None] = {}
        self._deadlines = LoopingCall(self._expire)
        self._deadlines.clock = reactor

    def startFactory(self) -> None:
        self._deadlines.start(0.25, now=False)

    def stopFactory(self) -> None:
        self._deadlines.stop()

    def buildProtocol(self, addr: object) -> Any:
        return Channel(self)

    def acceptableProtocols(self) -> list[bytes]:
        return [b"http/1.1", b"http/1.0"]  # `curl --http1.0` offers only the second

    def opened(self, channel: Channel) -> None:
        """At the limit the oldest waiting connection goes, so idlers cannot keep clients out.

        A stranger's open socket, event stream or upload counts as waiting.
        """
        self._channels[channel] = None
        if len(self._channels) > self.limits.connections:
            loser = next(self._waiting())
            limit = self.limits.connections
            loser.refuse(plain(503, f"more connections than limits.connections ({limit})"))
            loser.loseConnection()
            self._channels.pop(loser)
            self.reactor.callLater(1, loser.transport.abortConnection)

    def closed(self, channel: Channel) -> None:
        self._channels.pop(channel, None)

    @property
    def connections(self) -> int:
        return len(self._channels)

    def is_answering_by(self, routes: Routes) -> bool:
        return any(c.request is not None and c.request.routes is routes for c in self._channels)

    async def drain(self, seconds: float) -> None:
        """Let each request that has begun end, and its connection with it."""
        self.draining = True
        for _ in range(int(seconds / _DRAIN_STEP)):
            await deferLater(self.reactor, _DRAIN_STEP)  # for bytes that are on their way
            for channel in list(self._channels):
                channel.wind_down()
            if not self._channels:
                break

    def _waiting(self) -> Iterator[Channel]:
        return (
            channel for channel in self._channels if not channel.answering or channel.expendable
        )

    def _expire(self) -> None:
        now = self.now()
        for channel in [channel for channel in self._channels if channel.deadline <= now]:
            channel.expire()
