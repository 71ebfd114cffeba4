"""The gate's verdict on a request, whichever way it came."""

import re
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Protocol

import msgspec

from authd.errors import AuthdError, Malformed, Misconfigured
from authd.gate.rehearsal import Rehearsal
from authd.login.path import LoginPath
from authd.model.records import Identity, Name, Reply
from authd.model.rule import Rule, factor_needed
from authd.model.rules import Rules
from authd.model.targets import Target
from authd.model.text import decode, unescape, unmarked
from authd.web.headers import Forbidden, HeaderLogin
from authd.web.heads import NameFilter, fields_of
from authd.web.identity import PreparedHeaders, Style, as_cgi_reads
from authd.web.replies import BodyTooLarge, plain
from authd.web.request import Request

LogIn = Callable[[Request, Sequence[str] | None], Awaitable[Identity]]

_OVERRIDES = (b"x-http-method-override", b"x-http-method", b"x-method-override")
_overriding = NameFilter(lambda name: as_cgi_reads(name) in _OVERRIDES)
# Searched for, since the query is the application's and may have any number of other fields.
_METHOD_FIELD = re.compile(
    rb"&(?:_|%5[Ff])(?:m|%6[Dd])(?:e|%65)(?:t|%74)(?:h|%68)(?:o|%6[Ff])(?:d|%64)(?![^=&])=?([^&]*)"
)


class Pages(Protocol):
    """What a browser is shown in place of a refusal. None leaves the refusal as it is."""

    def signed_out(self, request: Request, target: Target, rule: Rule) -> Reply | None: ...
    def denied(self, request: Request, target: Target, identity: Identity) -> Reply | None: ...


class Pass(msgspec.Struct, frozen=True):
    """`identity` may be None under a rule that allows anyone, or that observes."""

    rule: Rule
    target: Target
    identity: Identity | None


class Ruling(msgspec.Struct, frozen=True):
    """`uri` is what may be sent on. `doubt` is why enforcing would refuse it."""

    rule: Rule
    target: Target
    uri: bytes
    doubt: str | None = None


class Guard:
    """`told` has the identity headers for each rule, and `reserved` the rules' own names for them.

    After a reload, `successor` is the guard that has taken its place.
    """

    successor: "Guard | None" = None

    def __init__(
        self,
        rules: Rules,
        headers: HeaderLogin,
        path: LoginPath,
        pages: Pages | None,
        rehearsal: Rehearsal | None = None,
        placeholder: str = "",
    ) -> None:
        prepared = cache(partial(PreparedHeaders, placeholder))
        self.told = {rule: prepared(Style.of(rule)) for rule in rules.all}
        names = {as_cgi_reads(n.encode()) for rule in rules.all for n in rule.settings.headers}
        self.reserved = NameFilter(lambda name: as_cgi_reads(name) in names) if names else None
        self._rehearsal = rehearsal
        self._pages = pages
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

    def rule_for(self, request: Request, target: Target, *, as_sent: bool) -> Ruling:
        """Raises `Malformed`, or `Forbidden` if no login could help."""
        if (rule := self._rules.usual(target)) is not None and not rule.allows_nobody:
            return Ruling(rule, target, target.uri)
        address = request.sender.address
        overrides = _overrides(request, target) if self._rules.names_methods(target.host) else ()
        decide = partial(self._rules.deciding, target, address, overrides=overrides)
        try:
            decided = decide(as_sent=as_sent)
        except Malformed as doubt:
            if (rule := self._rules.observing_all(target, address)) is None:
                raise
            return Ruling(rule, target, target.uri, str(doubt))
        if decided is None:
            what = f"{target.method} on {target.host or 'no host'}"
            raise Forbidden("no-rule", f"no rule matches this {what}: see `authd rule test`")
        rule, uri = decided
        if rule.allows_nobody:
            raise Forbidden("not-allowed", f"{rule.name} allows nobody")
        if rule.observes and not as_sent:
            with suppress(Malformed):  # then it is resolved, as it will be after the switch
                if self._rules.observing_all(target, address) or decide(as_sent=True):
                    uri = target.uri
        return Ruling(rule, target, uri)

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
        if rule.is_open or rule.observes:
            return Pass(rule, target, await self._let_through(request, target, rule))
        pages = self._pages if offer_sign_in else None
        try:
            identity = await (log_in or self._headers.login)(request, rule.schemes)
        except AuthdError as error:
            refusal = self._headers.refusal(request, error, rule.schemes)
            may_help = pages is not None and refusal.status == 401
            return (
                pages.signed_out(request, target, rule) if pages and may_help else None
            ) or refusal
        request.meter.logged_in()
        name = identity.account.name
        if (
            b"Origin" in fields_of(request.requestHeaders)
            or identity.scheme in self._headers.unasked
        ):
            try:
                self._headers.refuse_other_sites(request, identity, target.host, self._rules.hosts)
            except Forbidden as foreign:
                raise self._path.failed(identity.scheme, name, request.sender, foreign) from None
        if rule.allowed.include(identity.account):
            if rule.second_factor and rule.lacks_factor(identity, self._headers.unasked):
                return self._ask_for_more(request, target, rule, identity, pages)
            return Pass(rule, target, identity)
        refused = Forbidden("not-allowed", f"{rule.name} does not allow {name}")
        failure = self._path.failed(identity.scheme, name, request.sender, refused)
        if (
            pages
            and isinstance(failure, Forbidden)
            and (page := pages.denied(request, target, identity))
        ):
            return page
        raise failure

    def _ask_for_more(
        self, request: Request, target: Target, rule: Rule, identity: Identity, pages: Pages | None
    ) -> Reply:
        name = identity.account.name
        failure = self._path.failed(identity.scheme, name, request.sender, factor_needed(rule))
        page = pages.signed_out(request, target, rule) if pages else None
        return page or self._headers.refusal(request, failure, rule.schemes)

    async def confirm(self, request: Request, admitted: Pass, *, in_use: bool) -> None:
        """Raises `Refused` if today's rules and accounts would not let it through any more."""
        guard = self
        while guard.successor is not None:
            guard = guard.successor
        rule, identity = admitted.rule, admitted.identity
        if guard is not self:
            rule = guard.rule_for(request, admitted.target, as_sent=False).rule
        if identity is not None:
            sent = (request.credentials, request.sender)
            identity = await guard._path.confirm(identity, *sent, in_use=in_use)
        if rule.is_open or rule.observes:
            return
        if identity is None or identity.scheme not in (rule.schemes or [identity.scheme]):
            raise Forbidden("not-allowed", f"{rule.name} needs another login")
        if not rule.allowed.include(identity.account):
            raise Forbidden("not-allowed", f"{rule.name} does not allow {identity.account.name}")
        if rule.lacks_factor(identity, guard._headers.unasked):
            raise factor_needed(rule)

    def cut_off(self, request: Request, identity: Identity | None, why: AuthdError) -> None:
        """Audit the end of a socket or a stream."""
        scheme, name = (identity.scheme, identity.account.name) if identity else (None, None)
        ended = Forbidden("cut-off", f"an open socket or stream was closed: {why}")
        self._path.failed(scheme, name, request.sender, ended)

    async def _let_through(self, request: Request, target: Target, rule: Rule) -> Identity | None:
        meter, identity = request.meter, None
        if rule.settings.identify and not rule.observes:
            identity = await self._headers.recognise(request, rule.schemes)
        with suppress(Forbidden):
            if identity is not None:
                self._headers.refuse_other_sites(request, identity, target.host, self._rules.hosts)
                meter.logged_in()
                return identity
        if (turn := meter.due()) is not None:
            await turn
        meter.credit = meter.pacer.allowance  # for passing it on, which is no parsing
        return None

    def explain(self, request: Request, error: AuthdError) -> Reply:
        if isinstance(error, Malformed) and not isinstance(error, BodyTooLarge):
            return plain(400, str(error))
        return self._headers.refusal(request, error)


def _overrides(request: Request, target: Target) -> list[str]:
    overrides = set()
    for name in _overriding.among(request.requestHeaders):
        sent = b",".join(request.requestHeaders.getRawHeaders(name, ())).split(b",")
        overrides |= {decode(method).strip().upper() for method in set(sent)}
    query = target.uri.partition(b"?")[2]
    if query and (found := _METHOD_FIELD.findall(b"&" + unmarked(query))):
        overrides |= {decode(unescape(v.replace(b"+", b" "))).strip().upper() for v in set(found)}
    return list(overrides)
