"""The connections to one upstream."""

from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure

from authd.web.exchange import Exchange, NoResponse, Outgoing, Response

_MOST_IDLE = 128
_IDLE_SECONDS = 4  # before the 5 s at which Apache and Node close theirs
_REPEATABLE = (b"GET", b"HEAD", b"OPTIONS", b"DELETE", b"TRACE")


class ConnectionPool(Factory):
    """`is_old` says that the upstream last answered in HTTP/1.0, which has no chunks."""

    noisy = is_old = False

    def __init__(self, reactor: Any, endpoint: Any) -> None:
        self._reactor = reactor
        self._endpoint = endpoint
        self._idle: dict[Exchange, float] = {}  # each with when it must close, the soonest first
        self._timer: Any = None
        self._room = _MOST_IDLE

    def buildProtocol(self, addr: object) -> Exchange:
        return Exchange(self._keep, self._forget, self._note)

    def request(self, asked: Outgoing) -> Deferred[Response]:
        """An idle connection may close just as it is used, so a harmless request is tried again."""

        def anew(failure: Failure | None = None) -> Deferred[Response]:
            if failure is not None:
                failure.trap(NoResponse)
            connecting: Deferred[Exchange] = self._endpoint.connect(self)
            return connecting.addCallback(lambda new: new.request(asked))

        if not self._idle:
            return anew()
        answer = self._idle.popitem()[0].request(asked)
        harmless = asked.body is None and asked.method in _REPEATABLE
        return answer.addErrback(anew) if harmless else answer

    def close(self) -> None:
        """Those in use close when they are done."""
        self._room = 0
        if self._timer is not None:
            self._timer.cancel()
        self._expire()

    def _keep(self, exchange: Exchange) -> None:
        if len(self._idle) >= self._room:
            exchange.transport.loseConnection()
            return
        self._idle[exchange] = self._reactor.seconds() + _IDLE_SECONDS
        self._timer = self._timer or self._reactor.callLater(_IDLE_SECONDS, self._expire)

    def _note(self, version: bytes) -> None:
        self.is_old = version == b"1.0"

    def _forget(self, exchange: Exchange) -> None:
        self._idle.pop(exchange, None)

    def _expire(self) -> None:
        now, self._timer = self._reactor.seconds(), None
        for exchange, until in list(self._idle.items()):
            if until > now and self._room:
                self._timer = self._reactor.callLater(until - now, self._expire)
                return
            del self._idle[exchange]
            exchange.transport.loseConnection()
