"""The ledger's rows, and what a back end does with them. Names arrive hashed, and values sealed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

COUNTER, MARK = "counter", "mark"
SERVER = "server"  # the kind of a back end's note on its server, which `clear` leaves

# The feed of changes is a ring of rows of the kind "change". Each has its number for a tally, and a
# notice for a value. One more row is a copy of the last.
CHANGES = 4096
LAST_CHANGE = b"change"


class Row(NamedTuple):
    name: bytes
    kind: str
    owner: bytes | None
    value: bytes
    tally: int
    expires: float


class Witness(NamedTuple):
    """A counter that the ledger must still hold, at least this high, to be believed."""

    name: bytes
    tally: int


Spent = Mapping[bytes, bytes] | None
"""The names that were spent before, each with its note. None if the ledger lacks its witness."""


def change_name(number: int) -> bytes:
    return b"change %d" % (number % CHANGES)


class Entries(Protocol):
    """What a back end gives the ledger. Each method is atomic, and ignores expired rows.

    A `notice` is added to the feed of changes in the same step.
    """

    warnings: list[str]
    may_have_two_primaries: bool
    """For a moment, in a fail-over that nobody fences."""

    @property
    def connections(self) -> int:
        """How many have been opened for reading."""

    async def announce(self, notice: bytes) -> None: ...

    async def get(self, names: Sequence[bytes]) -> list[Row | None]: ...

    async def scan(self, kind: str, owner: bytes | None = None, at_least: int = 0) -> list[Row]:
        """The rows of a kind that have an owner, or this owner."""

    async def put(self, row: Row, notice: bytes = b"") -> None: ...

    async def add(self, row: Row, per_owner: int) -> bool:
        """Insert unless the name is taken, and keep only the owner's newest rows."""

    async def spend(self, expiries: Mapping[bytes, float], note: bytes, witness: Witness) -> Spent:
        """Mark every name as spent, with this note, unless it is so already."""

    async def swap(
        self, name: bytes, old: bytes, new: bytes, expires: float, notice: bytes = b""
    ) -> bool: ...

    async def take(self, name: bytes, old: bytes) -> bool: ...

    async def drop(self, name: bytes, notice: bytes = b"") -> None: ...

    async def count(self, first: Row, limit: int, held_until: float, notice: bytes = b"") -> Row:
        """Add one to a counter that starts as `first`. At `limit` it lasts until `held_until`.

        The notice is given only at those two moments.
        """

    async def count_once(
        self, first: Row, limit: int, held_until: float, mark: bytes, notice: bytes = b""
    ) -> Row | None:
        """Like `count`, but None if this counter has counted `mark` already.

        The mark is a row of the kind "mark". It copies the counter's value, which is sealed anew
        for each new counter, and so is void once that one has gone.
        """

    async def sweep(self) -> None: ...

    async def trim(self, kind: str, keep: int) -> None:
        """Cut a kind down to `keep` rows, smallest tally and then oldest first."""

    async def clear(self) -> None: ...

    def close(self) -> None: ...
