"""A SQLite file in WAL mode."""

import shutil
import sqlite3
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from authd.errors import Misconfigured
from authd.runtime.ownership import create_private, sync_folder
from authd.store.database import Access, Connection, Damaged, Database
from authd.store.schema import LEDGER, Schema

_LOCK_WAIT_SECONDS = 10
_OLDEST_SQLITE = (3, 35)  # for RETURNING
_PRAGMAS = (
    "synchronous = FULL",
    "foreign_keys = ON",
    "secure_delete = ON",
    "wal_autocheckpoint = 8000",  # 32 MiB. Hashed names scatter, so each login dirties two pages
)


class SQLite(Database):
    errors = (sqlite3.Error, OSError)

    def __init__(
        self, reactor: Any, path: Path, schema: Schema, seconds: float | None = None
    ) -> None:
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            raise Misconfigured(f"SQLite {sqlite3.sqlite_version} is too old: 3.35 is needed")
        super().__init__(reactor, str(path), schema, seconds)
        self.path = path
        self._lock_wait = (
            _LOCK_WAIT_SECONDS if seconds is None else seconds / 3
        )  # it is tried twice
        self._inode: int | None = None

    def create(self) -> None:
        try:
            create_private(self.path)
        except OSError as error:
            raise Misconfigured(f"cannot create {self.path}: {error.strerror}") from None

    def connect(self) -> Connection:
        self._require_same_file()
        db = sqlite3.connect(
            f"{self.path.absolute().as_uri()}?mode=rw",
            uri=True,
            timeout=self._lock_wait,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            self.version(db)  # so that another program's database is left as it is
            _use_wal(db)
            for pragma in _PRAGMAS:
                db.execute(f"PRAGMA {pragma}")
        except BaseException:
            db.close()
            raise
        return db

    def begin(self, db: Connection, access: Access) -> None:
        self._require_same_file()
        db.execute("BEGIN" if access is Access.READ else "BEGIN IMMEDIATE")

    def version(self, db: Connection) -> int:
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != self.schema.application_id:
            raise Misconfigured(f"{self.path} is not an authd {self.schema.name} database")
        return int(version)

    def set_version(self, db: Connection, version: int) -> None:
        db.execute(f"PRAGMA application_id = {self.schema.application_id}")
        db.execute(f"PRAGMA user_version = {version}")

    def interrupt(self, db: Any) -> None:
        db.interrupt()

    def is_damage(self, error: Exception) -> bool:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

    def explain(self, error: Exception) -> str:
        return f"{error}: {self._remedy}" if self.is_damage(error) else str(error)

    def require_contents(self) -> None:
        """Or a file that a full disk has cut short would pass for a new site."""
        if not self.at_start(self.version, writing=False):
            raise Damaged(f"{self.path} is empty: {self._remedy}")

    def verify(self) -> None:
        query = "PRAGMA integrity_check(1)"
        (found,) = self.at_start(lambda db: db.execute(query).fetchone(), writing=False)
        if found != "ok":
            raise Damaged(f"{self.path} is damaged ({found.splitlines()[-1]}): {self._remedy}")

    def set_aside(self) -> Path:
        """With its log, which SQLite would otherwise apply to the next file of this name."""
        names = (Path(f"{self.path}.damaged{f'-{n}' * (n > 1)}") for n in count(1))
        aside = next(name for name in names if not name.exists())
        real = self.path.resolve()
        for suffix in ("-wal", "-shm", "-journal", ""):
            with suppress(FileNotFoundError):
                shutil.move(f"{real}{suffix}", f"{aside}{suffix}")
        create_private(real)
        sync_folder(real.parent)
        return aside

    @property
    def _remedy(self) -> str:
        if self.schema is LEDGER:
            return "stop authd, and delete it with its -wal and -shm files, which ends all sessions"
        return "run `authd restore BACKUP --force`, which keeps this file"

    def _require_same_file(self) -> None:
        # An open file works on after it is deleted or replaced, but the CLI would be writing to
        # another one, and a revocation would never arrive.
        inode = self.path.stat().st_ino
        self._inode = self._inode or inode
        if inode != self._inode:
            raise OSError("the file was replaced while in use: restart authd")


def _use_wal(db: sqlite3.Connection) -> None:
    """A backup that was copied into place is in another mode, where readers wait for writers."""
    try:
        db.execute("PRAGMA journal_mode = WAL")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_READONLY:  # which can still be read
            raise
