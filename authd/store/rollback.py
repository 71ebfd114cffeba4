"""Noticing that the ledger has forgotten something.

The ledger holds a counter, the witness, which goes up as the ledger is written to. The accounts
store records the witness's name and a value that it has reached. A ledger that was lost, emptied
or swapped has no such counter, and one that was restored has it too low. Then a new era begins:
the ledger is cleared, and one-time values from before that moment are refused.

Where an old primary may serve on beside a new one, a process believes its era only for a short
lease, and a new era refuses what is made before every such lease has run out.
"""

import math
import secrets
from dataclasses import dataclass, replace

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from authd.errors import Unavailable
from authd.runtime.concurrency import Merged
from authd.store.entries import Entries, Row, Witness
from authd.store.site_values import SiteValues

RECORD = "ledger"
_PAUSE_SECONDS = 1
_LEASE_SECONDS = 2
_OVERLAP_SECONDS = 5  # a lease, and time to record the new era
# Counting on a lost witness makes it anew, from 1, and that must not pass for the old one.
_FIRST_TALLY = 1_000_000


@dataclass(frozen=True)
class Era:
    witness: Witness
    began: float


def after_restore(ours: bytes | None, theirs: bytes | None) -> bytes | None:
    """The record for a site that takes in a backup.

    Unless both have served from the same ledger, ours does not know what theirs had spent. A
    witness that no ledger holds then makes the daemon begin a new era.
    """
    names = [
        record and msgspec.msgpack.decode(record, type=Era).witness.name
        for record in (ours, theirs)
    ]
    if theirs is None or names[0] == names[1]:
        return ours
    return msgspec.msgpack.encode(Era(Witness(secrets.token_bytes(16), 1), 0))


class RollbackDetector:
    _log = Logger()

    def __init__(self, entries: Entries, site: SiteValues, clock: IReactorTime) -> None:
        self._entries = entries
        self._site = site
        self._clock = clock
        self._era: Era | None = None
        self._checks: Merged[Era] = Merged()
        self._written = True
        self._calm_from = 0.0
        self._leased = entries.may_have_two_primaries
        self._checked = -math.inf

    async def era(self) -> Era:
        asked = self._clock.seconds()
        while self._era is None or (self._leased and asked - self._checked >= _LEASE_SECONDS):
            await self.check()
        return self._era

    def written(self) -> None:
        """Note that a copy of the ledger from before now would lack something.

        The first write after a pause moves the witness at once; the rest wait for the next
        periodic check, which also reports any failure.
        """
        self._written = True
        if self._clock.seconds() >= self._calm_from:
            Deferred.fromCoroutine(self.check()).addErrback(
                lambda failure: failure.trap(Unavailable)
            )
        self._calm_from = self._clock.seconds() + _PAUSE_SECONDS

    async def check(self) -> Era:
        """Compare the two stores, and move the witness on if there were writes."""
        return await self._checks.run(None, self._check)

    async def _check(self) -> Era:
        written, self._written = self._written, False
        try:
            while True:
                began = self._clock.seconds()
                stored = await self._site.get(RECORD)
                era = await self._follow(stored, written)
                record = msgspec.msgpack.encode(era)
                if record == stored or await self._site.swap(RECORD, stored, record):
                    self._era, self._checked = era, began
                    return era
        except BaseException:
            self._written |= written
            raise

    async def _follow(self, stored: bytes | None, written: bool) -> Era:
        if stored is None:  # a site that has never served has nothing to refuse
            return await self._begin(0)
        era = msgspec.msgpack.decode(stored, type=Era)
        name, reached = era.witness
        if self._era is not None and self._era.witness.name == name:
            reached = max(reached, self._era.witness.tally)  # both stores may have gone back
        (seen,) = await self._entries.get([name])
        if seen is not None and seen.tally >= reached:
            if not written:
                return replace(era, witness=Witness(name, reached))
            if (moved := await self._advance(name, 0)).tally > reached:
                return replace(era, witness=moved)
        self._log.warn(
            "The ledger was lost, emptied, swapped, restored or failed over. Sessions have ended,"
            " and one-time values that it might have recorded are refused."
        )
        await self._entries.clear()
        return await self._begin(self._clock.seconds() + _OVERLAP_SECONDS * self._leased)

    async def _begin(self, moment: float) -> Era:
        return Era(await self._advance(secrets.token_bytes(16), _FIRST_TALLY), moment)

    async def _advance(self, name: bytes, if_new: int) -> Witness:
        first = Row(name, "witness", None, b"", if_new, math.inf)
        return Witness(name, (await self._entries.count(first, 0, math.inf)).tally)
