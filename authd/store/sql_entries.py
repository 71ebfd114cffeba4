"""The ledger's rows in SQL.

What needs no notice and no second look goes through `write_rows`, so that on PostgreSQL unrelated
tokens never wait for each other. The rest takes the writers' lock, which also orders the feed.
"""

# ruff: noqa: S608 (only constants are joined into the SQL)

import math
import secrets
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from twisted.internet.interfaces import IReactorTime

from authd.store.database import Connection, Database, Job
from authd.store.entries import LAST_CHANGE, MARK, SERVER, Row, Spent, Witness, change_name

T = TypeVar("T")

_SWEEP_ROWS = 5000  # in one transaction, so that logins get their turn
_INSERT_ROWS = 64  # each number of rows is another prepared statement


class _Spending(NamedTuple):
    expiries: Mapping[bytes, float]
    note: bytes
    witness: Witness


class _Statement(NamedTuple):
    """It writes one row."""

    name: bytes
    sql: str
    args: Sequence[object]


_INSERT = "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)"
_OR_REPLACE = (
    " ON CONFLICT (name) DO UPDATE SET kind = excluded.kind, owner = excluded.owner,"
    " value = excluded.value, tally = excluded.tally, expires = excluded.expires"
)
_IF_EXPIRED = " WHERE entries.expires <= ?"
_AS_IT_WAS = "WHERE name = ? AND value = ? AND expires > ?"


class SQLEntries:
    may_have_two_primaries = False

    def __init__(self, database: Database, clock: IReactorTime) -> None:
        self.warnings = database.warnings
        self._database = database
        self._now = clock.seconds
        self._unlocked = database.skipping_locked

    @property
    def connections(self) -> int:
        return self._database.connections

    async def announce(self, notice: bytes) -> None:
        await self._announcing(lambda db: (None, notice))

    async def get(self, names: Sequence[bytes]) -> list[Row | None]:
        now = self._now()
        return await self._database.read(lambda db: [_get(db, name, now) for name in names])

    async def scan(self, kind: str, owner: bytes | None = None, at_least: int = 0) -> list[Row]:
        query = "SELECT * FROM entries WHERE kind = ? AND tally >= ? AND expires > ? AND owner "
        query += "IS NOT NULL" if owner is None else "= ?"
        args = (kind, at_least, self._now(), *([] if owner is None else [owner]))
        return await self._database.read(lambda db: [Row(*row) for row in db.execute(query, args)])

    async def put(self, row: Row, notice: bytes = b"") -> None:
        await self._write_row(_Statement(row.name, _INSERT + _OR_REPLACE, row), notice)

    async def add(self, row: Row, per_owner: int) -> bool:
        now = self._now()

        def job(db: Connection) -> bool:
            if not db.execute(_INSERT + _OR_REPLACE + _IF_EXPIRED, (*row, now)).rowcount:
                return False
            db.execute(
                "DELETE FROM entries WHERE name IN (SELECT name FROM entries"
                " WHERE kind = ? AND owner = ? AND name != ?"
                f" ORDER BY expires DESC LIMIT 1000000 OFFSET ?{self._unlocked})",
                (row.kind, row.owner, row.name, per_owner - 1),
            )
            return True

        return await self._database.write(job)

    async def spend(self, expiries: Mapping[bytes, float], note: bytes, witness: Witness) -> Spent:
        spent: Spent = await self._database.write_rows(
            self._write_rows, _Spending(expiries, note, witness)
        )
        return spent

    async def swap(
        self, name: bytes, old: bytes, new: bytes, expires: float, notice: bytes = b""
    ) -> bool:
        sql = f"UPDATE entries SET value = ?, expires = ? {_AS_IT_WAS}"
        args = (new, expires, name, old, self._now())
        return await self._write_row(_Statement(name, sql, args), notice)

    async def take(self, name: bytes, old: bytes) -> bool:
        sql = f"DELETE FROM entries {_AS_IT_WAS}"
        return await self._write_row(_Statement(name, sql, (name, old, self._now())))

    async def drop(self, name: bytes, notice: bytes = b"") -> None:
        sql = "DELETE FROM entries WHERE name = ?"
        await self._write_row(_Statement(name, sql, (name,)), notice)

    async def count(self, first: Row, limit: int, held_until: float, notice: bytes = b"") -> Row:
        now = self._now()
        return await self._announcing(
            lambda db: _add_one(db, _get(db, first.name, now) or first, limit, held_until, notice)
        )

    async def count_once(
        self, first: Row, limit: int, held_until: float, mark: bytes, notice: bytes = b""
    ) -> Row | None:
        now = self._now()

        def job(db: Connection) -> tuple[Row | None, bytes]:
            row, marked = _get(db, first.name, now) or first, _get(db, mark, now)
            if marked is not None and marked.value == row.value:
                return None, b""
            row, told = _add_one(db, row, limit, held_until, notice)
            db.execute(_INSERT + _OR_REPLACE, row._replace(name=mark, kind=MARK, tally=0))
            return row, told

        return await self._announcing(job)

    async def sweep(self) -> None:
        while await self._changes(
            "DELETE FROM entries WHERE name IN"
            f" (SELECT name FROM entries WHERE expires <= ? LIMIT ?{self._unlocked})",
            (self._now(), _SWEEP_ROWS),
            at_least=_SWEEP_ROWS,
        ):
            pass

    async def trim(self, kind: str, keep: int) -> None:
        total = await self._database.read(
            lambda db: db.execute(
                "SELECT count(*) FROM entries WHERE kind = ? AND owner IS NOT NULL", (kind,)
            ).fetchone()[0]
        )
        if total > keep:
            await self._changes(
                "DELETE FROM entries WHERE name IN (SELECT name FROM entries"
                " WHERE kind = ? AND owner IS NOT NULL"
                f" ORDER BY tally, expires LIMIT ?{self._unlocked})",
                (kind, total - keep),
            )

    async def clear(self) -> None:
        await self._changes("DELETE FROM entries WHERE kind != ?", (SERVER,))

    def close(self) -> None:
        self._database.close()

    async def _announcing(self, job: Job[tuple[T, bytes]]) -> T:
        """The job gives its result, and its notice if it has one."""
        return await self._database.write_in_bulk(_announce_together, job)

    async def _write_row(self, statement: _Statement, notice: bytes = b"") -> bool:
        def job(db: Connection) -> tuple[bool, bytes]:
            changed = bool(db.execute(statement.sql, statement.args).rowcount)
            return changed, notice if changed else b""

        if notice:
            return await self._announcing(job)
        return bool(await self._database.write_rows(self._write_rows, statement))

    def _write_rows(self, db: Connection, items: list[Any]) -> list[Any]:
        """Every process locks its rows in one order, so that no two can wait for each other."""
        spent = iter(_spend(db, [i for i in items if isinstance(i, _Spending)], self._now()))
        statements = {n: i for n, i in enumerate(items) if isinstance(i, _Statement)}
        rows = {
            number: db.execute(statement.sql, statement.args).rowcount
            for number, statement in sorted(statements.items(), key=lambda pair: pair[1].name)
        }
        return [rows[number] if number in rows else next(spent) for number in range(len(items))]

    async def _changes(self, statement: str, args: Sequence[object], at_least: int = 1) -> bool:
        rows: int = await self._database.write(lambda db: db.execute(statement, args).rowcount)
        return rows >= at_least


def _spend(db: Connection, spendings: Sequence[_Spending], now: float) -> list[Spent]:
    """In few statements, since on PostgreSQL each is a round trip."""
    wanted: dict[bytes, tuple[bytes, bytes, int, float]] = {}
    ours = secrets.randbits(62)  # for a tally, which tells this transaction's rows from others
    for expiries, note, _ in spendings:
        for name, expires in expiries.items():
            wanted.setdefault(name, (name, note, ours, expires))
    rows, notes = sorted(wanted.values()), {}
    for start in range(0, len(rows), _INSERT_ROWS):
        some = rows[start : start + _INSERT_ROWS]
        values = ", ".join(["(?, 'spent', NULL, ?, ?, ?)"] * len(some))
        insert = f"INSERT INTO entries VALUES {values}{_OR_REPLACE}{_IF_EXPIRED}"
        if db.execute(insert, (*chain(*some), now)).rowcount < len(some):
            marks = ", ".join("?" * len(some))
            query = f"SELECT name, value FROM entries WHERE tally != ? AND name IN ({marks})"
            notes.update(db.execute(query, (ours, *(row[0] for row in some))).fetchall())
    # Last, in case the ledger was emptied while this was writing.
    believed = {
        witness
        for witness in {spending.witness for spending in spendings}
        if (seen := _get(db, witness.name, now)) and seen.tally >= witness.tally
    }
    outcomes: list[Spent] = []
    for expiries, note, witness in spendings:  # of those who want one name, the first takes it
        before = {name: notes[name] for name in expiries if name in notes}
        outcomes.append(before if witness in believed else None)
        for name in expiries:
            notes.setdefault(name, note)
    return outcomes


def _announce_together(db: Connection, jobs: list[Job[tuple[T, bytes]]]) -> list[T]:
    done = [job(db) for job in jobs]
    if notices := [notice for _, notice in done if notice]:
        last = _get(db, LAST_CHANGE, 0)
        changes = [
            Row(change_name(number), "change", None, notice, number, math.inf)
            for number, notice in enumerate(notices, 1 + (last.tally if last else 0))
        ]
        db.executemany(_INSERT + _OR_REPLACE, [*changes, changes[-1]._replace(name=LAST_CHANGE)])
    return [result for result, _ in done]


def _add_one(
    db: Connection, counter: Row, limit: int, held_until: float, notice: bytes
) -> tuple[Row, bytes]:
    counter = counter._replace(tally=counter.tally + 1)
    if counter.tally == limit:
        counter = counter._replace(expires=held_until)
    db.execute(_INSERT + _OR_REPLACE, counter)
    return counter, notice if counter.tally in (1, limit) else b""


def _get(db: Connection, name: bytes, now: float) -> Row | None:
    row = db.execute("SELECT * FROM entries WHERE name = ? AND expires > ?", (name, now)).fetchone()
    return None if row is None else Row(*row)
