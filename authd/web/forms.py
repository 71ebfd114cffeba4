"""URL-encoded forms, as clients really send them."""

from collections.abc import Collection
from urllib.parse import unquote_to_bytes

from authd.errors import Malformed
from authd.text import decode, unmarked


def parse_pairs(body: bytes) -> list[tuple[str, str]]:
    return [(decode(name), decode(value)) for name, value in parse_byte_pairs(body)]


def parse_byte_pairs(body: bytes) -> list[tuple[bytes, bytes]]:
    """Every field, in order.

    Only `&` separates, so a raw `;` or space stays in its value. A raw line end after the last
    value does not: it comes from the file that `curl --data-binary` or `wget --post-file` sent.
    """
    body = unmarked(body).strip(b"\r\n")
    fields = (field.partition(b"=") for field in body.split(b"&") if field)
    return [(_unquote(name), _unquote(value)) for name, _, value in fields]


def parse_form(body: bytes, single: Collection[str]) -> dict[str, str]:
    """The fields by name. Those named in `single` may not be repeated with another value."""
    fields: dict[str, str] = {}
    for name, value in parse_pairs(body):
        if name in single and fields.get(name, value) != value:
            raise Malformed(f"the field {name} is given twice, with different values")
        fields[name] = value
    return fields


def _unquote(text: bytes) -> bytes:
    return unquote_to_bytes(text.replace(b"+", b" "))
