"""The login path once more, on stand-ins, for the rules that observe."""

from collections.abc import Callable
from pathlib import Path

from authd.checkers.store import StoredPasswords
from authd.daemon.context import SchemeContext
from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.gate.rehearsal import Rehearsal
from authd.interfaces import IUpstream, Scheme
from authd.login import rehearsal
from authd.login.audit import Audit
from authd.login.path import LoginPath
from authd.login.realm import Realm
from authd.login.throttle import Throttle
from authd.passwords.cache import PasswordCache
from authd.passwords.chain import PasswordChain
from authd.passwords.sources import Source
from authd.runtime.concurrency import Pool
from authd.runtime.counters import Counters
from authd.store.vault import derive
from authd.web.headers import HeaderLogin

_COUNT_NO_FAILURES = ("htpasswd", "file", "memory")


class RehearsalConfiguration:
    """Its caches, threads and counts are its own, so real logins show no trace of it."""

    def __init__(
        self,
        state: SiteState,
        settings: Settings,
        throttle: Throttle,
        audit: Audit,
        upstreams: Callable[[str, Path | None], IUpstream],
    ) -> None:
        stores, clock, counters = state.stores, state.reactor, Counters()
        self._state = state
        self._settings = settings
        self._upstreams = upstreams
        self._threads = Pool(clock, "rehearsal's certificate", threads=1, queue=128, nice=19)
        self._hasher = rehearsal.RehearsalHasher(clock, settings.passwords, stores.site_secret)
        self._directories = state.directories(settings, self._stand_in)
        self._passwords = PasswordChain(
            state.accounts,
            StoredPasswords(stores.accounts, self._hasher, state.accounts.replaced),
            self._directories,
            PasswordCache(clock, settings.passwords.cache_seconds, counters),
            clock,
        )
        self._path = LoginPath(
            stores.accounts,
            Realm(stores.accounts, self._directories, clock),
            state.sessions,
            throttle,
            audit,
            settings.limits,
            counters,
            self._hasher,
            state.brake,
            state.accounts.password_uses,
        )
        self._headers = HeaderLogin(self._path)
        self.rehearsal = Rehearsal(self._headers, self._path, stores.ledger, clock)

    def add_scheme(self, name: str, build: Callable[[SchemeContext], Scheme]) -> None:
        state = self._state
        shared = (self._path, self._headers, self._passwords, self._upstreams)
        context = SchemeContext(name, state, self._settings, *shared, threads=self._threads)
        context.ledger = rehearsal.RehearsalLedger(state.stores.ledger, name, state.reactor)
        context.sessions = rehearsal.RehearsalSessions(state.sessions, name)
        scheme = build(context)
        self._path.add_scheme(name, scheme.checkers, scheme.wait_checkers)
        if scheme.credential_factory is not None:
            self._headers.add_scheme(name, scheme.credential_factory)

    def close(self) -> None:
        self.rehearsal.close()
        self._directories.close()
        self._threads.close(wait=False)
        self._hasher.pool.close(wait=False)

    def _stand_in(self, source: Source) -> Source:
        stores, clock = self._state.stores, self._state.reactor
        seconds = self._settings.limits.checker_seconds
        if self._settings.checkers[source.name].partition(":")[0] in _COUNT_NO_FAILURES:
            held = (source.name, source.checker, clock, seconds, source.close)
            return rehearsal.RehearsalSource(*held)
        key = derive(stores.site_secret, "rehearsed passwords")
        return rehearsal.SparedSource(source, clock, seconds, stores.ledger, key)
