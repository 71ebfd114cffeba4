"""The three ways to carry an envelope: JSON, XML, and a URL with a query or a form."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from authd.errors import Malformed
from authd.records import Reply
from authd.schemes.pixelpost import wire
from authd.text import printable
from authd.web.forms import parse_pairs
from authd.web.nesting import too_deep
from authd.web.xmldoc import escape, parse_xml

_CREDENTIAL_SEGMENTS = {"token": "token", "hmac": "hmac", "hash": "hmac"}  # the spec writes hash:
_INDEX = re.compile(r"\[([^\]]*)\]")
_PHP_INDEX = re.compile(r"0|[1-9][0-9]{0,17}")
_XML_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")


class CallError(Malformed):
    """An error with one of the protocol's codes."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.reason = "not-allowed" if code == "unauthorized" else "malformed"


@dataclass(frozen=True)
class Envelope:
    """`token` and `hmac` are whatever was sent, which need not be a string."""

    method: object
    request: Any
    token: object
    hmac: object
    serialisations: list[str]

    @property
    def signed(self) -> bool:
        return self.token is not None and self.hmac is not None


def _envelope(members: object) -> Envelope:
    if not isinstance(members, dict):
        raise Malformed("the request is not an object")
    request = members.get("request")
    return Envelope(
        members.get("method"),
        request,
        members.get("token"),
        members.get("hmac"),
        wire.serialisations(request),
    )


def from_json(body: bytes, nesting: int) -> Envelope:
    return _envelope(wire.parse_json(_required(body), nesting))


def from_xml(body: bytes, nesting: int) -> Envelope:
    root = parse_xml(_required(body), nesting, elements=nesting + 1)
    if root.tag != "xml":
        raise Malformed("the root element is not <xml>")
    return _envelope(_from_element(root) if len(root) else {})


def from_url(segments: list[str], query: bytes, body: bytes, nesting: int) -> Envelope:
    """`segments` are METHOD, FORMAT, and perhaps token:T and hmac:H."""
    members: dict[str, object] = {"method": unquote(segments[0])} if segments else {}
    if segments and (len(segments) < 2 or segments[1] not in FORMATS):
        raise CallError("bad_request", "the URL must go on /METHOD/json/ or /METHOD/xml/")
    for segment in segments[2:]:
        label, colon, value = unquote(segment).partition(":")
        name = _CREDENTIAL_SEGMENTS.get(label) if colon else None
        if name is None or name in members:
            raise CallError(
                "bad_request", "after the format, the URL takes one token: and one hmac:"
            )
        members[name] = value
    form = parse_php_form(body if body.strip() else query, nesting)
    return _envelope({**members, "request": _with_lists(form)})


def parse_php_form(form: bytes, nesting: int) -> dict[str, Any]:
    """Read a query as PHP's `parse_str` does, since that is what the client has signed."""
    root = _PHPArray()
    for name, value in parse_pairs(form):
        keys = _php_keys(name)
        if len(keys) > nesting:
            raise too_deep(nesting)
        array = root
        for key in keys[:-1]:
            inner = array.get(key)
            array = inner if isinstance(inner, _PHPArray) else array.store(key, _PHPArray())
        if keys:
            array.store(keys[-1], value)
    return root


def _with_lists(value: object) -> object:
    """PHP has one kind of array. JSON has two, and L is the same for both."""
    if not isinstance(value, dict):
        return value
    members = {key: _with_lists(item) for key, item in value.items()}
    is_list = members and all(key == str(index) for index, key in enumerate(members))
    return list(members.values()) if is_list else members


class _PHPArray(dict[Any, Any]):
    _next_index = 0

    def store(self, key: str | None, value: Any) -> Any:
        """With no key, append."""
        key = str(self._next_index) if key is None else key
        if _PHP_INDEX.fullmatch(key):
            self._next_index = max(self._next_index, int(key) + 1)
        self[key] = value
        return value


def _php_keys(name: str) -> list[str | None]:
    name = name.partition("\0")[0].lstrip(" ")
    base, bracket, rest = name.partition("[")
    if not base:
        return []
    if bracket and "]" not in rest:
        return [re.sub(r"[ .\[]", "_", name)]
    keys: list[str | None] = [re.sub("[ .]", "_", base)]
    position = len(base)
    while index := _INDEX.match(name, position):
        keys.append(None if len(index[1]) < 2 and not index[1].strip(" \t\n\r\v\f") else index[1])
        position = index.end()
    return keys


def _required(body: bytes) -> bytes:
    if not body.strip():
        raise CallError("no_request", "the body is empty")
    return body


def _from_element(element: Element) -> object:
    if len(element) == 0:
        text = element.text or ""
        return text if text.strip() or element.tag != "request" else ""
    if all(child.tag == "item" for child in element):
        return [_from_element(child) for child in element]
    members = {child.tag: _from_element(child) for child in element}
    if len(members) < len(element):
        problem = f"<{printable(element.tag, 40)}> repeats a member: a list is made of <item>"
        raise Malformed(problem)
    return members


def _to_element(name: object, value: object) -> str:
    tag = name if isinstance(name, str) and _XML_NAME.fullmatch(name) else "item"
    match value:
        case Mapping():
            inner = "".join(_to_element(key, item) for key, item in value.items())
        case list() | tuple():
            inner = "".join(_to_element("item", item) for item in value)
        case _:
            inner = "" if value is None else escape(wire.scalar_text(value))
    return f"<{tag}>{inner}</{tag}>"


def _as_json(members: Mapping[str, object]) -> Reply:
    return Reply(200, wire.dump_json(members), "application/json")


def _as_xml(members: Mapping[str, object]) -> Reply:
    prologue = '<?xml version="1.0" encoding="UTF-8" standalone="yes" ?>'
    return Reply(200, (prologue + _to_element("xml", members)).encode(), "text/xml; charset=utf-8")


FORMATS: Mapping[str, Callable[[Mapping[str, object]], Reply]] = {"json": _as_json, "xml": _as_xml}
