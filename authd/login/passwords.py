"""The password chain: the one checker of passwords, whichever scheme carried them."""

import secrets
from collections.abc import Awaitable, Mapping
from typing import Protocol

from twisted.cred.credentials import IUsernamePassword
from twisted.internet.interfaces import IReactorTime

from authd.concurrency import Merged, Recent
from authd.errors import Refused
from authd.login.checker import Checker, unknown_account
from authd.records import Account, Password, Proof
from authd.store.accounts import AccountStore
from authd.store.vault import keyed_hash
from authd.text import fold_name

STORE = "store"


class Source(Protocol):
    def vouch(self, account: Account | None, password: Password) -> Awaitable[Account]:
        """The account whose password this is. Raises `Refused`, as slowly for any name."""


class PasswordChain(Checker):
    """Asks only the source that an account belongs to, so no other can take its name."""

    credentialInterfaces = (IUsernamePassword,)

    def __init__(
        self,
        accounts: AccountStore,
        sources: Mapping[str, Source],
        clock: IReactorTime,
        cache_seconds: int,
    ) -> None:
        self._accounts = accounts
        self._sources = sources
        self._cache_key = secrets.token_bytes(32)
        self._verified: Recent[bool] = Recent(clock, cache_seconds, size=50_000)
        self._checks: Merged[Account] = Merged()

    async def check(self, credentials: Password) -> Proof:
        if not credentials.secret:
            raise Refused("empty-password", "the password is empty")
        account = await self._accounts.named(credentials.name)
        question = self._question(account, credentials)
        if account is not None and self._verified.get(question):
            return Proof(account)
        account = await self._checks.run(question, lambda: self._ask(account, credentials))
        if account.enabled:  # or a quick refusal would tell a disabled account's guesser "right"
            self._verified.put(question, True)
        return Proof(account)

    def _question(self, account: Account | None, password: Password) -> bytes:
        """Stands for this password, tried on this account as it is now."""
        state = (account.id, account.epoch, account.source) if account else ()
        stored = account.password_hash or "" if account else ""
        fields = (fold_name(password.name), password.password, stored, *state)
        return keyed_hash(self._cache_key, fields)

    async def _ask(self, account: Account | None, password: Password) -> Account:
        if account is not None and account.source in self._sources:
            return await self._sources[account.source].vouch(account, password)
        try:
            await self._sources[STORE].vouch(None, password)
        except Refused:
            if account is not None:
                detail = f"{account.name} comes from {account.source}, which checks no passwords"
                raise Refused("no-password", detail) from None
        raise unknown_account(password.name)
