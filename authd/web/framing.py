"""Where the body of a request or a response ends.

Chunks are decoded by Twisted, under a private name: llhttp refuses some extensions and trailers
that clients have always been able to send.
"""

from collections.abc import Callable
from typing import Protocol

from authd.web.heads import BadHead, Fields
from authd.web.internals import ChunkedDecoder, MalformedChunk

Take = Callable[[bytes], None]


class BadChunk(Exception):
    pass


class Body(Protocol):
    @property
    def bytes_to_come(self) -> int:
        """How many of the next bytes are known to be nothing but content."""

    def feed(self, data: bytes) -> bytes | None:
        """Returns what follows the body, once that has ended. Raises `BadChunk`."""


class Counted:
    def __init__(self, length: int, take: Take) -> None:
        self.bytes_to_come = length
        self._take = take

    def feed(self, data: bytes) -> bytes | None:
        size = min(self.bytes_to_come, len(data))
        self.bytes_to_come -= size
        if size:
            self._take(data[:size])
        return None if self.bytes_to_come else data[size:]


class Chunked:
    """`chunk_ended` is called once all of a chunk has been taken."""

    def __init__(self, take: Take, chunk_ended: Callable[[], None] = lambda: None) -> None:
        self._take = take
        self._chunk_ended = chunk_ended
        self._decoder = ChunkedDecoder(self._content, self._end)
        self._rest: bytes | None = None

    @property
    def bytes_to_come(self) -> int:
        return int(self._decoder.length) if self._decoder.state == "BODY" else 0

    def feed(self, data: bytes) -> bytes | None:
        try:
            self._decoder.dataReceived(data)
        except MalformedChunk:
            raise BadChunk("a chunk is malformed") from None
        return self._rest

    def _content(self, data: bytes) -> None:
        self._take(data)
        if self._decoder.state == "CRLF":
            self._chunk_ended()

    def _end(self, rest: bytes) -> None:
        self._rest = rest


def request_length(fields: Fields) -> int | None:
    """None if it comes in chunks. A request that says so twice could be read in two ways."""
    if b"Content-Length" not in fields and b"Transfer-Encoding" not in fields:
        return 0
    codings = [
        c for c in map(bytes.lower, fields.get(b"Transfer-Encoding", ())) if c != b"identity"
    ]
    match codings, fields.get(b"Content-Length", []):
        case [], []:
            return 0
        case [], [length]:
            return _number(length)
        case [b"chunked"], []:
            return None
    raise BadHead("the body's length is in doubt")


def response_body(fields: Fields, take: Take) -> Counted | Chunked | None:
    """None if it lasts until the connection ends."""
    if codings := fields.get(b"Transfer-Encoding"):
        if codings[0].lower() != b"chunked":
            raise BadHead("the body has an unknown transfer coding")
        return Chunked(take)
    if b"Content-Length" not in fields:
        return None
    lengths = {_number(n.strip(b" \t")) for n in b",".join(fields[b"Content-Length"]).split(b",")}
    if len(lengths) > 1:
        raise BadHead("the body's length is in doubt")
    return Counted(lengths.pop(), take)


def _number(digits: bytes) -> int:
    try:
        if digits.isdigit():
            return int(digits)
    except ValueError:  # more of them than int() will read
        pass
    raise BadHead("Content-Length is no number")
