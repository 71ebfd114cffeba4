"""Which rule decides a request. The first that matches does, and no match denies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from pathlib import Path
from typing import Literal

from authd.errors import Malformed, Misconfigured
from authd.model.principals import Principals
from authd.model.rule_index import RuleIndex
from authd.model.targets import Segments, Target, host_name, loosely, spell
from authd.model.unreachable_rules import Reach, dead_rules

Address = IPv4Address | IPv6Address | str
"""As text, it is parsed only for a rule that names networks."""

_WITHOUT_A_PATH = re.compile(r"(?i)|https?://[^/]*/?|unix:[^:]*(:/)?")
_DECISIONS_KEPT, _LONGEST_KEPT = 4096, 200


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


class Rule:
    def __init__(self, name: str, settings: RuleSettings) -> None:
        self.name = name
        self.settings = settings
        self.schemes = settings.schemes
        self.is_open = "anyone" in settings.allow
        self.observes = settings.mode == "observe"
        try:
            self._refuse_doubtful()
            self.allowed = Principals(() if self.is_open else settings.allow, "allow")
            self._networks = [ip_network(entry.strip()) for entry in settings.networks or ()]
            self._host = _host_pattern(settings.host)
            self._segments = Target.parse(b"GET", b"", settings.path.encode()).segments
        except (ValueError, Malformed, Misconfigured) as error:
            raise Misconfigured(f"{self.name}: {error}") from None
        self.allows_nobody = not (self.is_open or self.allowed or self.observes)
        self.is_narrow = bool(settings.methods or settings.networks)
        self._raw = tuple(map(spell, self._segments))
        self.loose = tuple(map(loosely, self._segments))
        self.methods = {method.upper() for method in settings.methods or ()}
        if "GET" in self.methods:  # applications answer HEAD by running their GET
            self.methods.add("HEAD")

    def _refuse_doubtful(self) -> None:
        settings = self.settings
        if self.is_open and (len(settings.allow) > 1 or settings.schemes):
            raise Misconfigured('"anyone" logs nobody in, so it stands without others or schemes')
        for name in ("methods", "networks", "schemes"):
            if getattr(settings, name) == ():
                raise Misconfigured(f"{name} is empty: leave it out to mean any")
        if not all(re.fullmatch(r"[A-Za-z_-]+", method) for method in settings.methods or ()):
            raise Misconfigured('each of methods is one word, such as "POST"')
        if re.search(r"[*?#]", settings.path):
            raise Misconfigured("path is a prefix of whole segments, with no * or query")

    def mismatch(self, target: Target, address: Address) -> str | None:
        """The first setting that the request does not meet."""
        return self.mismatch_but_path(target, address) or (None if self.holds(target) else "path")

    def mismatch_but_path(self, target: Target, address: Address) -> str | None:
        if self._host is not None and not self._host.fullmatch(target.host):
            return "host"
        if self.methods and target.method not in self.methods:
            return "methods"
        if self._networks:
            parsed = ip_address(address) if isinstance(address, str) else address
            if not any(parsed in network for network in self._networks):
                return "networks"
        return None

    def holds(self, target: Target) -> bool:
        return target.segments[: len(self._segments)] == self._segments

    def holds_raw(self, target: Target) -> bool:
        return target.raw_segments[: len(self._raw)] == self._raw

    @property
    def reach(self) -> Reach:
        host = self.settings.host and _host_spelt(self.settings.host)
        return Reach(self.name, host, self._segments, self.loose, self.methods, self._networks)

    def names(self, host: str) -> bool:
        return self._host is not None and self._host.fullmatch(host) is not None


class Rules:
    def __init__(self, settings: Sequence[RuleSettings]) -> None:
        self.all = [Rule(f"rule {number}", each) for number, each in enumerate(settings, 1)]
        self._methods = {method for rule in self.all for method in rule.methods}
        self._decided: dict[tuple[str, Segments], Rule] = {}
        self._index: RuleIndex[Rule] = RuleIndex()
        for rule in self.all:
            self._index.add(rule, rule.reach.host, rule.loose)
        hosts = (rule.reach.host for rule in self.all if rule.methods)
        self._hosts_with_methods = {None if "*" in (host or "*") else host for host in hosts}
        self._observing = any(rule.observes for rule in self.all)

    @property
    def warnings(self) -> list[str]:
        observing = [
            f"{rule.name} only observes, so it lets everyone through:"
            " keep the application's own login on until you have removed its `mode`"
            for rule in self.all
            if rule.observes
        ]
        return [*observing, *dead_rules([rule.reach for rule in self.all])]

    def names_methods(self, host: str) -> bool:
        """Whether a rule for this host might. If none does, no method leads to another rule."""
        return host in self._hosts_with_methods or None in self._hosts_with_methods

    def usual(self, target: Target) -> Rule | None:
        """The rule for a plain path, if it is the same for every method, address and reading."""
        if not target.is_plain:
            return None
        place = target.host, target.segments[: self._index.depth(target.host)]
        if (rule := self._decided.get(place)) is not None:
            return rule
        found = self._index.find(target.host, target.loose_segments(len(place[1])))
        if not found or found[0].is_narrow or not found[0].holds(target):
            return None
        if len(self._decided) >= _DECISIONS_KEPT:
            self._decided.clear()
        if len(target.path) <= _LONGEST_KEPT:
            self._decided[place] = found[0]
        return found[0]

    def deciding(
        self, target: Target, address: Address, *, as_sent: bool, overrides: Sequence[str] = ()
    ) -> Rule | None:
        """Raises `Malformed` if an application could take the request for another rule's.

        `as_sent` says that it will see the raw path. `overrides` are the methods that the request
        asks to be taken for.
        """
        if as_sent and not target.is_plain:
            target.require_plain()
        loose, lax, raw = target.loose_segments(self._index.depth(target.host)), None, None
        for rule in self._index.find(target.host, loose):
            if rule.is_narrow and rule.mismatch_but_path(target, address):
                continue
            lax = lax or (rule if loose[: len(rule.loose)] == rule.loose else None)
            raw = raw or (rule if as_sent and rule.holds_raw(target) else None)
            if rule.holds(target):
                break
        else:
            return None
        lax = lax or rule
        differs = lax.loose != rule.loose or (rule.observes and not (lax.observes or lax.is_open))
        if differs or (as_sent and raw is not rule):
            raise Malformed("the path could be read in two ways, which fall under different rules")
        # The methods that no rule names are all alike, so one stands for however many are sent.
        for method in overrides and {name if name in self._methods else "" for name in overrides}:
            if self.deciding(replace(target, method=method), address, as_sent=as_sent) is not rule:
                raise Malformed("the method and its override fall under different rules")
        return rule

    def observing_all(self, target: Target, address: Address) -> Rule | None:
        """The rule that observes a whole host, if no path or method there leads to a guard.

        However the application reads such a request, it gets nothing that a plain one would not.
        """
        upstreams = set()
        for rule in self.all if self._observing else ():
            methods = rule.methods or {target.method}
            if rule.mismatch_but_path(replace(target, method=min(methods)), address):
                continue
            if not rule.observes and not rule.is_open:
                return None
            upstreams.add(upstream := rule.settings.upstream or "")
            if not rule.loose and not rule.methods:
                alone = len(upstreams) == 1 and _WITHOUT_A_PATH.fullmatch(upstream)
                return rule if rule.observes and alone else None
        return None


def _host_pattern(host: str | None) -> re.Pattern[str] | None:
    if host is None:
        return None
    return re.compile(re.escape(_host_spelt(host)).replace(r"\*", ".+"))


def _host_spelt(host: str) -> str:
    name = host.removeprefix("*.")
    if not name or re.search(r":\d*$", name):
        raise Misconfigured('host is a name without a port, such as "*.example.org"')
    return "*." * (name != host) + host_name(name.encode("idna").decode())
