"""The state of a site, which the daemon and the commands open in the same way."""

from typing import Any

from authd.concurrency import Pool
from authd.daemon.plugins import scheme_plugins
from authd.daemon.settings import Settings
from authd.login.accounts import Accounts
from authd.login.hashing import Hasher
from authd.login.sessions import Sessions
from authd.store.stores import Stores
from authd.store.vault import derive


class Core:
    def __init__(self, reactor: Any, settings: Settings, *, serving: bool = False) -> None:
        self.reactor = reactor
        self.settings = settings
        self.stores = Stores(
            reactor,
            settings.store,
            settings.folder,
            settings.limits,
            serving=serving,
        )
        self.hasher = Hasher(
            reactor, settings.passwords, derive(self.stores.site_secret, "imported hashes")
        )
        # Apart from the hashing pool, so that a flood of passwords holds up no other scheme.
        self.threads = Pool(reactor, "certificate and parsing", threads=2, queue=256)
        # Of every installed scheme, on or off: a new password must reach all keys made from it.
        key_formats = {name: p.key_format for name, p in scheme_plugins().items() if p.key_format}
        self.accounts = Accounts(
            self.stores.accounts, self.hasher, key_formats, settings.limits, reactor
        )
        self.sessions = Sessions(self.stores.ledger, self.stores.accounts, reactor)

    def close(self) -> None:
        self.threads.close()
        self.hasher.close()
        self.stores.close()
