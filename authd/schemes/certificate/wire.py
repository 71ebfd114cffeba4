"""A client's certificates, in each form in which a proxy that has ended TLS writes them."""

import binascii
import re
from urllib.parse import unquote_to_bytes

from authd.errors import Malformed, TooLarge
from authd.toolkit.text import lenient_base64

# What Apache, Envoy and an older Caddy write when there is no certificate.
_NOTHING = re.compile(rb"|-|\(null\)|\{[\w.]+\}")
_PEM = re.compile(rb"-----BEGIN[ +]CERTIFICATE-----([^-]*)-----END[ +]CERTIFICATE-----")
_FIELD = re.compile(rb'\s*(\w+)=("(?:\\.|[^"\\])*+"|[^;,"]*+)\s*([;,]|\Z)')
_IS_ENVOYS = re.compile(rb"(?i)\s*(By|Hash|Cert|Chain|Subject|URI|DNS)=")
_BYTE_SEQUENCE = re.compile(rb"\s*:([A-Za-z0-9+/=]*):\s*")


def parse(header: bytes, chain: bytes, limit: int) -> tuple[bytes, ...]:
    """In DER, and in the order given: the client has proved only the key of the first.

    `chain` is the second header of RFC 9440.
    """
    if _NOTHING.fullmatch(header):
        return ()
    if header.startswith(b":"):
        texts = [_byte_sequence(item) for item in (header, *filter(None, chain.split(b",")))]
    elif _IS_ENVOYS.match(header):
        fields = _nearest_element(header)
        leaf = _texts(fields.get(b"cert", b""))
        texts = list(dict.fromkeys(leaf + _texts(fields.get(b"chain", b""))))
    else:
        texts = _texts(header)
    if len(texts) > limit:
        raise TooLarge(f"there are more certificates than limits.chain_certificates ({limit})")
    try:
        found = tuple(map(lenient_base64, texts))
    except binascii.Error:
        found = (b"",)
    if not all(der.startswith((b"\x30\x81", b"\x30\x82")) for der in found):
        raise Malformed("the proxy's header holds no certificate in a form that authd knows")
    return found


def _texts(value: bytes) -> list[bytes]:
    """PEM, or base64 with commas between. Either may be percent-escaped."""
    value = unquote_to_bytes(value)
    if b"-----" in value:
        return _PEM.findall(value) or [b""]
    return value.split(b",") if value else []


def _byte_sequence(item: bytes) -> bytes:
    if (found := _BYTE_SEQUENCE.fullmatch(item)) is None:
        raise Malformed("the proxy's header is not one certificate between two colons")
    return found[1]


def _nearest_element(header: bytes) -> dict[bytes, bytes]:
    """Of X-Forwarded-Client-Cert. Each proxy adds one, so the others may be the client's own."""
    fields: dict[bytes, bytes] = {}
    position = 0
    while position < len(header):
        if (found := _FIELD.match(header, position)) is None:
            raise Malformed("the proxy's header is not a list of Name=value")
        name, position = found[1].lower(), found.end()
        if name in (b"cert", b"chain") and name in fields:
            raise Malformed("the proxy's header has two certificates for one client")
        fields = {} if found[3] == b"," else fields | {name: found[2].strip(b'"')}
    return fields
