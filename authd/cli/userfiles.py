"""The files that `authd user import` reads, as people save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from authd.checkers.passwdfile import content_lines, parse_line
from authd.errors import Malformed
from authd.login import foreign
from authd.text import file_lines

_COLUMNS = {
    "name": "name user username login account uid",
    "password": "password passwd pass passwordorhash",
    "hash": "hash passwordhash",
    "groups": "groups group",
    "email": "email mail emailaddress",
    "full_name": "fullname displayname realname",
}
_MEANINGS = {word: column for column, words in _COLUMNS.items() for word in words.split()}
_TITLE_LINES = 30


@dataclass(frozen=True)
class Person:
    name: str
    password: str | None = field(default=None, repr=False)
    hashed: str | None = field(default=None, repr=False)
    groups: tuple[str, ...] = ()
    email: str = ""
    full_name: str = ""


@dataclass
class Reading:
    """By line number. No text of the file's is in `errors`: it could be a password."""

    people: dict[int, Person] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_people(data: bytes, kind: str | None) -> Reading:
    """With no `kind`, a file that has a header is CSV."""
    header = None if kind in ("htpasswd", "passwd") else _find_header(file_lines(data))
    if header is not None:
        return _read_csv(file_lines(data), header)
    if kind == "csv":
        raise Malformed("no line is a header such as name,password,groups,email")
    reading = Reading()
    for number, text in content_lines(data):
        try:
            line = parse_line(text)
            reading.people[number] = _person(
                line.name, "", line.hashed, full_name=line.full_name or ""
            )
        except Malformed as error:
            reading.errors[number] = str(error)
    return reading


def _person(name: str, password: str, hashed: str | None, **details: object) -> Person:
    if password and hashed:
        raise Malformed("there is both a password and a hash")
    if foreign.is_unmistakable(password.strip()):  # or the hash itself would log in
        password, hashed = "", password.strip()
    if hashed:
        foreign.verifier(hashed)
        password = foreign.plain_password(hashed) or ""
    return Person(name, password or None, None if password else hashed or None, **details)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Header:
    index: int
    delimiter: str
    spaced: bool
    titles: list[str]

    @property
    def columns(self) -> list[str | None]:
        words = [re.sub("[^a-z]", "", title.lower()) for title in self.titles]
        # Beside a column of login names, "name" is the person's.
        logins = [word for word in words if _MEANINGS.get(word) == "name"]
        return ["full_name" if w == "name" and len(logins) > 1 else _MEANINGS.get(w) for w in words]


def _find_header(lines: list[str]) -> _Header | None:
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in ",;\t|":
            if delimiter in line and len(line) < 1000:
                titles = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                header = _Header(index, delimiter, f"{delimiter} " in line, titles)
                if "name" in header.columns and len(set(header.columns) - {None}) > 1:
                    return header
    return None


def _read_csv(lines: list[str], header: _Header) -> Reading:
    reading, columns = Reading(), header.columns
    known = [column for column in columns if column]
    if len(set(known)) < len(known):
        raise Malformed(f"line {header.index + 1}: two columns mean the same")
    if ignored := [t for t, c in zip(header.titles, columns, strict=True) if t.strip() and not c]:
        reading.notes.append(f"these columns are ignored: {', '.join(ignored)}")
    for number, cells in _rows(lines, header, reading):
        row = dict(zip(columns, cells, strict=False))
        try:
            if any(cell.strip() for cell in cells[len(columns) :]):
                raise Malformed(f"there are more cells than columns: quote a {header.delimiter!r}")
            if len(cells) == 1:
                raise Malformed(f"there is no {header.delimiter!r}, so this is no row")
            groups = map(str.strip, re.split("[,;|]", row.get("groups", "")))
            reading.people[number] = _person(
                row.get("name", ""),
                row.get("password", ""),
                row.get("hash", "").strip(),
                groups=tuple(filter(None, groups)),
                email=row.get("email", ""),
                full_name=row.get("full_name", ""),
            )
        except Malformed as error:
            reading.errors[number] = str(error)
    return reading


def _rows(lines: list[str], header: _Header, reading: Reading) -> Iterator[tuple[int, list[str]]]:
    """A row is one line: no cell may hold a line end, and a stray quote swallows no neighbour."""
    starts_with_secret = header.columns[0] in ("password", "hash")
    for number, line in enumerate(lines[header.index + 1 :], header.index + 2):
        if line.lstrip().startswith("#") and not (starts_with_secret and header.delimiter in line):
            continue
        try:
            (cells,) = csv.reader(
                [line], delimiter=header.delimiter, skipinitialspace=header.spaced, strict=True
            )
        except csv.Error:
            reading.errors[number] = "a quotation mark is out of place, or a cell is too long"
            continue
        if any(cell.strip() for cell in cells) and cells != header.titles:
            yield number, cells
