"""Which programs log in with an account's password, and so will need a key after enrolling."""

import math
from collections.abc import Awaitable
from contextlib import suppress

import msgspec
from twisted.internet.interfaces import IReactorTime

from authd.errors import Unavailable
from authd.model.records import SESSION, Account, Client, Identity
from authd.runtime.bounded import CROWD, Bounded
from authd.store.ledger import Ledger

_KIND = "password use"
_DAY = 24 * 3600
_KEPT_SECONDS = 90 * _DAY
_PER_ACCOUNT = 20


class PasswordUse(msgspec.Struct, frozen=True):
    scheme: str
    agent: str
    address: str
    when: float


class PasswordUses:
    def __init__(self, ledger: Ledger, clock: IReactorTime) -> None:
        self._ledger = ledger
        self._clock = clock
        self._noted: Bounded[int, float] = Bounded(CROWD)

    def note(self, identity: Identity, client: Client) -> Awaitable[None] | None:
        """None if it has been noted within a day, or was a person's own at the sign-in page."""
        if identity.scheme == SESSION:
            return None
        mark, now = (
            hash((identity.account.id, identity.scheme, client.agent)),
            self._clock.seconds(),
        )
        if 0 <= now - self._noted.get(mark, -math.inf) < _DAY:
            return None
        self._noted.put(mark, now)
        use = PasswordUse(identity.scheme, client.agent, client.address, now)
        return self._write(identity.account, use)

    async def of(self, account: Account) -> list[PasswordUse]:
        entries = await self._ledger.scan(_KIND, (account.id,))
        uses = [msgspec.msgpack.decode(entry.value, type=PasswordUse) for entry in entries]
        return sorted(uses, key=lambda use: -use.when)

    async def _write(self, account: Account, use: PasswordUse) -> None:
        name = (_KIND, account.id, use.scheme, use.agent)
        entry = (name, msgspec.msgpack.encode(use), use.when + _KEPT_SECONDS, _KIND, (account.id,))
        with suppress(Unavailable):  # it is only advice
            if not await self._ledger.add(*entry, _PER_ACCOUNT):
                await self._ledger.put(*entry)
