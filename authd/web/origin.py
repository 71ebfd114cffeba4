"""Whether a page on another site could have made a browser send a request."""

from urllib.parse import urlsplit

from twisted.web.server import Request

from authd.errors import Malformed
from authd.model.hosts import Hosts
from authd.model.targets import host_name
from authd.model.text import decode

_UPGRADING = (b"Upgrade", b"Sec-WebSocket-Key", b"Sec-WebSocket-Version")


def is_same_origin(request: Request) -> bool:
    """A sibling domain can plant a cookie, but cannot forge these headers. Scripts send none."""
    if request.getHeader(b"Sec-Fetch-Site") not in (None, b"same-origin", b"none"):
        return False
    source = request.getHeader(b"Origin")
    if source is None:
        source = request.getHeader(b"Referer") or None  # all that an old browser tells
    if source is None:
        return True
    try:
        return host_of(source) == host_name(decode(request.getHeader(b"Host") or b""))
    except Malformed:
        return False


def is_from_page(request: Request) -> bool:
    """Whether a browser says that a page made the request, and not a person who is going somewhere.

    Node's `fetch` sends `Sec-Fetch-Mode` too, but neither of the other two.
    """
    if request.getHeader(b"Sec-Fetch-Site") or request.getHeader(b"Sec-Fetch-Dest"):
        return request.getHeader(b"Sec-Fetch-Mode") not in (None, b"navigate")
    return (request.getHeader(b"X-Requested-With") or b"").lower() == b"xmlhttprequest"


def opens_foreign_socket(request: Request, host: str, friends: Hosts) -> bool:
    """A proxy hides `Upgrade` when it asks authd, but not the other headers of the handshake."""
    origins = request.requestHeaders.getRawHeaders(b"Origin", ())
    upgrading = any(map(request.requestHeaders.hasHeader, _UPGRADING))
    return upgrading and any(is_foreign(origin, host, friends) for origin in origins)


def is_from_elsewhere(request: Request, host: str, friends: Hosts) -> bool:
    """Whether a browser says that the page which made it is on neither this host nor a friend's."""
    site = request.getHeader(b"Sec-Fetch-Site")
    if site in (b"same-origin", b"none"):
        return False
    source = request.getHeader(b"Origin") or request.getHeader(b"Referer")
    return is_foreign(source, host, friends) if source else site is not None


def is_foreign(source: bytes | None, host: str, friends: Hosts) -> bool:
    """Whether an Origin or Referer names a host that is neither `host` nor one of `friends`."""
    if source is None:
        return False
    theirs = host_of(source)
    return theirs is None or (theirs != host and theirs not in friends)


def host_of(url: bytes) -> str | None:
    """None for `null`, and for whatever else names no host."""
    try:
        return host_name(urlsplit(decode(url)).netloc) or None
    except (ValueError, Malformed):
        return None
