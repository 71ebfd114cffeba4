"""The rules for changing an account's second factors."""

import hashlib
import re
import secrets
import unicodedata
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Protocol

from twisted.internet.interfaces import IReactorTime

from authd.accounts.policy import AccountPolicy
from authd.errors import Rejected
from authd.model.records import STORE, Account
from authd.store import factors, tables
from authd.store.accounts import AccountStore
from authd.store.database import Connection
from authd.store.factors import Factor, Kind

_MOST = {"passkey": 20, "totp": 1}
_RECOVERY_CODES = 10
_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"  # without the letters that are misread
_MISREAD = str.maketrans("oil", "011")


class Changing(Protocol):
    def __call__(self, account: Account, change: Callable[[Connection], None]) -> Awaitable[None]:
        """Make a change that can end sessions."""


def as_typed(code: str) -> str:
    """Without what people and their keyboards add to a code."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", code).lower()).translate(_MISREAD)


def recovery_material(code: str) -> bytes:
    """A code has 80 random bits and its hash is sealed, so a fast hash is enough."""
    return hashlib.sha256(as_typed(code).encode()).digest()


class Factors:
    def __init__(
        self, store: AccountStore, change: Changing, policy: AccountPolicy, clock: IReactorTime
    ) -> None:
        self._store = store
        self._change = change
        self._policy = policy
        self._clock = clock

    async def of(self, account: Account, kind: Kind | None = None) -> list[Factor]:
        found = await self._store.read(factors.select, self._store.vault, account.id)
        return [factor for factor in found[account.id] if kind in (None, factor.kind)]

    async def owner_of(self, public_id: str) -> Account | None:
        account_id = await self._store.read(factors.select_owner, public_id)
        return None if account_id is None else await self._store.numbered(account_id)

    def make(
        self,
        kind: Kind,
        material: bytes,
        *,
        label: str = "",
        public_id: str | None = None,
        counter: int = 0,
    ) -> Factor:
        label, now = self._policy.text(label, "name"), self._clock.seconds()
        return Factor(secrets.token_hex(6), kind, label, material, public_id, counter, now)

    async def add(
        self,
        account: Account,
        factor: Factor,
        password_keys: Collection[str] = (),
        *,
        end_sessions: bool = False,
    ) -> list[str]:
        """Returns the recovery codes, if it is the first.

        `password_keys` are the keys whose secret is the password, although none was made from it.
        """
        codes = [] if account.has_second_factor else _new_codes()

        def change(db: Connection) -> None:
            if self._kinds_unless_changed(db, account).count(factor.kind) >= _MOST[factor.kind]:
                raise Rejected("you have as many of these as you can have: remove one first")
            factors.insert(db, self._store.vault, account.id, [factor, *self._recovery(codes)])
            tables.mark_as_password(db, password_keys)
            if end_sessions:
                tables.end_sessions(db, account.id)

        await self._change(account, change)
        return codes

    async def remove(self, account: Account, factor_id: str, *, keep_one: bool) -> None:
        def change(db: Connection) -> None:
            self._kinds_unless_changed(db, account)
            factors.delete(db, account.id, factor_id)
            left = factors.select_kinds(db, account.id)
            if keep_one and not left:
                raise Rejected("this site requires a second factor: add another first")
            if account.source == STORE and not account.password_hash and "passkey" not in left:
                raise Rejected("you could not sign in without it: set a password first")

        await self._change(account, change)

    async def renew_codes(self, account: Account) -> list[str]:
        codes = _new_codes()

        def change(db: Connection) -> None:
            if not self._kinds_unless_changed(db, account):
                raise Rejected("recovery codes come with a second factor: add one first")
            factors.delete_recovery_codes(db, account.id)
            factors.insert(db, self._store.vault, account.id, self._recovery(codes))

        await self._store.write(change)
        return codes

    async def reset(self, account: Account) -> None:
        def change(db: Connection) -> None:
            factors.delete_all(db, account.id)
            tables.end_sessions(db, account.id)

        await self._change(account, change)

    async def mark_as_password(self, key_ids: Collection[str]) -> None:
        if key_ids:
            await self._store.write(tables.mark_as_password, key_ids)

    def record_use(self, factor: Factor, counter: int = 0) -> Awaitable[bool]:
        return self._store.write(factors.record_use, factor, counter, self._clock.seconds())

    def _recovery(self, codes: Sequence[str]) -> list[Factor]:
        return [self.make("recovery", recovery_material(code)) for code in codes]

    def _kinds_unless_changed(self, db: Connection, account: Account) -> list[Kind]:
        """Whoever had only the password must not add to a factor that the owner has just made."""
        found = tables.select_accounts(db, None, tables.BY_ID, (account.id,))
        standing = account.epoch, account.has_second_factor
        if not any((each.epoch, each.has_second_factor) == standing for each in found):
            raise Rejected("the account has just been changed: sign in again")
        return factors.select_kinds(db, account.id)


def _new_codes() -> list[str]:
    def part() -> str:
        return "".join(secrets.choice(_ALPHABET) for _ in range(4))

    return ["-".join(part() for _ in range(4)) for _ in range(_RECOVERY_CODES)]
