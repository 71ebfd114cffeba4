"""The rules for changing an account's second factors."""

import hashlib
import re
import secrets
import unicodedata
from collections.abc import Awaitable, Callable, Sequence
from hmac import compare_digest
from typing import Protocol

from twisted.internet.interfaces import IReactorTime

from authd.accounts.policy import AccountPolicy
from authd.errors import Rejected
from authd.model.records import STORE, Account
from authd.store import factors, tables
from authd.store.accounts import AccountStore
from authd.store.database import Connection
from authd.store.factors import Factor, Kind

_MOST_PASSKEYS = 20
_RECOVERY_CODES = 10
_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"  # without the letters that are misread
_MISREAD = str.maketrans("oil", "011")


class Changing(Protocol):
    def __call__(self, account: Account, change: Callable[[Connection], None]) -> Awaitable[None]:
        """Make a change that can end sessions."""


def has_no_password(account: Account) -> bool:
    return account.source == STORE and account.password_hash is None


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

    async def with_code(self, account: Account, code: str) -> Factor | None:
        """The recovery code that this is."""
        material, owned = recovery_material(code), await self.of(account, "recovery")
        return next((each for each in owned if compare_digest(each.material, material)), None)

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
        self, account: Account, factor: Factor, *, end_sessions: bool = False
    ) -> list[str]:
        """Returns the recovery codes, if it is the first. An app takes the place of any other."""
        codes = [] if account.has_second_factor else _new_codes()

        def change(db: Connection) -> None:
            passkeys = self._kinds_unless_changed(db, account).count("passkey")
            if factor.kind == "totp":
                factors.delete_kind(db, account.id, "totp")
            elif passkeys >= _MOST_PASSKEYS:
                raise Rejected(f"you have {passkeys} passkeys: remove one first")
            factors.insert(db, self._store.vault, account.id, [factor, *self._recovery(codes)])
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
            if has_no_password(account) and "passkey" not in left:
                raise Rejected("you could not sign in without it: set a password first")

        await self._change(account, change)

    async def renew_codes(self, account: Account) -> list[str]:
        codes = _new_codes()

        def change(db: Connection) -> None:
            if not self._kinds_unless_changed(db, account):
                raise Rejected("recovery codes come with a second factor: add one first")
            factors.delete_kind(db, account.id, "recovery")
            factors.insert(db, self._store.vault, account.id, self._recovery(codes))

        await self._store.write(change)
        return codes

    async def reset(self, account: Account) -> None:
        def change(db: Connection) -> None:
            factors.delete_all(db, account.id)
            tables.end_sessions(db, account.id)

        await self._change(account, change)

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
