"""The rules for changing accounts, the same for the CLI and for any scheme."""

import secrets
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from authd.errors import NotFound, Rejected
from authd.interfaces import IAccounts, IKeyFormat
from authd.login.hashing import Hasher
from authd.login.passwords import STORE
from authd.records import Account, Key, Limits, NewKey
from authd.store import tables
from authd.store.accounts import AccountStore
from authd.store.sqlite import Connection
from authd.text import fold_name, printable, secret_bytes


@implementer(IAccounts)
class Accounts:
    def __init__(
        self,
        store: AccountStore,
        hasher: Hasher,
        key_formats: Mapping[str, IKeyFormat],
        limits: Limits,
        clock: IReactorTime,
    ) -> None:
        self._store = store
        self._hasher = hasher
        self._formats = key_formats
        self._limits = limits
        self._clock = clock

    async def named(self, name: str) -> Account | None:
        return await self._store.named(name)

    async def holding(self, scheme: str, public_id: str) -> tuple[Account, Key] | None:
        return await self._store.holding(scheme, public_id)

    async def bound_to(self, *certificate_names: str) -> Account | None:
        return await self._store.bound_to(*certificate_names)

    async def all(self, group: str | None = None) -> list[Account]:
        return await self._store.all(group)

    async def require(self, name: str) -> Account:
        if account := await self.named(self._text(name, "name")):
            return account
        raise NotFound(f"there is no account {name}: see `authd user list`")

    async def adopt(self, name: str, source: str) -> Account | None:
        if await self.named(name) is None:
            checked = self._name(name)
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
        name, groups = self._name(name), self._groups(groups)
        full_name, email = self._text(full_name, "full name"), self._text(email, "e-mail address")
        keys = self._password_keys(password, password_for)
        stored = None if password is None else await self._hash(password)

        def change(db: Connection) -> None:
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
    ) -> None:
        if account.source != STORE and (name is not None or password is not None):
            raise Rejected(f"the name and password of {account.name} belong to {account.source}")
        name = None if name is None else self._name(name)
        full_name = full_name and self._text(full_name, "full name")
        email = email and self._text(email, "e-mail address")
        join, leave = self._groups(join), self._groups(leave)
        following = {key.scheme for key in account.keys if key.follows_password}
        keys = self._password_keys(password, set(password_for) - following)
        stored = None if password is None else await self._hash(password)
        materials = {} if password is None else self._materials(password)

        def change(db: Connection) -> None:
            tables.require_account(db, account)
            tables.update_account(db, account.id, name, full_name, email)
            tables.leave_groups(db, account.id, leave)
            tables.join_groups(db, account.id, join)
            if enabled is not None:
                tables.set_enabled(db, account.id, enabled)
            if stored is not None:
                tables.set_password(db, account.id, stored)
                tables.follow_password(db, self._store.vault, account.id, materials)
            for key in keys:
                tables.insert_key(db, self._store.vault, account.id, key)

        await self._store.write(change)

    async def delete(self, account: Account) -> None:
        await self._store.write(tables.delete_account, account.id)

    async def add_key(
        self,
        account: Account,
        scheme: str,
        *,
        label: str = "",
        secret: str | None = None,
        public_id: str | None = None,
        grants: Sequence[str] = (),
        parent: Key | None = None,
    ) -> tuple[Key, Mapping[str, str]]:
        key_format = self._format(scheme)
        if public_id is not None and not key_format.has_public_id:
            raise Rejected(f"{scheme} keys have no public key")
        if grants and not key_format.has_grants:
            raise Rejected(f"{scheme} keys have no grants")
        made = key_format.make(None if secret is None else self._secret(secret), public_id)
        key = self._key(scheme, self._text(label, "label"), made, self._groups(grants))

        def change(db: Connection) -> None:
            tables.require_account(db, account)
            tables.insert_key(db, self._store.vault, account.id, key, parent.id if parent else None)

        await self._store.write(change)
        return key, made.shown

    async def revoke_key(self, key_id: str) -> None:
        await self._store.write(tables.delete_key, self._text(key_id, "key ID"))

    def _key(
        self, scheme: str, label: str, made: NewKey, grants: Sequence[str], follows: bool = False
    ) -> Key:
        key_id, now = secrets.token_hex(6), self._clock.seconds()
        rights = frozenset(grants)
        return Key(key_id, scheme, label, made.material, made.public_id, rights, follows, now)

    def _password_keys(self, password: str | None, schemes: Collection[str]) -> list[Key]:
        keys = []
        for scheme in sorted(set(schemes)):
            key_format = self._format(scheme)
            if not key_format.password_may_serve:
                able = sorted(s for s, f in self._formats.items() if f.password_may_serve)
                raise Rejected(f"a password can serve as a key only for {', '.join(able)}")
            if password is None:
                raise Rejected(f"there is no password to serve for {scheme}")
            made = key_format.make(self._secret(password), None)
            keys.append(self._key(scheme, "the password", made, (), follows=True))
        return keys

    def _materials(self, password: str) -> dict[str, bytes]:
        return {
            scheme: key_format.make(password, None).material
            for scheme, key_format in self._formats.items()
            if key_format.password_may_serve
        }

    def _format(self, scheme: str) -> IKeyFormat:
        if scheme not in self._formats:
            raise Rejected(f"{scheme} has no keys; these do: {', '.join(sorted(self._formats))}")
        return self._formats[scheme]

    async def _hash(self, password: str) -> str:
        return await self._hasher.hash(secret_bytes(self._secret(password)))

    def _secret(self, secret: str) -> str:
        if not secret:
            raise Rejected("the password or secret is empty")
        if len(secret_bytes(secret)) > self._limits.password_bytes:
            limit = self._limits.password_bytes
            raise Rejected(f"the password is longer than limits.password_bytes ({limit})")
        return secret

    def _text(self, text: str, what: str) -> str:
        text = text.strip()
        if not all(c.isprintable() or c in _JOINERS_AND_SPACES for c in text):
            raise Rejected(f"the {what} {printable(text, 40)} has a control character")
        if len(text.encode()) > self._limits.name_bytes:
            limit = self._limits.name_bytes
            raise Rejected(f"the {what} is longer than limits.name_bytes ({limit})")
        return text

    def _name(self, name: str, what: str = "name") -> str:
        name = self._text(name, what)
        if fold_name(name) in ("", "-"):  # "-" means "none" in headers and lists
            raise Rejected(f'a {what} cannot be empty or "-"')
        return name

    def _groups(self, groups: Sequence[str]) -> list[str]:
        if any("," in group for group in groups):
            raise Rejected("a group's name cannot hold a comma: give each group on its own")
        return [self._name(group, "group name") for group in groups]


# Not printable to Python, yet part of names as Persian, Hindi, French and Japanese write them.
_JOINERS_AND_SPACES = "\u200c\u200d\u00a0\u3000"
