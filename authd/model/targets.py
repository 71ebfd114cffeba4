"""What a request asks for, in the one form that rules are matched on."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Self
from urllib.parse import quote_from_bytes

from authd.errors import Malformed
from authd.model.readings import lax_names
from authd.model.text import decode, fold_name, unescape

Segments = tuple[bytes, ...]

_URL = re.compile(rb"(?is)(https?)://([^/?#]*)(.*)")
_HOST = re.compile(r"(\[[0-9a-f:.]+\]|[a-z0-9_-]+(?:\.[a-z0-9_-]+)*)\.?(?::[0-9]*)?")
_METHOD = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_BAD_ESCAPE = re.compile(rb"%(?![0-9A-Fa-f]{2})")
_ESCAPE = re.compile(rb"%[0-9A-Fa-f]{2}")
_NEEDLESS_ESCAPE = re.compile(rb"(?i)%(?:2[de]|3[0-9]|[46][1-9a-f]|[57][0-9a]|5f|7e)")
_DOTS = re.compile(rb"(?i)(?:\.|%2e){1,2}")
# Nothing in it to decode, merge, spell anew or suspect: most paths, and the cheapest to make long.
_PLAIN_PATH = re.compile(rb"(?:/(?![./])[A-Za-z0-9._~-]*+)++(?![^?])")
_UNSAFE = re.compile(rb"[/\\\x00-\x1f\x7f]|[\xc0\xc1][\x80-\xbf]")  # the last is overlong UTF-8
_DISGUISED = re.compile(r"[/\\\0]|^\.\.?[ ]*(;|$)")
_IN_A_SEGMENT = "%:@!$&'()*+,;="


@dataclass(slots=True)
class Target:
    """`authority` and `uri` are as sent, and so is `path` but for its dot segments.

    `segments` are decoded, and none is empty. A plain path has nothing to decode, merge or resolve.
    """

    method: str
    host: str
    authority: str
    uri: bytes
    path: bytes
    segments: Segments
    is_plain: bool = False

    @classmethod
    def parse(cls, method: bytes, host: bytes, uri: bytes) -> Self:
        sent = (*_method_and_host(method, host), uri)
        if plain := _PLAIN_PATH.match(uri):
            path = plain[0]
            return cls(*sent, path, tuple(path.rstrip(b"/").split(b"/")[1:]), True)
        if not uri.startswith(b"/"):
            raise Malformed("the path does not start with /")
        path = _without_dot_segments(uri.partition(b"?")[0].partition(b"#")[0])
        return cls(*sent, path, tuple(unescape(raw) for raw in path.split(b"/") if raw))

    @classmethod
    def from_url(cls, method: bytes, url: bytes) -> Self:
        found = _URL.fullmatch(url)
        if found is None:
            raise Malformed("the URL does not start with http:// or https://")
        uri = found[3] if found[3].startswith(b"/") else b"/" + found[3]
        return cls.parse(method, found[2], uri)

    @property
    def sent_path(self) -> bytes:
        return self.uri.partition(b"?")[0]

    def with_query(self, path: bytes) -> bytes:
        _, mark, query = self.uri.partition(b"#")[0].partition(b"?")
        return path + mark + query

    def tidy_below(self, depth: int) -> bytes:
        """What follows the first segments, without repeated slashes or needless escapes.

        An escaped `;` or `+` stays escaped, since to the application it is not the bare one.
        """
        rest = b"".join([b"/" + raw for raw in self.path.split(b"/") if raw][depth:])
        plainest = _NEEDLESS_ESCAPE.sub(lambda escape: bytes([int(escape[0][1:], 16)]), rest)
        final = b"/" if self.path.endswith(b"/") else b""
        return quote_from_bytes(plainest, f"/{_IN_A_SEGMENT}").encode() + final

    def loose_segments(self, most: int) -> tuple[str, ...]:
        """The first of them, as the laxest application reads them."""
        if self.is_plain:
            return tuple([each.decode().lower().rstrip(".") for each in self.segments[:most]])
        return tuple(islice(lax_names(self.path), most))


@lru_cache(maxsize=256)
def _method_and_host(method: bytes, host: bytes) -> tuple[str, str, str]:
    if not _METHOD.fullmatch(method):
        raise Malformed("the method is not an HTTP method")
    return method.decode().upper(), host_name(decode(host)), decode(host)


def host_name(authority: str) -> str:
    """Without case, port or final dot. HTTP/1.0 may have no host at all."""
    found = _HOST.fullmatch(authority.lower()) if len(authority) < 300 else None
    if authority and (found is None or not authority.isascii()):
        raise Malformed("the host is not a name or an address")
    return found[1] if found else ""


def spell(segment: bytes) -> bytes:
    return quote_from_bytes(segment, _IN_A_SEGMENT.removeprefix("%")).encode()


def loosely(segment: bytes) -> str:
    """One of a rule's segments, as the laxest application reads it."""
    return next(lax_names(spell(segment)), "")


def raw_segments(path: bytes, most: int) -> Segments:
    """The first of them, as an application that neither decodes nor merges would have them."""
    first = path.split(b"/", most + 1)[1 : most + 1]
    return tuple(_ESCAPE.sub(lambda escape: escape[0].upper(), each) for each in first)


def rule_segments(path: str) -> Segments:
    """A rule's own path must mean one thing to every application."""
    segments = Target.parse(b"GET", b"", path.encode()).segments
    if _BAD_ESCAPE.search(path.encode()):
        raise Malformed("the path has a bad % escape")
    for segment in segments:
        if _UNSAFE.search(segment) or _DISGUISED.search(fold_name(decode(unescape(segment)))):
            raise Malformed("the path hides a separator, a dot segment or a control character")
    return segments


def _without_dot_segments(path: bytes) -> bytes:
    kept: list[bytes] = []
    for segment in path.split(b"/")[1:]:
        if not (dots := _DOTS.fullmatch(segment)):
            kept.append(segment)
        elif unescape(segment) == b"..":
            del kept[-1:]
    return b"/" + b"/".join([*kept, b""] if dots else kept)
