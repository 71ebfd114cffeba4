"""Reading the head of a request or a response: its first line and its headers.

llhttp reads the usual header lines. It is stricter than what old programs send, so any head that it
refuses, or that repeats a name, is read line by line instead. Neither decides where a body ends:
`framing.py` does that, from the headers.
"""

import re
from collections.abc import Callable
from operator import attrgetter

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from twisted.web.http_headers import Headers
from twisted.web.server import Request

from authd.errors import Malformed

MOST_HEADERS = 500
NAME_BYTES = 256

Fields = dict[bytes, list[bytes]]

# llhttp knows only some methods, and no byte over 127. Twisted has always taken those up to 176.
_REQUEST_LINE = re.compile(rb"([A-Za-z0-9!#$%&'*+.^_`|~-]+) ([\x21-\xb0]+) (HTTP/1\.[01])\r\n")
_STATUS_LINE = re.compile(rb"[^/ \n]*/([0-9]+\.[0-9]+) ([0-9]{1,9})(?: [^\n]*|\r?)\n")
_FOLD = re.compile(rb"\r\n[ \t]+")
_FOLD_IN_RESPONSE = re.compile(rb"\r?\n(?=[ \t])")
_NAMES_KEPT = 2000
_BODILESS = b"HTTP/1.1 304 \r\n"  # after which llhttp awaits no body, whatever the headers say


class BadHead(Exception):
    """It is not HTTP/1.x."""


class LongName(BadHead):
    """Twisted keeps 10,000 header names for good, however long they are."""


class _Names(dict[bytes, bytes]):
    """Twisted's spelling of each header's name."""

    def __missing__(self, name: bytes) -> bytes:
        if len(name) > NAME_BYTES:
            raise LongName
        try:
            ((spelt, _),) = Headers({name: [b""]}).getAllRawHeaders()
        except ValueError:
            raise BadHead("a header's name is no token") from None
        if len(self) >= _NAMES_KEPT:
            self.clear()
        self[name] = spelt
        return spelt


_names = _Names()
_new = object.__new__


def as_headers(fields: Fields) -> Headers:
    """They were checked as they were read, and Twisted has no public way not to check again."""
    headers = _new(Headers)
    headers._rawHeaders = fields
    return headers


fields_of: Callable[[Headers], Fields] = attrgetter("_rawHeaders")
"""The headers themselves, by Twisted's spelling of their names. A list may be empty."""


def single_header(request: Request, name: bytes) -> bytes | None:
    """A header that must not be given twice with different values."""
    if not (values := request.requestHeaders._rawHeaders.get(_names[name])):
        return None
    if len(values) > 1 and len(set(values)) > 1:
        raise Malformed(f"there is more than one {name.decode()} header")
    return values[0]


class NameFilter:
    """Finds the headers of some kind in one step, by remembering the names that are of none."""

    def __init__(self, is_wanted: Callable[[bytes], bool]) -> None:
        self.is_wanted = is_wanted
        self._others: set[bytes] = set()

    def among(self, headers: Headers) -> list[bytes]:
        fields = headers._rawHeaders
        if self._others.issuperset(fields):
            return []
        if len(self._others) >= _NAMES_KEPT:
            self._others.clear()
        wanted = [name for name in fields if name not in self._others and self.is_wanted(name)]
        self._others.update(fields.keys() - wanted)
        return wanted


def request_line(data: bytes) -> re.Match[bytes]:
    """The method, the target and the version."""
    if (line := _REQUEST_LINE.match(data)) is None:
        raise BadHead("the first line is no request")
    return line


def request_fields(lines: bytes) -> Fields:
    """`lines` end with the empty one."""
    if (fields := _usual_fields(lines)) is not None:
        return fields
    fields = {}
    *unfolded, _, rest = _FOLD.sub(b" ", lines).split(b"\r\n", MOST_HEADERS + 1)
    if rest:
        raise BadHead("there are too many headers")
    for line in unfolded:
        name, colon, value = line.partition(b":")
        if not colon or len(value.translate(None, b"\0\r\n")) != len(value):
            raise BadHead("a line is no header")
        fields.setdefault(_names[name], []).append(value.strip(b" \t"))
    return fields


def response_head(head: bytes) -> tuple[bytes, int, Fields]:
    """The version's number, the status and the headers. Lines may end in a bare LF."""
    if (status := _STATUS_LINE.match(head)) is None:
        raise BadHead("the first line is no status")
    lines = head[status.end() :]
    if (fields := _usual_fields(lines)) is None:
        fields = {}
        for line in _FOLD_IN_RESPONSE.sub(b"", lines).rstrip(b"\r\n").split(b"\n"):
            name, colon, value = line.partition(b":")
            if colon:
                fields.setdefault(_names[name], []).append(value.strip().replace(b"\r", b" "))
            elif line:
                raise BadHead("a line is no header")
    return status[1], int(status[2]), fields


class _UsualLines:
    """llhttp, kept from one head to the next. Its callbacks are methods that are written in C."""

    def __init__(self) -> None:
        self._found: dict[bytes, bytes] = {}
        self._unfinished = [True]
        self.on_header = self._found.__setitem__
        self.on_message_complete = self._unfinished.clear

    def read(self, lines: bytes) -> Fields | None:
        count = lines.count(b"\n") - 1
        if count > MOST_HEADERS or b" \r" in lines or b"\t" in lines:  # it keeps final blanks
            return None
        if self._unfinished:  # it has met an error
            self._parser = HttpResponseParser(self)
            self._parser.set_dangerous_leniencies(lenient_keep_alive=True)
        self._unfinished[:] = (True,)
        try:
            self._parser.feed_data(_BODILESS + lines)
            fields = {_names[name]: [value] for name, value in self._found.items()}
        except (HttpParserError, HttpParserUpgrade):
            self._unfinished[:] = (True,)
            return None
        finally:
            self._found.clear()
        return fields if len(fields) == count else None


_usual_fields = _UsualLines().read
