"""Files of `name:hash` lines, as Apache and Dovecot have them, and Apache's group files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from authd.errors import Malformed
from authd.login import foreign
from authd.text import file_lines, fold_name

_RESTRICTION = re.compile(r"(?:^|[\s:])(nologin|fail|allow_(?:real_)?nets)\b")
_LOCKED = re.compile(r"(\{[\w-]+\})?[!*].*|x?")


@dataclass(frozen=True)
class Line:
    """`hashed` is None if the password is locked."""

    name: str
    hashed: str | None = field(repr=False)
    full_name: str | None


def content_lines(data: bytes) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(file_lines(data), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            yield number, line


def parse_line(line: str) -> Line:
    """A passwd-file goes on with uid, gid and the full name. Apache ignores a third field."""
    name, *rest = line.split(":")
    if not rest or not name.strip():
        raise Malformed("expected NAME:HASH")
    if restricted := _RESTRICTION.search(":".join(rest[5:])):
        raise Malformed(f"authd cannot honour Dovecot's {restricted[1]}")
    plain = foreign.plain_password(rest[0].lstrip())
    hashed = rest[0].strip() if plain is None else rest[0].lstrip()
    full_name = rest[3].partition(",")[0] if len(rest) > 3 else None
    if plain is None and _LOCKED.fullmatch(hashed):
        return Line(name.strip(), None, full_name)
    foreign.verifier(hashed)
    return Line(name.strip(), hashed, full_name)


def parse_groups(data: bytes) -> dict[str, list[str]]:
    """Each member's groups, by folded name, from lines of `group: bob "ann b"`."""
    groups = defaultdict(list)
    for _, line in content_lines(data):
        group, _, members = line.partition(":")
        for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', members):
            groups[fold_name(quoted or bare)].append(group.strip())
    return dict(groups)
