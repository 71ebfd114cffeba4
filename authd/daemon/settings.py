"""The settings file. Each table's dataclass lives beside the code that it configures."""

import os
import re
import tomllib
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from ipaddress import ip_network
from pathlib import Path
from typing import Any

from authd.daemon.plugins import scheme_plugins
from authd.daemon.validation import read_table, refuse_unknown
from authd.errors import Misconfigured
from authd.login.audit import AuditSettings
from authd.login.bans import ThrottleSettings
from authd.login.hashing import PasswordSettings
from authd.pki.tls import TLSSettings
from authd.records import Limits
from authd.rules import Rules, RuleSettings
from authd.store.stores import StoreSettings
from authd.text import decode_document, printable
from authd.web.address import Network

_SEARCHED = (Path("authd.toml"), Path("/etc/authd/authd.toml"))


@dataclass(frozen=True)
class ServerSettings:
    listen: tuple[str, ...] = ("tcp:8080:interface=127.0.0.1",)
    listen_tls: tuple[str, ...] = ()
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
class Settings:
    file: Path
    server: ServerSettings
    tls: TLSSettings
    store: StoreSettings
    throttle: ThrottleSettings
    audit: AuditSettings
    limits: Limits
    passwords: PasswordSettings
    ca: AuthoritySettings
    schemes: Mapping[str, Any]
    rules: Sequence[RuleSettings]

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


def load_settings(file: Path) -> Settings:
    try:
        document = tomllib.loads(decode_document(file.read_bytes()))
        return _settings(document, file.absolute())
    except OSError as error:
        raise Misconfigured(f"cannot read the settings file {file}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise Misconfigured(f"{file} is not valid TOML: {printable(str(error))}") from None
    except Misconfigured as error:
        raise Misconfigured(f"{file}: {error}") from None


def _settings(document: dict[str, Any], file: Path) -> Settings:
    _refuse_strays(document)
    refuse_unknown(document, [*_TABLES, "schemes", "rules"], what="table")
    tables = {
        name: read_table(document.get(name, {}), kind, name, file.parent)
        for name, kind in _TABLES.items()
    }
    schemes = _schemes(document.get("schemes", {}), file.parent)
    return Settings(
        file, **tables, schemes=schemes, rules=_rules(document.get("rules", []), file.parent)
    )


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


def _schemes(tables: object, folder: Path) -> dict[str, Any]:
    if not isinstance(tables, dict):
        raise Misconfigured("each scheme is a table of its own: write [schemes.NAME]")
    plugins = scheme_plugins()
    refuse_unknown(tables, plugins, "schemes.", "known scheme")
    return {
        name: read_table(table, plugins[name].settings, f"schemes.{name}", folder)
        for name, table in tables.items()
    }
