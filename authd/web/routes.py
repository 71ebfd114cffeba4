"""The tree of resources, and the way from a request's headers to its place in it."""

import re
from contextlib import suppress
from dataclasses import dataclass

from twisted.web import server
from twisted.web.resource import Resource, getChildForRequest

from authd.errors import AuthdError, Malformed, Misconfigured
from authd.model.hosts import Hosts
from authd.model.limits import Limits
from authd.model.records import Client, Reply
from authd.model.targets import Target, host_name
from authd.model.text import decode
from authd.web.address import Clients, agent_of, with_agent
from authd.web.heads import fields_of, single_header
from authd.web.pacing import Pacer
from authd.web.replies import BodyTooLarge, plain
from authd.web.request import AuditError, Request
from authd.web.resources import EarlyEndpoint, Endpoint

_SLASH = ord("/")
_ABSOLUTE_FORM = re.compile(rb"(?i)https?://[^/?]*")


class Route(Resource):
    """An endpoint in its place: whose it is, who audits its errors, and its limit on bodies."""

    isLeaf = True

    def __init__(
        self,
        endpoint: Endpoint,
        scheme: str | None = None,
        audit_error: AuditError | None = None,
        body_limit: str = "body_bytes",
    ) -> None:
        super().__init__()
        self.endpoint = endpoint
        self.scheme = scheme
        self.audit_error = audit_error
        self.body_limit = body_limit

    def chosen(self, request: Request) -> "Route":
        """The route that is to answer, now that the headers and the sender are known."""
        return self

    def chosen_for(self, target: Target, address: str) -> "Route":
        """The same, for a request that is only imagined."""
        return self

    def expect_body(self, request: Request) -> None:
        """The headers have come, and announce a body."""
        if isinstance(self.endpoint, EarlyEndpoint):
            self.endpoint.expect_body(request)

    def require_room(self, request: Request, size: int) -> None:
        if request.room is None:
            own = self.endpoint.room(request) if isinstance(self.endpoint, EarlyEndpoint) else None
            usual = getattr(request.limits, self.body_limit), f"limits.{self.body_limit}"
            request.room = own or usual
        if size > request.room[0]:
            raise BodyTooLarge("the body is larger than {1} ({0})".format(*request.room))

    def refusal(self, request: Request, error: AuthdError) -> Reply:
        return request.failed(error, self.endpoint.explain)

    def render(self, request: server.Request) -> int:
        return self.endpoint.render(request)


class OnHosts(Route):
    """A route for some hosts only. On others, its path is the application's."""

    def __init__(self, route: Route, hosts: Hosts, routes: "Routes") -> None:
        super().__init__(route.endpoint, route.scheme, route.audit_error, route.body_limit)
        self._route = route
        self._hosts = hosts
        self._routes = routes

    def chosen(self, request: Request) -> Route:
        with suppress(Malformed):
            if host_name(decode(single_header(request, b"Host") or b"")) in self._hosts:
                return self._route.chosen(request)
        return self._otherwise(request.path)

    def chosen_for(self, target: Target, address: str) -> Route:
        if target.host in self._hosts:
            return self._route.chosen_for(target, address)
        return self._otherwise(target.sent_path)

    def _otherwise(self, path: bytes) -> Route:
        return NOT_FOUND if path.startswith(b"/authd/") else self._routes.fallback


class _NothingHere(Endpoint):
    async def respond(self, request: Request) -> Reply:
        return plain(404, "authd serves nothing at this path")

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return plain(404, "authd serves nothing at this path")


NOT_FOUND = Route(_NothingHere())


class Branch(Resource):
    """A path. `exact` answers for it, and `below` for whatever else no child takes.

    A final slash is optional and never redirects, since clients would resend their token.
    """

    children: dict[bytes, "Branch"]
    exact: Route | None = None
    below: Route | None = None

    def getChildWithDefault(self, path: bytes, request: server.Request) -> Resource:
        rest = request.postpath or []
        if (child := self.children.get(path)) is not None and child.route_for(rest):
            if rest == [b""] and child.exact:
                rest.clear()
            return child if rest else child.exact or child.below or NOT_FOUND
        request.postpath = [(request.prepath or []).pop(), *rest]
        return self.own_route(request.postpath) or NOT_FOUND

    def route_for(self, segments: list[bytes], start: int = 0) -> Route | None:
        child = self.children.get(segments[start]) if start < len(segments) else None
        return (child and child.route_for(segments, start + 1)) or self.own_route(segments[start:])

    def own_route(self, segments: list[bytes]) -> Route | None:
        return (self.exact if segments in ([], [b""]) else None) or self.below


class Routes(Branch):
    """The root. Paths are matched as they were sent. `fallback` takes the rest, outside /authd/."""

    fallback = NOT_FOUND

    def __init__(self) -> None:
        super().__init__()
        self._leaves: dict[bytes, tuple[Route, list[bytes]]] = {}

    def add(self, path: str, route: Route) -> None:
        """One that ends in `/*` takes every path below it too."""
        if route.scheme and path.startswith("/authd/check/"):  # a 200 there lets a request in
            raise Misconfigured(f"{route.scheme} cannot have the path {path}: change `paths`")
        branch: Branch = self
        for segment in _segments(path.removesuffix("*").rstrip("/").encode()):
            if segment not in branch.children:
                branch.putChild(segment, Branch())
            branch = branch.children[segment]
        place = "below" if path.endswith("/*") else "exact"
        if taken := getattr(branch, place):
            owners = f"{taken.scheme or 'authd'} and {route.scheme or 'authd'}"
            raise Misconfigured(f"{owners} both want the path {path}: change `paths`")
        setattr(branch, place, route)
        if place == "exact" and not path.endswith("/"):
            self._leaves[path.encode()] = route, _segments(path.encode())

    def descend(self, request: Request) -> Route:
        """Walk the tree as Twisted does. A path that is all of a route's needs no walk."""
        if (leaf := self._leaves.get(request.path)) is not None:
            request.prepath, request.postpath = leaf[1][:], []
            return leaf[0]
        request.prepath, request.postpath = [], _segments(request.path)
        found = getChildForRequest(self, request)
        return found if isinstance(found, Route) else self.fallback

    def find(self, path: bytes) -> Route:
        return self.route_for(_segments(path)) or NOT_FOUND

    def own_route(self, segments: list[bytes]) -> Route | None:
        if len(segments) > 1 and segments[0] == b"authd":
            return NOT_FOUND
        return super().own_route(segments) or self.fallback


@dataclass
class Router:
    """A reload replaces `routes` and `clients`, while requests under way keep their route."""

    routes: Routes
    clients: Clients
    limits: Limits
    pacer: Pacer

    def route(self, request: Request, uri: bytes, direct: Client) -> tuple[Route, Reply | None]:
        """Say where a request goes and who sent it, and give the refusal if that cannot be told."""
        if uri[0] != _SLASH and (absolute := _ABSOLUTE_FORM.match(uri)):
            uri = uri[absolute.end() :] or b"/"
        request.uri, request.path = uri, uri.partition(b"?")[0]
        route = self.routes.descend(request)
        problem = self.identify(request, direct)
        route = route.chosen(request)
        request.scheme, request.audit_error = route.scheme, route.audit_error
        return route, None if problem is None else route.refusal(request, problem)

    def identify(self, request: Request, direct: Client) -> Malformed | None:
        request.limits, problem = self.limits, None
        try:
            request.sender = self.clients.identify(direct, direct.https, request.requestHeaders)
        except Malformed as error:
            problem = error
            request.sender = with_agent(direct, agent_of(fields_of(request.requestHeaders)))
        request.meter.network = request.sender.network
        return problem


def _segments(path: bytes) -> list[bytes]:
    """A target such as `*` has none."""
    return path.split(b"/")[1:] if path.startswith(b"/") else []
