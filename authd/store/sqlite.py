"""A SQLite file, used from the reactor without ever blocking it.

A job is a function of a connection. Jobs that arrive while a transaction is being committed go
into the next one together, so one fsync serves many requests. A job's Deferred fires only after
its transaction has been committed. Reads have their own thread, and never wait for an fsync.
"""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorFromThreads
from twisted.python.failure import Failure

from authd.concurrency import Pool
from authd.errors import Misconfigured, Unavailable
from authd.ownership import create_private
from authd.store.schema import Schema

T = TypeVar("T")
Connection = sqlite3.Connection
Job = Callable[[Connection], T]

_LOCK_WAIT_SECONDS = 3
_OLDEST_SQLITE = (3, 35)  # for RETURNING


class StoreFailed(Unavailable):
    backend = "store"


class Database:
    def __init__(self, reactor: IReactorFromThreads, path: Path, schema: Schema) -> None:
        self.path = path
        self._schema = schema
        self._reads = _Lane(reactor, path, "BEGIN")
        self._writes = _Lane(reactor, path, "BEGIN IMMEDIATE")

    def read(self, job: Job[T]) -> Deferred[T]:
        return self._reads.submit(job)

    def write(self, job: Job[T]) -> Deferred[T]:
        return self._writes.submit(job)

    def create(self) -> None:
        """Make the file, readable by its owner alone, unless it exists."""
        try:
            create_private(self.path)
        except OSError as error:
            raise Misconfigured(f"cannot create {self.path}: {error.strerror}") from None

    def migrate(self) -> None:
        self.at_start(self._migrate)

    def at_start(self, job: Job[T]) -> T:
        """Run a job now, and leave nothing open that a fork could damage."""
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            raise Misconfigured(f"SQLite {sqlite3.sqlite_version} is too old: 3.35 is needed")
        try:
            with closing(_connect(self.path)) as db:
                result = job(db)
                db.commit()
                return result
        except sqlite3.Error as error:
            raise Misconfigured(f"cannot use {self.path}: {error}") from None

    def close(self) -> None:
        self._reads.close()
        self._writes.close()

    def _migrate(self, db: Connection) -> None:
        steps = self._schema.steps
        if self._version(db) == len(steps):
            return
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("BEGIN IMMEDIATE")
        for step in steps[self._version(db) :]:  # asked again: another process may have won
            for statement in step.split(";"):
                db.execute(statement)
        db.execute(f"PRAGMA application_id = {self._schema.application_id}")
        db.execute(f"PRAGMA user_version = {len(steps)}")

    def _version(self, db: Connection) -> int:
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != self._schema.application_id:
            raise Misconfigured(f"{self.path} is not an authd {self._schema.name} database")
        if version > len(self._schema.steps):
            raise Misconfigured(
                f"{self.path} has schema version {version}, newer than the"
                f" {len(self._schema.steps)} that this authd knows: upgrade authd"
            )
        return int(version)


def _connect(path: Path) -> Connection:
    db = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode=rw",
        uri=True,
        timeout=_LOCK_WAIT_SECONDS,
        isolation_level=None,
        check_same_thread=False,
    )
    for pragma in ("synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
        db.execute(f"PRAGMA {pragma}")
    return db


class _Lane:
    """One connection on one thread, running whatever has queued up as one transaction."""

    def __init__(self, reactor: IReactorFromThreads, path: Path, begin: str) -> None:
        self._thread = Pool(reactor, path.name, threads=1, queue=0)
        self._path = path
        self._begin = begin
        self._queue: list[tuple[Job[Any], Deferred[Any]]] = []
        self._draining = False
        self._db: Connection | None = None
        self._inode: int | None = None

    def submit(self, job: Job[T]) -> Deferred[T]:
        result: Deferred[T] = Deferred()
        self._queue.append((job, result))
        if not self._draining:
            self._draining = True
            Deferred.fromCoroutine(self._drain())
        return result

    def close(self) -> None:
        self._thread.close()
        if self._db is not None:
            self._db.close()

    async def _drain(self) -> None:
        while self._queue:
            batch, self._queue = self._queue, []
            try:
                outcomes = await self._thread.run(self._run, [job for job, _ in batch])
            except Unavailable:
                outcomes = [Failure()] * len(batch)
            for (_, result), outcome in zip(batch, outcomes, strict=True):
                if isinstance(outcome, Failure):
                    result.errback(outcome)
                else:
                    result.callback(outcome)
        self._draining = False

    def _run(self, jobs: Sequence[Job[Any]]) -> list[Any]:
        try:
            with self._connection() as db:
                db.execute(self._begin)
                return [job(db) for job in jobs]
        except (sqlite3.Error, OSError) as error:
            raise StoreFailed(f"{self._path.name}: {error}") from None
        except Exception:
            if len(jobs) == 1:
                return [Failure()]
        # One job's own error rolled the others back too, so give each a transaction to itself.
        return [self._run_alone(job) for job in jobs]

    def _run_alone(self, job: Job[Any]) -> Any:
        try:
            return self._run([job])[0]
        except Unavailable:
            return Failure()

    def _connection(self) -> Connection:
        # An open file works on after it is deleted or replaced, but the CLI would be writing to
        # another one, and a revocation would never arrive.
        inode = self._path.stat().st_ino
        if self._db is None:
            self._db, self._inode = _connect(self._path), inode
        elif inode != self._inode:
            raise OSError("the file was replaced while in use: restart authd")
        return self._db
