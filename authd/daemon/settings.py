"""The settings file. Each table's dataclass lives beside the code that it configures."""

import os
import re
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from authd.accounts.hashing import PasswordSettings
from authd.daemon.checkers import anchored, with_options
from authd.daemon.plugins import scheme_plugins
from authd.errors import Misconfigured
from authd.gate.settings import GateSettings
from authd.login.audit import AuditSettings
from authd.login.bans import ThrottleSettings
from authd.model.hosts import Hosts
from authd.model.limits import Limits
from authd.model.records import STORE
from authd.model.rule import RuleSettings
from authd.model.rules import Rules
from authd.model.text import printable
from authd.pages.settings import PROVIDER, PagesSettings
from authd.pki.tls import TLSSettings
from authd.runtime.validation import parse_document, read_table, read_text, refuse_unknown
from authd.store.stores import StoreSettings
from authd.web.address import Network

_NEED_RESTART: Mapping[str, Sequence[str] | None] = {  # None is the whole table
    "server": ("listen", "listen_tls", "workers"),
    **dict.fromkeys(("store", "metrics", "limits", "passwords")),
}
_SEARCHED = (Path("authd.toml"), Path("/etc/authd/authd.toml"))


@dataclass(frozen=True)
class ServerSettings:
    listen: tuple[str, ...] = ("tcp:8080:interface=127.0.0.1",)
    listen_tls: tuple[str, ...] = ()
    workers: Annotated[int, Meta(gt=0, le=256)] = 1
    realm: str = "authd"
    trusted_proxies: tuple[str, ...] = ()
    allow_cleartext: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[ !#-\[\]-~]+", self.realm):
            raise Misconfigured("server.realm must be ASCII text without quotes or backslashes")
        self.proxy_networks()

    def proxy_networks(self) -> list[Network]:
        try:
            return [ip_network(entry.strip()) for entry in self.trusted_proxies]
        except ValueError as error:
            raise Misconfigured(f"server.trusted_proxies: {error}") from None


@dataclass(frozen=True)
class AuthoritySettings:
    certificate: Path = Path("ca.crt")
    key: Path = Path("ca.key")


@dataclass(frozen=True)
class MetricsSettings:
    listen: str | None = None


@dataclass(frozen=True)
class _Served:
    hosts: Annotated[tuple[str, ...], Meta(min_length=1)]


@dataclass(frozen=True)
class Settings:
    file: Path
    server: ServerSettings
    tls: TLSSettings
    store: StoreSettings
    throttle: ThrottleSettings
    audit: AuditSettings
    metrics: MetricsSettings
    pages: PagesSettings
    gate: GateSettings
    limits: Limits
    passwords: PasswordSettings
    ca: AuthoritySettings
    schemes: Mapping[str, Any]
    rules: Sequence[RuleSettings]
    checkers: Mapping[str, str] = field(repr=False)
    auth: Sequence[str] = field(default=(), repr=False)
    text: str = field(default="", repr=False, compare=False)
    scheme_hosts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return self.file.parent


_TABLES: Mapping[str, Any] = {
    name: kind for name, kind in typing.get_type_hints(Settings).items() if is_dataclass(kind)
}


def find_settings(given: str | Path | None) -> Path:
    if chosen := given or os.environ.get("AUTHD_CONFIG"):
        return Path(chosen)
    for path in _SEARCHED:
        if os.path.lexists(path):
            return path
    raise Misconfigured(
        "there is no authd.toml here or in /etc/authd: name one with --config, or run `authd init`"
    )


def load_settings(file: Path, auth: Sequence[str] = (), text: str | None = None) -> Settings:
    """`auth` has the checkers of the command line, which are asked after the file's."""
    text = read_text(file) if text is None else text
    document = parse_document(text, file)
    try:
        settings = _settings(document, file.absolute())
    except Misconfigured as error:
        raise Misconfigured(f"{file}: {error}") from None
    return replace(settings, checkers=with_options(settings.checkers, auth), auth=auth, text=text)


def without_restart(running: Settings, wanted: Settings) -> tuple[Settings, list[str]]:
    """As much of `wanted` as a reload can apply, and the names of the changes that it cannot."""
    ignored = []
    for table, names in _NEED_RESTART.items():
        old, new = getattr(running, table), getattr(wanted, table)
        kept = {name: getattr(old, name) for name in names or vars(old)}
        ignored += [
            f"{table}.{name}" for name, value in kept.items() if getattr(new, name) != value
        ]
        wanted = replace(wanted, **{table: replace(new, **kept)})
    return wanted, ignored


def _settings(document: dict[str, Any], file: Path) -> Settings:
    _refuse_strays(document)
    refuse_unknown(document, [*_TABLES, "schemes", "rules", "checkers"], what="table")
    tables = {
        name: read_table(document.get(name, {}), kind, name, file.parent)
        for name, kind in _TABLES.items()
    }
    checkers = _checkers(document.get("checkers", {}), file.parent)
    if tables["pages"].oidc and PROVIDER in checkers:
        raise Misconfigured(f"checkers.{PROVIDER}: [pages.oidc] needs that name for its accounts")
    schemes, scheme_hosts = _schemes(document.get("schemes", {}), file.parent)
    return Settings(
        file,
        **tables,
        schemes=schemes,
        scheme_hosts=scheme_hosts,
        rules=_rules(document.get("rules", []), file.parent),
        checkers=checkers,
    )


def _checkers(table: object, folder: Path) -> dict[str, str]:
    if not isinstance(table, dict) or not all(isinstance(v, str) for v in table.values()):
        raise Misconfigured('each line under [checkers] is name = "type:argument"')
    for name, description in table.items():
        # The name is the source of its accounts, which a scheme's own name can be too.
        taken = name in (STORE, *scheme_plugins()) and not description.startswith(f"{name}:")
        if taken or not re.fullmatch(r"[\w.-]{1,64}", name):
            raise Misconfigured(f"checkers.{printable(name, 80)}: choose another name")
    return {name: anchored(description, folder) for name, description in table.items()}


def _rules(tables: object, folder: Path) -> list[RuleSettings]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise Misconfigured("each rule is a table in a list: write [[rules]]")
    rules = [read_table(t, RuleSettings, f"rules[{n}]", folder) for n, t in enumerate(tables, 1)]
    Rules(rules)
    return rules


def _refuse_strays(document: Mapping[str, Any]) -> None:
    for table, kind in _TABLES.items():
        for name in typing.get_type_hints(kind):
            if name in document and not isinstance(document[name], dict):
                raise Misconfigured(f"{name} stands outside its table: put it under [{table}]")


def _schemes(tables: object, folder: Path) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """Each one's own settings, and the `hosts` that any may have."""
    if not isinstance(tables, dict):
        raise Misconfigured("each scheme is a table of its own: write [schemes.NAME]")
    plugins = scheme_plugins()
    refuse_unknown(tables, plugins, "schemes.", "known scheme")
    schemes: dict[str, Any] = {}
    hosts = {}
    for name, table in tables.items():
        kind, where = plugins[name].settings, f"schemes.{name}"
        # A plugin that has a setting of this name keeps it.
        if isinstance(table, dict) and "hosts" in table.keys() - typing.get_type_hints(kind).keys():
            hosts[name] = read_table({"hosts": table.pop("hosts")}, _Served, where, folder).hosts
            try:
                Hosts(hosts[name])
            except Misconfigured as error:
                raise Misconfigured(f"{where}.hosts: {error}") from None
        schemes[name] = read_table(table, kind, where, folder)
    return schemes, hosts
