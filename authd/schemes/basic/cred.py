"""The Basic header as credentials."""

import hashlib
from hmac import compare_digest

from twisted.web.server import Request
from zope.interface import implementer

from authd.interfaces import IDeclaredCredentials, ISchemeContext, Key, Password
from authd.toolkit.headers import authorization, basic_pair
from authd.toolkit.text import decode, secret_bytes


def key_material(secret: str) -> bytes:
    """An application password is random and its hash is sealed, so a fast hash is enough."""
    return hashlib.sha256(secret_bytes(secret)).digest()


def is_key(key: Key, secret: str) -> bool:
    return compare_digest(key.material, key_material(secret))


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
