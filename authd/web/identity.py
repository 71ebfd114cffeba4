"""The headers by which an application learns who is there."""

import re
from collections import defaultdict
from functools import cache, partial
from string import punctuation
from typing import NamedTuple, get_args
from urllib.parse import quote

from twisted.web.http_headers import Headers

from authd.model.records import Client, Identity
from authd.model.rule import Detail, Rule
from authd.model.text import comma_list
from authd.runtime.bounded import CROWD, Bounded
from authd.web.heads import fields_of
from authd.web.replies import Lines, header_lines

IDENTITY_HEADERS = ("Remote-User", "Remote-Groups", "Remote-Name", "Remote-Email", "Remote-Scheme")
GRANTS_HEADER = "Remote-Grants"

_VOUCHED = {name.encode() for name in IDENTITY_HEADERS} | {
    *(b"X-Forwarded-For", b"X-Forwarded-Proto", b"X-Forwarded-Host")
}
_PRINTABLE = punctuation.replace("%", " ")
_AS_CGI_READS = re.sub(rb"[^a-z0-9]", b"-", bytes(range(256)).lower())


def identity_headers(identity: Identity | None, placeholder: str) -> list[tuple[str, str]]:
    """Always all of them: some proxies keep the client's own if one is missing or empty."""
    if identity is None:
        return [(name, placeholder) for name in IDENTITY_HEADERS]
    account = identity.account
    groups = comma_list(account.groups) if account.groups else ""
    values = (account.name, groups, account.full_name, account.email)
    return [
        (name, value or placeholder)
        for name, value in zip(IDENTITY_HEADERS, (*values, identity.scheme), strict=True)
    ]


class Style(NamedTuple):
    """A rule's `header_encoding` and `headers`."""

    percent: bool = False
    own: tuple[tuple[str, Detail], ...] = ()

    @classmethod
    def of(cls, rule: Rule) -> "Style":
        return cls(rule.settings.header_encoding == "percent", tuple(rule.settings.headers.items()))


class _Told:
    """The headers for one account and scheme. `empty` names those that have no value."""

    __slots__ = ("account", "empty", "lines")

    def __init__(self, identity: Identity | None, placeholder: str, style: Style) -> None:
        self.account = identity and identity.account
        values = dict(zip(get_args(Detail), identity_headers(identity, ""), strict=True))
        if style.percent:
            values = {d: (name, _escaped(d, value)) for d, (name, value) in values.items()}
        pairs = [(name, value or placeholder) for name, value in values.values()]
        self.empty = _shared(tuple(name.encode() for name, value in pairs if not value))
        # With no placeholder, which an application would take for a user.
        pairs += [(name, values[detail][1]) for name, detail in style.own if values[detail][1]]
        self.lines = Lines.of(pairs)


class PreparedHeaders:
    """Each account's `identity_headers`, made once for as long as it stays the same."""

    def __init__(self, placeholder: str, style: Style) -> None:
        self._placeholder = placeholder
        self._style = style
        self._nobody = _Told(None, placeholder, style)
        self._told: dict[str, Bounded[int, _Told]] = defaultdict(partial(Bounded, CROWD))

    def of(self, identity: Identity | None) -> _Told:
        if identity is None:
            return self._nobody
        account, kept = identity.account, self._told[identity.scheme]
        told = kept.get(account.id)
        if told is None or told.account is not account:
            told = kept.put(account.id, _Told(identity, self._placeholder, self._style))
        return told


def _escaped(detail: Detail, value: str) -> str:
    """A `%` in a group's name is escaped already."""
    return quote(value, _PRINTABLE + "%" * (detail == "groups"))


@cache
def _shared(names: tuple[bytes, ...]) -> tuple[bytes, ...]:
    return names


def vouch(headers: Headers, told: Lines, client: Client, host: bytes, placeholder: str) -> bytes:
    """The lines of a request's headers, with all that authd tells an upstream."""
    fields = fields_of(headers)
    if fields.get(GRANTS_HEADER.encode()) == [b"-"]:
        headers.setRawHeaders(GRANTS_HEADER, [placeholder])
    for name in _VOUCHED & fields.keys():
        del fields[name]
    return b"%b%bX-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n%b" % (
        header_lines(headers),
        told.raw,
        client.address.encode(),
        b"https" if client.https else b"http",
        b"X-Forwarded-Host: %b\r\n" % host if host else b"",
    )


def as_cgi_reads(name: bytes) -> bytes:
    """To CGI, PHP and WSGI, `Remote_User` and `Remote.User` are `Remote-User`."""
    return name.translate(_AS_CGI_READS)
