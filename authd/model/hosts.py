"""The names by which settings say which hosts they mean."""

import re
from collections.abc import Iterable

from authd.errors import Malformed, Misconfigured
from authd.model.targets import host_name


class Hosts:
    """Each is a name, or `*.` and a domain for every name below that."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self.patterns = tuple(map(_spelt, patterns))
        self._all = frozenset(self.patterns)

    def __contains__(self, host: str) -> bool:
        return not self._all.isdisjoint(patterns_for(host))

    def overlap(self, other: "Hosts") -> bool:
        return any(p in other for p in self.patterns) or any(p in self for p in other.patterns)


def patterns_for(host: str) -> list[str]:
    """All that match it."""
    names = [host]
    while host := host.partition(".")[2]:
        names.append(f"*.{host}")
    return names


def _spelt(pattern: str) -> str:
    name = pattern.removeprefix("*.")
    try:
        if name and not re.search(r":\d*$", name):
            return "*." * (name != pattern) + host_name(name.encode("idna").decode())
    except (UnicodeError, Malformed):
        pass
    raise Misconfigured('host is a name without a port, such as "*.example.org"')
