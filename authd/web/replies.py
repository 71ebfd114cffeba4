"""Making replies, and putting them on the wire."""

import json
from collections.abc import Sequence

from twisted.web import http

from authd.errors import AuthdError, Malformed, Refused, Throttled, TooLarge, UpstreamFailed
from authd.records import Reply
from authd.text import printable

UNAVAILABLE = "authd cannot check logins just now: try again shortly"


class BodyTooLarge(TooLarge):
    """The one limit that HTTP has a status for."""


def plain(status: int, text: str, headers: Sequence[tuple[str, str]] = ()) -> Reply:
    return Reply(status, printable(text, 900).encode() + b"\n", headers=headers)


def as_json(status: int, value: object) -> Reply:
    return Reply(status, json.dumps(value).encode() + b"\n", "application/json")


def public_text(error: AuthdError) -> str:
    """As much of an error as a stranger may know."""
    if isinstance(error, Refused):
        return error.public
    if isinstance(error, UpstreamFailed):
        return "the application does not answer"
    return str(error) if isinstance(error, Malformed) else UNAVAILABLE


def retry_after(error: AuthdError) -> list[tuple[str, str]]:
    return [("Retry-After", str(error.retry_after))] if isinstance(error, Throttled) else []


def send(request: http.Request, reply: Reply) -> None:
    request.setResponseCode(reply.status)
    for name, value in _headers(reply):
        request.responseHeaders.addRawHeader(name, value)
    request.write(reply.body)
    request.finish()


def serialise(reply: Reply) -> bytes:
    """The last response of a connection, for a request that was cut short."""
    status = f"HTTP/1.1 {reply.status} {http.RESPONSES.get(reply.status, b'Refused').decode()}"
    headers = [f"{name}: {value}" for name, value in [*_headers(reply), ("Connection", "close")]]
    return "\r\n".join([status, *headers, "", ""]).encode() + reply.body


def _headers(reply: Reply) -> list[tuple[str, str]]:
    return [
        ("Content-Type", reply.content_type),
        ("Content-Length", str(len(reply.body))),
        ("Cache-Control", "no-store"),
        ("X-Content-Type-Options", "nosniff"),
        *reply.headers,
    ]
