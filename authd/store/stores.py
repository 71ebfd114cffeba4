"""Opening a site's stores, as the daemon and the CLI both do."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from authd.errors import Misconfigured
from authd.model.limits import Limits
from authd.store import backup, schema
from authd.store.accounts import AccountStore
from authd.store.database import Connection, Damaged, Database
from authd.store.entries import Entries
from authd.store.ledger import Ledger
from authd.store.masterkey import MasterKey
from authd.store.rollback import RollbackDetector
from authd.store.site_values import SiteValues
from authd.store.sql_entries import SQLEntries
from authd.store.sqlite import SQLite
from authd.store.vault import BrokenSeal


@dataclass(frozen=True)
class StoreSettings:
    accounts: str = field(default="sqlite:accounts.db", repr=False)
    ledger: str = field(default="sqlite:ledger.db", repr=False)
    master_key_file: Path = Path("master.key")


class Stores:
    """`site_secret` is random and sealed in the store, so it outlives a change of master key."""

    def __init__(
        self,
        reactor: Any,
        settings: StoreSettings,
        folder: Path,
        limits: Limits,
        *,
        serving: bool = False,
        creating: bool = False,
    ) -> None:
        self.files: list[Path] = []
        self.news: list[str] = []
        self._databases: list[Database] = []
        self._reactor, self._folder = reactor, folder
        self._seconds = limits.store_seconds if serving else None  # an import may take its time
        vault = MasterKey(settings.master_key_file)
        accounts = self._accounts = self._open(settings.accounts, schema.ACCOUNTS, create=creating)
        try:
            self.site_secret = _site_secret(accounts, vault, creating)
        except BrokenSeal:
            raise Misconfigured(f"{vault.path} is not the master key of {accounts.name}") from None

        self._entries: Entries
        if settings.ledger.startswith(("redis://", "rediss://", "redis+", "rediss+")):
            with _driver("redis"):
                from authd.store.redis import RedisEntries
            self._entries = RedisEntries(reactor, settings.ledger, folder, limits.store_seconds)
        else:
            self._entries = SQLEntries(
                self._open(settings.ledger, schema.LEDGER, create=True), reactor
            )

        self.accounts = AccountStore(accounts, vault, reactor)
        self.site = SiteValues(accounts)
        rollback = RollbackDetector(self._entries, self.site, reactor) if serving else None
        self.ledger = Ledger(self._entries, self.site_secret, reactor, limits, rollback)

    @property
    def warnings(self) -> list[str]:
        """What has been learnt of the servers, once they have answered."""
        return [*self._accounts.warnings, *self._entries.warnings]

    async def ping(self) -> None:
        """Raise `Unavailable` unless both stores answer."""
        await self.site.get("ping")
        await self.ledger.get(("ping",))

    async def try_writes(self) -> None:
        """Raise `Unavailable` unless both stores commit a write."""
        await self.ledger.try_a_write()
        await self.site.put("probe", os.urandom(8))

    def verify(self) -> None:
        """Read all of each file. Raises `Damaged`."""
        for database in self._databases:
            database.verify()

    async def tidy(self) -> None:
        await self.ledger.tidy()
        await self.accounts.save_uses()
        await self.accounts.feed.catch_up()  # or an idle process would fall off the feed's end

    def close(self) -> None:
        self._accounts.close()
        self._entries.close()

    def _open(self, url: str, kind: schema.Schema, create: bool) -> Database:
        database: Database
        backend, _, rest = url.partition(":")
        if backend in ("postgresql", "postgres"):
            with _driver("postgres"):
                from authd.store.postgres import PostgreSQL
            database = PostgreSQL(self._reactor, url, self._folder, kind, self._seconds)
        elif backend == "sqlite" and rest:
            database = file = SQLite(self._reactor, self._folder / rest, kind, self._seconds)
            self.files.append(file.path)
            if create:
                file.create()
            elif not file.path.exists():
                remedy = "correct it, or run `authd init` or `authd restore`"
                raise Misconfigured(f"store.{kind.name}: {file.path} does not exist: {remedy}")
            else:
                file.require_contents()
        else:
            others = " or redis://..." if kind is schema.LEDGER else ""
            raise Misconfigured(
                f"store.{kind.name} must be sqlite:FILE or postgresql://...{others}"
            )
        database.migrate(partial(self._back_up, database) if kind is schema.ACCOUNTS else None)
        self._databases.append(database)
        return database

    def _back_up(self, database: Database, db: Connection, version: int) -> None:
        if isinstance(database, SQLite):
            folder = database.path.parent
        else:  # under systemd, the settings' folder is read-only
            folder = Path(os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or self._folder)
        file = backup.before_migration(db, version, folder)
        self.news.append(f"The accounts were migrated. {file} has them as they were before.")


def set_damaged_aside(reactor: Any, settings: StoreSettings, folder: Path) -> list[Path]:
    """Put an empty file in the place of each damaged one. Returns where those now are."""
    moved = []
    for url, kind in ((settings.accounts, schema.ACCOUNTS), (settings.ledger, schema.LEDGER)):
        backend, _, name = url.partition(":")
        if backend == "sqlite" and (folder / name).is_file():
            file = SQLite(reactor, folder / name, kind)
            try:
                file.verify()
            except Damaged:
                moved.append(file.set_aside())
    return moved


@contextmanager
def _driver(extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        missing = str(error).partition("\n")[0]
        raise Misconfigured(f"{missing}: install authd with its extra [{extra}]") from None


def _site_secret(accounts: Database, vault: MasterKey, creating: bool) -> bytes:
    def stored(db: Connection) -> bytes | None:
        try:
            return vault.site_secret(db)
        except BrokenSeal:
            # On a new machine, the old master key has been put over that of a site still empty.
            if not creating or db.execute("SELECT 1 FROM accounts LIMIT 1").fetchone():
                raise
            return None

    secret = accounts.at_start(stored, writing=False)
    return secret or accounts.at_start(lambda db: stored(db) or vault.new_site_secret(db))
