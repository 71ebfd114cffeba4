"""A grid-mapfile: lines of `"DN" account1,account2`."""

import re
from dataclasses import dataclass
from pathlib import Path

from authd.errors import Malformed
from authd.pki.names import DistinguishedName
from authd.text import file_lines

_LINE = re.compile(
    r'\s*(?:"((?:\\.|[^"\\])*)"\s*|((?:\\.|[^\s"\\])+)\s+)([^\s,#"][^,#"]*)([,#].*)?'
)


@dataclass(frozen=True)
class GridMap:
    accounts: dict[DistinguishedName, str]
    problems: list[str]


def read_gridmap(path: Path) -> GridMap:
    return parse(path.read_bytes(), str(path))


def parse(data: bytes, name: str) -> GridMap:
    """The first matching line and its first account win. A bad line maps nobody."""
    gridmap = GridMap({}, [])
    for number, line in enumerate(file_lines(data), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            if (found := _LINE.fullmatch(line)) is None:
                raise Malformed('expected a name in quotes, then an account: "/O=x/CN=y" bob')
            subject = DistinguishedName.parse(found[1] or found[2] or "")
            gridmap.accounts.setdefault(subject, found[3].strip())
        except Malformed as error:
            gridmap.problems.append(f"{name}, line {number}: {error}")
    return gridmap
