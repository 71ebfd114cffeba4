"""Where a browser may be sent after signing in or out, and how that is written in a link."""

import re
from urllib.parse import quote

from twisted.web.server import Request

from authd.errors import Malformed
from authd.model.hosts import Hosts
from authd.model.targets import Target, host_name
from authd.model.text import decode
from authd.web.origin import host_of

_LONGEST = 7000  # nginx takes a request line of 8 KiB
# Browsers read a backslash as a slash and skip white space, so neither may be in it.
_NEXT = re.compile(
    rf"(?:(https?://[A-Za-z0-9.:\[\]-]+)(?:[/?#]|$)|/(?!/))[!-\[\]-~]{{0,{_LONGEST}}}"
)
_IN_A_QUERY = "/:?@!$'()*,="


def destination(wanted: str, here: str, guarded: Hosts) -> str | None:
    """A path or a URL on this host, or a URL on a host that a rule names."""
    if (found := _NEXT.fullmatch(wanted)) is None:
        return None
    host = found[1] and host_of(found[1].encode())
    return wanted if not found[1] or (host and (host == here or host in guarded)) else None


def way_back(target: Target, origin: str) -> str:
    """As the value of `next`. What is too long for a link loses its query, and then its path."""
    path = b"/" + target.path.lstrip(b"/")
    for uri in (target.with_query(path), path):
        if len(back := as_next(origin + quote(uri, f"%&+;[]{_IN_A_QUERY}"))) <= _LONGEST:
            return back
    return as_next(f"{origin}/")


def as_next(url: str) -> str:
    return quote(url, _IN_A_QUERY)


def asked(request: Request, name: str) -> str:
    """A field of the query, or nothing."""
    return decode((request.args or {}).get(name.encode(), [b""])[0])


def own_host(request: Request) -> str:
    try:
        return host_name(decode(request.getHeader(b"Host") or b""))
    except Malformed:
        return ""


def own_origin(request: Request, https: bool) -> str:
    return f"http{'s' * https}://{decode(request.getHeader(b'Host') or b'localhost')}"
