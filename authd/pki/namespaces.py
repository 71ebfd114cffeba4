"""The two kinds of file that say which subjects a grid CA may sign.

`HASH.signing_policy` is Globus's, and `HASH.namespaces` the EUGridPMA's. A file is understood whole
or not at all: a line that was passed over might be the one that denies.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from authd.errors import Malformed
from authd.model.text import file_lines, printable
from authd.pki.names import DistinguishedName
from authd.pki.patterns import Pattern

_QUOTED = r'"((?:\\.|[^"\\])*+)"'
_WORD = re.compile(r"(?s)\s+|#[^\n]*|'((?:\\.|[^'\\])*+)'|([^\s']\S*)|(')")
_SUBJECTS = re.compile(rf"(?s)(?:{_QUOTED}[\s,]*+)++")
_UNCOMMENTED = re.compile(rf"(?:{_QUOTED}|\\.?|[^#])*+")
_STATEMENT = re.compile(
    rf"(?ai)TO\s+Issuer\s+(?:SELF|{_QUOTED})\s+(PERMIT|DENY)\s+Subject\s+{_QUOTED}"
)
_VERSION = re.compile(r"\s*#\s*NAMESPACES-VERSION:\s*(\S*)")
_ENTRY = "access_id_CA X509 'ISSUER', pos_rights globus CA:sign, cond_subjects globus 'SUBJECTS'"


@dataclass(frozen=True)
class Rule:
    """It covers a subject that matches a pattern of each condition.

    With no `issuer`, it is for the CA that the file is named for.
    """

    issuer: DistinguishedName | None
    permits: bool
    conditions: list[list[Pattern]] = field(default_factory=list)

    def covers(self, subject: DistinguishedName) -> bool:
        return all(any(p.matches(subject) for p in patterns) for patterns in self.conditions)

    def spells_out(self, subject: DistinguishedName) -> bool:
        return any(p.spells_out(subject) for patterns in self.conditions for p in patterns)


def allows(rules: Sequence[Rule], subject: DistinguishedName) -> bool:
    """A denial wins, wherever it stands."""
    return {rule.permits for rule in rules if rule.covers(subject)} == {True}


def parse_signing_policy(data: bytes) -> list[Rule]:
    rules: list[Rule] = []
    issuers: list[DistinguishedName] = []
    latest: list[Rule] = []  # the rules that a condition would belong to
    for number, (kind, authority, value) in _triples("\n".join(file_lines(data))):
        with _on_line(number):
            match kind.lower(), authority.lower():
                case "access_id_ca", "x509":
                    issuers = [*([] if latest else issuers), DistinguishedName.parse(value)]
                    latest = []
                case "pos_rights" | "neg_rights" as rights, "globus" if (
                    issuers and value.lower() == "ca:sign"
                ):
                    latest = [Rule(issuer, rights == "pos_rights") for issuer in issuers]
                    rules += latest
                case "cond_subjects", "globus" if latest:
                    patterns = list(map(Pattern.wildcard, _subjects(value)))
                    for rule in latest:
                        rule.conditions.append(_usable(patterns, rule.permits))
                case _:
                    raise Malformed(f"{printable(kind, 40)} is not understood: expected {_ENTRY}")
    # Globus lets a right with no condition sign anything, but so would a file that was cut short.
    if not latest or any(rule.permits and not rule.conditions for rule in rules):
        raise Malformed(f"an entry is missing or incomplete: expected {_ENTRY}")
    return rules


def parse_namespaces(data: bytes) -> list[Rule]:
    rules = []
    for number, statement in _statements(file_lines(data)):
        with _on_line(number):
            if (found := _STATEMENT.fullmatch(statement)) is None:
                raise Malformed('expected TO Issuer "ISSUER" PERMIT Subject "PATTERN", or DENY')
            issuer = None if found[1] is None else DistinguishedName.parse(found[1])
            permits = found[2].upper() == "PERMIT"
            rules.append(Rule(issuer, permits, [_usable([Pattern.regex(found[3])], permits)]))
    if not rules:
        raise Malformed("it holds no rule")
    return rules


@contextmanager
def _on_line(number: int) -> Iterator[None]:
    try:
        yield
    except Malformed as error:
        raise Malformed(f"line {number}: {printable(str(error))}") from None


def _usable(patterns: list[Pattern], permits: bool) -> list[Pattern]:
    """A pattern that can match nothing does no harm, unless it is there to deny.

    A denial also holds for what only looks like its subjects.
    """
    for pattern in patterns:
        if pattern.unknown_types and not permits:
            raise Malformed(f"{pattern.unknown_types[0]} is no known part of a name: give its OID")
    return patterns if permits else [pattern.widened() for pattern in patterns]


def _triples(text: str) -> Iterator[tuple[int, list[str]]]:
    """Globus reads words three at a time, wherever the lines end."""
    words: list[str] = []
    number = first = 1
    for found in _WORD.finditer(text):
        quoted, bare, unclosed = found.groups()
        if unclosed:
            raise Malformed(f"line {number}: a ' is not closed")
        if found.lastindex:
            first = first if words else number
            words.append(bare or quoted.replace("\\\\", "\\"))
        if len(words) == 3:
            yield first, words
            words = []
        number += found[0].count("\n")
    if words:
        raise Malformed(f"line {first}: {printable(words[0], 40)} is stray, or is cut short")


def _subjects(value: str) -> list[str]:
    if '"' not in value:
        return [value]
    if not _SUBJECTS.fullmatch(value.strip()):
        raise Malformed('expected each subject between two " marks')
    return re.findall(f"(?s){_QUOTED}", value)


def _statements(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Without comments, and with each line that ends in a backslash joined to the next."""
    statement, first = "", 1
    for number, line in enumerate([*lines, ""], 1):
        if (version := _VERSION.match(line)) and version[1] != "1.0":
            raise Malformed(f"line {number}: only version 1.0 of the format is understood")
        first = first if statement else number
        statement += _UNCOMMENTED.match(line)[0].rstrip()  # type: ignore[index]
        if statement.endswith("\\"):
            statement = statement[:-1]
        elif statement:
            yield first, statement.strip()
            statement = ""
