"""The one object through which a scheme reaches the daemon."""

from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import TypeVar

from twisted.web.server import Request
from zope.interface import implementer

from authd.daemon.plugins import owner_of
from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.errors import AuthdError
from authd.interfaces import (
    Account,
    Client,
    Identity,
    ILoginCredentials,
    IPasswords,
    ISchemeContext,
    IUpstream,
    Password,
    Role,
)
from authd.login.path import LoginPath
from authd.login.sessions import SchemeSessions
from authd.runtime.concurrency import Pool
from authd.store.ledger import SchemeLedger
from authd.store.vault import derive, keyed_hash
from authd.web.headers import HeaderLogin, sender
from authd.web.pacing import lane_in_use, run_in
from authd.web.request import ours

T = TypeVar("T")


@implementer(ISchemeContext)
class SchemeContext:
    def __init__(
        self,
        scheme: str,
        state: SiteState,
        settings: Settings,
        path: LoginPath,
        headers: HeaderLogin,
        passwords: IPasswords,
        upstreams: Callable[[str, Path | None], IUpstream],
        threads: Pool | None = None,
    ) -> None:
        self.clock = state.reactor
        self.realm = settings.server.realm
        self.limits = settings.limits
        self.schemes = frozenset(settings.schemes)
        self.accounts = state.accounts
        self.ledger = SchemeLedger(state.stores.ledger, scheme)
        self.sessions = SchemeSessions(state.sessions, scheme)
        self.passwords = passwords
        self._scheme = scheme
        self._owner = owner_of(scheme)
        self._path = path
        self._headers = headers
        self._upstreams = upstreams
        self._values = state.stores.site
        self._threads = threads or state.threads
        self._signing_key = derive(state.stores.site_secret, f"scheme {scheme}")

    def client(self, request: Request) -> Client:
        return sender(request)

    def login(
        self, request: Request, credentials: ILoginCredentials | Password, role: Role = Role.USER
    ) -> Awaitable[Identity]:
        login = self._path.login(self._scheme, credentials, sender(request), role)
        return ours(request).meter.logging_in(login)

    def login_by_headers(
        self, request: Request, schemes: Sequence[str], role: Role = Role.USER
    ) -> Awaitable[Identity]:
        return ours(request).meter.logging_in(self._headers.login(request, schemes, role))

    def screen(self, request: Request, step: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        return self._path.screen(self._scheme, sender(request), step)

    def failed(self, request: Request, error: AuthdError) -> AuthdError:
        return self._path.failed(self._scheme, None, sender(request), error)

    def warn(self, request: Request, reason: str, detail: str) -> None:
        self._path.warn(self._scheme, sender(request), reason, detail)

    def changed(self, request: Request, by: Account, detail: str) -> None:
        self._path.changed(self._scheme, sender(request), by, detail)

    def remember(self, name: str, value: bytes) -> Awaitable[None]:
        return self._values.put(f"scheme {self._owner} {name}", value)

    def recall(self, name: str) -> Awaitable[bytes | None]:
        return self._values.get(f"scheme {self._owner} {name}")

    def upstream(self, url: str, ca: Path | None = None) -> IUpstream:
        return self._upstreams(url, ca)

    def sign(self, *fields: str | bytes | int) -> bytes:
        return keyed_hash(self._signing_key, fields)

    def in_thread(self, job: Callable[..., T], *args: object) -> Awaitable[T]:
        lane = lane_in_use.get()
        return self._threads.run(job, *args) if lane is None else run_in(lane, job, *args)
