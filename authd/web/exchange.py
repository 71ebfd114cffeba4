"""One connection to an upstream, which carries one request at a time."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.protocol import connectionDone
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone
from twisted.web.http import NO_BODY_CODES, PotentialDataLoss
from twisted.web.http_headers import Headers

from authd.web import framing, heads
from authd.web.headers import connection_options
from authd.web.uploads import Sending
from authd.web.writing import PromptWriter

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer"
    b" transfer-encoding upgrade".split()
)

_hop_by_hop = heads.NameFilter(lambda name: name.lower() in HOP_BY_HOP)
_NEVER_NAMED = HOP_BY_HOP | {b"close", b"content-length"}
_HEAD_END = re.compile(rb"\n\r?\n")
_HEAD_BYTES = 1024 * 1024


class NoResponse(Exception):
    """The connection ended before a byte of the response."""


class Outgoing(msgspec.Struct, frozen=True):
    """A request. `lines` are its headers, and `upgrade` the protocols that it offers."""

    method: bytes
    uri: bytes
    lines: bytes
    body: bytes | Sending | None = None
    upgrade: Sequence[bytes] = ()


class Response:
    """Like Twisted's. `whole` is the body, if all of it came with the headers.

    After a 101, `switched` is the connection. `sending` is the request's body, if that goes on.
    """

    switched: "Exchange | None" = None
    sending: Sending | None = None

    def __init__(self, code: int, headers: Headers, transport: Any) -> None:
        self.code = code
        self.headers = headers
        self._transport = transport
        self._early: list[bytes] = []
        self._reader: Any = None
        self._paused = False
        self._ending: Exception | None = None

    @property
    def whole(self) -> bytes | None:
        return b"".join(self._early) if isinstance(self._ending, ResponseDone) else None

    def deliverBody(self, reader: Any) -> None:
        self.resumeProducing()
        reader.makeConnection(self)
        self._reader = reader
        if early := b"".join(self._early):
            self._early.clear()
            reader.dataReceived(early)
        if self._ending is not None:
            reader.connectionLost(Failure(self._ending))

    def pauseProducing(self) -> None:
        if self._ending is None:  # afterwards the connection may be another request's
            self._paused = True
            self._transport.pauseProducing()

    def resumeProducing(self) -> None:
        if self._paused:
            self._paused = False
            self._transport.resumeProducing()

    def stopProducing(self) -> None:
        if self._ending is None:
            self._transport.abortConnection()

    def take(self, data: bytes) -> None:
        if self._reader is None:
            self._early.append(data)
        else:
            self._reader.dataReceived(data)

    def end(self, reason: Exception) -> None:
        self.resumeProducing()
        self._ending = reason
        if self._reader is not None:
            self._reader.connectionLost(Failure(reason))


class Exchange(PromptWriter):
    """`free` is called when it can carry another request, and `gone` when it has closed.

    `spoke` is told the version of HTTP in each response.
    """

    def __init__(
        self,
        free: Callable[["Exchange"], None],
        gone: Callable[["Exchange"], None],
        spoke: Callable[[bytes], None],
    ) -> None:
        self._spoke = spoke
        self._offered: Sequence[bytes] = ()
        self._switched = self._lost = self._answered = False
        self._free = free
        self._gone = gone
        self._answer: Deferred[Response] | None = None
        self._response: Response | None = None
        self._body: framing.Body | None = None
        self._upload: Sending | None = None
        self._unread = b""
        self._heard = self._reusable = self._bodiless = False

    def request(self, asked: Outgoing) -> Deferred[Response]:
        answer = self._answer = Deferred(self._abandon)
        self._heard, self._bodiless, self._offered = False, asked.method == b"HEAD", asked.upgrade
        head, body = b"%b %b HTTP/1.1\r\n%b" % (asked.method, asked.uri, asked.lines), asked.body
        if asked.upgrade:
            head += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % b", ".join(asked.upgrade)
        if isinstance(body, Sending):
            self.write(head + body.framing + b"\r\n")
            self._upload = body
            body.start(self).addCallbacks(self._uploaded, self._fail)
        elif body is None and asked.method not in (b"POST", b"PUT"):
            self.write_whole(head + b"\r\n")
        else:
            self.write_whole(
                b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body or b""), body or b"")
            )
        return answer

    def divert(self, receiver: Any) -> None:
        self.diverted, early, self._unread = receiver, self._unread, b""
        self.transport.resumeProducing()
        if early:
            receiver.dataReceived(early)
        if self._lost:
            receiver.connectionLost()

    def dataReceived(self, data: bytes) -> None:
        try:
            if self._response is not None:
                self._read_body(self._response, data)
            elif self._answer is not None:
                self._read_head(data)
            elif self.diverted is not None:
                self.diverted.dataReceived(data)
            elif self._switched:
                self._unread += data
            else:  # what nobody asked for would be taken for the next request's answer
                self._fail(Failure(heads.BadHead("it answered twice")))
        except (heads.BadHead, framing.BadChunk):
            self._fail(Failure())

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._gone(self)
        self._lost = True
        if self.diverted is not None:
            self.diverted.connectionLost()
        elif self._response is not None and self._body is None:
            response, self._response = self._response, None
            response.end(PotentialDataLoss())
        elif self._answer is not None and not self._heard:
            reason = Failure(NoResponse(reason.getErrorMessage()))
        self._tell(reason)

    def _read_head(self, data: bytes) -> None:
        self._heard, start = True, max(0, len(self._unread) - 2)
        self._unread += data
        while end := _HEAD_END.search(self._unread, start):
            head, self._unread, start = self._unread[: end.end()], self._unread[end.end() :], 0
            version, code, fields = heads.response_head(head)
            if code == 101:
                self._switch(fields)
                return
            if not 100 <= code < 200:
                self._begin(version, code, fields)
                return
        if len(self._unread) > _HEAD_BYTES:
            raise heads.BadHead("the headers are too long")

    def _switch(self, fields: heads.Fields) -> None:
        chosen = b",".join(fields.get(b"Upgrade", ())).strip()
        if chosen.lower() not in map(bytes.lower, self._offered) or self._answer is None:
            raise heads.BadHead("it switched to a protocol that was not offered")
        response = Response(101, heads.as_headers(fields), self.transport)
        for name in (*_hop_by_hop.among(response.headers), b"Content-Length"):
            fields.pop(name, None)
        fields |= {b"Connection": [b"Upgrade"], b"Upgrade": [chosen]}
        answer, self._answer, self._switched, response.switched = self._answer, None, True, self
        self.transport.pauseProducing()
        answer.callback(response)

    def _begin(self, version: bytes, code: int, fields: heads.Fields) -> None:
        self._spoke(version)
        response = Response(code, heads.as_headers(fields), self.transport)
        if self._upload is not None:
            response.sending = self._upload
        if self._bodiless or code in NO_BODY_CODES:
            self._body, has_length = framing.Counted(0, response.take), self._bodiless
        else:
            body = self._body = framing.response_body(fields, response.take)
            has_length = isinstance(body, framing.Counted)
            if isinstance(body, framing.Counted):
                fields[b"Content-Length"] = [b"%d" % body.bytes_to_come]
        if not has_length:
            fields.pop(b"Content-Length", None)
        options = [option.lower() for option in connection_options(response.headers)]
        self._reusable = b"close" not in options and (version == b"1.1" or b"keep-alive" in options)
        for name in _hop_by_hop.among(response.headers):
            del fields[name]
        if named := set(options) - _NEVER_NAMED:
            for name in [name for name in fields if name.lower() in named]:
                del fields[name]
        data, self._unread, answer = self._unread, b"", self._answer
        self._response, self._answer = response, None
        try:
            self._read_body(response, data)
        finally:
            response.pauseProducing()
            if answer is not None:
                answer.callback(response)

    def _read_body(self, response: Response, data: bytes) -> None:
        if self._body is None:
            response.take(data)
        elif (rest := self._body.feed(data)) is None:
            return
        elif self._upload is not None and response.code < 300 and not rest:
            # It has said yes, and is still to get the rest. The response ends when that has gone.
            self._body, self._answered = framing.Counted(0, response.take), True
        else:
            self._response, self._answered = None, False
            response.end(ResponseDone())
            if self._upload is not None:
                self._stop_uploading()
                self.transport.abortConnection()
            elif self._reusable and not rest:
                self._free(self)
            else:
                self.transport.loseConnection()

    def _uploaded(self, _: object) -> None:
        self._upload = None
        if self._answered and self._response is not None:
            self._read_body(self._response, b"")

    def _stop_uploading(self) -> None:
        if (upload := self._upload) is not None:
            self._upload = None
            self.transport.unregisterProducer()
            upload.stopProducing()

    def _abandon(self, _: object) -> None:
        self._answer = None
        self._stop_uploading()
        self.transport.abortConnection()

    def _fail(self, reason: Failure) -> None:
        self._gone(self)
        self.transport.abortConnection()
        self._tell(reason)

    def _tell(self, reason: Failure) -> None:
        self._stop_uploading()
        answer, response, self._answer, self._response = self._answer, self._response, None, None
        if response is not None and self._answered:
            response.end(ResponseDone())
        elif response is not None:
            response.end(reason.value if isinstance(reason.value, Exception) else Exception())
        elif answer is not None:
            answer.errback(reason)
