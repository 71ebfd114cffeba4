"""Which rule decides a request. The first that matches does, and no match denies.

A rule is worth nothing if the application reads the path differently. So a request is refused if
any reading of its path would fall under another rule, or climb out of this one's.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from authd.errors import Malformed
from authd.model.hosts import Hosts
from authd.model.readings import depends_on_order, lax_names, readings
from authd.model.rule import Address, Rule, RuleSettings
from authd.model.rule_index import RuleIndex
from authd.model.targets import Segments, Target
from authd.model.unreachable_rules import dead_rules

_WITHOUT_A_PATH = re.compile(r"(?i)|https?://[^/]*/?|unix:[^:]*(:/)?")
_DECISIONS_KEPT, _LONGEST_KEPT = 4096, 200
_TWO_WAYS = "the path could be read in two ways, which fall under different rules"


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
        self.hosts = Hosts(rule.settings.host for rule in self.all if rule.settings.host)
        self._observing = any(rule.observes for rule in self.all)

    @property
    def warnings(self) -> list[str]:
        observing = [
            f"{rule.name} only observes, so it lets everyone through:"
            " keep the application's own login on until you have removed its `mode`"
            for rule in self.all
            if rule.observes
        ]
        idle = [
            f"{rule.name} has no upstream, so its {name} does nothing: set that in your proxy"
            for rule in self.all
            for name in ("timeout", "body_bytes", "strip_path")
            if getattr(rule.settings, name) and not rule.settings.upstream
        ]
        return [*observing, *idle, *dead_rules([rule.reach for rule in self.all])]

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
    ) -> tuple[Rule, bytes] | None:
        """The rule, and the URI to send on. Raises `Malformed` if it could be another rule's.

        `as_sent` says that the application will see the raw URI. `overrides` are the methods that
        the request asks to be taken for.
        """
        loose = target.loose_segments(self._index.depth(target.host))
        rule = next((r for r in self._matching(target, address, loose) if r.holds(target)), None)
        if rule is None:
            return None
        if as_sent:
            self._require_one_rule(rule, target.sent_path, target, address)
            uri = target.uri
        else:
            uri = target.with_query(self._path_to_send(rule, target, address))
        # The methods that no rule names are all alike, so one stands for however many are sent.
        for method in overrides and {name if name in self._methods else "" for name in overrides}:
            other = self.deciding(replace(target, method=method), address, as_sent=as_sent)
            if other is None or other[0] is not rule:
                raise Malformed("the method and its override fall under different rules")
        return rule, uri

    def _path_to_send(self, rule: Rule, target: Target, address: Address) -> bytes:
        """As it came, unless only its plainest spelling is beyond doubt, as for `//%61dmin`."""
        try:
            self._require_one_rule(rule, target.path, target, address)
        except Malformed:
            plainest = rule.prefix + target.tidy_below(len(rule.segments)) or b"/"
            self._require_one_rule(rule, plainest, target, address)
            return plainest
        return target.path

    def _require_one_rule(self, rule: Rule, path: bytes, target: Target, address: Address) -> None:
        if not rule.holds_raw(path):
            raise Malformed(_TWO_WAYS)
        root = path[: len(rule.prefix)] if rule.settings.strip_path else b""
        doubtful = depends_on_order(path, root)
        depth = self._index.depth(target.host)
        each = readings(path, root, len(rule.segments)) if doubtful else (path,)
        for loose in {tuple(islice(lax_names(reading), depth)) for reading in each}:
            found = self._matching(target, address, loose)
            lax = next((r for r in found if r is rule or loose[: len(r.loose)] == r.loose), None)
            # Rules whose own paths differ only in case are taken to be meant so.
            if lax is None or lax.loose != rule.loose:
                raise Malformed(_TWO_WAYS)
            if rule.observes and not (lax.observes or lax.is_open):
                raise Malformed(_TWO_WAYS)

    def _matching(self, target: Target, address: Address, loose: Sequence[str]) -> list[Rule]:
        """Those that some reading of the path could match."""
        return [
            rule
            for rule in self._index.find(target.host, loose)
            if not (rule.is_narrow and rule.mismatch_but_path(target, address))
        ]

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
            if rule.settings.strip_path and rule.prefix:
                return None
            upstreams.add(upstream := rule.settings.upstream or "")
            if not rule.loose and not rule.methods:
                alone = len(upstreams) == 1 and _WITHOUT_A_PATH.fullmatch(upstream)
                return rule if rule.observes and alone else None
        return None
