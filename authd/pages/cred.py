"""The session cookie as credentials."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import Blame, Refused
from authd.interfaces import IHeaderCredentialFactory, ILoginCredentials, Proof
from authd.login.checker import SchemeChecker
from authd.web.cookies import OWN_PREFIX, cookie_values

SESSION_COOKIE = f"{OWN_PREFIX}session"


class ISessionCookies(ILoginCredentials):
    pass


@implementer(ISessionCookies)
@dataclass(frozen=True)
class SessionCookies:
    values: Sequence[str] = field(repr=False)
    name = None
    cleartext = True  # whoever reads one on the wire is signed in


class SessionChecker(SchemeChecker):
    credentialInterfaces = (ISessionCookies,)

    async def check(self, credentials: SessionCookies) -> Proof:
        for value in credentials.values:
            if session := await self.context.sessions.find((value,), recent=True):
                return Proof(session.account, None, session)
        # A browser sends a stale cookie with every picture of a page, and none can be guessed.
        text = "the session has ended: sign in again"
        raise Refused("no-session", text, blame=Blame.NOBODY, public=text)


@implementer(IHeaderCredentialFactory)
class SessionFactory:
    scheme = b"session"
    spelling = "Session"
    precedence = 70  # a stale cookie must not hide credentials that were sent on purpose
    headers = ()
    cookies = (SESSION_COOKIE,)
    single_use = False

    async def find(self, request: Request) -> bytes | None:
        return ";".join(cookie_values(request.requestHeaders, self.cookies)).encode() or None

    def getChallenge(self, request: Any) -> dict[str, str]:
        return {}

    def decode(self, response: bytes, request: Any) -> SessionCookies:
        return SessionCookies(response.decode().split(";"))
