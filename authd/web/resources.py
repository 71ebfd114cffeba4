"""The resources at the leaves of authd's tree. No error in one goes unaudited, or leaves a 200."""

from dataclasses import dataclass
from functools import partial
from urllib.parse import unquote_to_bytes

from twisted.python.failure import Failure
from twisted.web import server
from twisted.web.http_headers import Headers
from twisted.web.resource import IResource, Resource, getChildForRequest
from zope.interface import implementer

from authd.errors import AuthdError, Malformed, Refused, Throttled
from authd.formats.bounds import Bounds
from authd.interfaces import IResponder
from authd.model.records import Reply
from authd.runtime.concurrency import begin
from authd.runtime.faults import internal_error
from authd.web.bodies import parse_body
from authd.web.replies import UNAVAILABLE, BodyTooLarge, Streamed, plain, public_text, retry_after
from authd.web.request import Explain, Request, ours, parse_query

_STATUSES = ((Throttled, 429), (Refused, 403), (BodyTooLarge, 413), (Malformed, 400))


class Endpoint(Resource):
    """A leaf resource that is written as a coroutine, `respond`.

    Whatever that raises is audited, and answered with what `explain` makes of it.
    """

    isLeaf = True

    async def respond(self, request: Request) -> Reply:
        """Answer a request whose body has arrived."""
        raise NotImplementedError

    def explain(self, request: Request, error: AuthdError) -> Reply:
        """Put an error in the protocol's own form. The body may not have been read."""
        status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 503)
        return plain(status, public_text(error), retry_after(error))

    def render(self, request: server.Request) -> int:
        own = ours(request)
        begin(self._answer(own), own.meter)
        return server.NOT_DONE_YET

    async def _answer(self, request: Request) -> None:
        try:
            reply = await self.respond(request)
            if not isinstance(reply, Reply):
                raise TypeError("an endpoint must return a Reply")
            request.meter.leave_room()
            if isinstance(reply, Streamed):
                reply.begin()
            else:
                request.send(reply)
        except Exception as error:
            request.meter.leave_room()
            _fail(request, error, self.explain)


class EarlyEndpoint(Endpoint):
    """One that decides on the headers, and so can refuse a body before any of it is read."""

    def expect_body(self, request: Request) -> None:
        raise NotImplementedError

    def room(self, request: Request) -> tuple[int, str] | None:
        """The limit on this request's body and that setting's name, if it is not the route's."""
        return None


def as_endpoint(given: IResponder | IResource) -> Endpoint:
    """What a scheme has brought. A responder need not declare that it is one."""
    if isinstance(given, Endpoint):
        return given
    if IResource.providedBy(given) and not IResponder.providedBy(given):
        return _Subtree(IResource(given))
    return _Responder(given)


@implementer(IResponder)
class _Responder(Endpoint):
    def __init__(self, responder: IResponder) -> None:
        super().__init__()
        self._responder = responder

    async def respond(self, request: server.Request) -> Reply:
        return await self._responder.respond(request)

    def explain(self, request: server.Request, error: AuthdError) -> Reply:
        return self._responder.explain(request, error)


class _Subtree(Endpoint):
    """Any `IResource`, with its children, which gets a request as a stock site would give it."""

    def __init__(self, resource: IResource) -> None:
        super().__init__()
        self._resource = resource

    async def respond(self, request: Request) -> Reply:
        kind = request.getHeader(b"Content-Type") or b""
        if request.method == b"POST" and kind.startswith(b"application/x-www-form-urlencoded"):
            form = await parse_body(request, partial(parse_query, bounds=Bounds.of(request.limits)))
            for name, values in form.items():
                request.args.setdefault(name, []).extend(values)
            request.content.seek(0)
        request.sitepath = []
        request.postpath = list(map(unquote_to_bytes, request.postpath or ()))
        request.processingFailed = partial(self._failed, request)  # type: ignore[method-assign]
        return Streamed(200, b"", begin=partial(self._render, request))

    def _render(self, request: Request) -> None:
        if not request.is_gone:
            request.render(_Strict(getChildForRequest(self._resource, request)))

    def _failed(self, request: Request, reason: Failure) -> None:
        """The way by which a resource that has waited tells of an error."""
        error = reason.value
        _fail(request, error if isinstance(error, Exception) else RuntimeError(), self.explain)


@dataclass(frozen=True)
class _Strict:
    """Twisted would show the client whatever else was returned, and tell nobody."""

    resource: IResource

    def render(self, request: Request) -> object:
        body: object = self.resource.render(request)
        if body is not server.NOT_DONE_YET and not isinstance(body, bytes):
            raise TypeError("a resource must return bytes")
        return body


def _fail(request: Request, error: Exception, explain: Explain) -> None:
    if request.startedWriting:
        request.failed(error, explain)
        if not request.is_gone:  # ending in good order would pass half a response off as a whole
            request.transport.abortConnection()
        return
    for name in (b"Content-Length", b"Content-Type", b"Content-Encoding"):
        request.responseHeaders.removeHeader(name)
    try:
        request.send(request.failed(error, explain))
    except Exception as unexpected:
        internal_error(unexpected, "sending an error")
        request.responseHeaders = Headers()
        request.send(plain(503, UNAVAILABLE))
