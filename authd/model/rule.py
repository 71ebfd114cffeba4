"""One of the gate's rules: what it matches, whom it allows, and what the application is told."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from pathlib import Path
from typing import Literal

from authd.errors import Blame, Malformed, Misconfigured, Refused
from authd.model.hosts import Hosts
from authd.model.principals import Principals
from authd.model.records import SESSION, Identity, Positive
from authd.model.targets import Target, loosely, raw_segments, rule_segments, spell
from authd.model.unreachable_rules import Reach

Address = IPv4Address | IPv6Address | str
"""As text, it is parsed only for a rule that names networks."""

Detail = Literal["user", "groups", "name", "email", "scheme"]

_HEADER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,100}")
_NOT_FOR_A_NAME = re.compile(
    r"(?i)host|cookie|authorization|connection|upgrade|expect|te|trailer|keep.alive|origin|date"
    r"|transfer.encoding|(content|proxy|sec|x.authd|x.accel|x.envoy).*|(x.)?forwarded|x.wsse"
    r"|x.forwarded.(for|proto|host|port|prefix|uri|method)|x.original.(url|method)|x.request.id"
    r"|remote.(user|groups|name|email|scheme|grants)|cache.control|set.cookie|location"
)


@dataclass(frozen=True)
class RuleSettings:
    allow: tuple[str, ...]
    host: str | None = None
    path: str = "/"
    methods: tuple[str, ...] | None = None
    networks: tuple[str, ...] | None = None
    schemes: tuple[str, ...] | None = None
    upstream: str | None = None
    upstream_ca: Path | None = None
    mode: Literal["enforce", "observe"] = "enforce"
    identify: bool = False
    headers: Mapping[str, Detail] = field(default_factory=dict)
    header_encoding: Literal["utf-8", "percent"] = "utf-8"
    timeout: Positive | None = None
    body_bytes: Positive | None = None
    strip_path: bool = False
    second_factor: bool = False


class Rule:
    """`prefix` is its path as a request would spell it, with no final slash."""

    def __init__(self, name: str, settings: RuleSettings) -> None:
        self.name = name
        self.settings = settings
        self.second_factor = settings.second_factor
        self.schemes = settings.schemes or ((SESSION,) if self.second_factor else None)
        self.is_open = "anyone" in settings.allow
        self.observes = settings.mode == "observe"
        try:
            self._refuse_doubtful()
            _require_usable(settings.headers)
            self.allowed = Principals(() if self.is_open else settings.allow, "allow")
            self._networks = [ip_network(entry.strip()) for entry in settings.networks or ()]
            self.hosts = None if settings.host is None else Hosts([settings.host])
            self.segments = rule_segments(settings.path)
        except (ValueError, Malformed, Misconfigured) as error:
            raise Misconfigured(f"{self.name}: {error}") from None
        self.allows_nobody = not (self.is_open or self.allowed or self.observes)
        self.is_narrow = bool(settings.methods or settings.networks)
        self._raw = tuple(map(spell, self.segments))
        self.prefix = b"".join(b"/" + segment for segment in self._raw)
        self.loose = tuple(map(loosely, self.segments))
        self.methods = {method.upper() for method in settings.methods or ()}
        if "GET" in self.methods:  # applications answer HEAD by running their GET
            self.methods.add("HEAD")

    def _refuse_doubtful(self) -> None:
        settings = self.settings
        if self.is_open and (
            len(settings.allow) > 1 or (settings.schemes and not settings.identify)
        ):
            raise Misconfigured('"anyone" logs nobody in, so it stands without others or schemes')
        if self.is_open and settings.second_factor:
            raise Misconfigured('"anyone" logs nobody in, so it takes no second_factor')
        if settings.identify and not self.is_open:
            raise Misconfigured('identify is for a rule that allows "anyone": others always tell')
        for name in ("methods", "networks", "schemes"):
            if getattr(settings, name) == ():
                raise Misconfigured(f"{name} is empty: leave it out to mean any")
        if not all(re.fullmatch(r"[A-Za-z_-]+", method) for method in settings.methods or ()):
            raise Misconfigured('each of methods is one word, such as "POST"')
        if re.search(r"[*?#]", settings.path):
            raise Misconfigured("path is a prefix of whole segments, with no * or query")

    def lacks_factor(self, identity: Identity, certified: Container[str]) -> bool:
        """Whether it asks for more than this login. `certified` are the schemes of certificates."""
        if not self.second_factor:
            return False
        if identity.key is not None:
            return identity.key.is_password
        if identity.session is not None:
            return not identity.session.more_than_password
        return identity.scheme not in certified

    def mismatch(self, target: Target, address: Address) -> str | None:
        """The first setting that the request does not meet."""
        return self.mismatch_but_path(target, address) or (None if self.holds(target) else "path")

    def mismatch_but_path(self, target: Target, address: Address) -> str | None:
        if self.hosts is not None and target.host not in self.hosts:
            return "host"
        if self.methods and target.method not in self.methods:
            return "methods"
        if self._networks:
            parsed = ip_address(address) if isinstance(address, str) else address
            if not any(parsed in network for network in self._networks):
                return "networks"
        return None

    def holds(self, target: Target) -> bool:
        return target.segments[: len(self.segments)] == self.segments

    def holds_raw(self, path: bytes) -> bool:
        return raw_segments(path, len(self._raw)) == self._raw

    def for_application(self, uri: bytes) -> bytes:
        """What `strip_path` leaves of a URI that the rule holds as it is spelt."""
        if not self.settings.strip_path:
            return uri
        rest = uri[len(self.prefix) :]
        return rest if rest.startswith(b"/") else b"/" + rest

    @property
    def reach(self) -> Reach:
        host = self.hosts.patterns[0] if self.hosts else None
        return Reach(self.name, host, self.segments, self.loose, self.methods, self._networks)


def factor_needed(rule: Rule) -> Refused:
    detail = f"{rule.name} needs a second factor, or a key that is not the password"
    public = "this needs a sign-in with a second factor, or a key"
    return Refused("second-factor", detail, blame=Blame.NOBODY, public=public)


def _require_usable(headers: Mapping[str, Detail]) -> None:
    for name in headers:
        if not _HEADER_NAME.fullmatch(name):
            raise Misconfigured(f"headers: {name!r} is not a header's name")
        if _NOT_FOR_A_NAME.fullmatch(name):
            raise Misconfigured(f"headers: {name} has a meaning of its own: choose another name")
    if len({re.sub(r"[_.]", "-", name.lower()) for name in headers}) < len(headers):
        raise Misconfigured("headers: two of the names are one to an application")
