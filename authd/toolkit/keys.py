"""The usual kind of key: one random secret, to be typed into a client."""

import hashlib
import secrets
import string
from collections.abc import Callable
from dataclasses import dataclass
from hmac import compare_digest

from zope.interface import implementer

from authd.interfaces import IKeyFormat, IMD5KeyFormat, ITimedKeyFormat
from authd.model.records import Key, NewKey
from authd.model.text import secret_bytes

__all__ = ["MD5Keys", "SecretKeys", "TimedKeys", "basic_material", "is_basic_key", "random_secret"]

# Old clients mangle punctuation, and LiveJournal's cut a password at 30 characters.
_ALPHABET = string.ascii_letters + string.digits
_LENGTH = 28  # 166 bits


def random_secret() -> str:
    return "".join(secrets.choice(_ALPHABET) for _ in range(_LENGTH))


def basic_material(secret: str) -> bytes:
    """An application password is random and its hash is sealed, so a fast hash is enough."""
    return hashlib.sha256(secret_bytes(secret)).digest()


def is_basic_key(key: Key, secret: str) -> bool:
    return compare_digest(key.material, basic_material(secret))


def looks_random(secret: str) -> bool:
    """Whether `random_secret` could have made it."""
    return len(secret) == _LENGTH and secret.isalnum()


@implementer(IKeyFormat)
@dataclass(frozen=True)
class SecretKeys:
    """`material` makes of a secret the least that the scheme needs to keep."""

    material: Callable[[str], bytes]
    password_may_serve: bool
    has_public_id = False
    has_grants = False

    def make(self, secret: str | None, public_id: str | None) -> NewKey:
        secret = secret or random_secret()
        return NewKey(self.material(secret), {"secret": secret})


@implementer(ITimedKeyFormat)
class TimedKeys(SecretKeys):
    """For a scheme that heeds a key's `zone` and `reuse`."""


@implementer(IMD5KeyFormat)
class MD5Keys(SecretKeys):
    """For a scheme whose `material` is one MD5, or several joined."""

    def from_md5(self, digest: bytes) -> NewKey:
        return NewKey(digest, {})
