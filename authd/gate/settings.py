"""The `[gate]` table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from authd.errors import Misconfigured
from authd.gate.claims import CLAIMS_AS_READ
from authd.model.rules import Rules
from authd.web.identity import as_cgi_reads


@dataclass(frozen=True)
class GateSettings:
    placeholder: Literal["-", ""] = "-"
    proxy_headers: tuple[str, ...] = ()
    stream_chunks: bool = False

    def __post_init__(self) -> None:
        for name in self.proxy_headers:
            if as_cgi_reads(name.encode()) not in CLAIMS_AS_READ:
                raise Misconfigured(
                    f"gate.proxy_headers: {name!r} is not among the headers that authd removes"
                    " because applications take them for the user"
                )

    @cached_property
    def vouched_for(self) -> frozenset[bytes]:
        """`proxy_headers` in lower case. Other spellings of them could still be a client's."""
        return frozenset(name.encode().lower() for name in self.proxy_headers)

    def warnings(self, rules: Rules, *, forwards: bool) -> list[str]:
        """`forwards` says that some scheme has an upstream."""
        if not self.placeholder:
            return []
        if open_rule := next(
            (rule for rule in rules.all if rule.is_open and not rule.observes), None
        ):
            risk = (
                f"under {open_rule.name} an application gets `Remote-User: -`, which some take for"
                " a user who is logged in"
            )
        elif forwards or any(rule.allowed and not rule.observes for rule in rules.all):
            risk = (
                "an application gets `-` for a missing e-mail address or group, which some take"
                " for one that those accounts share"
            )
        else:
            return []
        return [f'{risk}: set gate.placeholder = "", unless yours looks for the `-`']
