"""What the checkers of every scheme have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from twisted.cred.checkers import ICredentialsChecker
from twisted.cred.credentials import IUsernamePassword
from zope.interface import implementer

from authd.concurrency import begin
from authd.errors import Refused
from authd.interfaces import ISchemeContext
from authd.records import Account, Key, Password, Proof


@implementer(ICredentialsChecker)
class Checker(ABC):
    """A Cred checker that is written as a coroutine."""

    credentialInterfaces: Sequence[Any]

    def requestAvatarId(self, credentials: Any) -> Any:
        return begin(self.check(credentials))

    @abstractmethod
    async def check(self, credentials: Any) -> Proof:
        """Return the proof, or raise `Refused`."""


class SchemeChecker(Checker):
    def __init__(self, context: ISchemeContext) -> None:
        self.context = context


class KeyOrPasswordChecker(SchemeChecker):
    """Takes one of the account's keys for the scheme where it would take the password."""

    credentialInterfaces = (IUsernamePassword,)

    def __init__(
        self, context: ISchemeContext, scheme: str, is_key: Callable[[Key, str], bool]
    ) -> None:
        super().__init__(context)
        self._scheme = scheme
        self._is_key = is_key

    async def check(self, credentials: Password) -> Proof:
        if account := await self.context.accounts.named(credentials.name):
            for key in account.keys_for(self._scheme):
                if self._is_key(key, credentials.secret):
                    return Proof(account, key)
        return await self.context.passwords.check(credentials)


def unknown_account(name: str) -> Refused:
    return Refused("unknown-account", f"there is no account {name}")


def prove_by_key(
    account: Account | None, name: str, scheme: str, matches: Callable[[bytes], bool]
) -> Proof:
    """Find the key whose material `matches`, doing the work of a match even if there is none."""
    keys = account.keys_for(scheme) if account else []
    if not keys:
        matches(bytes(16))
    if account is None:
        raise unknown_account(name)
    if not keys:
        remedy = f"run `authd key add {account.name} --scheme {scheme}`"
        raise Refused("no-key", f"{account.name} has no {scheme} key: {remedy}")
    for key in keys:
        if matches(key.material):
            return Proof(account, key)
    raise Refused("wrong-secret", f"no {scheme} key of {account.name} matches")
