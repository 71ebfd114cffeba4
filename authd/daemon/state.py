"""The state of a site, which the daemon and the commands open alike, and a reload keeps."""

from collections.abc import Awaitable, Callable
from typing import Any

from authd.accounts.admin import AccountAdmin
from authd.accounts.hashing import Hasher
from authd.accounts.policy import AccountPolicy
from authd.daemon.checkers import make_source
from authd.daemon.plugins import checker_factories, key_formats, owner_of
from authd.daemon.settings import Settings
from authd.login.bans import lift_waits
from authd.login.brake import Brake
from authd.login.sessions import Sessions
from authd.model.records import STORE, Account
from authd.pages.settings import PROVIDER
from authd.passwords.cache import PasswordCache
from authd.passwords.directory_sync import DirectorySync
from authd.passwords.sources import Source
from authd.runtime.concurrency import Pool
from authd.runtime.counters import Counters
from authd.store.stores import Stores
from authd.store.vault import derive


class SiteState:
    def __init__(
        self, reactor: Any, settings: Settings, *, serving: bool = False, creating: bool = False
    ) -> None:
        self.reactor = reactor
        self.settings = settings
        self.stores = Stores(
            reactor,
            settings.store,
            settings.folder,
            settings.limits,
            serving=serving,
            creating=creating,
        )
        self.hasher = Hasher(reactor, settings.passwords, self.stores.site_secret)
        # Apart from the hashing pool, so that a flood of passwords holds up no other scheme.
        self.threads = Pool(reactor, "certificate and parsing", threads=2, queue=256)
        self.sessions = Sessions(self.stores.ledger, self.stores.accounts, reactor)
        self.accounts = AccountAdmin(
            self.stores.accounts,
            self.stores.ledger,
            self,
            self.hasher,
            key_formats(),
            settings.limits,
            reactor,
        )
        self.brake = Brake(reactor, most_held=settings.limits.connections // 4)
        self.counters = Counters()
        self.password_cache = PasswordCache(
            reactor, settings.passwords.cache_seconds, self.counters
        )

    def directories(
        self, settings: Settings, wrap: Callable[[Source], Source] = lambda source: source
    ) -> DirectorySync:
        """The sources of passwords that these settings name. The caller closes them."""
        sources = {
            name: wrap(
                make_source(name, description, self.reactor, settings.limits.checker_seconds)
            )
            for name, description in settings.checkers.items()
        }
        return DirectorySync(
            sources,
            {STORE, *map(owner_of, settings.schemes)} - checker_factories().keys(),
            {PROVIDER: settings.pages.oidc.pause_days} if settings.pages.oidc else {},
            self.stores.accounts,
            AccountPolicy(settings.limits),
            derive(self.stores.site_secret, "stamps"),
            settings.passwords.forget_days,
            self.reactor,
        )

    def drop_ended_sessions(self, account: Account) -> Awaitable[None]:
        return self.sessions.drop_ended(account)

    def lift_waits(self, name: str) -> Awaitable[None]:
        return lift_waits(self.stores.ledger, name)

    def close(self) -> None:
        self.threads.close()
        self.hasher.close()
        self.stores.close()
