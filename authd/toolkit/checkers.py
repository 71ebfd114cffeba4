"""Bases for a scheme's Cred checkers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from twisted.cred.checkers import ICredentialsChecker
from twisted.cred.credentials import IUsernamePassword
from zope.interface import implementer

from authd.accounts.refusals import command, no_key, unknown_account
from authd.errors import Refused
from authd.interfaces import Account, ISchemeContext, Key, Password, Proof
from authd.login.path import cleartext_refusal
from authd.runtime.concurrency import begin
from authd.toolkit.keys import is_basic_key, looks_random

__all__ = [
    "KeyOrPasswordChecker",
    "PasswordChecker",
    "SchemeChecker",
    "cleartext_refusal",
    "command",
]


@implementer(ICredentialsChecker)
class SchemeChecker(ABC):
    """A Cred checker that is written as a coroutine, `check`.

    One that is made for use `during_wait` never looks at a secret that a person chose.
    """

    credentialInterfaces: Sequence[Any]

    def __init__(self, context: ISchemeContext, *, during_wait: bool = False) -> None:
        self.context = context
        self.during_wait = during_wait

    def requestAvatarId(self, credentials: Any) -> Any:
        return begin(self.check(credentials))

    @abstractmethod
    async def check(self, credentials: Any) -> Proof:
        """Return the proof, or raise `Refused`."""

    def keys_of(self, account: Account | None, scheme: str) -> list[Key]:
        """The keys that may be tried, the last to expire first: two may have one secret."""
        keys = [
            key
            for key in (account.keys if account else ())
            if key.scheme == scheme and (key.random or not self.during_wait)
        ]
        return keys if len(keys) < 2 else sorted(keys, key=lambda key: -(key.expires or math.inf))

    async def prove_by_key(self, name: str, scheme: str, matches: Callable[[bytes], bool]) -> Proof:
        """Find the key whose material `matches`, with the work of a match even if there is none."""
        account = await self.context.accounts.named(name)
        for key in self.keys_of(account, scheme):
            if account is not None and matches(key.material):
                return Proof(account, key)
        raise await self.no_key_matches(name, account, scheme, matches)

    async def no_key_matches(
        self, name: str, account: Account | None, scheme: str, matches: Callable[[bytes], bool]
    ) -> Refused:
        """Say why. It is for schemes that have only keys, and in which a password may be one."""
        keys = self.keys_of(account, scheme)
        if not keys:
            matches(bytes(16))
        await self.refuse_revoked(scheme, name, lambda key: matches(key.material))
        if account is None:
            return unknown_account(name)
        if not keys:
            return no_key(account, scheme)
        return Refused("wrong-secret", f"no {scheme} key of {account.name} matches")

    async def refuse_revoked(self, scheme: str, name: str, matches: Callable[[Key], bool]) -> None:
        if not self.during_wait:  # when nothing is counted, and a flood should cost little
            await self.context.accounts.refuse_revoked(scheme, name, matches)


class KeyOrPasswordChecker(SchemeChecker):
    """Takes one of the account's keys for the scheme where it would take the password."""

    credentialInterfaces = (IUsernamePassword,)

    def __init__(
        self,
        context: ISchemeContext,
        scheme: str,
        is_key: Callable[[Key, str], bool],
        *,
        during_wait: bool = False,
    ) -> None:
        super().__init__(context, during_wait=during_wait)
        self._scheme = scheme
        self._is_key = is_key

    async def check(self, credentials: Password) -> Proof:
        name, secret = credentials.name, credentials.secret
        expired = None
        if account := await self.context.accounts.named(name):
            for key in self.keys_of(account, self._scheme):
                if not self._is_key(key, secret):
                    continue
                # A chosen key may be the password too, which a hold or an expiry must not shut out.
                if key.random or not (key.held or key.has_expired(self.context.clock.seconds())):
                    return Proof(account, key)
                expired = None if key.held else Proof(account, key)
        if self.during_wait:
            raise Refused("wrong-secret", "no random key matches")
        if looks_random(secret):  # first, so that it never adds to a directory's count of failures
            await self.refuse_revoked(
                self._scheme, name, lambda key: key.random and self._is_key(key, secret)
            )
        try:
            return await self.context.passwords.check(credentials)
        except Refused:
            if expired is not None:
                return expired  # for the realm to refuse
            await self.refuse_revoked(self._scheme, name, lambda key: self._is_key(key, secret))
            raise


class PasswordChecker(KeyOrPasswordChecker):
    """Takes the password or, from an account that has a second factor, a Basic key in its place."""

    def __init__(self, context: ISchemeContext, *, during_wait: bool = False) -> None:
        super().__init__(context, "basic", is_basic_key, during_wait=during_wait)

    def keys_of(self, account: Account | None, scheme: str) -> list[Key]:
        return super().keys_of(account, scheme) if account and account.has_second_factor else []
