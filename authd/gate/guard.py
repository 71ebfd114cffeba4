"""The gate's verdict on a request, whichever way it came."""

import re
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

import msgspec

from authd.errors import AuthdError, Blame, Malformed, Misconfigured, Refused
from authd.gate.rehearsal import Rehearsal
from authd.login.path import LoginPath
from authd.model.records import Identity, Name, Reply
from authd.model.rules import Address, Rule, Rules
from authd.model.targets import Target, UnreadablePath
from authd.model.text import decode, unescape, unmarked
from authd.web.headers import HeaderLogin
from authd.web.heads import NameFilter
from authd.web.identity import PreparedHeaders, as_cgi_reads
from authd.web.replies import BodyTooLarge, plain
from authd.web.request import Request

LogIn = Callable[[Request, Sequence[str] | None], Awaitable[Identity]]
SignIn = Callable[[Request, Target, Rule], str | None]

_OVERRIDES = (b"x-http-method-override", b"x-http-method", b"x-method-override")
_overriding = NameFilter(lambda name: as_cgi_reads(name) in _OVERRIDES)
# Searched for, since the query is the application's and may have any number of other fields.
_METHOD_FIELD = re.compile(
    rb"&(?:_|%5[Ff])(?:m|%6[Dd])(?:e|%65)(?:t|%74)(?:h|%68)(?:o|%6[Ff])(?:d|%64)(?![^=&])=?([^&]*)"
)


class Pass(msgspec.Struct, frozen=True):
    """`identity` is None under a rule that allows anyone, or that observes."""

    rule: Rule
    target: Target
    identity: Identity | None


class Ruling(msgspec.Struct, frozen=True):
    """`as_sent` says that the raw path may go on. `doubt` is why enforcing would refuse it."""

    rule: Rule
    target: Target
    as_sent: bool
    doubt: str | None = None


class Guard:
    def __init__(
        self,
        rules: Rules,
        headers: HeaderLogin,
        path: LoginPath,
        sign_in: SignIn,
        rehearsal: Rehearsal | None = None,
        placeholder: str = "",
    ) -> None:
        self.told = PreparedHeaders(placeholder)
        self._rehearsal = rehearsal
        self._sign_in = sign_in
        self._rules = rules
        self._headers = headers
        self._path = path
        for rule in rules.all:
            self.require_schemes(rule)

    def require_schemes(self, rule: Rule) -> None:
        if unknown := [name for name in rule.schemes or () if name not in self._headers.schemes]:
            raise Misconfigured(
                f"{rule.name}: {unknown[0]} is not on, or has no credentials in headers;"
                f" these do: {', '.join(self._headers.schemes) or 'none'}"
            )

    def rule_for(self, request: Request, read: Callable[[], Target], *, as_sent: bool) -> Ruling:
        """Raises `Malformed`, or `Forbidden` if no login could help."""
        address = request.sender.address
        try:
            target = read()
        except UnreadablePath as doubt:
            return self._despite(doubt, doubt.target, address)
        if (rule := self._rules.usual(target)) is not None and not rule.allows_nobody:
            return Ruling(rule, target, as_sent or rule.observes)
        heeded = self._rules.names_methods(target.host)
        overrides = _overrides(request, target) if heeded else ()
        try:
            rule = self._rules.deciding(target, address, as_sent=as_sent, overrides=overrides)
        except Malformed as doubt:
            return self._despite(doubt, target, address)
        if rule is None:
            what = f"{target.method} on {target.host or 'no host'}"
            raise Forbidden("no-rule", f"no rule matches this {what}: see `authd rule test`")
        if rule.observes and not as_sent:
            as_sent = self._rules.observing_all(target, address) is not None
            with suppress(Malformed):  # then the normal form goes on, as it will after the switch
                raw = self._rules.deciding(target, address, as_sent=True, overrides=overrides)
                as_sent = raw is rule
        if rule.allows_nobody:
            raise Forbidden("not-allowed", f"{rule.name} allows nobody")
        return Ruling(rule, target, as_sent)

    def _despite(self, doubt: Malformed, target: Target, address: Address) -> Ruling:
        if (rule := self._rules.observing_all(target, address)) is None:
            raise doubt
        return Ruling(rule, target, as_sent=True, doubt=str(doubt))

    def observe(self, request: Request, ruling: Ruling, mark: Name | None = None) -> None:
        """Call this once nothing can keep the request from going through."""
        if self._rehearsal is not None and ruling.rule.observes:
            self._rehearsal.add(request, ruling.target, ruling.rule, ruling.doubt, mark)

    async def judge(
        self,
        request: Request,
        target: Target,
        rule: Rule,
        log_in: LogIn | None = None,
        *,
        offer_sign_in: bool = True,
    ) -> Pass | Reply:
        meter = request.meter
        if rule.is_open or rule.observes:
            if (turn := meter.due()) is not None:
                await turn
            meter.credit = meter.pacer.allowance  # for passing it on, which is no parsing
            return Pass(rule, target, None)
        try:
            identity = await (log_in or self._headers.login)(request, rule.schemes)
        except AuthdError as error:
            refusal = self._headers.refusal(request, error, rule.schemes)
            may_help = offer_sign_in and refusal.status == 401
            location = self._sign_in(request, target, rule) if may_help else None
            return plain(302, "sign in first", [("Location", location)]) if location else refusal
        meter.logged_in()
        if rule.allowed.include(identity.account):
            return Pass(rule, target, identity)
        name = identity.account.name
        forbidden = Forbidden("not-allowed", f"{rule.name} does not allow {name}")
        raise self._path.failed(identity.scheme, name, request.sender, forbidden)

    def explain(self, request: Request, error: AuthdError) -> Reply:
        if isinstance(error, Forbidden):
            return plain(403, error.public)
        if isinstance(error, Malformed) and not isinstance(error, BodyTooLarge):
            return plain(400, str(error))
        return self._headers.refusal(request, error)


class Forbidden(Refused):
    def __init__(self, reason: str, detail: str, public: str = "this is not allowed") -> None:
        super().__init__(reason, detail, blame=Blame.NOBODY, public=public)


def _overrides(request: Request, target: Target) -> list[str]:
    overrides = set()
    for name in _overriding.among(request.requestHeaders):
        sent = b",".join(request.requestHeaders.getRawHeaders(name, ())).split(b",")
        overrides |= {decode(method).strip().upper() for method in set(sent)}
    query = target.uri.partition(b"?")[2]
    if query and (found := _METHOD_FIELD.findall(b"&" + unmarked(query))):
        overrides |= {decode(unescape(v.replace(b"+", b" "))).strip().upper() for v in set(found)}
    return list(overrides)
