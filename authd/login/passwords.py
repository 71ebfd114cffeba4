"""The password chain: the one checker of passwords, whichever scheme carried them."""

import secrets
from collections.abc import Awaitable, Hashable
from contextlib import suppress
from typing import Any, NoReturn, Protocol

from twisted.cred.credentials import IUsernamePassword
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from authd.concurrency import Merged, Recent
from authd.errors import Refused, Rejected, Unavailable
from authd.interfaces import IAccounts, IPasswords
from authd.login.checker import Checker, unknown_account
from authd.login.outsiders import Outsiders
from authd.login.sources import Source
from authd.measures import Measures
from authd.records import Account, Password, Proof
from authd.store.vault import keyed_hash
from authd.text import fold_name

STORE = "store"


class Stored(Protocol):
    def vouch(self, account: Account | None, password: Password) -> Awaitable[Account]:
        """The account whose password this is. Raises `Refused`, as slowly for any name."""


class Remembered:
    """The passwords that were right a moment ago, under keyed hashes."""

    def __init__(self, clock: IReactorTime, seconds: int, measures: Measures) -> None:
        self.key = secrets.token_bytes(32)
        self._right: Recent[bool] = Recent(clock, seconds, size=50_000)
        self._measures = measures

    def __contains__(self, question: Hashable) -> bool:
        known = bool(self._right.get(question))
        self._measures.count("password_cache", "hit" if known else "miss")
        return known

    def add(self, question: Hashable) -> None:
        self._right.put(question, True)


@implementer(IPasswords)
class PasswordChain(Checker):
    """Asks only the source that an account belongs to, so no other can take its name."""

    credentialInterfaces = (IUsernamePassword,)

    def __init__(
        self,
        accounts: IAccounts,
        stored: Stored,
        outsiders: Outsiders,
        remembered: Remembered,
    ) -> None:
        self._accounts = accounts
        self._stored = stored
        self._outsiders = outsiders
        self._remembered = remembered
        # After a reload, a checker's name may stand for another source.
        self._edition = secrets.token_bytes(8)
        self._checks: Merged[Account] = Merged()

    def requestAvatarId(self, credentials: Password) -> Deferred[Any]:
        """Always a Deferred, since plugins await it."""
        return maybeDeferred(super().requestAvatarId, credentials)

    async def check(self, credentials: Password) -> Proof:
        if not credentials.secret:
            raise Refused("empty-password", "the password is empty")
        account = await self._outsiders.current(await self._accounts.named(credentials.name))
        question = self._question(account, credentials)
        if question in self._remembered and account is not None:
            return Proof(account)
        account = await self._checks.run(question, lambda: self._ask(account, credentials))
        if account.enabled:  # or a quick refusal would tell a disabled account's guesser "right"
            self._remembered.add(self._question(account, credentials))
        return Proof(account)

    def _question(self, account: Account | None, password: Password) -> Hashable:
        """Stands for this password, tried on this account as it is now."""
        tried = keyed_hash(self._remembered.key, (fold_name(password.name), password.password))
        if account is None:
            return tried, self._edition
        stored = account.password_hash or self._edition
        return tried, stored, account.id, account.epoch, account.source

    async def _ask(self, account: Account | None, password: Password) -> Account:
        if account is not None and account.source == STORE:
            return await self._stored.vouch(account, password)
        try:
            if account is None:
                return await self._ask_each(password)
            if account.source not in self._outsiders.sources:
                detail = f"{account.name} comes from {account.source}, which checks no passwords"
                raise Refused("no-password", detail)
            return await self._ask_one(self._outsiders.sources[account.source], account, password)
        except Refused as refusal:
            await self._refuse_slowly(refusal, password)

    async def _ask_each(self, password: Password) -> Account:
        """A source that is down ends the search, or a later one could claim its user's name."""
        refusals = []
        for source in self._outsiders.sources.values():
            try:
                return await self._ask_one(source, None, password)
            except Refused as refusal:
                refusals.append(str(refusal))
            except Unavailable as error:
                error.after_refusal = bool(refusals)
                raise
        raise Refused(
            "unknown-account", "; ".join([str(unknown_account(password.name)), *refusals])
        )

    async def _ask_one(self, source: Source, known: Account | None, password: Password) -> Account:
        # Under the account's own spelling: to the source, `Bob` may be another person than `bob`.
        asked = known.name if known else password.name.strip()
        name = await source.vouch(asked, password.password)
        try:
            account = await self._accounts.adopt(name, source.name)
        except Rejected as error:
            raise Refused("bad-name", f"{source.name} accepts {asked}, but {error}") from None
        if account is None or account.name not in (name, asked):
            raise Refused("name-taken", f"{source.name} accepts {name}, which is another's name")
        return await self._outsiders.current(account, anew=True) or account

    async def _refuse_slowly(self, refusal: Refused, password: Password) -> NoReturn:
        """With the work of a wrong password in the store, so that time tells no names apart."""
        try:
            with suppress(Refused):
                await self._stored.vouch(None, password)
        except Unavailable as full:  # as a name in the store would get
            full.after_refusal = bool(self._outsiders.sources)  # which have judged the guess
            raise
        raise refusal
