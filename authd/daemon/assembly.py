"""From settings to everything that answers a request. Nothing here listens or starts a thread."""

from twisted.internet.ssl import CertificateOptions

from authd.checkers.store import StoredPasswords
from authd.daemon.context import SchemeContext
from authd.daemon.core import Core
from authd.daemon.plugins import scheme_plugins
from authd.errors import Misconfigured
from authd.interfaces import IResponder, Scheme
from authd.login.audit import Audit
from authd.login.passwords import STORE, PasswordChain
from authd.login.path import LoginPath
from authd.login.throttle import Throttle
from authd.pki.tls import server_options
from authd.web.address import Clients
from authd.web.headers import HeaderLogin
from authd.web.site import Route, Routes
from authd.web.status import Health, Whoami


class Assembly:
    def __init__(self, core: Core) -> None:
        settings, stores, clock = core.settings, core.stores, core.reactor
        self._core = core
        self.audit = Audit(settings.audit, clock)
        self.throttle = Throttle(settings.throttle, stores.ledger, clock)
        self.clients = Clients(settings.server.proxy_networks(), settings.server.allow_cleartext)
        self.routes = Routes()
        self._path = LoginPath(
            stores.accounts, core.sessions, self.throttle, self.audit, settings.limits
        )
        self._headers = HeaderLogin(self._path)
        sources = {STORE: StoredPasswords(stores.accounts, core.hasher)}
        self._passwords = PasswordChain(
            stores.accounts, sources, clock, settings.passwords.cache_seconds
        )

        self._route("/authd/whoami", Whoami(self._headers), None)
        self._route("/authd/health", Health(stores), None)
        self.schemes = {name: self._scheme(name) for name in settings.schemes}
        self.tls = self._tls() if settings.server.listen_tls else None

    @property
    def warnings(self) -> list[str]:
        return [warning for scheme in self.schemes.values() for warning in scheme.warnings]

    def close(self) -> None:
        self.audit.close()

    def _scheme(self, name: str) -> Scheme:
        context = SchemeContext(name, self._core, self._path, self._headers, self._passwords)
        try:
            scheme = scheme_plugins()[name].build(self._core.settings.schemes[name], context)
        except Misconfigured as error:
            raise Misconfigured(f"schemes.{name}: {error}") from None
        self._path.add_scheme(name, scheme.checkers)
        if scheme.credential_factory is not None:
            self._headers.add_scheme(name, scheme.credential_factory)
        for path, responder in scheme.routes.items():
            self._route(path, responder, name)
        return scheme

    def _route(self, path: str, responder: IResponder, scheme: str | None) -> None:
        limit = self._core.settings.limits.body_bytes
        self.routes.add(path, Route(responder, scheme, self._path, limit))

    def _tls(self) -> CertificateOptions:
        wanted = any(scheme.wants_client_certificate for scheme in self.schemes.values())
        try:
            return server_options(self._core.settings.tls, ask_for_certificate=wanted)
        except Misconfigured as error:
            raise Misconfigured(f"tls: {error}") from None
