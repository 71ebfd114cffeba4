"""The Basic header as credentials."""

from twisted.web.server import Request
from zope.interface import implementer

from authd.interfaces import IDeclaredCredentials, ISchemeContext, Password
from authd.toolkit.headers import authorization, basic_pair
from authd.toolkit.text import decode


@implementer(IDeclaredCredentials)
class BasicFactory:
    scheme = b"basic"
    spelling = "Basic"
    precedence = 50
    headers = cookies = ()
    single_use = False

    def __init__(self, context: ISchemeContext) -> None:
        self._context = context

    async def find(self, request: Request) -> bytes | None:
        return authorization(request, self.scheme)

    def getChallenge(self, request: Request) -> dict[str, str]:
        # Asking for a password that would be refused only gets it sent in the clear.
        if not self._context.client(request).may_send_secrets:
            return {}
        return {"realm": self._context.realm}

    def decode(self, response: bytes, request: Request) -> Password:
        name, password = basic_pair(response)
        return Password(decode(name), decode(password))
