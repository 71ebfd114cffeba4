"""A browser's cookies, and the defence against forms posted from other sites.

The session cookie goes to every application on the host. The form cookie goes only to /authd/,
and the account page needs both, so an application that sees the first cannot make keys with it.
Both are new at each sign-in. The sign-in form has a cookie of its own, which is not, so that the
form still works in a second tab.

Between a password and its second factor there is no session, only a `Halfway` in the ledger, whose
cookie nothing but the sign-in page reads.
"""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import msgspec
from twisted.web.server import Request

from authd.errors import Blame, InternalError, Refused
from authd.formats.bounds import Bounds
from authd.formats.forms import parse_form
from authd.interfaces import Account, ISchemeContext, Session
from authd.login.path import cleartext_refusal
from authd.model.text import same
from authd.pages.cred import SESSION_COOKIE
from authd.pages.destinations import own_host
from authd.pages.settings import SCHEME, PagesSettings
from authd.web.bodies import parse_body
from authd.web.cookies import OWN_PREFIX, cookie_values
from authd.web.origin import host_of, is_same_origin

Header = tuple[str, str]
Form = Mapping[str, str]

_FORM_COOKIE = f"{OWN_PREFIX}form"
_SIGN_IN_COOKIE = f"{OWN_PREFIX}signin"
_ROUNDS_COOKIE = f"{OWN_PREFIX}rounds"
_MOST_ROUNDS, _ROUND_SECONDS = 4, 5
_SECRET = re.compile(r"[0-9a-f]{48}")
_HALFWAY_COOKIE = f"{OWN_PREFIX}halfway"
HALFWAY_SECONDS = 600
_SINGLE = ("token", "do", "name", "password", "next", "code", "credential", "invitation")


@dataclass(frozen=True)
class _State:
    token: str
    password_entered: float


@dataclass(frozen=True)
class Halfway:
    """`entered` is when the person last proved who they are, and not just their browser."""

    account: int
    epoch: int
    entered: float


class Browsers:
    def __init__(self, context: ISchemeContext, settings: PagesSettings) -> None:
        self._context = context
        self._settings = settings
        self._parse = partial(parse_form, single=_SINGLE, bounds=Bounds.of(context.limits))

    def require_privacy(self, request: Request) -> None:
        if not self._context.client(request).may_send_secrets:
            raise cleartext_refusal()

    def token(self, request: Request) -> tuple[str, list[Header]]:
        """What the sign-in form must send back, and the cookie for it if the browser has none."""
        if tokens := self._tokens(request, _SIGN_IN_COOKIE):
            return tokens[0], []
        return self._new_token(request, _SIGN_IN_COOKIE)

    async def read_form(self, request: Request, *, signing_in: bool = False) -> dict[str, str]:
        """Raises `Refused` unless one of our own pages posted it, in this browser."""
        form = await parse_body(request, self._parse)
        tokens = self._tokens(request, _FORM_COOKIE, *[_SIGN_IN_COOKIE] * signing_in)
        known = any(same(form.get("token"), token) for token in tokens)
        # Tabs that open at once are each given a cookie, and the browser keeps only the last.
        vouched = signing_in and tokens and request.getHeader(b"Sec-Fetch-Site") == b"same-origin"
        if not (known or (vouched and form.get("token"))) or not is_same_origin(request):
            public = "this form is out of date, or came from another site: open the page again"
            raise Refused("cross-site", public, blame=Blame.NOBODY, public=public)
        return form

    async def session(self, request: Request) -> Session | None:
        """The browser's own, if the gate would take it."""
        if not any(cookie_values(request.requestHeaders, [SESSION_COOKIE])):
            return None
        try:
            return (await self._context.login_by_headers(request, [SCHEME])).session
        except Refused:
            return None

    async def sign_in(
        self,
        request: Request,
        account: Account,
        entered: float,
        wanted: str,
        *,
        passed_factor: bool,
    ) -> list[Header]:
        """Both cookies are new, so none that was planted beforehand is worth anything."""
        if account.has_second_factor and not passed_factor:
            raise InternalError(f"{account.name} was to be signed in without their second factor")
        settings, secret = self._settings, secrets.token_hex(24)
        for old in cookie_values(request.requestHeaders, [SESSION_COOKIE]):
            if session := await self._context.sessions.find((old,)):
                await self._context.sessions.end(session)
        token, headers = self._new_token(request, _FORM_COOKIE)
        headers += await self._end_halfway(request)
        await self._context.sessions.start(
            (secret,),
            account,
            None,
            self._context.client(request),
            lifetime=settings.session_max,
            idle=settings.session_idle,
            state=msgspec.msgpack.encode(_State(token, entered)),
        )
        return [*headers, self._session_cookie(request, secret, host_of(wanted.encode()) or "")]

    async def stop_halfway(self, request: Request, account: Account, entered: float) -> Header:
        secret, until = secrets.token_hex(24), self._context.clock.seconds() + HALFWAY_SECONDS
        value = msgspec.msgpack.encode(Halfway(account.id, account.epoch, entered))
        await self._context.ledger.put(("halfway", secret), value, until)
        return self._halfway_cookie(request, secret, HALFWAY_SECONDS)

    async def halfway(self, request: Request) -> Halfway | None:
        for secret in cookie_values(request.requestHeaders, [_HALFWAY_COOKIE]):
            if entry := await self._context.ledger.get(("halfway", secret)):
                return msgspec.msgpack.decode(entry.value, type=Halfway)
        return None

    async def sign_out(self, request: Request, session: Session | None) -> list[Header]:
        headers = await self._end_halfway(request)
        if session is None:
            return headers
        await self._context.sessions.end(session)
        return [*headers, self._session_cookie(request, "", "", "Max-Age=0")]

    def token_of(self, request: Request, session: Session) -> str | None:
        """The session's own token, if this is the browser that signed in."""
        token = _state(session).token
        return token if any(same(t, token) for t in self._tokens(request, _FORM_COOKIE)) else None

    def count_round(self, request: Request, wanted: str) -> Header | None:
        """A cookie that counts how often in a row it is sent there. None once that is a loop."""
        now = int(self._context.clock.seconds())
        place, rounds = self._context.sign("round", wanted).hex()[:8], 1
        for value in cookie_values(request.requestHeaders, [_ROUNDS_COOKIE]):
            found = re.fullmatch(rf"{place}\.([0-9])\.([0-9]{{1,12}})", value)
            if found and now - int(found[2]) < _ROUND_SECONDS:
                rounds = int(found[1]) + 1
        if rounds > _MOST_ROUNDS:
            return None
        lasting = ("Path=/authd/", f"Max-Age={_ROUND_SECONDS}")
        return self._cookie(request, f"{_ROUNDS_COOKIE}={place}.{rounds}.{now}", *lasting)

    def entered(self, session: Session) -> float:
        return _state(session).password_entered

    def is_recent(self, session: Session) -> bool:
        age = self._context.clock.seconds() - _state(session).password_entered
        return 0 <= age < self._settings.recent_password

    async def note_password(self, session: Session, entered: float) -> None:
        state = _State(_state(session).token, entered)
        await self._context.sessions.update(session, msgspec.msgpack.encode(state))

    def has_token(self, request: Request, token: str) -> bool:
        """Whether this is the browser that was given this token for signing in."""
        return any(same(token, own) for own in self._tokens(request, _SIGN_IN_COOKIE))

    async def _end_halfway(self, request: Request) -> list[Header]:
        sent = cookie_values(request.requestHeaders, [_HALFWAY_COOKIE])
        for secret in sent:
            if entry := await self._context.ledger.get(("halfway", secret)):
                await self._context.ledger.take(entry)
        return [self._halfway_cookie(request, "", 0)] if sent else []

    def _halfway_cookie(self, request: Request, value: str, seconds: int) -> Header:
        lasting = ("Path=/authd/", f"Max-Age={seconds}")
        return self._cookie(request, f"{_HALFWAY_COOKIE}={value}", *lasting)

    def _tokens(self, request: Request, *names: str) -> list[str]:
        values = cookie_values(request.requestHeaders, names)
        return [self._context.sign("form", v).hex() for v in values if _SECRET.fullmatch(v)]

    def _new_token(self, request: Request, name: str) -> tuple[str, list[Header]]:
        secret = secrets.token_hex(24)
        cookie = self._cookie(request, f"{name}={secret}", "Path=/authd/")
        return self._context.sign("form", secret).hex(), [cookie]

    def _session_cookie(self, request: Request, value: str, for_host: str, *more: str) -> Header:
        settings = self._settings
        found = (settings.domain_of(own_host(request)), settings.domain_of(for_host))
        domain = [f"Domain={name}" for name in (*found, *settings.domains) if name][:1]
        return self._cookie(request, f"{SESSION_COOKIE}={value}", "Path=/", *domain, *more)

    def _cookie(self, request: Request, *parts: str) -> Header:
        secure = ["Secure"] if self._context.client(request).https else []
        return "Set-Cookie", "; ".join([*parts, "HttpOnly", "SameSite=Lax", *secure])


def _state(session: Session) -> _State:
    return msgspec.msgpack.decode(session.state, type=_State)
