"""Opening a site's stores, as the daemon and the CLI both do."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from authd.errors import Misconfigured
from authd.records import Limits
from authd.store import schema
from authd.store.accounts import AccountStore
from authd.store.continuity import Continuity
from authd.store.entries import Entries
from authd.store.ledger import Ledger
from authd.store.masterkey import MasterKey
from authd.store.site import SiteValues
from authd.store.sqlite import Connection, Database
from authd.store.vault import BrokenSeal


@dataclass(frozen=True)
class StoreSettings:
    accounts: str = "sqlite:accounts.db"
    ledger: str = "sqlite:ledger.db"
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
        restoring: bool = False,
    ) -> None:
        vault = MasterKey(settings.master_key_file)
        accounts = Database(reactor, _path(settings.accounts, folder, "accounts"), schema.ACCOUNTS)
        ledger = Database(reactor, _path(settings.ledger, folder, "ledger"), schema.LEDGER)
        self._databases = (accounts, ledger)

        if restoring:
            accounts.create()
        elif not accounts.path.exists():
            raise Misconfigured(
                f"store.accounts: {accounts.path} does not exist: correct it, or run `authd init`"
            )
        accounts.migrate()
        try:
            self.site_secret = accounts.at_start(lambda db: _site_secret(db, vault, restoring))
        except BrokenSeal:
            raise Misconfigured(
                f"{settings.master_key_file} is not the master key of {accounts.path}"
            ) from None
        ledger.create()
        ledger.migrate()

        self.accounts = AccountStore(accounts, vault, reactor)
        self.site = SiteValues(accounts)
        entries = Entries(ledger, reactor)
        continuity = Continuity(entries, self.site, reactor) if serving else None
        self.ledger = Ledger(entries, self.site_secret, reactor, limits, continuity)

    @property
    def files(self) -> list[Path]:
        return [database.path for database in self._databases]

    async def ping(self) -> None:
        """Raise `Unavailable` unless both stores answer."""
        await self.site.get("ping")
        await self.ledger.get(("ping",))

    async def tidy(self) -> None:
        await self.ledger.tidy()
        await self.accounts.save_uses()

    def close(self) -> None:
        for database in self._databases:
            database.close()


def _path(url: str, folder: Path, setting: str) -> Path:
    kind, _, path = url.partition(":")
    if kind != "sqlite" or not path:
        raise Misconfigured(f'store.{setting} must have the form "sqlite:FILE"')
    return folder / path


def _site_secret(db: Connection, vault: MasterKey, restoring: bool) -> bytes:
    try:
        secret = vault.site_secret(db)
    except BrokenSeal:
        # On a new machine, the old master key has been put over that of a site still empty.
        if not restoring or db.execute("SELECT 1 FROM accounts").fetchone():
            raise
        secret = None
    return secret or vault.new_site_secret(db)
