"""The scheme under which the `authd:` checker logs people in. It has no routes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from hmac import compare_digest

from zope.interface import implementer

from authd.interfaces import Account, ILoginCredentials, ISchemeContext, Key, Proof, Scheme
from authd.toolkit.checkers import KeyOrPasswordChecker, PasswordChecker, SchemeChecker
from authd.toolkit.keys import SecretKeys, is_basic_key
from authd.toolkit.text import secret_bytes

CHECKER = "checker"
KEY_FORMAT = SecretKeys(secret_bytes, password_may_serve=True)


class IResponse(ILoginCredentials):
    pass


@implementer(IResponse)
@dataclass(frozen=True)
class Response:
    """The answer to a server's own challenge, as in CRAM-MD5. Only a key can be tried on it."""

    name: str
    matches: Callable[[bytes], bool] = field(repr=False)
    cleartext = False


class _ResponseChecker(SchemeChecker):
    credentialInterfaces = (IResponse,)

    async def check(self, credentials: Response) -> Proof:
        return await self.prove_by_key(credentials.name, CHECKER, credentials.matches)


class _PasswordChecker(KeyOrPasswordChecker):
    def keys_of(self, account: Account | None, scheme: str) -> list[Key]:
        in_place_of_password = PasswordChecker(self.context, during_wait=self.during_wait)
        return super().keys_of(account, scheme) + in_place_of_password.keys_of(account, "basic")


def build(context: ISchemeContext) -> Scheme:
    def checkers(during_wait: bool) -> list[SchemeChecker]:
        return [
            _PasswordChecker(context, CHECKER, _is_key, during_wait=during_wait),
            _ResponseChecker(context, during_wait=during_wait),
        ]

    return Scheme(checkers=checkers(False), wait_checkers=checkers(True))


def _is_key(key: Key, secret: str) -> bool:
    if key.scheme != CHECKER:
        return is_basic_key(key, secret)
    return compare_digest(key.material, secret_bytes(secret))
