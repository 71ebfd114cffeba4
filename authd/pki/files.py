"""Certificates, CRLs and keys as people have them: PEM or DER, in any wrapping of text."""

import binascii
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from io import BytesIO
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from authd.errors import Malformed, Misconfigured, TooLarge
from authd.model.text import decode_document, unmarked

# What `cryptography` raises for bad contents, some of it only when a field is first looked at.
UNREADABLE = (
    ValueError,
    KeyError,
    TypeError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)

_BEGIN = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----")
_BEGIN_BYTES = re.compile(_BEGIN.pattern.encode())
_PIECE_BYTES = 64 * 1024
_DER_SEQUENCES = (b"\x30\x81", b"\x30\x82", b"\x30\x83", b"\x30\x84")

# Roots in the IGTF's bundle have the serial number 0, and a stranger can send anything. There is
# no catching a warning on one thread alone.
for _start in ("Parsed a serial number", "Attribute's length must be", "DSA is deprecated"):
    warnings.filterwarnings("ignore", _start)


def parse_certificates(data: bytes, limit: int | None = None) -> list[x509.Certificate]:
    bodies = der_bodies(data, ("CERTIFICATE", "X509 CERTIFICATE"), "certificate")
    if limit is not None and len(bodies) > limit:
        raise TooLarge(f"there are more certificates than limits.chain_certificates ({limit})")
    try:
        certificates = [x509.load_der_x509_certificate(body) for body in bodies]
        for certificate in certificates:
            _ = certificate.subject, certificate.issuer, certificate.extensions
    except UNREADABLE:
        raise Malformed("a certificate is damaged") from None
    return certificates


def holds_private_key(data: bytes) -> bool:
    return b"PRIVATE KEY-----" in data


def leaf_first(certificates: list[x509.Certificate]) -> list[x509.Certificate]:
    """Bundles come in any order. The leaf is the first that issued none of the others."""
    for leaf in certificates:
        others = [other for other in certificates if other != leaf]
        if all(other.issuer != leaf.subject for other in others):
            return [leaf, *others]
    return certificates


def to_pem(certificates: Iterable[x509.Certificate]) -> str:
    return "".join(c.public_bytes(serialization.Encoding.PEM).decode() for c in certificates)


def to_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return leaf_first(parse_certificates(_read(path)))
    except Malformed as error:
        raise Misconfigured(f"{path}: {error}") from None


def read_passphrase(path: Path | None) -> bytes | None:
    if path is None:
        return None
    return decode_document(_read(path)).removesuffix("\n").removesuffix("\r").encode()


class PassphraseNeeded(Misconfigured):
    """The key is encrypted, and no passphrase was given."""


def read_private_key(path: Path, passphrase: bytes | None = None) -> PrivateKeyTypes:
    data, load = _read(path), serialization.load_der_private_key
    if blocks := [(k, body) for k, body in _pem_blocks(data) if k.endswith("PRIVATE KEY")]:
        label, body = blocks[0]
        lines = "\n".join(line.strip() for line in body.strip().splitlines())
        data = f"-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n".encode()
        load = serialization.load_pem_private_key
    try:
        return load(data, None)
    except TypeError:
        if not passphrase:
            raise PassphraseNeeded(f"{path} is encrypted: its passphrase is needed") from None
    except UNREADABLE:
        raise Misconfigured(f"{path} holds no private key in PEM or DER") from None
    try:
        return load(data, passphrase)
    except UNREADABLE:
        raise Misconfigured(f"the passphrase does not open {path}") from None


def read_identity(
    certificate: Path, key: Path, passphrase: bytes | None = None
) -> tuple[list[x509.Certificate], PrivateKeyTypes]:
    """A chain, leaf first, and the leaf's private key."""
    chain, private_key = read_certificates(certificate), read_private_key(key, passphrase)
    if chain[0].public_key() != private_key.public_key():
        raise Misconfigured(f"{key} is not the key of {certificate}")
    return chain, private_key


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise Misconfigured(f"cannot read {path}: {error.strerror}") from None


def _pem_blocks(data: bytes) -> list[tuple[str, str]]:
    _, *parts = _BEGIN.split(decode_document(data))
    return [
        (label, rest.partition(f"-----END {label}-----")[0])
        for label, rest in zip(parts[::2], parts[1::2], strict=True)
    ]


def der_bodies(data: bytes, labels: tuple[str, ...], what: str) -> list[bytes]:
    if data.startswith(_DER_SEQUENCES):
        return [data]
    data = unmarked(data)
    starts = list(_BEGIN_BYTES.finditer(data))
    bodies = []
    for begin, following in zip(starts, [*starts[1:], None], strict=False):
        if begin[1].decode() in labels:
            limit = following.start() if following else len(data)
            end = data.rfind(b"-----END %b-----" % begin[1], begin.end(), limit)
            bodies.append(_from_base64(data, begin.end(), limit if end < 0 else end, what))
    if not bodies:
        raise Malformed(f"there is no {what} in PEM or DER")
    return bodies


def _from_base64(data: bytes, start: int, end: int, what: str) -> bytes:
    """In pieces, since a CRL can have 20 MB, and no other thread runs during a call of C."""
    decoded, rest = BytesIO(), b""
    with suppress(binascii.Error):
        for at in range(start, end, _PIECE_BYTES):
            text = rest + b"".join(data[at : min(at + _PIECE_BYTES, end)].split())
            whole = len(text) // 4 * 4
            decoded.write(binascii.a2b_base64(text[:whole], strict_mode=True))
            rest = text[whole:]
        if not rest:
            return decoded.getvalue()
    raise Malformed(f"a {what} is cut short, or is not base64")
