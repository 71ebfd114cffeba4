"""Forward-auth: another proxy asks whether to let a request through.

Each dialect has its own route. It is never guessed from headers, because proxies pass on what
clients send.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from authd.errors import AuthdError, Malformed
from authd.gate import handover, nginx
from authd.gate.claims import CLAIMS, CLAIMS_AS_READ
from authd.gate.guard import Guard, LogIn, Pass
from authd.gate.handover import CREDENTIALS, Told
from authd.gate.settings import GateSettings
from authd.gate.subrequests import Subrequests
from authd.model.records import Identity, Name, Reply
from authd.model.targets import Target
from authd.web.headers import Forbidden, HeaderLogin, connection_options
from authd.web.heads import NameFilter, fields_of, single_header
from authd.web.identity import GRANTS_HEADER, IDENTITY_HEADERS, PreparedHeaders, Style, as_cgi_reads
from authd.web.replies import Approval, Lines, Page
from authd.web.request import Request
from authd.web.resources import Endpoint

ENVOY_PREFIX = "/authd/check/envoy"
NGINX_PATH = "/authd/check/nginx"

_FORWARDED = (b"X-Forwarded-Method", b"X-Forwarded-Host", b"X-Forwarded-Uri")
_ORIGINAL = (b"X-Original-Method", b"X-Original-Url")
_NGINX = NGINX_PATH.encode()
_SET_BY_NGINX = (b"x-original-url", b"x-client-cert")
_UNTOLD = PreparedHeaders("", Style())
_REDIRECTS = {
    status: Lines.of([("X-Accel-Redirect", name)])
    for status, name in nginx.ANSWER_LOCATIONS.items()
}
_OWN = {as_cgi_reads(name.encode()) for name in (*IDENTITY_HEADERS, GRANTS_HEADER)}
_BELIEVED = _OWN | CLAIMS_AS_READ
_believed = NameFilter(lambda name: as_cgi_reads(name) in _BELIEVED)
_suspect = NameFilter(lambda name: name == b"Connection" or as_cgi_reads(name) in _BELIEVED)
_KNOWN_TO_SNIPPETS = {name.lower().encode() for name in (*IDENTITY_HEADERS, *CLAIMS)}


class Check(Endpoint):
    """Caddy's dialect, which Traefik speaks too, and the base of the others."""

    def __init__(self, guard: Guard, headers: HeaderLogin, settings: GateSettings) -> None:
        super().__init__()
        self._vouched_for = settings.vouched_for
        self._guard = guard
        self._headers = headers

    async def respond(self, request: Request) -> Reply:
        if not request.sender.forwarded:
            self._require_proxy(request)
        self.refuse_forgeries(request)
        ruling = self._guard.rule_for(request, self.target(request), as_sent=True)
        rule, target = ruling.rule, ruling.target
        request.original_method = target.method.encode()
        verdict = await self._guard.judge(request, target, rule, self.log_in(target))
        if isinstance(verdict, Reply):
            return self.denial(request, self.located(verdict, request, target))
        told = (_UNTOLD if rule.observes else self._guard.told[rule]).of(verdict.identity)
        if told.empty:
            self.refuse_survivors(request, told.empty)
        if rule.observes:
            self._guard.observe(request, ruling, _mark(request, target))
        return self.approval(request, verdict, told.lines)

    def approval(self, request: Request, admitted: Pass, told: Told) -> Reply:
        return Approval(handover.to_caddy(request, told, admitted, self._headers))

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return self.denial(request, self._guard.explain(request, error))

    def refuse_forgeries(self, request: Request) -> None:
        """A proxy replaces or removes a header by its name, and misses other spellings of it."""
        headers, reserved = request.requestHeaders, self._guard.reserved
        if reserved is not None and (sent := reserved.among(headers)):
            raise _forged(f"the client sent {sent[0].decode()}, which a rule sets")
        if not _suspect.among(headers):
            return
        for name in connection_options(headers):
            if as_cgi_reads(name) in _OWN or (reserved and reserved.is_wanted(name)):
                raise _forged(f"the client named {name.decode()} in Connection")
        for name in self._claims(request):
            if name.lower() not in _KNOWN_TO_SNIPPETS:
                raise _forged(f"the client sent {name.decode()}")

    def refuse_survivors(self, request: Request, empty: Sequence[bytes]) -> None:
        """Caddy 2.9 to 2.11.1 keeps the client's header where authd's is empty.

        A snippet that replaces it anyway does not show it to authd.
        """
        fields = fields_of(request.requestHeaders)
        for name in empty:
            if name in fields:
                raise _forged(f"the client sent {name.decode()}, which the proxy might pass on")

    def target(self, request: Request) -> Target:
        return Target.parse(*_required(request, _FORWARDED))

    def log_in(self, target: Target) -> LogIn:
        return self._headers.login

    def located(self, reply: Reply, request: Request, target: Target) -> Reply:
        """Traefik would resolve a relative Location against authd's own address."""
        origin = f"http{'s' * request.sender.https}://{target.authority}"
        headers = [
            (name, origin + value if name == "Location" and value.startswith("/") else value)
            for name, value in reply.headers
        ]
        return replace(reply, headers=headers)

    def denial(self, request: Request, reply: Reply) -> Reply:
        return reply

    def _require_proxy(self, request: Request) -> None:
        """One that is trusted need not have sent a forwarding header."""
        if not request.sender.trusted:
            remedy = f"{request.sender.peer} is not in server.trusted_proxies"
            raise Forbidden("untrusted-proxy", remedy, f"only a proxy may ask, and {remedy}")
        request.sender = replace(request.sender, forwarded=True)

    def _claims(self, request: Request) -> list[bytes]:
        """The request's headers that an application may believe, and no proxy vouches for."""
        found = _believed.among(request.requestHeaders)
        return found and [name for name in found if name.lower() not in self._vouched_for]


class TraefikCheck(Check):
    def approval(self, request: Request, admitted: Pass, told: Told) -> Reply:
        return Approval(handover.to_traefik(request, told, admitted, self._headers))


class EnvoyCheck(Check):
    def approval(self, request: Request, admitted: Pass, told: Told) -> Reply:
        return Approval(handover.to_envoy(request, told, admitted, self._headers))

    def refuse_survivors(self, request: Request, empty: Sequence[bytes]) -> None:
        """Envoy replaces the client's header with an empty one too."""

    def target(self, request: Request) -> Target:
        uri = request.uri.removeprefix(ENVOY_PREFIX.encode())
        return Target.parse(request.method, _required(request, (b"Host",))[0], uri)


class NginxCheck(Check):
    def __init__(
        self,
        guard: Guard,
        headers: HeaderLogin,
        settings: GateSettings,
        subrequests: Subrequests,
    ) -> None:
        super().__init__(guard, headers, settings)
        self._subrequests = subrequests

    def approval(self, request: Request, admitted: Pass, told: Told) -> Reply:
        identity = admitted.identity
        if identity is not None and not nginx.is_cleaned(request) and nginx.is_from_nginx(request):
            _refuse_untried_name(request, identity)
        told = handover.to_nginx(request, told, admitted, self._headers)
        return Approval(_sent_on(request, 200, told))

    def refuse_forgeries(self, request: Request) -> None:
        """A location with headers of its own inherits none of the snippet's, nor does FastCGI."""
        super().refuse_forgeries(request)
        if nginx.is_from_snippet(request) and not nginx.is_cleaned(request):
            for name in self._claims(request):
                if name.lower() not in _SET_BY_NGINX:
                    raise _uncleaned(f"the client sent {name.decode()}")

    def refuse_survivors(self, request: Request, empty: Sequence[bytes]) -> None:
        """nginx removes a header that it is told to set to nothing."""

    def target(self, request: Request) -> Target:
        return Target.from_url(*_required(request, _ORIGINAL))

    def log_in(self, target: Target) -> LogIn:
        return partial(self._subrequests.log_in, target)

    def located(self, reply: Reply, request: Request, target: Target) -> Reply:
        """nginx cannot relay a redirect, so the snippet makes one of a 401 with a Location."""
        return replace(reply, status=401) if reply.status == 302 else reply

    def denial(self, request: Request, reply: Reply) -> Reply:
        """nginx makes a 500 of all but 401 and 403, and before 1.23 relays only one challenge."""
        challenges = [value for name, value in reply.headers if name == "WWW-Authenticate"]
        later = [("X-Later-Challenges", ", ".join(challenges[1:]))] if challenges[1:] else []
        later += [("X-Authd-Page", reply.address)] if isinstance(reply, Page) else []
        status = reply.status if reply.status in (401, 503) else 403
        headers = _sent_on(request, status, [*reply.headers, *later])
        return replace(reply, status=status, headers=headers)


def _refuse_untried_name(request: Request, identity: Identity) -> None:
    """Basic and Clarens have verified that header."""
    user, scheme = identity.account.name, identity.scheme
    if scheme not in ("basic", "clarens") and nginx.basic_names_another(request, user):
        raise _uncleaned(f"{user}, logged in by {scheme}, sent another name by Basic")


def _sent_on(request: Request, status: int, headers: Told) -> Told:
    """To where the snippet reads the answer without `auth_request_set`."""
    if status not in _REDIRECTS or not nginx.is_from_snippet(request):
        return headers
    return Lines.of(headers) + _REDIRECTS[status]


def _mark(request: Request, target: Target) -> Name | None:
    """What is the same when nginx asks again about one request, after an internal redirect."""
    if not request.path.startswith(_NGINX) or not request.getHeader(b"X-Request-ID"):
        return None
    sent = [request.getHeader(name) or b"" for name in (b"X-Request-ID", b"Cookie", *CREDENTIALS)]
    return (request.sender.peer, request.sender.address, target.host, target.uri, *sent)


def _required(request: Request, names: Sequence[bytes]) -> list[bytes]:
    """The names are in Twisted's spelling."""
    fields, values = fields_of(request.requestHeaders), []
    for name in names:
        sent = fields.get(name, ())
        if not (value := sent[0] if len(sent) == 1 else single_header(request, name)):
            raise Malformed(f"the proxy sent no {name.decode()}: is this the route for its kind?")
        values.append(value)
    return values


def _uncleaned(what: str) -> Forbidden:
    return _forged(
        f"{what} to an nginx location that might pass it on; the current nginx.conf removes it in"
        " its own location, and nginx-proxy.conf in another with proxy_pass"
    )


def _forged(detail: str) -> Forbidden:
    return Forbidden("forged-header", detail)
