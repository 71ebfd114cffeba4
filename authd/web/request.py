"""A request, as every resource of authd's gets it."""

from collections.abc import Callable
from io import BytesIO
from typing import IO, Any

from twisted.internet.defer import Deferred
from twisted.web import http, server
from twisted.web.http_headers import Headers

from authd.errors import AuthdError
from authd.formats.bounds import Bounds
from authd.model.limits import Limits
from authd.model.records import Client, Reply
from authd.runtime.faults import internal_error
from authd.web.pacing import Meter
from authd.web.replies import UNAVAILABLE, plain
from authd.web.uploads import Arriving

AuditError = Callable[[str | None, str | None, Client, Exception], AuthdError]
Explain = Callable[["Request", AuthdError], Reply]


class Request(server.Request):
    """It comes from authd's own channel, or from the application that authd is embedded in.

    `scheme` is the owner of its route. Under forward-auth, `original_method` is the method of the
    request that is being asked about. `early_answer` is what its resource made of the headers.
    """

    channel: Any = None  # Twisted deletes its own when the request has finished
    content: IO[bytes]
    transport: Any
    path: bytes
    uri: bytes
    sitepath: list[bytes]
    sender: Client
    limits: Limits
    meter: Meter
    scheme: str | None = None
    audit_error: AuditError | None = None
    original_method: bytes | None = None
    early_answer: Deferred[Any] | None = None
    body_size = 0
    room: tuple[int, str] | None = None
    """The limit on its body, and the name of that setting."""
    credentials: Any = None
    """What it logged in with, if that was in its headers."""
    can_switch = False
    abandon: Callable[[], object] | None = None
    """It is called if the client's connection is lost."""
    _args: dict[bytes, list[bytes]] | None = None

    @property
    def args(self) -> dict[bytes, list[bytes]]:
        """The query, parsed for the few resources that ask. Raises `TooLarge`."""
        if self._args is None:
            self._args = parse_query(self.uri.partition(b"?")[2], Bounds.of(self.limits))
        return self._args

    @args.setter
    def args(self, args: dict[bytes, list[bytes]]) -> None:
        self._args = args

    @property
    def is_gone(self) -> bool:
        """Whether the client has left, or has had its answer."""
        return self.channel is None

    def send(self, reply: Reply) -> None:
        """Answer, with any headers and cookies that were set on the request.

        If the reply cannot be sent, this raises before anything is written.
        """
        raise NotImplementedError

    def pass_on(self, code: int, headers: Headers, body: bytes) -> None:
        """Answer with the whole of an application's response."""
        if not self.is_gone:
            self.begin_passing_on(code, headers)
            self.write(body)
            self.finish()

    def begin_passing_on(self, code: int, headers: Headers) -> None:
        self.defaultContentType = None
        self.setResponseCode(code)
        for name, values in headers.getAllRawHeaders():
            self.responseHeaders.setRawHeaders(name, values)

    def hold_body(self) -> None:
        """Read none of the body until `end_hold`, if it is still to come."""

    def end_hold(self, refusal: Reply | None) -> None:
        """Read the body, or else answer without it."""

    def stream_body(self, chunks_too: bool, seconds: int | None) -> None:
        """Unless the rest of the body comes at once, have the request answered without waiting.

        A client that has logged in may then be as slow as it likes, short of `seconds` of silence.
        """

    def switch(self, headers: Headers) -> Any:
        """Answer 101, and return the client's connection. Only if it `can_switch`."""
        raise NotImplementedError

    def may_last(self) -> None:
        """Its answer may be quiet for ever, so see to it that the connection is not."""

    @property
    def is_unwanted(self) -> bool:
        """Whether authd is stopping, or the client has closed its side."""
        return False

    @property
    def may_have_left(self) -> bool:
        """A client that has closed its side may have gone, or may be waiting for the answer."""
        return self.is_gone

    def take_body(self) -> IO[bytes] | Arriving | None:
        """A file is then the taker's to close. None if no body was sent."""
        if not self.body_size and not self.requestHeaders.hasHeader(b"Content-Length"):
            return None
        body, self.content = self.content, BytesIO()
        return body

    def failed(self, error: Exception, explain: Explain) -> Reply:
        """Audit an error, and put it into words. This never raises."""
        if self.audit_error is not None:
            error = self.audit_error(self.scheme, None, self.sender, error)
        try:
            if not isinstance(error, AuthdError):
                raise error
            return explain(self, error)
        except Exception as unexpected:
            internal_error(unexpected, "explaining an error")
            return plain(503, UNAVAILABLE)

    def __repr__(self) -> str:
        return f"<Request from {self.client}>"  # without the target, which may hold a token


def ours(request: server.Request) -> Request:
    """Plugins know a request by Twisted's type alone, and hand it back as that."""
    if not isinstance(request, Request):
        raise TypeError("this request did not come through one of authd's routes")
    return request


def parse_query(query: bytes, bounds: Bounds) -> dict[bytes, list[bytes]]:
    if query.count(b"&") + query.count(b";") >= bounds.fields:
        raise bounds.too_many_fields()
    fields: dict[bytes, list[bytes]] = http.parse_qs(query, 1)
    return fields
