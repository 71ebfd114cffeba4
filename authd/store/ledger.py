"""The ledger: all that expires, under hashed names and with sealed values.

Spent values and sessions are never evicted. What a stranger can create is capped, and at the cap
old entries make way for new ones, so filling the ledger locks nobody out.
"""

from collections.abc import Awaitable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from authd.errors import Blame, Refused
from authd.interfaces import ILedger
from authd.model.limits import Limits
from authd.model.records import Client, Entry, Name
from authd.model.text import timestamp
from authd.store.entries import COUNTER, MARK, Entries, Row
from authd.store.ledger_memory import COUNTER_BEGUN, ENTRY_CHANGED, LedgerMemory, notice
from authd.store.rollback import RollbackDetector
from authd.store.vault import Vault, derive, keyed_hasher

_HANDSHAKE = "handshake"
_NOTE_BYTES = 10


@dataclass(frozen=True)
class Counter:
    value: bytes
    tally: int
    expires: float
    place: bytes


class Ledger:
    """Only a daemon passes `rollback`: a command run with the wrong file must reset nothing."""

    def __init__(
        self,
        entries: Entries,
        site_secret: bytes,
        clock: IReactorTime,
        limits: Limits,
        rollback: RollbackDetector | None,
    ) -> None:
        self._entries = entries
        self.place = keyed_hasher(derive(site_secret, "ledger names"))
        self._vault = Vault([derive(site_secret, "ledger values")])
        self._clock = clock
        self._limits = limits
        self._rollback = rollback
        self._memory = LedgerMemory(self._reading, limits.counters, clock)
        self.is_unchanged = self._memory.is_unchanged
        self.has_no_counter = self._memory.has_no_counter

    async def spend(self, names: Sequence[Name], since: float, until: float) -> None:
        if await self.spend_as((), dict.fromkeys(names, until), since):
            raise Refused("replay", "this one-time value was used before", blame=Blame.NOBODY)

    async def spend_as(
        self, spender: Name, untils: Mapping[Name, float], since: float
    ) -> dict[Name, bool]:
        """The names that were spent before, each with whether that was by this spender."""
        if self._rollback is None:
            raise TypeError("only a daemon's ledger can spend")
        era = await self._rollback.era()
        if since < era.began:
            raise Refused(
                "ledger-reset",
                f"this value could have been used before the ledger was lost at"
                f" {timestamp(era.began)}: fresh ones work again shortly",
                blame=Blame.NOBODY,
            )
        places = [self.place(name) for name in untils]
        note = self.place(spender)[:_NOTE_BYTES] if spender else b""
        self._rollback.written()
        expiries = dict(zip(places, untils.values(), strict=True))
        notes = await self._entries.spend(expiries, note, era.witness)
        # The first use is forgotten at `until`, which may have passed while this one queued.
        now = self._clock.seconds()
        return {
            name: bool(notes and note and now < until and notes[place] == note)
            for (name, until), place in zip(untils.items(), places, strict=True)
            if notes is None or place in notes or now >= until
        }

    async def is_spent(self, name: Name) -> bool:
        (row,) = await (await self._reading()).get([self.place(name)])
        return row is not None

    async def get(self, name: Name) -> Entry | None:
        (row,) = await (await self._reading()).get([self.place(name)])
        return None if row is None else self._open(row)

    async def recall(self, place: bytes) -> Entry | None:
        """From memory, which hears only of announced writes, and keeps what has expired."""
        if (sealed := await self._memory.sealed(place)) is None:
            return None
        return Entry(self._vault.open(sealed, ("ledger entry", place)), place, sealed)

    async def reread(self, entry: Entry) -> Entry | None:
        (row,) = await (await self._reading()).get([entry.place])
        return None if row is None else self._open(row)

    def outdated(self, entry: Entry) -> None:
        """Have `recall` read it again."""
        self._memory.replace(entry, None)

    async def scan(self, kind: str, owner: Name | None = None) -> list[Entry]:
        rows = await (await self._reading()).scan(kind, self.place(owner) if owner else None)
        return [self._open(row) for row in rows]

    async def put(
        self, name: Name, value: bytes, until: float, kind: str = "value", owner: Name | None = None
    ) -> Entry:
        row = self._row(name, kind, owner, value, until)
        await (await self._writing()).put(row)
        return Entry(value, row.name, row.value)

    async def put_announced(
        self, name: Name, value: bytes, until: float, kind: str, owner: Name
    ) -> Entry:
        row = self._row(name, kind, owner, value, until)
        with self._announcing(row.name) as told:
            await (await self._writing()).put(row, told)
        return Entry(value, row.name, row.value)

    async def add(
        self, name: Name, value: bytes, until: float, kind: str, owner: Name, most: int
    ) -> bool:
        """Unless the name is taken. Only the owner's `most` newest entries of the kind are kept."""
        return await (await self._writing()).add(self._row(name, kind, owner, value, until), most)

    async def hold(self, name: Name, value: bytes, until: float, network: str) -> bool:
        most = self._limits.handshakes_per_address
        return await self.add(name, value, until, _HANDSHAKE, (network,), most)

    async def swap(
        self, entry: Entry, value: bytes, until: float, *, announced: bool = False
    ) -> Entry | None:
        entries, place = await self._writing(), entry.place
        new = Entry(value, place, self._vault.seal(value, ("ledger entry", place)))
        if announced:
            with self._announcing(place) as told:
                swapped = await entries.swap(place, entry.version, new.version, until, told)
        else:
            swapped = await entries.swap(place, entry.version, new.version, until)
            self._memory.replace(entry, new if swapped else None)
        return new if swapped else None

    async def take(self, entry: Entry) -> bool:
        return await (await self._writing()).take(entry.place, entry.version)

    async def drop(self, name: Name) -> None:
        await (await self._writing()).drop(self.place(name))

    async def remove(self, found: Entry | Counter) -> None:
        """It is announced."""
        with self._announcing(found.place) as told:
            await (await self._writing()).drop(found.place, told)

    async def count(
        self,
        name: Name,
        value: bytes,
        *,
        window: float,
        limit: int,
        hold: float,
        owner: str = "",
        once: Name | None = None,
    ) -> tuple[int, float] | None:
        """Add one to a counter that lasts `window`, or `hold` from when it reaches `limit`.

        While the counter lasts, the same `once` is added only the first time, and then gives None.
        """
        now, entries = self._clock.seconds(), await self._writing()
        first = self._row(name, COUNTER, (COUNTER, owner), value, now + window)
        told = notice(COUNTER_BEGUN, first.name)
        row: Row | None
        try:
            if once is None:
                row = await entries.count(first, limit, now + hold, told)
            else:
                mark = self.place((MARK, first.name, *once))
                row = await entries.count_once(first, limit, now + hold, mark, told)
        finally:
            self._memory.counted(first.name)
        return None if row is None else (row.tally, row.expires)

    async def tallies(self, names: Sequence[Name]) -> list[tuple[int, float]]:
        rows = await self._memory.counters([self.place(name) for name in names])
        return [(0, 0) if row is None else (row.tally, row.expires) for row in rows]

    async def counters(self, at_least: int, owner: str | None = None) -> list[Counter]:
        place = None if owner is None else self.place((COUNTER, owner))
        rows = await (await self._reading()).scan(COUNTER, place, at_least)
        return [Counter(self._open(row).value, row.tally, row.expires, row.name) for row in rows]

    async def tidy(self) -> None:
        # What makes room comes first, since a full server refuses the rest.
        try:
            await self._entries.sweep()
            await self._entries.trim(_HANDSHAKE, self._limits.handshakes)
            await self._entries.trim(COUNTER, self._limits.counters)
            await self._entries.trim(MARK, self._limits.counters)
        finally:
            if self._rollback is not None:
                await self._rollback.check()
                await self._memory.feed.catch_up()  # or an idle process would fall off its end

    async def try_a_write(self) -> None:
        until = self._clock.seconds() + 60
        await (await self._reading()).put(self._row(("probe",), "value", None, b"", until))

    async def _reading(self) -> Entries:
        if self._rollback is not None:
            await self._rollback.era()
        return self._entries

    async def _writing(self) -> Entries:
        entries = await self._reading()
        if self._rollback is not None:
            self._rollback.written()
        return entries

    @contextmanager
    def _announcing(self, place: bytes) -> Iterator[bytes]:
        """Gives the notice for a write. This process does not wait to hear of its own."""
        try:
            yield notice(ENTRY_CHANGED, place)
        finally:
            self._memory.forget(place)

    def _row(self, name: Name, kind: str, owner: Name | None, value: bytes, until: float) -> Row:
        place = self.place(name)
        sealed = self._vault.seal(value, ("ledger entry", place))
        return Row(place, kind, self.place(owner) if owner else None, sealed, 0, until)

    def _open(self, row: Row) -> Entry:
        return Entry(self._vault.open(row.value, ("ledger entry", row.name)), row.name, row.value)


@implementer(ILedger)
class SchemeLedger:
    """One scheme's view of the ledger, in which no name can meet another scheme's."""

    def __init__(self, ledger: Ledger, scheme: str) -> None:
        self._ledger = ledger
        self._prefix = ("scheme", scheme)

    def spend(self, *names: Name, since: float, until: float) -> Awaitable[None]:
        return self._ledger.spend([self._prefix + name for name in names], since, until)

    async def spend_as(
        self, spender: Name, untils: Mapping[Name, float], *, since: float
    ) -> Mapping[Name, bool]:
        prefix = self._prefix
        own = {prefix + name: until for name, until in untils.items()}
        before = await self._ledger.spend_as(prefix + spender, own, since)
        return {name[len(prefix) :]: same for name, same in before.items()}

    async def is_spent(self, name: Name) -> bool:
        return await self._ledger.is_spent(self._prefix + name)

    async def hold(self, name: Name, value: bytes, until: float, client: Client) -> bool:
        return await self._ledger.hold(self._prefix + name, value, until, client.network)

    async def put(self, name: Name, value: bytes, until: float) -> None:
        await self._ledger.put(self._prefix + name, value, until)

    async def get(self, name: Name) -> Entry | None:
        return await self._ledger.get(self._prefix + name)

    async def take(self, entry: Entry) -> bool:
        return await self._ledger.take(entry)

    async def drop(self, name: Name) -> None:
        await self._ledger.drop(self._prefix + name)
