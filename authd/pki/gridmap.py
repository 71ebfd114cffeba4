"""A grid-mapfile: lines of `"DN" account1,account2`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from authd.errors import Malformed
from authd.model.text import file_lines, unmarked
from authd.pki.names import DistinguishedName

_LINE = re.compile(
    r'\s*(?:"((?:\\.|[^"\\])*)"\s*|((?:\\.|[^\s"\\])+)\s+)([^\s,#"][^,#"]*)([,#].*)?'
)
# Globus undoes one level of escapes, and compares the rest with what OpenSSL prints for a byte.
_ESCAPE = re.compile(r"(?i)\\(\\x(?:[0189a-f][0-9a-f]|7f))|\\.")


@dataclass(frozen=True)
class GridMap:
    """It holds nothing but text, which the garbage collector need not look at.

    `entries` are by each subject's key. `lines` has what each line came to, as the key, the entry,
    and for a pool's member the name of their account.
    """

    entries: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    members: dict[str, str] = field(default_factory=dict)
    lines: dict[str, tuple[str, str, str]] = field(default_factory=dict)

    def entry(self, subject: DistinguishedName) -> str | None:
        return self.entries.get(subject.key)


def pool_group(entry: str | None) -> str | None:
    """`.cms` is the pool whose group is `cms`. A dot alone is a pool with no group."""
    return entry.split()[0][1:] if entry and entry.startswith(".") else None


def account_names(entry: str) -> list[str]:
    """To Globus, `alice bob` is two accounts, of which the first counts. Here it may be one."""
    return list(dict.fromkeys((entry, entry.split()[0])))


def read_gridmap(path: Path, before: GridMap | None = None) -> GridMap:
    return parse(path.read_bytes(), str(path), before)


def parse(data: bytes, name: str, before: GridMap | None = None) -> GridMap:
    """The first matching line and its first account win. A bad line maps nobody."""
    gridmap, known = GridMap(), before.lines if before else {}
    for number, line in enumerate(_lines(data), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            key, entry, member = gridmap.lines[line] = known.get(line) or _parse_line(line)
        except Malformed as error:
            gridmap.problems.append(f"{name}, line {number}: {error}")
            continue
        if gridmap.entries.setdefault(key, entry) is entry and member:
            gridmap.members[member] = pool_group(entry) or ""
    return gridmap


def _lines(data: bytes) -> Iterator[str]:
    """Line by line where that can be, since no other thread runs during a long call of C."""
    if b"\0" in data[:4]:
        yield from file_lines(data)
    else:
        yield from (file_lines(line)[0] for line in unmarked(data).splitlines())


def _parse_line(line: str) -> tuple[str, str, str]:
    if (found := _LINE.fullmatch(line)) is None:
        raise Malformed('expected a name in quotes, then an account: "/O=x/CN=y" bob')
    text = _ESCAPE.sub(lambda escape: escape[1] or escape[0], found[1] or found[2] or "")
    subject, entry = DistinguishedName.parse(text), found[3].strip()
    return subject.key, entry, "" if pool_group(entry) is None else str(subject.tidied())
