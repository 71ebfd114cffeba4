"""Searching a directory that limits how much one search may return."""

from collections.abc import Iterator
from typing import Any

import ldap
from ldap.controls import SimplePagedResultsControl
from ldap.filter import escape_filter_chars

from authd.checkers.ldap_entries import Entry
from authd.errors import Unavailable

_PAGE = 100
_MOST_NAMES = 20_000


def search(connection: Any, base: str, query: str, attributes: list[str]) -> list[Entry]:
    found = connection.search_s(base, ldap.SCOPE_SUBTREE, query, attributes)
    return [Entry(dn, values) for dn, values in found if dn]  # one without is a referral


def all_names(connection: Any, base: str, query: str, attribute: str) -> list[str]:
    """The first value of `attribute` in each entry.

    OpenLDAP's limit of 500 holds for all the pages together. There, the search is made again
    without the names that it has given.
    """
    names: dict[str, None] = {}
    rest = query
    while True:
        known = len(names)
        try:
            for entry in _paged(connection, base, rest, attribute):
                names |= dict.fromkeys(entry.values(attribute)[:1])
            return list(names)
        except ldap.SIZELIMIT_EXCEEDED:
            if not known < len(names) < _MOST_NAMES:
                raise Unavailable("the user's groups are too many: narrow group_filter") from None
        given = "".join(f"({attribute}={escape_filter_chars(name)})" for name in names)
        rest = f"(&{query if query.startswith('(') else f'({query})'}(!(|{given})))"


def _paged(connection: Any, base: str, query: str, attribute: str) -> Iterator[Entry]:
    page = SimplePagedResultsControl(criticality=False, size=_PAGE, cookie=b"")
    while True:
        asked = connection.search_ext(
            base, ldap.SCOPE_SUBTREE, query, [attribute], serverctrls=[page] if page.size else None
        )
        kind = None
        try:
            while kind != ldap.RES_SEARCH_RESULT:  # one by one, or a limit would lose them all
                kind, found, _, told = connection.result3(asked, 0, connection.timeout)
                yield from (Entry(dn, values) for dn, values in found if dn)
        except ldap.ADMINLIMIT_EXCEEDED:
            if not page.size:
                raise
            page.size = 0  # paging is forbidden, or is allowed only in smaller pages
            continue
        page.cookie = next((c.cookie for c in told if c.controlType == page.controlType), b"")
        if not page.cookie:
            return
