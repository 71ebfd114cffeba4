"""The rules for changing accounts, the same for the CLI and for any scheme."""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from authd.accounts.factors import Factors
from authd.accounts.hashing import Hasher
from authd.accounts.invitations import Invitations
from authd.accounts.keys import KeyMaker
from authd.accounts.password_uses import PasswordUses
from authd.accounts.policy import AccountPolicy
from authd.accounts.replaced_hashes import ReplacedHashes
from authd.accounts.revoked_keys import RevokedKeys
from authd.errors import NotFound, Rejected, Unavailable
from authd.interfaces import IAccounts, IKeyFormat
from authd.model.limits import Limits
from authd.model.records import STORE, Account, Key
from authd.model.text import secret_bytes
from authd.store import outside_accounts, tables
from authd.store.accounts import AccountStore
from authd.store.database import Connection
from authd.store.ledger import Ledger


class Logins(Protocol):
    """What a change to an account asks of the login path."""

    def drop_ended_sessions(self, account: Account) -> Awaitable[None]: ...
    def lift_waits(self, name: str) -> Awaitable[None]: ...


@implementer(IAccounts)
class AccountAdmin:
    has_checkers = False
    """Whether a checker might take up a name that the store gives up."""

    def __init__(
        self,
        store: AccountStore,
        ledger: Ledger,
        logins: Logins,
        hasher: Hasher,
        key_formats: Mapping[str, IKeyFormat],
        limits: Limits,
        clock: IReactorTime,
    ) -> None:
        self._store = store
        self._logins = logins
        self.revoked = RevokedKeys(ledger, clock)
        self.replaced = ReplacedHashes(ledger, hasher.imported, clock)
        self._hasher = hasher
        self._policy = AccountPolicy(limits)
        self.keys = KeyMaker(key_formats, self._policy, clock)
        self.factors = Factors(store, self._change, self._policy, clock)
        self.invitations = Invitations(store, ledger)
        self.password_uses = PasswordUses(ledger, clock)
        self._most_keys = limits.keys_per_account
        self._clock = clock

    def named(self, name: str) -> Awaitable[Account | None]:
        return self._store.named(name)

    def numbered(self, account_id: int) -> Awaitable[Account | None]:
        return self._store.numbered(account_id)

    async def holding(self, scheme: str, public_id: str) -> tuple[Account, Key] | None:
        return await self._store.holding(scheme, public_id)

    async def bound_to(self, *certificate_names: str) -> Account | None:
        return await self._store.bound_to(*certificate_names)

    async def all(self, group: str | None = None) -> list[Account]:
        return await self._store.all(group)

    def with_last_uses(self, account: Account) -> Awaitable[Account]:
        return self._store.with_last_uses(account)

    async def members(self, group: str) -> list[str]:
        return await self._store.members(group)

    async def certificates(self, account: Account) -> list[str]:
        return await self._store.read(tables.select_certificates, account.id)

    async def refuse_revoked(self, scheme: str, name: str, matches: Callable[[Key], bool]) -> None:
        await self.revoked.refuse(scheme, name, matches)

    async def require(self, name: str) -> Account:
        if account := await self.named(self._policy.text(name, "name")):
            return account
        raise NotFound(f"there is no account {name}: see `authd user list`")

    async def adopt(self, name: str, source: str) -> Account | None:
        if (account := await self.named(name)) and account.source == outside_accounts.UNCLAIMED:
            await self._store.write(outside_accounts.claim, account.id, source)
        elif account is None:
            checked = self._policy.name(name)
            with suppress(Rejected):  # a parallel login made it first
                await self._store.write(tables.insert_account, checked, "", "", source, None)
        account = await self.named(name)
        return account if account is not None and account.source == source else None

    async def add(
        self,
        name: str,
        password: str | None,
        *,
        full_name: str = "",
        email: str = "",
        groups: Sequence[str] = (),
        password_for: Collection[str] = (),
    ) -> Account:
        name, groups = self._policy.name(name), self._policy.groups(groups)
        full_name, email = (
            self._policy.text(full_name, "full name"),
            self._policy.text(email, "e-mail address"),
        )
        keys = self._password_keys(password, password_for)
        stored = None if password is None else await self._hash(password)

        def change(db: Connection) -> None:
            outside_accounts.drop_unclaimed(db, name)
            account_id = tables.insert_account(db, name, full_name, email, STORE, stored)
            tables.join_groups(db, account_id, groups)
            for key in keys:
                tables.insert_key(db, self._store.vault, account_id, key)

        await self._store.write(change)
        return await self.require(name)

    async def change(
        self,
        account: Account,
        *,
        name: str | None = None,
        full_name: str | None = None,
        email: str | None = None,
        password: str | None = None,
        password_for: Collection[str] = (),
        join: Sequence[str] = (),
        leave: Sequence[str] = (),
        enabled: bool | None = None,
        source: str | None = None,
        source_id: str | None = None,
    ) -> None:
        if account.source != STORE and (name is not None or password is not None):
            owner = account.source or "a checker"
            raise Rejected(f"the name and password of {account.name} belong to {owner}")
        name = None if name is None else self._policy.name(name)
        full_name = full_name and self._policy.text(full_name, "full name")
        email = email and self._policy.text(email, "e-mail address")
        join, leave = self._policy.groups(join), self._policy.groups(leave)
        following = {key.scheme for key in account.keys if key.follows_password}
        keys = self._password_keys(password, set(password_for) - following)
        stored = None if password is None else await self._hash(password)
        materials = self.keys.materials(password)
        same = self.keys.that_are(password, account.keys) if password else ()

        def change(db: Connection) -> None:
            tables.require_account(db, account)
            tables.update_account(db, account.id, name, full_name, email)
            tables.leave_groups(db, account.id, leave)
            tables.join_groups(db, account.id, join)
            if source not in (None, account.source):
                outside_accounts.move(db, account.id, self._policy.name(source or "", "source"))
            if source_id is not None:
                outside_accounts.tie(db, account.id, source or account.source, source_id)
            if enabled is not None:
                tables.set_enabled(db, account.id, enabled)
            if stored is not None:
                tables.set_password(db, account.id, stored)
                tables.follow_password(db, self._store.vault, account.id, materials)
                tables.mark_as_password(db, same)
            for key in keys:
                tables.insert_key(db, self._store.vault, account.id, key)

        await self._change(account, change)
        if password is not None:
            await self.replaced.add(account)
            with suppress(Unavailable):  # they end by themselves
                await self._logins.lift_waits(name or account.name)

    async def note_password(self, account: Account, password: str) -> None:
        """Only while the password is at hand can it be seen which chosen keys are the same."""
        if same := self.keys.that_are(password, account.keys):
            await self._store.write(tables.mark_as_password, same)

    async def remove_password(self, account: Account) -> None:
        """With the keys that were made from it."""
        if account.source != STORE:
            raise Rejected(
                f"the password of {account.name} belongs to {account.source or 'a checker'}"
            )

        def change(db: Connection) -> None:
            tables.set_password(db, account.id, None)
            tables.follow_password(db, self._store.vault, account.id, {})

        await self._change(account, change)
        await self.replaced.add(account)

    async def enable(self, account: Account) -> None:
        """Lift all that the operator can: a bar, an expiry, and a hold on keys."""

        def change(db: Connection) -> None:
            tables.require_account(db, account)
            tables.set_enabled(db, account.id, True)
            outside_accounts.release(db, account.id)
            if account.expires is not None and account.expires <= self._clock.seconds():
                tables.end_sessions(db, account.id)
                tables.set_expiry(db, account.id, None)

        await self._change(account, change)

    async def set_expiry(self, account: Account, expires: float | None) -> None:
        def change(db: Connection) -> None:
            tables.require_account(db, account)
            if not account.is_active(self._clock.seconds()):
                tables.end_sessions(db, account.id)
            tables.set_expiry(db, account.id, expires)

        await self._change(account, change)

    async def delete(self, account: Account) -> None:
        await self.remove(account, name_may_return=self.has_checkers or account.source != STORE)

    async def remove(self, account: Account, *, name_may_return: bool) -> None:
        """If a source could bring a disabled person back, their name stays, still disabled."""

        def change(db: Connection) -> None:
            tables.require_account(db, account)
            for earlier in outside_accounts.select_earlier(db, account.id):
                outside_accounts.drop(db, earlier)
            if not name_may_return or not tables.is_disabled(db, account.id):
                return tables.delete_account(db, account.id)
            if account.source == STORE:
                outside_accounts.move(db, account.id, outside_accounts.UNCLAIMED)
            return outside_accounts.strip(db, account.id)

        await self._change(account, change)

    async def add_key(
        self,
        account: Account,
        scheme: str,
        *,
        label: str = "",
        secret: str | None = None,
        digest: bytes | None = None,
        public_id: str | None = None,
        grants: Sequence[str] = (),
        parent: Key | None = None,
        expires: float | None = None,
        networks: Sequence[str] = (),
    ) -> tuple[Key, Mapping[str, str]]:
        key, shown = self.keys.make(
            scheme, label=label, secret=secret, digest=digest, public_id=public_id, grants=grants
        )
        if parent is not None:
            expires, networks = parent.expires, parent.networks
        key = self.keys.with_limits(key, expires, networks)
        if secret is not None and await self._is_password(account, secret):
            key = replace(key, was_password=True)

        def change(db: Connection) -> None:
            tables.require_account(db, account)
            if tables.count_keys(db, account.id) >= self._most_keys:
                limit = f"limits.keys_per_account ({self._most_keys})"
                raise Rejected(f"{account.name} has {limit} keys: revoke one")
            tables.insert_key(db, self._store.vault, account.id, key, parent.id if parent else None)

        await self._store.write(change)
        return key, shown

    async def change_key(
        self,
        key: Key,
        *,
        label: str | None = None,
        grant: Sequence[str] = (),
        withdraw: Sequence[str] = (),
    ) -> None:
        label = label and self._policy.text(label, "label")
        given, withdrawn = self._policy.groups(grant), self._policy.groups(withdraw)
        await self._store.write(tables.update_key, key.id, label, given, withdrawn)

    async def set_key(self, owner: Account, key: Key, wanted: Key) -> None:
        """Give it the label, the allowances and the limits of `wanted`."""
        label = self._policy.text(wanted.label, "label")
        wanted = self.keys.with_limits(wanted, wanted.expires, wanted.networks)
        if key.has_expired(self._clock.seconds()):  # or a later expiry would bring them back
            await self._logins.drop_ended_sessions(owner)

        def change(db: Connection) -> None:
            tables.update_key(db, key.id, label, (), ())
            tables.set_allowances(db, wanted)
            if (wanted.expires, wanted.networks) != (key.expires, key.networks):
                tables.set_limits(db, key, wanted)

        await self._store.write(change)

    async def require_key(self, key_id: str) -> tuple[Account, Key]:
        key_id = self._policy.text(key_id, "key ID")
        vault = self._store.vault
        for owner in await self._store.read(
            tables.select_accounts, vault, tables.BY_KEY, (key_id,)
        ):
            if key := owner.key(key_id):
                return owner, key
        raise tables.no_such_key(key_id)

    async def revoke_key(self, key_id: str) -> None:
        owner, key = await self.require_key(key_id)
        await self._change(owner, lambda db: tables.delete_key(db, key.id))

    async def groups(self) -> list[str]:
        return await self._store.read(tables.select_groups)

    async def add_group(self, name: str) -> None:
        await self._store.write(tables.insert_group, *self._policy.groups([name]))

    async def rename_group(self, old: str, new: str) -> None:
        await self._store.write(tables.rename_group, *self._policy.groups([old, new]))

    async def delete_group(self, name: str) -> None:
        await self._store.write(tables.delete_group, name)

    async def _change(self, account: Account, change: Callable[[Connection], None]) -> None:
        """For a change that can take keys away, or end sessions."""

        def keys(db: Connection) -> dict[tuple[str, bytes], Key]:
            found = tables.select_accounts(db, self._store.vault, tables.BY_ID, (account.id,))
            return {(key.id, key.material): key for each in found for key in each.keys}

        def job(db: Connection) -> list[Key]:
            before = keys(db)
            change(db)
            return [before[lost] for lost in before.keys() - keys(db).keys()]

        lost = await self._store.write(job)
        with suppress(Unavailable):  # the change holds without the ledger
            await self._logins.drop_ended_sessions(account)
            await self.revoked.add(account, lost)

    def _password_keys(self, password: str | None, schemes: Collection[str]) -> list[Key]:
        self.keys.require_password_may_serve(schemes)
        if schemes and password is None:
            raise Rejected(f"there is no password to serve for {min(schemes)}")
        materials = self.keys.materials(password)
        return [self.keys.of_password(scheme, materials[scheme]) for scheme in sorted(set(schemes))]

    async def _is_password(self, account: Account, secret: str) -> bool:
        stored = account.password_hash
        if stored is None or self._hasher.imported.open(stored):  # a login will tell
            return False
        return await self._hasher.matches(stored, secret_bytes(secret))

    async def _hash(self, password: str) -> str:
        return await self._hasher.hash(secret_bytes(self._policy.secret(password)))
