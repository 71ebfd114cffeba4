"""What a process remembers of the ledger: some entries, and which counters there are."""

import re
import secrets
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from itertools import count

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

from authd.errors import Unavailable
from authd.model.records import Entry
from authd.runtime.bounded import CROWD, Bounded
from authd.store.entries import CHANGES, COUNTER, LAST_CHANGE, Entries, Row, change_name
from authd.store.feed import Feed, News, Position
from authd.store.vault import HASH_BYTES

ENTRY_CHANGED, COUNTER_BEGUN = b"e", b"c"

_TAG_BYTES = 8
_apart = re.compile(b".{%d}" % HASH_BYTES, re.DOTALL).findall


def notice(what: bytes, place: bytes) -> bytes:
    """An entry for the feed."""
    return what + place + secrets.token_bytes(_TAG_BYTES)


class LedgerMemory:
    def __init__(
        self, entries: Callable[[], Awaitable[Entries]], most_counters: int, clock: IReactorTime
    ) -> None:
        self.feed = Feed(self._read_changes, self._drop, clock)
        self._entries = entries
        self._kept: Bounded[bytes, bytes] = Bounded(CROWD)  # as they are stored, which is small
        self._drops = 0
        # Each place that may have a counter, with a number that is new whenever it is told of.
        self._counted: dict[bytes, int] = {}
        self._numbers = count()
        self._most_counted = 2 * most_counters + CHANGES
        self._knows_counters = self._listing = False

    async def sealed(self, place: bytes) -> bytes | None:
        if not self.feed.is_current():
            await self.feed.catch_up()
        if (sealed := self._kept.get(place)) is not None:
            return sealed
        drops = self._drops
        (row,) = await (await self._entries()).get([place])
        if row is not None and drops == self._drops:  # or its change came during the read
            self._kept.put(place, row.value)
        return None if row is None else row.value

    def is_unchanged(self, entry: Entry) -> bool:
        """Whether `sealed` would give it again, without waiting."""
        return self._kept.get(entry.place) is entry.version and self.feed.is_current()

    def replace(self, old: Entry, new: Entry | None) -> None:
        """After a write that others need not hear of. None if it showed that `old` is outdated."""
        if self._kept.get(old.place) == old.version:
            if new is None:
                del self._kept[old.place]
            else:
                self._kept[old.place] = new.version

    def forget(self, place: bytes) -> None:
        self._kept.pop(place, None)
        self._drops += 1

    def has_no_counter(self, places: bytes) -> bool:
        """False if any may have one, or if that cannot be told without reading.

        The places are joined, in which form a crowd's take a third of the memory.
        """
        if not self.feed.is_current():
            return False
        if self._knows_counters:
            return not self._counted or self._counted.keys().isdisjoint(_apart(places))
        if not self._listing:
            Deferred.fromCoroutine(self._list_counters())
        return False

    def counted(self, place: bytes) -> None:
        self._counted[place] = next(self._numbers)
        if len(self._counted) > self._most_counted:
            self._counted, self._knows_counters = {}, False

    async def counters(self, places: Sequence[bytes]) -> list[Row | None]:
        """Read them, and learn which have gone."""
        before = [self._counted.get(place) for place in places]
        rows = await (await self._entries()).get(places)
        for place, number, row in zip(places, before, rows, strict=True):
            if row is None and number is not None and self._counted.get(place) == number:
                del self._counted[place]
        return rows

    async def _list_counters(self) -> None:
        counted, self._listing = self._counted, True
        try:
            with suppress(Unavailable):
                for row in await (await self._entries()).scan(COUNTER):
                    counted.setdefault(row.name, -1)
                self._knows_counters = counted is self._counted
        finally:
            self._listing = False

    def _drop(self, notices: Sequence[bytes] | None) -> None:
        if notices is None:
            self._kept.clear()
            self._drops += 1
            self._counted, self._knows_counters = {}, False
        for each in notices or ():
            (self.counted if each.startswith(COUNTER_BEGUN) else self.forget)(each[1:-_TAG_BYTES])

    async def _read_changes(self, last: Position | None) -> News[bytes]:
        entries = await self._entries()
        (head,) = await entries.get([LAST_CHANGE])
        if head is None:  # and without one, a ledger that was emptied would look unchanged
            with suppress(Unavailable):
                await entries.announce(notice(ENTRY_CHANGED, b""))
            return None, None
        now = Position(head.tally, head.value, entries.connections)
        if now == last:
            return now, ()
        if last is None or not 0 < now.number - last.number < CHANGES:
            return now, None
        numbers = range(last.number, now.number + 1)
        rows = await entries.get([change_name(number) for number in numbers])
        found = [row.value for row, n in zip(rows, numbers, strict=True) if row and row.tally == n]
        whole = len(found) == len(numbers) and (found[0], found[-1]) == (last.tag, now.tag)
        return now, found[1:] if whole and entries.connections == last.connection else None
