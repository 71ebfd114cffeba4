"""Invitations, which wait in the ledger.

An account has one at most, and it ends with the account's epoch, as at a new password.
"""

import re
import secrets
from dataclasses import dataclass, field

import msgspec

from authd.model.records import STORE, Account, Entry, Name
from authd.model.text import same
from authd.store.accounts import AccountStore
from authd.store.ledger import Ledger

_TOKEN = re.compile(r"([0-9]{1,18})-([0-9a-f]{40})")


class _Stored(msgspec.Struct, frozen=True):
    secret: str
    epoch: int
    until: float


@dataclass(frozen=True)
class Invitation:
    account: Account
    entry: Entry = field(repr=False)


class Invitations:
    def __init__(self, store: AccountStore, ledger: Ledger) -> None:
        self._store = store
        self._ledger = ledger

    async def make(self, account: Account, until: float) -> str:
        """The token for a link."""
        stored = _Stored(secrets.token_hex(20), account.epoch, until)
        await self._ledger.put(_name(account.id), msgspec.msgpack.encode(stored), until)
        return f"{account.id}-{stored.secret}"

    async def find(self, token: str) -> Invitation | None:
        found = _TOKEN.fullmatch(token)
        if found is None or (entry := await self._ledger.get(_name(int(found[1])))) is None:
            return None
        stored, account = _stored(entry), await self._store.numbered(int(found[1]))
        if account is None or not same(found[2], stored.secret):
            return None
        is_live = account.source == STORE and account.still_admits(stored.epoch, None)
        return Invitation(account, entry) if is_live else None

    async def take(self, invitation: Invitation) -> bool:
        return await self._ledger.take(invitation.entry)

    async def give_back(self, invitation: Invitation) -> None:
        """After a change that failed. If that was made after all, it has moved the epoch on."""
        entry, name = invitation.entry, _name(invitation.account.id)
        if await self._ledger.get(name) is None:
            await self._ledger.put(name, entry.value, _stored(entry).until)


def _name(account_id: int) -> Name:
    return ("invitation", account_id)


def _stored(entry: Entry) -> _Stored:
    return msgspec.msgpack.decode(entry.value, type=_Stored)
