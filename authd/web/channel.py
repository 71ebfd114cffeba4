"""One HTTP connection, held to the limits on size and time.

Input is parsed in pieces, so that a costly request can be made to wait between two of them. One
request is answered before the next is parsed.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

from twisted.internet.interfaces import IHalfCloseableProtocol
from twisted.internet.protocol import connectionDone
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers
from zope.interface import implementer

from authd.model.limits import Limits
from authd.model.records import Client, Reply
from authd.runtime.faults import internal_error
from authd.web import framing, heads
from authd.web.address import Clients, parse_address
from authd.web.incoming import IncomingRequest
from authd.web.output import Output
from authd.web.pacing import Meter
from authd.web.replies import plain, serialise
from authd.web.routes import Router

_SLOWEST_BYTES_A_SECOND = 8192
_LINGER_SECONDS = 5
_LINGER_QUIET_SECONDS = 0.25
_PIECE_BYTES = 2048
_USUAL_HEAD_BYTES = 8192  # a longer one asks for a turn before it is parsed
_READ_AHEAD_BYTES = 16 * 1024

_NOT_HTTP = plain(
    400, f"the request is not valid HTTP/1.x, or has over {heads.MOST_HEADERS} headers"
)
_LONG_NAME = plain(431, f"a header's name is longer than {heads.NAME_BYTES} bytes")
_BARE_LF = plain(400, "lines must end in CR LF")


class Owner(Protocol):
    """What a channel needs of its site."""

    router: Router
    limits: Limits
    draining: bool
    reactor: Any
    now: Callable[[], float]

    def opened(self, channel: "Channel") -> None: ...
    def closed(self, channel: "Channel") -> None: ...


@implementer(IHalfCloseableProtocol)
class Channel(Output):
    """The site calls `expire` once `deadline` has passed, which costs less than a timer each."""

    def __init__(self, site: Owner) -> None:
        self.site = site
        self.request: IncomingRequest | None = None
        self.deadline = math.inf
        self.answering = self.refused = self.expendable = False
        self._patience: float | None = None
        self._awaiting: str | None = None
        self._persistent = True
        self._unread = b""
        self._searched = self._lines = 0  # of a head that has not all come
        self._body: framing.Body | None = None
        self.hung_up = self._held = self._owes_continue = False
        self._feeding = self._in_queue = self._paused = False
        self._judged_by: Clients | None = None

    def connectionMade(self) -> None:
        super().connectionMade()
        peer = getattr(self.getPeer(), "host", "127.0.0.1")  # a unix socket has none
        self._peer = parse_address(peer)
        self.meter = Meter(self.site.router.pacer, self.direct_client().network)
        self._await("header_seconds")
        self.site.opened(self)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.site.closed(self)
        self._unread = b""
        if self.request is not None:
            self.request.connectionLost(reason)
        if self.diverted is not None:
            self.diverted.connectionLost()

    def readConnectionLost(self) -> None:
        """`nc` and some old clients shut their side down and then wait for the answer."""
        self.hung_up = True
        if self.diverted is not None:
            self.diverted.readConnectionLost()
        else:
            self._feed()

    def writeConnectionLost(self) -> None:
        self.transport.loseConnection()

    def dataReceived(self, data: bytes) -> None:
        if self.refused:
            self._heard_at = self.site.now()
        elif self.diverted is not None:
            self.diverted.dataReceived(data)
        else:
            self._unread += data
            self._feed()

    def divert(self, receiver: Any) -> None:
        self.diverted, early, self._unread = receiver, self._unread, b""
        self._regulate()
        if early:
            receiver.dataReceived(early)
        if self.hung_up:
            receiver.readConnectionLost()

    def resumeProducing(self) -> None:
        super().resumeProducing()
        self._feed()

    def writeHeaders(self, version: bytes, code: bytes, reason: bytes, headers: Headers) -> None:
        if self.must_close():
            self.make_last(headers)
        super().writeHeaders(version, code, reason, headers)

    def requestDone(self, request: IncomingRequest) -> None:
        self.request, self.answering, self.expendable, self._patience = None, False, False, None
        self._await("idle_seconds")
        if self._body is not None and request.arriving is not None:
            request.arriving.close()
            self._stop_reading()
            return
        if not self._persistent:
            self.loseConnection()
            return
        self.meter = Meter(self.site.router.pacer, self._direct.network)
        if self._unread:  # or one read could hold a thousand requests, each within its allowance
            self.meter.credit, self.meter.owes = 0, True
        if not self._feeding:
            self._feed()

    def direct_client(self) -> Client:
        if self._judged_by is not self.site.router.clients:  # a connection can outlast a reload
            self._judged_by = self.site.router.clients
            self._direct = self.site.router.clients.direct(self._peer, self.tls)
        return self._direct

    def must_close(self) -> bool:
        """Whether an answer that begins now has to be the last."""
        return self.site.draining or self._body is not None

    def make_last(self, headers: Headers) -> None:
        self._persistent = False
        headers.setRawHeaders(b"Connection", [b"close"])

    def wind_down(self) -> None:
        if not (self.request or self._unread or self.transport.disconnecting):
            self.loseConnection()
            self.site.reactor.callLater(1, self._abort_if_unread)

    def hold(self) -> None:
        """Read no more of the body, and do not invite it, until `release`."""
        self._held = True
        if self.answering:  # this wait is not the client's slowness
            self.deadline = math.inf
        self._regulate()

    def release(self) -> None:
        if self._held:
            self._held = False
            if self.answering and self._body is not None:
                self.deadline = self.site.now() + (self._patience or self.site.limits.body_seconds)
            self._regulate()
            self._invite_body()

    def be_patient(self, seconds: float | None) -> None:
        """From now on the body may be slow, and only silence ends it."""
        self._patience = max(seconds or 0, self.site.limits.body_seconds)
        self.deadline = self.site.now() + self._patience

    def answer_early(self, request: IncomingRequest) -> None:
        """While its body is still coming."""
        self.answering, self.expendable, self.deadline = True, not self.meter.known, math.inf
        request.process()

    def refuse(self, reply: Reply) -> None:
        """Answer without waiting for the rest of the request, and close."""
        if self.refused:
            return
        if self.answering and (request := self.request) is not None:
            self.request, self.answering = None, False
            request.connectionLost(connectionDone)
            if request.startedWriting:
                self.refused = True
                self.transport.abortConnection()
                return
        self.write(serialise(reply, Headers({b"Connection": [b"close"]})))
        self._stop_reading()

    def _stop_reading(self) -> None:
        """Closing with input unread would reset the connection and take the answer with it.

        So what the client still sends is dropped until it falls quiet.
        """
        self.refused, self._unread, self._held = True, b"", False
        self._regulate()
        self._heard_at = self.site.now()
        self.deadline = self._heard_at + _LINGER_SECONDS
        self._linger()

    def expire(self) -> None:
        if self.refused or self.transport.disconnecting:
            self.transport.abortConnection()
        elif self._awaiting == "idle_seconds":
            self.loseConnection()
            self.deadline = self.site.now() + _LINGER_SECONDS
        elif self._awaiting is not None:
            seconds = getattr(self.site.limits, self._awaiting)
            self.refuse(plain(408, f"slower than limits.{self._awaiting} ({seconds})"))

    def _feed(self, in_turn: bool = False) -> None:
        if self._feeding:
            return
        self._feeding, switch = True, self.site.router.pacer.switch
        try:
            while len(self._unread) > self._searched and self._may_parse(in_turn):
                in_turn, outer = False, switch(self.meter)
                try:
                    self._parse_piece()
                finally:
                    switch(outer)
        finally:
            self._feeding = False
        if self._unread or self._paused:
            self._regulate()
        waited_for = not self.answering or self._body is not None
        if self.hung_up and waited_for and len(self._unread) <= self._searched:
            self.transport.loseConnection()

    def _regulate(self) -> None:
        pause = self._held or len(self._unread) - self._searched > _READ_AHEAD_BYTES
        if pause != self._paused:
            self._paused = pause
            (self.transport.pauseProducing if pause else self.transport.resumeProducing)()

    def _may_parse(self, in_turn: bool) -> bool:
        if (
            (self.answering and self._body is None)
            or self._in_queue
            or self.transport.disconnecting
        ):
            return False
        if self.backed_up and self.request is None:  # or unread answers would pile up here
            return False
        is_cheap = not self.meter.owes and self._searched < _USUAL_HEAD_BYTES
        return in_turn or is_cheap or not self._joins_queue()

    def _joins_queue(self) -> bool:
        if (turn := self.meter.wait()) is None:
            return False
        self._in_queue = True
        turn.addCallback(self._take_turn, self.deadline - self.site.now())
        self.deadline = math.inf  # this wait is not the client's slowness
        return True

    def _take_turn(self, _: None, seconds_left: float) -> None:
        self._in_queue = False
        if not self.refused:
            self.deadline = self.site.now() + seconds_left
            try:
                self._feed(in_turn=True)
            except Exception as error:  # as the reactor does when a read raises
                internal_error(error, "reading a request")
                self.transport.abortConnection()

    def _parse_piece(self) -> None:
        try:
            if self.request is None:
                self._parse_head()
            elif self._body is not None:
                self._parse_body(self.request, self._body)
        except heads.LongName:
            self.refuse(_LONG_NAME)
        except (heads.BadHead, framing.BadChunk):
            self.refuse(_NOT_HTTP)

    def _parse_head(self) -> None:
        data, start = self._unread, self._searched
        stop = min(len(data), start + _USUAL_HEAD_BYTES)
        end = data.find(b"\r\n\r\n", max(0, start - 3), stop) + 4
        if end < 4:
            self._await_head(start, stop)
            return
        head, self._unread = data[:end], data[end:]
        self._searched = self._lines = 0
        if end > self.site.limits.header_bytes and self._is_too_long(end, head.count(b"\r\n")):
            return
        head = head.removeprefix(b"\r\n")  # which old browsers send after a body
        line = heads.request_line(head)
        fields = heads.request_fields(head[line.end() :])
        self._begin(line[1], line[2], line[3], fields)

    def _await_head(self, start: int, stop: int) -> None:
        """What is plainly wrong is refused now, since such a client may never send the rest."""
        if self._awaiting == "idle_seconds":
            self._await("header_seconds")
        data, self._searched = self._unread, stop
        lines = data.count(b"\r\n", max(0, start - 1), stop)
        self._lines += lines
        if data.count(b"\n", start, stop) > lines:
            self.refuse(_BARE_LF)
        elif not self._is_too_long(stop - data.endswith(b"\r", 0, stop), self._lines):
            blank = data.startswith(b"\r\n")
            if self._lines - lines <= blank < self._lines:
                heads.request_line(data.removeprefix(b"\r\n"))

    def _is_too_long(self, size: int, lines: int) -> bool:
        limit = self.site.limits.header_bytes
        if size - 2 * lines > limit:
            self.refuse(plain(431, f"the headers are larger than limits.header_bytes ({limit})"))
        return self.refused

    def _begin(self, method: bytes, uri: bytes, version: bytes, fields: heads.Fields) -> None:
        length = framing.request_length(fields)
        request = self.request = IncomingRequest(self, method, version, fields)
        self._persistent = version == b"HTTP/1.1"
        options = fields.get(b"Connection")
        if options and self._persistent and b"close" in options[0].lower().split(b" "):
            self.make_last(request.responseHeaders)
        if length != 0:
            self._await("body_seconds")
        request.find_route(uri, length, self.site.router)
        if b"Expect" in fields and version == b"HTTP/1.1":
            self._owes_continue = fields[b"Expect"][0].lower() == b"100-continue"
            self._invite_body()
        if length is None:
            self._body = framing.Chunked(request.handleContentChunk, request.count_chunk)
        elif length:
            self._body = framing.Counted(length, request.handleContentChunk)
        else:
            self._answer(request)

    def _parse_body(self, request: IncomingRequest, body: framing.Body) -> None:
        size = body.bytes_to_come + _PIECE_BYTES
        data, self._unread = self._unread[:size], self._unread[size:]
        if self._patience is None:
            earned = self.deadline + len(data) / _SLOWEST_BYTES_A_SECOND  # so a long one has time
            self.deadline = min(earned, self.site.now() + self.site.limits.body_seconds)
        else:
            self.deadline = self.site.now() + self._patience
        if self._held and self.answering:
            self.deadline = math.inf
        if (rest := body.feed(data)) is not None and not self.refused:
            self._unread, self._body = rest + self._unread, None
            if request.arriving is None:
                self._answer(request)
            else:
                self._awaiting, self.deadline = None, math.inf
                request.arriving.end()
                self.release()

    def _answer(self, request: IncomingRequest) -> None:
        if not self.refused:
            if self._held:
                self._owes_continue = False
                self.release()
            self.answering, self._awaiting, self.deadline = True, None, math.inf
            request.process()

    def _invite_body(self) -> None:
        if self._owes_continue and not self._held and not self.refused:
            self._owes_continue = False
            self.write_whole(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _await(self, limit: str) -> None:
        self._awaiting = limit
        self.deadline = self.site.now() + getattr(self.site.limits, limit)

    def _linger(self) -> None:
        if self.site.now() - self._heard_at >= _LINGER_QUIET_SECONDS:
            self.loseConnection()
        elif self.site.now() < self.deadline:
            self.site.reactor.callLater(_LINGER_QUIET_SECONDS, self._linger)

    def _abort_if_unread(self) -> None:
        if self.tls and not self.backed_up:  # it waits for a goodbye that may not come
            self.transport.abortConnection()
