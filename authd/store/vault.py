"""Sealing secrets, and the keyed hashes that stand in for them."""

import base64
import binascii
import hashlib
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from authd.errors import Misconfigured, Unavailable
from authd.records import Name
from authd.text import decode_document

KEY_BYTES = 32
_ID_BYTES = 4
_NONCE_BYTES = 12


class BrokenSeal(Unavailable):
    """A sealed value was altered, moved to another row, or sealed under another key."""


def derive(key: bytes, purpose: str) -> bytes:
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=f"authd {purpose}".encode()).derive(key)


def frame(fields: Name) -> bytes:
    """Join fields so that no two different lists of them give the same bytes."""
    raw = [field if isinstance(field, bytes) else str(field).encode() for field in fields]
    return b"".join([b"%d:%b" % (len(field), field) for field in raw])


def keyed_hash(key: bytes, fields: Name) -> bytes:
    return hashlib.blake2b(frame(fields), key=key, digest_size=20).digest()


def new_master_key_file() -> bytes:
    key = base64.b64encode(secrets.token_bytes(KEY_BYTES))
    return b"# authd master keys, one a line. The first seals; all of them open.\n%b\n" % key


class Vault:
    """Seals under its first key, and opens under any.

    A sealed value is key ID, nonce, ciphertext. The cipher is AES-GCM-SIV because nonces are
    random, and a busy ledger seals more values under one key than plain GCM allows.
    """

    def __init__(self, keys: Sequence[bytes]) -> None:
        self._ciphers = {
            derive(key, "key id")[:_ID_BYTES]: AESGCMSIV(derive(key, "seal")) for key in keys
        }
        self._sealing_id = next(iter(self._ciphers))

    @classmethod
    def from_file(cls, path: Path) -> Self:
        try:
            lines = decode_document(path.read_bytes()).splitlines()
        except OSError as error:
            raise Misconfigured(f"cannot read the master key {path}: {error.strerror}") from None
        keys = [
            _parse_key(line.strip(), f"{path}, line {number}")
            for number, line in enumerate(lines, 1)
            if line.strip() and not line.lstrip().startswith("#")
        ]
        if not keys:
            raise Misconfigured(f"{path} holds no master key: restore it from a backup")
        return cls(keys)

    def seal(self, secret: bytes, row: Name) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        cipher = self._ciphers[self._sealing_id]
        return self._sealing_id + nonce + cipher.encrypt(nonce, secret, frame(row))

    def open(self, sealed: bytes, row: Name) -> bytes:
        body = _ID_BYTES + _NONCE_BYTES
        try:
            cipher = self._ciphers[sealed[:_ID_BYTES]]
            return cipher.decrypt(sealed[_ID_BYTES:body], sealed[body:], frame(row))
        except (KeyError, InvalidTag, ValueError):
            raise BrokenSeal(
                f"a sealed {row[0]!s} does not open: wrong master key, or an altered database"
            ) from None


def _parse_key(line: str, where: str) -> bytes:
    try:
        key = base64.b64decode(line, validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if len(key) != KEY_BYTES:
        raise Misconfigured(f"{where}: a master key is {KEY_BYTES} bytes in base64")
    return key
