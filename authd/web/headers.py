"""Logging in with credentials that ride in headers."""

import binascii
import re
from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import lru_cache
from typing import Any, Self

import msgspec
from twisted.web.http_headers import Headers
from twisted.web.server import Request

from authd.errors import AuthdError, Blame, Malformed, Refused, Throttled
from authd.interfaces import IDeclaredCredentials, IHeaderCredentialFactory, ISentUnasked
from authd.login.path import LoginPath
from authd.model.hosts import Hosts
from authd.model.records import SESSION, Client, Identity, Reply, Role
from authd.model.text import decode, lenient_base64
from authd.web.cookies import cookie_values
from authd.web.heads import fields_of, single_header
from authd.web.origin import is_from_elsewhere, is_from_page, opens_foreign_socket
from authd.web.replies import BodyTooLarge, plain, public_text, retry_after
from authd.web.request import ours

_TOKEN = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_Finder = Callable[[bytes], object]


def sender(request: Request) -> Client:
    return ours(request).sender


def original_method(request: Request) -> bytes:
    """The method of the request that is being judged, which under forward-auth is another one."""
    return ours(request).original_method or request.method


def scheme_of(request: Request) -> str | None:
    """The scheme whose route the request is for. None at the gate, and on authd's own routes."""
    return ours(request).scheme


def connection_options(headers: Headers) -> list[bytes]:
    """The headers that Connection declares to be for this hop only."""
    options = fields_of(headers).get(b"Connection")
    return _TOKEN.findall(b",".join(options)) if options else []


def authorization(request: Request, scheme: bytes) -> bytes | None:
    """What follows `scheme`, given in lower case, in the Authorization header."""
    sent = fields_of(request.requestHeaders).get(b"Authorization") or (b"",)
    header = sent[0] if len(sent) == 1 else single_header(request, b"Authorization") or b""
    words = header.split(None, 1)
    if not words or words[0].lower() != scheme:
        return None
    return words[1] if len(words) > 1 else b""


@lru_cache(maxsize=1)  # two schemes may read the same header in turn
def basic_pair(encoded: bytes) -> tuple[bytes, bytes]:
    try:
        user, colon, password = lenient_base64(encoded).partition(b":")
    except binascii.Error:
        raise Malformed("the Basic credentials are not base64") from None
    if not colon:
        raise Malformed("the Basic credentials have no colon between name and password")
    return user, password


class NoCredentials(Refused):
    """The usual first request of a client, which is no login and leaves no audit line."""

    audited = True

    def __init__(self) -> None:
        text = "no credentials were sent"
        super().__init__("no-credentials", text, blame=Blame.NOBODY, public=text)


class Forbidden(Refused):
    """No other login would help."""

    def __init__(self, reason: str, detail: str, public: str = "this is not allowed") -> None:
        super().__init__(reason, detail, blame=Blame.NOBODY, public=public)


class ISessionFactory(IDeclaredCredentials):
    """Its credentials are a session's cookie."""

    def is_live(credentials: Any) -> Awaitable[bool]:
        """Whether they name a live session."""

    def objection(request: Request) -> Refused | None:
        """Why `find` passed over a cookie that the request has."""


class Found(msgspec.Struct, frozen=True):
    scheme: str
    factory: IHeaderCredentialFactory
    text: bytes
    credentials: Any


class _Signs(msgspec.Struct, frozen=True):
    """What a request must have for a factory to be asked. The empty `kind` is in any."""

    kind: bytes = b""
    headers: frozenset[bytes] = frozenset()
    cookies: _Finder | None = None

    @classmethod
    def of(cls, factory: IHeaderCredentialFactory) -> Self:
        if not IDeclaredCredentials.providedBy(factory):
            return cls()
        headers = fields_of(Headers({name: [] for name in factory.headers}))
        return cls(factory.scheme, frozenset(headers), _finder(factory.cookies))


def _finder(names: Collection[str]) -> _Finder | None:
    return re.compile("|".join(map(re.escape, names)).encode()).search if names else None


class HeaderLogin:
    """Takes the place of `HTTPAuthSessionWrapper`, which reads only Authorization."""

    def __init__(self, login: LoginPath) -> None:
        self._login = login
        self._factories: dict[str, IHeaderCredentialFactory] = {}
        self._of_sessions: dict[str, ISessionFactory] = {}
        self._asked: list[tuple[str, IHeaderCredentialFactory, _Signs]] = []
        self._has_cookie: _Finder = lambda jar: False
        self.cookies: set[str] = set()
        self.unasked: set[str] = set()
        self.kinds: tuple[bytes, ...] = (b"basic",)  # of Authorization, even while it is turned off

    @property
    def schemes(self) -> list[str]:
        return list(self._factories)

    def add_scheme(self, scheme: str, factory: IHeaderCredentialFactory) -> None:
        factories = {**self._factories, scheme: factory}
        self._factories = dict(sorted(factories.items(), key=lambda item: item[1].precedence))
        self._of_sessions = {
            name: ISessionFactory(each)
            for name, each in self._factories.items()
            if ISessionFactory.providedBy(each)
        }
        self._asked = [(name, each, _Signs.of(each)) for name, each in self._factories.items()]
        self.cookies.update(factory.cookies)
        self.unasked |= {scheme} if ISentUnasked.providedBy(factory) else set()
        self.kinds += (factory.scheme,) if factory.scheme and not factory.cookies else ()
        self._has_cookie = _finder(self.cookies) or self._has_cookie

    def factories(self, schemes: Sequence[str] | None) -> list[IHeaderCredentialFactory]:
        return [self._factories[name] for name in (self._factories if schemes is None else schemes)]

    async def login(
        self, request: Request, schemes: Sequence[str] | None = None, role: Role = Role.USER
    ) -> Identity:
        found = await self.find(request, schemes)
        own = ours(request)
        own.credentials = None if found.factory.single_use else found.credentials
        return await self._login.login(found.scheme, found.credentials, own.sender, role)

    async def recognise(self, request: Request, schemes: Sequence[str] | None) -> Identity | None:
        """Whoever has a live session. Nothing that could be a guess is tried, and nothing fails."""
        try:
            if (found := await self._live_session(request, schemes)) is None:
                return None
            ours(request).credentials = found.credentials
            return await self.login_with(request, found)
        except AuthdError:
            return None

    def refuse_other_sites(
        self, request: Request, identity: Identity, host: str, friends: Hosts
    ) -> None:
        """A browser adds cookies, certificates and Basic to a request, whichever page has made it.

        For an unsafe method, a cookie has SameSite. Nothing stops a WebSocket, or a certificate.
        """
        if (factory := self._factories.get(identity.scheme)) is None:
            return
        unasked = identity.scheme in self.unasked
        agent = request.getHeader(b"User-Agent") or b""
        remembered = factory.scheme == b"basic" and agent.startswith(b"Mozilla/")
        if (unasked or factory.cookies or remembered) and opens_foreign_socket(
            request, host, friends
        ):
            what = "a WebSocket"
        elif (
            unasked
            and original_method(request) not in (b"GET", b"HEAD", b"OPTIONS")
            and is_from_elsewhere(request, host, friends)
        ):
            what = f"a {decode(original_method(request))}"
        else:
            return
        detail = f"a page on a host that no rule names asked for {what}"
        raise Forbidden("cross-site", detail, "another site may not ask for this")

    async def find(self, request: Request, schemes: Sequence[str] | None) -> Found:
        """Only the first credentials count: trying the rest would give a guesser more tries.

        A stale cookie is no try, and gives way to whatever else was sent.
        """
        cookie: Found | None = None
        fields = fields_of(request.requestHeaders)
        sent, jar = fields.get(b"Authorization", ()), b";".join(fields.get(b"Cookie", ()))
        kinds, has_cookie = sent[0].lower() if sent else b"", self._has_cookie(jar)
        for scheme, factory, signs in self._asked:
            if (
                signs.kind in kinds
                or (has_cookie and signs.cookies and signs.cookies(jar))
                or (signs.headers and not fields.keys().isdisjoint(signs.headers))
                or len(sent) > 1
            ) and (schemes is None or scheme in schemes):
                try:
                    if (text := await factory.find(request)) is None:
                        continue
                    if cookie and await self._of_sessions[cookie.scheme].is_live(
                        cookie.credentials
                    ):
                        return cookie
                    doubt = scheme == "basic" and has_cookie
                    if doubt and (session := await self._live_session(request, schemes)):
                        return session
                    found = Found(scheme, factory, text, factory.decode(text, request))
                except Exception as error:
                    raise self._login.failed(scheme, None, sender(request), error) from None
                if not factory.cookies or scheme not in self._of_sessions:
                    return found
                cookie = found
        if cookie is None:
            raise self._nothing_accepted(request, schemes)
        return cookie

    def _nothing_accepted(self, request: Request, schemes: Sequence[str] | None) -> AuthdError:
        """Say why a cookie was passed over, if one was."""
        sent = [
            (scheme, factory)
            for scheme, factory in self._factories.items()
            if factory.cookies and any(cookie_values(request.requestHeaders, factory.cookies))
        ]
        others = [scheme for scheme, _ in sent if schemes is not None and scheme not in schemes]
        for scheme, factory in sent:
            asked = scheme not in others and ISessionFactory.providedBy(factory)
            if asked and (refusal := ISessionFactory(factory).objection(request)):
                return self._login.failed(scheme, None, sender(request), refusal)
        if not others:
            return NoCredentials()
        public = f"a {others[0]} cookie is not accepted here"
        detail = f"{public}, only {', '.join(schemes or ())}"
        refusal = Refused("cookie-not-accepted", detail, blame=Blame.NOBODY, public=public)
        return self._login.failed(others[0], None, sender(request), refusal)

    async def _live_session(self, request: Request, schemes: Sequence[str] | None) -> Found | None:
        """A browser sends an application's own Basic credentials unasked, so its session decides.

        A stale cookie does not: it must not hide credentials that were sent on purpose.
        """
        for scheme, factory in self._of_sessions.items():
            if schemes is None or scheme in schemes:
                text = await factory.find(request)
                if text and await factory.is_live(cookies := factory.decode(text, request)):
                    return Found(scheme, factory, text, cookies)
        return None

    def login_with(
        self, request: Request, found: Found, role: Role = Role.USER
    ) -> Awaitable[Identity]:
        return self._login.login(found.scheme, found.credentials, sender(request), role)

    def refusal(
        self, request: Request, error: AuthdError, schemes: Sequence[str] | None = None
    ) -> Reply:
        """An error in HTTP's own terms."""
        if isinstance(error, Throttled):
            return plain(429, error.public, retry_after(error))
        if isinstance(error, Forbidden):
            return plain(403, error.public)
        if isinstance(error, BodyTooLarge):
            return plain(413, str(error))
        if isinstance(error, Refused | Malformed):
            return plain(401, public_text(error), self._challenges(request, schemes))
        return plain(503, public_text(error))

    def _challenges(self, request: Request, schemes: Sequence[str] | None) -> list[tuple[str, str]]:
        """Each on its own line: LWP takes the first, and cannot split a line of several."""
        headers: list[tuple[str, str]] = []
        if SESSION in (schemes or self._factories) and is_from_page(request):
            return headers  # one for Basic would open the browser's own dialog over the page
        for factory in self.factories(schemes):
            if fields := factory.getChallenge(request):
                quoted = ", ".join(f'{name}="{value}"' for name, value in fields.items())
                headers.append(("WWW-Authenticate", f"{factory.spelling} {quoted}"))
        return headers
