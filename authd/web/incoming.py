"""A request on one of authd's own connections."""

from io import BytesIO
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from twisted.python.components import Componentized
from twisted.web.http import RESPONSES
from twisted.web.http_headers import Headers

from authd.errors import AuthdError
from authd.model.records import Reply
from authd.web.heads import Fields, as_headers, fields_of
from authd.web.pacing import SMALL_BODY_BYTES
from authd.web.replies import UNAVAILABLE, BodyTooLarge, header_lines, http_date, plain, serialise
from authd.web.request import Request
from authd.web.routes import Route, Router, Routes
from authd.web.uploads import Arriving

_BYTES_A_CHUNK = 32
_GATHER_SECONDS = 0.1  # a short body that has all come by then goes on in one piece


class IncomingRequest(Request):
    """Routed, and judged by its size, before any of its body is stored."""

    site: Any
    routes: Routes | None = None
    route: Route
    arriving: Arriving | None = None
    _length: int | None = 0
    _streams = False
    _chunks = 0
    _cookies: dict[bytes, bytes] | None = None

    def __init__(self, channel: Any, method: bytes, version: bytes, fields: Fields) -> None:
        """Twisted's own would cost a twentieth of a login. A test holds this to what that sets."""
        Componentized.__init__(self)
        self.channel, self.transport, self.site = channel, channel.transport, channel.site
        self.client, self.host = channel.ends
        self.meter = channel.meter
        self.method, self.clientproto = method, version
        self.requestHeaders, self.responseHeaders = as_headers(fields), as_headers({})
        self.cookies, self.notifications, self.queued = [], [], False

    @property
    def received_cookies(self) -> dict[bytes, bytes]:  # type: ignore[override]
        """Parsed for the few resources that ask."""
        if self._cookies is None:
            self._cookies = {}
            self.parseCookies()
        return self._cookies

    def find_route(self, uri: bytes, length: int | None, router: Router) -> None:
        """`length` is None if the body comes in chunks."""
        small = length is not None and length <= SMALL_BODY_BYTES
        self.content = BytesIO() if small else SpooledTemporaryFile(SMALL_BODY_BYTES)  # noqa: SIM115
        self.routes = router.routes
        self.route, refusal = router.route(self, uri, self.channel.direct_client())
        if refusal is not None:
            self.channel.refuse(refusal)
        elif length != 0 and self._has_room(length or 0):
            self._length = length
            self.route.expect_body(self)

    def handleContentChunk(self, data: bytes) -> None:
        self.body_size += len(data)
        self.meter.earn(len(data))
        if not self._has_room(self.body_size):
            return
        if self._streams and self.body_size > SMALL_BODY_BYTES:
            self._go_ahead()
        try:
            if not self.is_gone:
                (self.arriving or self.content).write(data)
        except OSError:
            self.channel.refuse(plain(503, UNAVAILABLE))

    def count_chunk(self) -> None:
        self._chunks += 1
        limit = self.limits.chunks
        if self._chunks > limit + self.body_size // _BYTES_A_CHUNK and not self.meter.known:
            self._refuse(BodyTooLarge(f"the body has more chunks than limits.chunks ({limit})"))

    def process(self) -> None:
        self.content.seek(0)
        self.route.endpoint.render(self)

    def send(self, reply: Reply) -> None:
        """In one piece, which costs a fraction of `setHeader` and `write`."""
        headers = self.responseHeaders
        if self.cookies:
            headers.setRawHeaders(b"Set-Cookie", self.cookies)
        if self.channel is not None and self.channel.must_close():
            self.channel.make_last(headers)
        response = serialise(reply, headers, self.clientproto, head_only=self.method == b"HEAD")
        if self.meter.known or (turn := self.meter.due()) is None:
            self._send(response)
        else:
            turn.addCallback(lambda _: self._send(response))

    def pass_on(self, code: int, headers: Headers, body: bytes) -> None:
        fields = fields_of(headers)
        if b"Content-Length" not in fields or self.channel is None or self.channel.must_close():
            super().pass_on(code, headers, body)
            return
        fields.setdefault(b"Date", [http_date()])
        fields.update(fields_of(self.responseHeaders))
        status = b"%b %d %b" % (self.clientproto, code, RESPONSES.get(code, b"Unknown Status"))
        self._send(b"%b\r\n%b\r\n%b" % (status, header_lines(headers), body))

    def write(self, data: bytes) -> None:
        if not self.startedWriting and not self.responseHeaders.hasHeader(b"Date"):
            self.setHeader(b"Date", http_date())
        super().write(data)

    def hold_body(self) -> None:
        self.channel.hold()

    def end_hold(self, refusal: Reply | None) -> None:
        if self.channel is None or self.channel.answering:
            return
        if refusal is None:
            self.channel.release()
        else:
            self.channel.refuse(refusal)

    def stream_body(self, chunks_too: bool, seconds: int | None) -> None:
        if self.channel is None or self.channel.answering:
            return
        if self.meter.known:
            self.channel.be_patient(seconds)
        if chunks_too or self._length is not None:
            self._streams = True
            self.site.reactor.callLater(_GATHER_SECONDS, self._go_ahead)

    def take_body(self) -> IO[bytes] | Arriving | None:
        return self.arriving or super().take_body()

    @property
    def can_switch(self) -> bool:  # type: ignore[override]
        return self.arriving is None

    def switch(self, headers: Headers) -> Any:
        self.startedWriting = 1
        self.channel.write(b"HTTP/1.1 101 Switching Protocols\r\n%b\r\n" % header_lines(headers))
        return self.channel

    def may_last(self) -> None:
        self.channel.keep_alive()
        self.channel.expendable = not self.meter.known

    @property
    def is_unwanted(self) -> bool:
        return bool(self.site.draining or (self.channel.hung_up and not self.channel.diverted))

    @property
    def may_have_left(self) -> bool:
        return self.is_gone or bool(self.channel.hung_up)

    def connectionLost(self, reason: Any) -> None:
        super().connectionLost(reason)
        if self.arriving is not None:
            self.arriving.close()
        if self.abandon is not None:
            self.abandon()

    def _go_ahead(self) -> None:
        channel, self._streams = self.channel, False
        if channel is not None and not channel.answering and not channel.refused:
            self.content.seek(0)
            self.arriving = Arriving(self.content.read(), self._length, self._hold, self._release)
            channel.answer_early(self)

    def _hold(self) -> None:
        if self.channel is not None:
            self.channel.hold()

    def _release(self) -> None:
        if self.channel is not None:
            self.channel.release()

    def _send(self, response: bytes) -> None:
        if (channel := self.channel) is None:
            return
        self.startedWriting = 1
        channel.write_whole(response)
        if self.notifications or self.producer:
            self.finish()
        else:  # which is all that `finish` would come to
            self.finished, self.channel = 1, None
            self.content.close()
            channel.requestDone(self)

    def _has_room(self, size: int) -> bool:
        try:
            self.route.require_room(self, size)
        except BodyTooLarge as error:
            self._refuse(error)
            return False
        return True

    def _refuse(self, error: AuthdError) -> None:
        if self.channel is not None and not self.channel.refused:
            self.channel.refuse(self.route.refusal(self, error))
