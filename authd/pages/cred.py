"""The session cookie as credentials, and the password as a first step."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from twisted.cred.credentials import IUsernamePassword
from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import Blame, Refused
from authd.interfaces import (
    ILoginCredentials,
    ISchemeContext,
    Password,
    Proof,
    Session,
)
from authd.passwords.chain import PasswordChain
from authd.toolkit.checkers import SchemeChecker
from authd.web.cookies import OWN_PREFIX, cookie_values
from authd.web.headers import ISessionFactory

SESSION_COOKIE = f"{OWN_PREFIX}session"


class ISessionCookies(ILoginCredentials):
    pass


@implementer(ISessionCookies)
@dataclass(slots=True)
class SessionCookies:
    values: Sequence[str] = field(repr=False)
    name = None
    cleartext = True  # whoever reads one on the wire is signed in


class FirstPasswordChecker(SchemeChecker):
    """The one checker that takes the password of an account that has a second factor."""

    credentialInterfaces = (IUsernamePassword,)

    def __init__(self, context: ISchemeContext, passwords: PasswordChain) -> None:
        super().__init__(context)
        self._passwords = passwords

    async def check(self, credentials: Password) -> Proof:
        return await self._passwords.check(credentials, alone=False)


class SessionChecker(SchemeChecker):
    credentialInterfaces = (ISessionCookies,)

    async def check(self, credentials: SessionCookies) -> Proof:
        if session := await _find(self.context, credentials):
            return Proof(session.account, None, session)
        # A browser sends a stale cookie with every picture of a page, and none can be guessed.
        text = "the session has ended: sign in again"
        raise Refused("no-session", text, blame=Blame.NOBODY, public=text)


async def _find(context: ISchemeContext, cookies: SessionCookies) -> Session | None:
    for value in cookies.values:
        if session := await context.sessions.find((value,), recent=True):
            return session
    return None


@implementer(ISessionFactory)
class SessionFactory:
    scheme = b"session"
    spelling = "Session"
    precedence = 70  # a stale cookie must not hide credentials that were sent on purpose
    headers = ()
    cookies = (SESSION_COOKIE,)
    single_use = False

    def __init__(self, context: ISchemeContext) -> None:
        self._context = context

    async def is_live(self, credentials: SessionCookies) -> bool:
        session = await _find(self._context, credentials)
        return session is not None and session.account.is_active(self._context.clock.seconds())

    def objection(self, request: Request) -> None:
        return None

    async def find(self, request: Request) -> bytes | None:
        return ";".join(cookie_values(request.requestHeaders, self.cookies)).encode() or None

    def getChallenge(self, request: Request) -> dict[str, str]:
        return {}

    def decode(self, response: bytes, request: Request) -> SessionCookies:
        return SessionCookies(response.decode().split(";"))
