"""An SQL database, used from the reactor without ever blocking it.

A job is a function of a connection. Jobs that arrive while a transaction is being committed go
into the next one together, so one fsync serves many requests. A job's Deferred fires only after
its transaction has been committed. Reads have their own thread, and never wait for an fsync.

Write transactions run one at a time on every back end, so the same SQL is atomic on each. Only
those of `write_rows` may run beside others.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from enum import Enum, auto
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from authd.errors import Misconfigured, Unavailable
from authd.runtime.concurrency import Pool
from authd.store.schema import Schema

T = TypeVar("T")
Item = TypeVar("Item")


class Connection(Protocol):
    """Parameters are written `?`."""

    def execute(self, sql: str, parameters: Any = ..., /) -> Any: ...
    def executemany(self, sql: str, parameters: Iterable[Any], /) -> Any: ...
    def close(self) -> None: ...


Job = Callable[[Connection], T]
Bulk = Callable[[Connection, list[Item]], list[T]]
"""Does the work for several items at once, and gives a result for each."""


class Access(Enum):
    READ = auto()
    WRITE = auto()
    WRITE_ROWS = auto()


class StoreFailed(Unavailable):
    backend = "store"


class Damaged(Misconfigured):
    """A database's file has lost some of what it held."""


class Database(ABC):
    """`name` is fit for the log. Past `seconds`, if given, jobs fail rather than wait."""

    errors: tuple[type[Exception], ...]
    locks_rows = False
    skipping_locked = ""
    """The end of a SELECT that passes over the rows which another transaction is writing."""

    def __init__(self, reactor: Any, name: str, schema: Schema, seconds: float | None) -> None:
        self.name = name
        self.schema = schema
        self.warnings: list[str] = []
        self._reads = _Lane(reactor, self, Access.READ, seconds)
        self._writes = self._row_writes = _Lane(reactor, self, Access.WRITE, seconds)
        if self.locks_rows:
            self._row_writes = _Lane(reactor, self, Access.WRITE_ROWS, seconds)

    @property
    def connections(self) -> int:
        """How many have been opened for reading."""
        return self._reads.connections

    def read(self, job: Job[T]) -> Deferred[T]:
        return self._reads.submit(_each, job)

    def write(self, job: Job[T]) -> Deferred[T]:
        return self._writes.submit(_each, job)

    def write_in_bulk(self, bulk: Bulk[Item, T], item: Item) -> Deferred[T]:
        return self._writes.submit(bulk, item)

    def write_rows(self, bulk: Bulk[Item, T], item: Item) -> Deferred[T]:
        """For statements that are atomic by themselves, and lock their rows in one order."""
        return self._row_writes.submit(bulk, item)

    def at_start(self, job: Job[T], writing: bool = True) -> T:
        """Run a job now, and leave nothing open that a fork could damage."""
        try:
            with closing(self.connect()) as db:
                self.begin(db, Access.WRITE if writing else Access.READ)
                result = job(db)
                db.execute("COMMIT")
                return result
        except self.errors as error:
            kind = Damaged if self.is_damage(error) else Misconfigured
            raise kind(f"cannot use {self.name}: {self.explain(error)}") from None

    def migrate(self, back_up: Callable[[Connection, int], None] | None = None) -> None:
        """`back_up` is given what an older version holds, in the transaction that changes it."""
        if self.at_start(self._steps_left, writing=False):
            self.at_start(lambda db: self._migrate(db, back_up))

    def close(self) -> None:
        self._reads.close()
        self._writes.close()
        self._row_writes.close()

    def _steps_left(self, db: Connection) -> Sequence[str]:
        version, steps = self.version(db), self.schema.steps
        if version > len(steps):
            raise Misconfigured(
                f"{self.name} has schema version {version}, newer than the"
                f" {len(steps)} that this authd knows: upgrade authd"
            )
        return steps[version:]

    def _migrate(self, db: Connection, back_up: Callable[[Connection, int], None] | None) -> None:
        steps = self._steps_left(db)  # asked again: another process may have won
        if back_up is not None and steps and (version := self.version(db)):
            back_up(db, version)
        for step in steps:
            for statement in re.split(";(?! END)", step):
                db.execute(self.in_dialect(statement))
        self.set_version(db, len(self.schema.steps))

    @abstractmethod
    def connect(self) -> Connection: ...

    @abstractmethod
    def begin(self, db: Connection, access: Access) -> None: ...

    @abstractmethod
    def version(self, db: Connection) -> int: ...

    @abstractmethod
    def set_version(self, db: Connection, version: int) -> None: ...

    @abstractmethod
    def interrupt(self, db: Connection) -> None:
        """From another thread, make the one that is stuck on this connection give up."""

    def in_dialect(self, definition: str) -> str:
        return definition

    def is_deadlock(self, error: Exception) -> bool:
        return False

    def is_damage(self, error: Exception) -> bool:
        return False

    def is_about_values(self, error: Exception) -> bool:
        """Whether one job's own values are at fault, so that the others could succeed."""
        return False

    def verify(self) -> None:
        """Read everything, where no server looks after that. Raises `Damaged`."""
        return

    def explain(self, error: Exception) -> str:
        return str(error)


def _each(db: Connection, jobs: list[Job[T]]) -> list[T]:
    return [job(db) for job in jobs]


class _Task(NamedTuple):
    bulk: Bulk[Any, Any]
    item: Any
    result: Deferred[Any]


class _Lane:
    """One connection on one thread, running whatever has queued up as one transaction."""

    def __init__(
        self, reactor: Any, database: Database, access: Access, seconds: float | None
    ) -> None:
        self._reactor = reactor
        self._database = database
        self.connections = 0
        self._access = access
        self._seconds = seconds
        self._thread = Pool(reactor, database.schema.name, threads=1, queue=0)
        self._queue: list[_Task] = []
        self._batch: list[_Task] = []
        self._busy = False
        self._stuck = False
        self._db: Connection | None = None

    def submit(self, bulk: Bulk[Item, T], item: Item) -> Deferred[T]:
        result: Deferred[T] = Deferred()
        if self._stuck:
            result.errback(self._too_slow())
            return result
        self._queue.append(_Task(bulk, item, result))
        if not self._busy:
            self._busy = True
            self._reactor.callLater(0, self._start)  # so that this turn's other jobs can join
        return result

    def close(self) -> None:
        self._thread.close(wait=not self._stuck)
        if not self._stuck:
            self._disconnect()

    def _start(self) -> None:
        self._batch, self._queue = self._queue, []
        timer = self._seconds and self._reactor.callLater(self._seconds, self._give_up)
        Deferred.fromCoroutine(self._thread.run(self._run, self._batch)).addBoth(self._end, timer)

    def _end(self, outcomes: list[Any] | Failure, timer: Any) -> None:
        if timer and timer.active():
            timer.cancel()
        self._stuck = False
        done, self._batch = self._batch, []
        self._busy = bool(self._queue)
        if self._busy:  # first, so that the disk works while the reactor answers
            self._start()
        for number, task in enumerate(done):
            # A Failure goes down the errbacks.
            task.result.callback(outcomes if isinstance(outcomes, Failure) else outcomes[number])

    def _give_up(self) -> None:
        """A write may yet be committed, but nobody is told that it was."""
        self._stuck = True
        waiting, self._batch, self._queue = self._batch + self._queue, [], []
        if self._db is not None:
            with suppress(*self._database.errors):
                self._database.interrupt(self._db)
        for task in waiting:
            task.result.errback(self._too_slow())

    def _too_slow(self) -> StoreFailed:
        return StoreFailed(
            f"{self._database.name}: slower than limits.store_seconds ({self._seconds})"
        )

    def _run(self, tasks: Sequence[_Task], may_retry: bool = True) -> list[Any]:
        try:
            db = self._begin()
            try:
                outcomes = [
                    outcome
                    for bulk, alike in groupby(tasks, attrgetter("bulk"))
                    for outcome in bulk(db, [task.item for task in alike])
                ]
            except self._database.errors:
                raise
            except Exception:
                failure = Failure()
                db.execute("ROLLBACK")
            else:
                db.execute("COMMIT")
                return outcomes
        except self._database.errors as error:
            self._disconnect()
            if may_retry and self._database.is_deadlock(error):  # which undid all of it
                return self._run(tasks, may_retry=False)
            if len(tasks) > 1 and self._database.is_about_values(error):
                return [self._run_alone(task) for task in tasks]
            raise StoreFailed(f"{self._database.name}: {self._database.explain(error)}") from None
        # One job's own error rolled the others back too, so give each a transaction to itself.
        return [failure] if len(tasks) == 1 else [self._run_alone(task) for task in tasks]

    def _run_alone(self, task: _Task) -> Any:
        try:
            return self._run([task])[0]
        except Unavailable:
            return Failure()

    def _begin(self) -> Connection:
        if self._db is not None:
            try:
                self._database.begin(self._db, self._access)
                return self._db
            except self._database.errors:  # the server may have restarted since
                if self._stuck:
                    raise
                self._disconnect()
        self._db = self._database.connect()
        self.connections += 1
        self._database.begin(self._db, self._access)
        return self._db

    def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            with suppress(*self._database.errors):
                db.close()
