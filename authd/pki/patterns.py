"""The patterns with which policy files describe subjects: wildcards, and regular expressions.

They are matched against the folded name, so two spellings that would log in as one person always
get one verdict. `re` backtracks, and `.*a.*a.*a.*b` is enough for a long name to hold a thread for
hours. So a pattern becomes an automaton, which reads each character of the name once.
"""

import re
import string
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from authd.errors import Malformed
from authd.model.text import decode, printable
from authd.pki.names import DistinguishedName, fold_type, fold_value, fold_widely

_MOST_STEPS = 2000
_MOST_GROUPS = 50

_BYTES = r"(?P<bytes>(?:\\x[0-9A-Fa-f]{2})+)"
_WILDCARD_TOKEN = re.compile(rf"(?s){_BYTES}|(?P<sign>[*?])|\\?(?P<plain>.)")
_REGEX_TOKEN = re.compile(
    rf"(?s){_BYTES}"
    r"|(?P<sign>[*+?.|()^$]|\{\d{1,3}(?:,\d{0,3})?\}|\\[dsw]"
    r"|\[\^?+\]?+(?:\[:[a-z]+:\]|\\.|[^\]\\])*+\])"
    r"|(?P<unknown>\\[A-Za-z0-9]|\\\Z|[\[{])"
    r"|\\?(?P<plain>/\d++(?:\.\d++)++=|.)"  # the dots of an OID are meant as dots
)
_MEMBER = re.compile(r"(?s)\[:([a-z]+):\]|(\\[A-Za-z0-9])|\\?(.)(?:-\\?(.))?")
_CLASSES = {
    "alpha": "a-z",
    "upper": "a-z",
    "lower": "a-z",
    "digit": "0-9",
    "alnum": "a-z0-9",
    "xdigit": "a-f0-9",
    "space": " ",
    "blank": " ",
    "punct": re.escape(string.punctuation),
    "print": " -~",
    "graph": "!-~",
    r"\d": "0-9",
    r"\s": " ",
    r"\w": "a-z0-9_",
}
_TYPE = re.compile(r"(^|[/+]) ?([a-z]+|\d+(?:\.\d+)+) ?= ?")
_REPEATS = {"*": (0, None), "+": (1, None), "?": (0, 1)}

Test = Callable[[str], object]


@dataclass(frozen=True)
class _Sign:
    """A token that is not literal text."""

    text: str


@dataclass(frozen=True)
class _Either:
    branches: list[list["_Node"]]


@dataclass(frozen=True)
class _Repeat:
    node: "_Node"
    least: int
    most: int | None


_Node = Test | _Either | _Repeat


class Pattern:
    """`unknown_types` are those in it, such as `/colour=`, that no folded name can hold."""

    def __init__(self, text: str, tokens: Iterable[str | _Sign], wide: bool = False) -> None:
        self._text, self._tokens, self._wide = text, list(tokens), wide
        self._fold = fold_widely if wide else fold_value
        self.unknown_types: list[str] = []
        self._spelt_out: DistinguishedName | None = None
        with suppress(Malformed):
            self._spelt_out = DistinguishedName.parse(text)
        # Step 0 is the end. One with a test reads a character, and one without only leads on.
        self._steps: list[tuple[Test | None, list[int]]] = [(None, [])]
        self._start = self._build(self._parse(self._tokens), 0)

    @classmethod
    def wildcard(cls, text: str) -> Self:
        """`*` is any text, and `?` any one character."""
        meanings = {_Sign("*"): [_Sign("."), _Sign("*")], _Sign("?"): [_Sign(".")]}
        tokens: list[str | _Sign] = []
        for token in _tokens(text, _WILDCARD_TOKEN):
            tokens += meanings[token] if isinstance(token, _Sign) else [token]
        return cls(text, tokens)

    @classmethod
    def regex(cls, text: str) -> Self:
        """POSIX's extended syntax, held to the whole name."""
        return cls(text, _tokens(text, _REGEX_TOKEN))

    def widened(self) -> Self:
        """One that also matches whatever looks much like its names."""
        return type(self)(self._text, self._tokens, wide=True)

    def spells_out(self, name: DistinguishedName) -> bool:
        return name == self._spelt_out

    def matches(self, name: DistinguishedName) -> bool:
        if self.spells_out(name):  # the IGTF's files do not escape `[Run by the Issuer]`
            return True
        now = self._reach([self._start])
        for character in (name.widened() if self._wide else name).folded:
            steps = (self._steps[step] for step in now)
            now = self._reach([to[0] for test, to in steps if test and test(character)])
            if not now:
                return False
        return 0 in now

    def _reach(self, pending: list[int]) -> set[int]:
        reached = set()
        while pending:
            if (step := pending.pop()) not in reached:
                reached.add(step)
                test, to = self._steps[step]
                pending += [] if test else to
        return reached

    def _parse(self, given: Iterable[str | _Sign]) -> _Node:
        tokens = list(given)
        groups = [_Either([[]])]
        for token, following in zip(tokens, [*tokens[1:], None], strict=False):
            branch = groups[-1].branches[-1]
            if isinstance(token, str):
                branch += self._literal(token)
            elif token.text == "(" and len(groups) < _MOST_GROUPS:
                groups.append(group := _Either([[]]))
                branch.append(group)
            elif token.text == ")" and len(groups) > 1:
                groups.pop()
            elif token.text == "|":
                groups[-1].branches.append([])
            elif token.text[0] in "*+?{" and branch and not isinstance(branch[-1], _Repeat):
                branch[-1] = _Repeat(branch[-1], *_bounds(token.text))
            elif token.text[0] in ".[\\":
                branch.append(_one_of(token.text))
            elif len(groups) > 1 or not (
                (token.text == "^" and not branch)
                or (token.text == "$" and following in (None, _Sign("|")))
            ):
                raise Malformed(f"a {token.text} is out of place in the pattern")
        if len(groups) > 1:
            raise Malformed("a ( is not closed in the pattern")
        return groups[0]

    def _literal(self, text: str) -> list[_Node]:
        """Fold it as a name is folded. Its last character stays one node, for a `*` to repeat."""
        folded = self._fold(f".{text}.")[1:-1]  # the dots keep a space beside a wildcard
        folded = re.sub(r" (?=[/+][a-z.\d]+=)", "", _TYPE.sub(self._respell, folded))
        last = len(folded) - len(self._fold(text[-1]) or " ")
        return [*map(_just, folded[:last]), _Either([list(map(_just, folded[last:]))])]

    def _respell(self, found: re.Match[str]) -> str:
        separator, word = found.groups()
        spelt = fold_type(word)
        if separator and spelt is None:
            self.unknown_types.append(word)
        # Straight after a wildcard, `E=` may be only the end of a longer type.
        return f"{separator}{spelt}=" if spelt and (separator or len(word) > 2) else found[0]

    def _build(self, node: _Node, then: int) -> int:
        """Add the steps that match `node` and go on to `then`, and return the first of them."""
        if isinstance(node, _Either):
            starts = []
            for branch in node.branches:
                starts.append(then)
                for part in reversed(branch):
                    starts[-1] = self._build(part, starts[-1])
            return self._add(None, starts)
        if not isinstance(node, _Repeat):
            return self._add(node, [then])
        start = self._add(None, ways := [then])
        if node.most is None:
            ways.append(self._build(node.node, start))
        for _ in range(node.least, node.most or 0):
            start = self._add(None, [then, self._build(node.node, start)])
        for _ in range(node.least):
            start = self._build(node.node, start)
        return start

    def _add(self, test: Test | None, to: list[int]) -> int:
        if len(self._steps) == _MOST_STEPS:
            raise Malformed("the pattern is too long, or repeats too much")
        self._steps.append((test, to))
        return len(self._steps) - 1


def _tokens(text: str, syntax: re.Pattern[str]) -> list[str | _Sign]:
    """Each run of literal text is one token."""
    if not 0 < len(text.strip()) <= _MOST_STEPS:
        raise Malformed("the pattern is empty, or too long")
    tokens: list[str | _Sign] = []
    for found in syntax.finditer(text.strip()):
        if found.lastgroup == "unknown":
            raise Malformed(f"the pattern's {found[0]} is not understood: escape it with a \\")
        if found["sign"]:
            tokens.append(_Sign(found["sign"]))
            continue
        literal = found["plain"] or decode(bytes.fromhex(found["bytes"].replace("\\x", "")))
        if tokens and isinstance(tokens[-1], str):
            tokens[-1] += literal
        else:
            tokens.append(literal)
    return tokens


def _bounds(sign: str) -> tuple[int, int | None]:
    if sign in _REPEATS:
        return _REPEATS[sign]
    least, comma, most = sign[1:-1].partition(",")
    if most and int(most) < int(least):
        raise Malformed(f"the pattern's {sign} runs backwards")
    return int(least), int(most or least) if most or not comma else None


def _just(character: str) -> Test:
    return character.__eq__


def _one_of(sign: str) -> Test:
    if sign == ".":
        return bool
    negation = "^" * sign.startswith("[^")
    inside = sign[1 + len(negation) : -1] if sign[0] == "[" else sign
    members = ""
    for posix, escape, low, high in _MEMBER.findall(inside):
        ends = [low, high or low]
        if (posix or escape) in _CLASSES:
            members += _CLASSES[posix or escape]
        # A letter such as ß is not there to be found once the name is folded.
        elif (
            low and ends == sorted(ends) and all(fold_widely(c) == c.lower().strip() for c in ends)
        ):
            members += "-".join(map(re.escape, ends))
        else:
            raise Malformed(f"the pattern's {printable(sign, 40)} is not understood")
    return re.compile(f"[{negation}{members}]", re.IGNORECASE).fullmatch
