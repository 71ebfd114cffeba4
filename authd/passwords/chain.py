"""The password chain: the one checker of passwords, whichever scheme carried them."""

import secrets
from collections.abc import Awaitable, Hashable
from contextlib import suppress
from typing import Any, Protocol

from twisted.cred.credentials import IUsernamePassword
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from authd.accounts.refusals import shut_out, unknown_account, use_a_key
from authd.errors import Blame, Refused, Rejected, Unavailable
from authd.interfaces import IAccounts, IPasswords
from authd.model.records import STORE, Account, Password, Proof
from authd.model.text import fold_name
from authd.passwords.cache import PasswordCache
from authd.passwords.directory_sync import DirectorySync
from authd.passwords.sources import Source
from authd.runtime.concurrency import Merged, Recent, begin
from authd.store.outside_accounts import REPLACED, UNCLAIMED
from authd.store.vault import keyed_hash

_OTHER_NAME_SECONDS = 15


class Stored(Protocol):
    def vouch(self, account: Account | None, password: Password) -> Awaitable[Account]:
        """The account whose password this is. Raises `Refused`, as slowly for any name."""


@implementer(IPasswords)
class PasswordChain:
    """Asks only the source that an account belongs to, so no other can take its name."""

    credentialInterfaces = (IUsernamePassword,)

    def __init__(
        self,
        accounts: IAccounts,
        stored: Stored,
        directories: DirectorySync,
        cache: PasswordCache,
        clock: IReactorTime,
    ) -> None:
        self._now = clock.seconds
        self._other_names: Recent[str] = Recent(clock, _OTHER_NAME_SECONDS, size=4096)
        self._accounts = accounts
        self._stored = stored
        self._directories = directories
        self._cache = cache
        # After a reload, a checker's name may stand for another source.
        self._edition = secrets.token_bytes(8)
        self._checks: Merged[Account] = Merged()

    def requestAvatarId(self, credentials: Password) -> Deferred[Any]:
        """Always a Deferred, since plugins await it."""
        return maybeDeferred(begin, self.check(credentials))

    async def check(self, credentials: Password, *, alone: bool = True) -> Proof:
        """Only a caller that goes on to ask for any second factor may say it is not `alone`."""
        if not credentials.secret:
            raise Refused("empty-password", "the password is empty", blame=Blame.NOBODY)
        account = await self._account(credentials.name)
        question = self._question(account, credentials, alone)
        if (
            question in self._cache
            and account is not None
            and account.is_active(self._now())
            and self._directories.may_remember_password(account)
        ):
            return Proof(account)
        account = await self._checks.run(
            question, lambda: self._judge(question, account, credentials, alone)
        )
        self._cache.add(self._question(account, credentials, alone))
        return Proof(account)

    async def _account(self, name: str) -> Account | None:
        account = await self._accounts.named(name)
        if account is None and (usual := self._other_names.get(fold_name(name))):
            account = await self._accounts.named(usual)
        account = await self._directories.current(account)
        if account is not None and account.suspended == REPLACED:
            return await self._accounts.named(name)
        return account

    def _question(self, account: Account | None, password: Password, alone: bool) -> Hashable:
        """Stands for this password, tried on this account as it is now."""
        tried = keyed_hash(self._cache.key, (fold_name(password.name), password.password))
        if account is None:
            return tried, self._edition, alone
        stored = account.password_hash or self._edition
        standing = account.epoch, account.source, account.suspended, account.expires
        return tried, stored, account.id, standing, alone, account.has_second_factor

    async def _judge(
        self, question: Hashable, account: Account | None, password: Password, alone: bool
    ) -> Account:
        """Any refusal costs one hash the first time and none after, so time tells nothing."""
        in_store = account is not None and account.source == STORE
        last = self._cache.wrong(question)
        if last is not None and (in_store or 0 <= self._now() - last.since < last.pause):
            raise last.refusal()
        try:
            found = await (self._stored.vouch if in_store else self._ask)(account, password)
            if not found.is_active(self._now()):
                raise shut_out(found, Blame.GUESS)
            if alone and found.has_second_factor:
                raise Refused("use-a-key", use_a_key(found), account=found.name)
        except Refused as refusal:
            if not in_store and last is None:
                await self._hash_in_vain(password)
            self._cache.add_wrong(question, refusal)
            raise
        return found

    async def _ask(self, account: Account | None, password: Password) -> Account:
        if account is None or account.source == UNCLAIMED:
            return await self._ask_each(account, password)
        if account.source not in self._directories.sources:
            detail = f"{account.name} comes from {account.source}, which checks no passwords"
            raise Refused("no-password", detail)
        return await self._ask_one(self._directories.sources[account.source], account, password)

    async def _ask_each(self, known: Account | None, password: Password) -> Account:
        """A source that is down ends the search, or a later one could claim its user's name."""
        refusals = []
        for source in self._directories.sources.values():
            try:
                return await self._ask_one(source, None, password)
            except Refused as refusal:
                refusals.append(str(refusal))
            except Unavailable as error:
                error.after_refusal = bool(refusals)
                raise
        if known is not None:
            raise Refused("wrong-secret", "; ".join(refusals) or "there is no checker to ask")
        raise Refused(
            "unknown-account", "; ".join([str(unknown_account(password.name)), *refusals])
        )

    async def _ask_one(self, source: Source, known: Account | None, password: Password) -> Account:
        # Under the account's own spelling: to the source, `Bob` may be another person than `bob`.
        asked = known.name if known else password.name.strip()
        name = await source.vouch(asked, password.password, password.secret.encode())
        holder = await self._accounts.named(name)
        taken = Refused("name-taken", f"{source.name} accepts {name}, which is another's name")
        if (
            holder
            and holder.source != UNCLAIMED
            and (holder.source != source.name or holder.name not in (name, asked))
        ):
            raise taken
        try:
            account = await self._adopt(source, name)
        except Rejected as error:
            raise Refused("bad-name", f"{source.name} accepts {asked}, but {error}") from None
        if account is None:
            raise taken
        if fold_name(account.name) != fold_name(name):
            self._other_names.put(fold_name(name), account.name)
        return account

    async def _adopt(self, source: Source, name: str) -> Account | None:
        if source.is_directory and (account := await self._directories.account_for(source, name)):
            return account
        adopted = await self._accounts.adopt(name, source.name)
        return await self._directories.current(adopted, anew=True)

    async def _hash_in_vain(self, password: Password) -> None:
        """The work of a wrong password in the store."""
        try:
            with suppress(Refused):
                await self._stored.vouch(None, password)
        except Unavailable as full:  # as a name in the store would get
            full.after_refusal = bool(self._directories.sources)  # which have judged the guess
            raise
