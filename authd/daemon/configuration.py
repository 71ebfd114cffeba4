"""From settings to everything that answers a request. Nothing here listens or starts a thread."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from twisted.web.resource import IResource

from authd.checkers.base import PasswordChecker
from authd.checkers.store import StoredPasswords
from authd.daemon import checker_scheme
from authd.daemon.checker_scheme import CHECKER
from authd.daemon.context import SchemeContext
from authd.daemon.plugins import scheme_plugins
from authd.daemon.rehearsal import RehearsalConfiguration
from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.errors import Misconfigured
from authd.gate.forward import ENVOY_PREFIX, NGINX_PATH, Check, EnvoyCheck, NginxCheck, TraefikCheck
from authd.gate.guard import Guard
from authd.gate.proxy import Proxy
from authd.gate.scheme_paths import SchemePath, SchemeProxy, rules_for
from authd.gate.subrequests import Subrequests
from authd.interfaces import IResponder, Scheme
from authd.login.audit import Audit
from authd.login.path import LoginPath
from authd.login.realm import Realm
from authd.login.throttle import Throttle
from authd.model.hosts import Hosts
from authd.model.rule import Rule
from authd.model.rules import Rules
from authd.pages.refusals import Refusals
from authd.pages.scheme import build_pages
from authd.pages.settings import SCHEME as SESSION
from authd.passwords.chain import PasswordChain
from authd.pki.files import read_certificates
from authd.pki.tls import ServerTLS
from authd.web.address import Clients
from authd.web.headers import HeaderLogin
from authd.web.resources import as_endpoint
from authd.web.routes import NOT_FOUND, OnHosts, Route, Routes
from authd.web.status import Health, Whoami
from authd.web.upstream import Upstream, origin_of


class Configuration:
    """`guards` are the rules that an embedding application has in its code."""

    def __init__(self, state: SiteState, settings: Settings, guards: Sequence[Rule] = ()) -> None:
        stores, clock = state.stores, state.reactor
        self._settings = settings
        self._state = state
        self.audit = Audit(settings.audit, clock)
        self.throttle = Throttle(settings.throttle, stores.ledger, clock)
        self.clients = Clients(settings.server.proxy_networks(), settings.server.allow_cleartext)
        self.routes = Routes()
        self.rules = Rules(settings.rules)
        self.hosts = {name: Hosts(hosts) for name, hosts in settings.scheme_hosts.items()}
        self._upstreams: dict[tuple[str, Path | None], Upstream] = {}
        self.directories = state.directories(settings)
        realm = Realm(stores.accounts, self.directories, clock)
        self.login = LoginPath(
            stores.accounts,
            realm,
            state.sessions,
            self.throttle,
            self.audit,
            settings.limits,
            state.counters,
            state.hasher,
            state.brake,
            state.accounts.password_uses,
        )
        self._headers = HeaderLogin(self.login)
        stored = StoredPasswords(stores.accounts, state.hasher, state.accounts.replaced)
        self.passwords = PasswordChain(
            state.accounts, stored, self.directories, state.password_cache, clock
        )

        checker = checker_scheme.build(self._context(CHECKER))
        self.login.add_scheme(CHECKER, checker.checkers, checker.wait_checkers)
        self._route("/authd/whoami", Whoami(self._headers))
        self._route("/authd/health", Health(stores, self.audit, state.counters, clock))
        self.schemes = {name: self._serve(name) for name in settings.schemes}
        if settings.pages.enabled:
            self._serve(SESSION)
        self._pages = (
            Refusals(settings.pages, self._context(SESSION)) if settings.pages.enabled else None
        )
        self._rehearsing = self._rehearse() if any(r.observes for r in self.rules.all) else None
        self._gate()
        for rule in guards:
            self.guard.require_schemes(rule)
        self._scheme_paths()
        self.certificates = {n: c for n, s in self.schemes.items() for c in s.certificates}
        self.tls = self._tls() if settings.server.listen_tls else None
        self.audit.open()  # last, so that a failure above leaves nothing open
        state.accounts.has_checkers = bool(settings.checkers)

    @property
    def warnings(self) -> list[str]:
        parts = [
            self.rules,
            *self.schemes.values(),
            *(s.checker for s in self.directories.sources.values()),
        ]
        forwards = any(scheme.forwards for scheme in self.schemes.values())
        return [
            *(warning for part in parts for warning in getattr(part, "warnings", ())),
            *self._settings.gate.warnings(self.rules, forwards=forwards),
        ]

    @property
    def errors(self) -> list[str]:
        checkers = (source.checker for source in self.directories.sources.values())
        return [
            e
            for checker in checkers
            if isinstance(checker, PasswordChecker)
            for e in checker.errors
        ]

    @property
    def is_rehearsing(self) -> bool:
        """Whether observed requests still wait for their verdicts."""
        return self._rehearsing is not None and self._rehearsing.rehearsal.is_busy

    def look(self) -> None:
        """Follow the files that schemes depend on. It is for calling each second."""
        for scheme in self.schemes.values():
            if scheme.authorities is not None:
                scheme.authorities.look()

    def close(self) -> None:
        if self._rehearsing is not None:
            self._rehearsing.close()
        self.audit.close()
        for upstream in self._upstreams.values():
            upstream.close()
        self.directories.close()

    def _build(self, name: str, context: SchemeContext) -> Scheme:
        if name == SESSION:
            held = (
                self.rules,
                self._state.accounts,
                self._state.sessions,
                self.schemes,
                self.hosts,
                self.passwords,
                self.directories,
            )
            return build_pages(self._settings.pages, context, *held)
        try:
            return scheme_plugins()[name].build(self._settings.schemes[name], context)
        except Misconfigured as error:
            raise Misconfigured(f"schemes.{name}: {error}") from None

    def _rehearse(self) -> RehearsalConfiguration:
        shared = (self.throttle, self.audit, self._upstream)
        rehearsing = RehearsalConfiguration(self._state, self._settings, *shared)
        for name in self._headers.schemes:
            rehearsing.add_scheme(name, partial(self._build, name))
        return rehearsing

    def _context(self, name: str) -> SchemeContext:
        shared = (self.login, self._headers, self.passwords, self._upstream)
        return SchemeContext(name, self._state, self._settings, *shared)

    def _serve(self, name: str) -> Scheme:
        scheme = self._build(name, self._context(name))
        self.login.add_scheme(name, scheme.checkers, scheme.wait_checkers)
        if scheme.credential_factory is not None:
            self._headers.add_scheme(name, scheme.credential_factory)
        if name in self.hosts and not scheme.routes:
            raise Misconfigured(f"schemes.{name} has no paths of its own, so it takes no hosts")
        for path, resource in scheme.routes.items():
            self._route(path, resource, name, forwards=scheme.forwards)
        return scheme

    def _gate(self) -> None:
        state, headers = self._state, self._headers
        rehearsal = self._rehearsing.rehearsal if self._rehearsing else None
        placeholder = self._settings.gate.placeholder
        guard = self.guard = Guard(
            self.rules, headers, self.login, self._pages, rehearsal, placeholder
        )
        subrequests = Subrequests(
            headers, state.stores.ledger, state.stores.accounts, state.reactor
        )
        checking = (guard, headers, self._settings.gate)
        self._route("/authd/check/forward", Check(*checking))
        self._route("/authd/check/traefik", TraefikCheck(*checking))
        self._route(NGINX_PATH, NginxCheck(*checking, subrequests))
        self._route(f"{ENVOY_PREFIX}/*", EnvoyCheck(*checking))
        upstreams = {r: self._upstream_of(r) for r in self.rules.all if r.settings.upstream}
        if upstreams:
            shared = (self._settings.limits, self._settings.gate)
            self.routes.fallback = self._proxying(Proxy(guard, headers, upstreams, *shared))

    def _proxying(self, proxy: Proxy, scheme: str | None = None) -> Route:
        return Route(proxy, scheme, self.login.failed, "proxy_body_bytes")

    def _scheme_paths(self) -> None:
        settings, routes = self._settings, self.routes
        shared = (settings.limits, settings.gate)
        for name, scheme in self.schemes.items():
            for path, upstream in scheme.proxied.items():
                if not isinstance(upstream, Upstream):
                    raise Misconfigured(f"schemes.{name}: {path} needs a `context.upstream`")
                otherwise = routes.find(path.encode())
                if otherwise not in (NOT_FOUND, routes.fallback):
                    continue
                upstream = self._upstream(origin_of(upstream.url), upstream.ca)
                rules = rules_for(name, self.rules)
                guard = Guard(
                    rules, self._headers, self.login, self._pages, None, settings.gate.placeholder
                )
                upstreams = dict.fromkeys(rules.all, upstream)
                proxy = self._proxying(SchemeProxy(guard, self._headers, upstreams, *shared), name)
                self._add(path, SchemePath(path, proxy, upstream, self.rules, otherwise))

    def _upstream_of(self, rule: Rule) -> Upstream:
        try:
            return self._upstream(rule.settings.upstream or "", rule.settings.upstream_ca)
        except Misconfigured as error:
            raise Misconfigured(f"{rule.name}: {error}") from None

    def _upstream(self, url: str, ca: Path | None) -> Upstream:
        if (url, ca) not in self._upstreams:
            settings = self._settings
            made = Upstream(
                self._state.reactor,
                url,
                ca,
                settings.folder,
                settings.limits,
                self._state.counters,
                settings.gate.placeholder,
            )
            self._upstreams[url, ca] = made
        return self._upstreams[url, ca]

    def _route(
        self,
        path: str,
        given: IResponder | IResource,
        scheme: str | None = None,
        forwards: bool = False,
    ) -> None:
        limit = "upstream_body_bytes" if forwards else "body_bytes"
        self._add(path, Route(as_endpoint(given), scheme, self.login.failed, limit))

    def _add(self, path: str, route: Route) -> None:
        hosts = self.hosts.get(route.scheme or "")
        self.routes.add(path, route if hosts is None else OnHosts(route, hosts, self.routes))

    def _tls(self) -> ServerTLS:
        asking = [s.authorities for s in self.schemes.values() if s.wants_client_certificate]
        try:
            self.certificates["tls"] = read_certificates(self._settings.tls.certificate)[0]
            return ServerTLS(self._settings.tls, asking)
        except Misconfigured as error:
            raise Misconfigured(f"tls: {error}") from None
