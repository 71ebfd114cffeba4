"""Sealing secrets, and the keyed hashes that stand in for them."""

import hashlib
import secrets
from collections.abc import Callable, Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from authd.errors import Unavailable
from authd.model.records import Name

KEY_BYTES = 32
HASH_BYTES = 20
_ID_BYTES = 4
_NONCE_BYTES = 12


class BrokenSeal(Unavailable):
    """A sealed value was altered, moved to another row, or sealed under another key."""


def derive(key: bytes, purpose: str) -> bytes:
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=f"authd {purpose}".encode()).derive(key)


def frame(fields: Name) -> bytes:
    """Join fields so that no two different lists of them give the same bytes."""
    framed = b""
    for field in fields:
        raw = field if isinstance(field, bytes) else str(field).encode()
        framed += b"%d:%b" % (len(raw), raw)
    return framed


def keyed_hash(key: bytes, fields: Name) -> bytes:
    return hashlib.blake2b(frame(fields), key=key, digest_size=HASH_BYTES).digest()


def keyed_hasher(key: bytes) -> Callable[[Name], bytes]:
    """`keyed_hash` for one key, which is set up once."""
    keyed = hashlib.blake2b(key=key, digest_size=HASH_BYTES).copy

    def hashed(fields: Name) -> bytes:
        state = keyed()
        state.update(frame(fields))
        return state.digest()

    return hashed


def key_id(key: bytes) -> bytes:
    return derive(key, "key id")[:_ID_BYTES]


def sealed_by(sealed: bytes) -> bytes:
    return sealed[:_ID_BYTES]


class Vault:
    """Seals under its first key, and opens under any.

    A sealed value is key ID, nonce, ciphertext. The cipher is AES-GCM-SIV because nonces are
    random, and a busy ledger seals more values under one key than plain GCM allows.
    """

    def __init__(self, keys: Sequence[bytes]) -> None:
        self._ciphers = {key_id(key): AESGCMSIV(derive(key, "seal")) for key in keys}
        self._sealing_id = next(iter(self._ciphers))

    def __contains__(self, wanted: bytes) -> bool:
        return wanted in self._ciphers

    def seal(self, secret: bytes, row: Name, under: bytes | None = None) -> bytes:
        """`under` is the ID of another key than the first."""
        nonce, chosen = secrets.token_bytes(_NONCE_BYTES), under or self._sealing_id
        if chosen not in self._ciphers:
            raise BrokenSeal("the master key file lacks the key that now seals: copy the new file")
        return chosen + nonce + self._ciphers[chosen].encrypt(nonce, secret, frame(row))

    def open(self, sealed: bytes, row: Name) -> bytes:
        body = _ID_BYTES + _NONCE_BYTES
        try:
            cipher = self._ciphers[sealed[:_ID_BYTES]]
            return cipher.decrypt(sealed[_ID_BYTES:body], sealed[body:], frame(row))
        except (KeyError, InvalidTag, ValueError):
            raise BrokenSeal(
                f"a sealed {row[0]!s} does not open: wrong master key, or an altered database"
            ) from None
