"""Making replies, and putting them on the wire."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from time import time
from typing import Any

import msgspec
from twisted.web.http import NO_BODY_CODES, RESPONSES, datetimeToString
from twisted.web.http_headers import Headers

from authd.errors import AuthdError, Malformed, Refused, Throttled, TooLarge, UpstreamFailed
from authd.model.records import Reply
from authd.model.text import printable
from authd.web.heads import fields_of

REPLY_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
UNAVAILABLE = "authd cannot check logins just now: try again shortly"


class BodyTooLarge(TooLarge):
    """The one limit that HTTP has a status for."""


@dataclass(frozen=True, kw_only=True)
class Streamed(Reply):
    """A reply whose body is still to come. `begin` sends all of it."""

    begin: Callable[[], None]


@dataclass(frozen=True, kw_only=True)
class Page(Reply):
    """A refusal for a person to read. A proxy that cannot relay it can get it from `address`."""

    address: str


class Approval(Reply):
    """An empty 200. The commonest reply of all, made without a frozen dataclass's four calls."""

    status, body = 200, b""

    def __init__(self, headers: Sequence[tuple[str, str]]) -> None:
        vars(self)["headers"] = headers


def plain(status: int, text: str, headers: Sequence[tuple[str, str]] = ()) -> Reply:
    return Reply(status, printable(text, 900).encode() + b"\n", headers=headers)


def as_json(status: int, value: object) -> Reply:
    body = msgspec.json.format(msgspec.json.encode(value), indent=0)
    return Reply(status, body + b"\n", "application/json")


def public_text(error: AuthdError) -> str:
    """As much of an error as a stranger may know."""
    if isinstance(error, Refused):
        return error.public
    if isinstance(error, UpstreamFailed):
        return "the application does not answer"
    return str(error) if isinstance(error, Malformed) else UNAVAILABLE


def retry_after(error: AuthdError) -> list[tuple[str, str]]:
    return [("Retry-After", str(error.retry_after))] if isinstance(error, Throttled) else []


def header_lines(headers: Headers) -> bytes:
    fields = fields_of(headers).items()
    return b"".join([b"%b: %b\r\n" % (name, v) for name, values in fields for v in values])


class Lines(Sequence[tuple[str, str]]):
    """A reply's headers, checked and encoded once, to be sent many times."""

    __slots__ = ("raw",)

    def __init__(self, raw: bytes) -> None:
        self.raw = raw

    @classmethod
    def of(cls, pairs: Sequence[tuple[str, str]]) -> "Lines":
        if type(pairs) is Lines:
            return pairs
        checked = Headers()
        for name, value in pairs:
            checked.addRawHeader(name, value)
        return cls(header_lines(checked))

    def __add__(self, other: "Lines") -> "Lines":
        return Lines(self.raw + other.raw)

    def __len__(self) -> int:
        return self.raw.count(b"\r\n")

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def __iter__(self) -> Iterator[tuple[str, str]]:
        for line in self.raw.decode().split("\r\n")[:-1]:
            name, _, value = line.partition(": ")
            yield name, value


def serialise(
    reply: Reply, headers: Headers, version: bytes = b"HTTP/1.1", *, head_only: bool = False
) -> bytes:
    """Raises if one of the reply's headers has a bad name. Their values are cleaned."""
    own = reply.headers
    return b"%b%d\r\n%b%b\r\n%b" % (
        _opening(version, reply.status, reply.content_type, int(time())),
        len(reply.body),
        header_lines(headers) if fields_of(headers) else b"",
        own.raw if type(own) is Lines else Lines.of(own).raw if own else b"",
        b"" if head_only or reply.status in NO_BODY_CODES else reply.body,
    )


@lru_cache(maxsize=64)
def _opening(version: bytes, status: int, content_type: str, now: int) -> bytes:
    """All that comes before the body's length."""
    lines = [
        b"%b %d %b" % (version, status, RESPONSES.get(status, b"Unknown Status")),
        b"Date: " + datetimeToString(now),
        b"Content-Type: " + b" ".join(content_type.encode().splitlines()),
        *(f"{name}: {value}".encode() for name, value in REPLY_HEADERS.items()),
        b"Content-Length: ",
    ]
    return b"\r\n".join(lines)


def http_date() -> bytes:
    return _date(int(time()))


_date: Callable[[int], bytes] = lru_cache(maxsize=1)(datetimeToString)
