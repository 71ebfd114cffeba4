"""The pages of a scheme's own application, such as the exports that its clients fetch.

They need no rule, but must never be a way round one.
"""

from collections.abc import Sequence

from twisted.web.http_headers import Headers

from authd.errors import Malformed
from authd.gate.guard import Pass
from authd.gate.proxy import Proxy
from authd.model.rule import Rule, RuleSettings
from authd.model.rules import Rules
from authd.model.targets import Target
from authd.web.heads import single_header
from authd.web.request import Request
from authd.web.routes import Route
from authd.web.upstream import Upstream, origin_of

_EVERYONE = ("authenticated",)


def rules_for(scheme: str, rules: Rules) -> Rules:
    """The site's rules with a login by `scheme` asked for in each, and then one for the rest."""
    kept = [
        RuleSettings(
            _EVERYONE if rule.is_open else rule.settings.allow,
            host=rule.settings.host,
            path=rule.settings.path,
            methods=rule.settings.methods,
            networks=rule.settings.networks,
            schemes=(scheme,),
            headers=rule.settings.headers,
            second_factor=rule.second_factor,
        )
        for rule in rules.all
    ]
    return Rules([*kept, RuleSettings(_EVERYONE, schemes=(scheme,))])


class SchemeProxy(Proxy):
    def outgoing_headers(self, request: Request, verdict: Pass) -> Headers:
        """As with the scheme's calls, there are no credentials, and Host is the upstream's own."""
        headers = super().outgoing_headers(request, verdict)
        others = (name for factory in self._headers.factories(None) for name in factory.headers)
        for name in ("Host", "Authorization", *others):
            headers.removeHeader(name)
        return headers


class SchemePath(Route):
    """Leaves to `otherwise` each request that the site's rules send elsewhere, or keep out."""

    def __init__(
        self, path: str, proxy: Route, upstream: Upstream, rules: Rules, otherwise: Route
    ) -> None:
        super().__init__(proxy.endpoint, proxy.scheme, proxy.audit_error, proxy.body_limit)
        self._rules = rules
        self._otherwise = otherwise
        target = Target.parse(b"GET", b"", path.encode())
        page = _page(target.loose_segments(len(target.segments)))
        self._naming = [rule for rule in rules.all if _page(rule.loose) == page]
        self._holding = [rule for rule in rules.all if rule.holds(target)]
        # Under whichever host: a client can send any.
        self._served_by_rule = any(
            origin_of(rule.settings.upstream or "") == origin_of(upstream.url)
            for rule in self._holding
        )

    def chosen(self, request: Request) -> Route:
        try:
            target = Target.parse(
                request.method, single_header(request, b"Host") or b"", request.uri
            )
        except Malformed:
            return self._otherwise
        return self.chosen_for(target, request.sender.address)

    def chosen_for(self, target: Target, address: str) -> Route:
        try:
            return self if self._is_ours(target, address) else self._otherwise
        except Malformed:
            return self._otherwise

    def _is_ours(self, target: Target, address: str) -> bool:
        if self._served_by_rule or target.method not in ("GET", "HEAD", "POST"):
            return False
        rule, _ = self._rules.deciding(target, address, as_sent=False) or (None, b"")
        if self._naming and rule not in self._naming:
            return False
        if rule is None:  # a rule for some methods or networks keeps out the others
            return all(each.mismatch(target, address) == "host" for each in self._holding)
        return self._admits_scheme(rule) and not rule.settings.upstream

    def _admits_scheme(self, rule: Rule) -> bool:
        takes_it = rule.schemes is None or self.scheme in rule.schemes
        return takes_it and (rule.is_open or bool(rule.allowed))


def _page(segments: Sequence[str]) -> str:
    """An application may serve one page with its extension and without."""
    return segments[-1].partition(".")[0] if segments else ""
