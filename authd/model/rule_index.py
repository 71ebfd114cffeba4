"""Finding, among many rules, the few whose host and path could match a request."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from authd.model.hosts import patterns_for

T = TypeVar("T")

_HOSTS_KEPT = 1024


@dataclass(slots=True)
class _Branch:
    numbers: list[int] = field(default_factory=list)
    below: dict[str, "_Branch"] = field(default_factory=dict)


class RuleIndex(Generic[T]):
    """A tree of paths for each host. Paths are as the laxest application reads them.

    A rule that matches a path in any reading also matches it in that one.
    """

    def __init__(self) -> None:
        self._rules: list[T] = []
        self._hosts: dict[str | None, _Branch] = {}
        self._depths: dict[str | None, int] = {}
        self._known_depths: dict[str, int] = {}

    def add(self, rule: T, host: str | None, path: Sequence[str]) -> None:
        """`host` is a name, `*.` and a name, or None for any."""
        self._depths[host] = max(len(path), self._depths.get(host, 0))
        branch = self._hosts.setdefault(host, _Branch())
        for segment in path if all(path) else ():  # a request's lax path has no empty segment
            branch = branch.below.setdefault(segment, _Branch())
        branch.numbers.append(len(self._rules))
        self._rules.append(rule)

    def depth(self, host: str) -> int:
        """How many segments of a path any rule for this host looks at."""
        if (depth := self._known_depths.get(host)) is None:
            if len(self._known_depths) >= _HOSTS_KEPT:
                self._known_depths.clear()
            depth = max(self._depths.get(name, 0) for name in (None, *patterns_for(host)))
            self._known_depths[host] = depth
        return depth

    def find(self, host: str, path: Sequence[str]) -> list[T]:
        """In the order in which they were added."""
        numbers: list[int] = []
        for name in (None, *patterns_for(host)):
            if (branch := self._hosts.get(name)) is not None:
                numbers += branch.numbers
                for segment in path:
                    if (branch := branch.below.get(segment)) is None:
                        break
                    numbers += branch.numbers
        numbers.sort()
        return [self._rules[number] for number in numbers]
