"""Reading cookies. Twisted's `getCookie` gives only the last of several with one name."""

from collections.abc import Collection

from twisted.web.http_headers import Headers

from authd.text import decode

OWN_PREFIX = "authd_"

_MOST_COOKIES = 8


def cookie_values(headers: Headers, names: Collection[str]) -> list[str]:
    """Every value under these names. A jar can hold a stale one for another path or domain."""
    lines = headers.getRawHeaders(b"Cookie", ())
    pairs = (part.partition("=") for line in lines for part in decode(line).split(";"))
    return [value.strip() for name, _, value in pairs if name.strip() in names][:_MOST_COOKIES]
