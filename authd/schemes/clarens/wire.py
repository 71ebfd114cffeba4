"""The cryptography of system.auth, for both ends."""

import base64
import hashlib
import re
from hmac import compare_digest

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.utils import NoDigestInfo

from authd.errors import Malformed

BY_TLS = b"BROWSER"
"""The password of a client whose certificate is in the TLS handshake."""

# The spec's client ends its nonce with LF, and ROOT's with CR LF.
_NONCE = re.compile(rb"[A-Za-z0-9+/]{27}=(\r?\n)?|[0-9a-fA-F]{40}")


def is_nonce(text: bytes) -> bool:
    return _NONCE.fullmatch(text) is not None


def require_nonce(text: bytes) -> bytes:
    if not is_nonce(text):
        raise Malformed("the Basic user must be a nonce: 28 base64 characters or 40 hex digits")
    return text


def sign_nonce(key: rsa.RSAPrivateKey, nonce: bytes) -> bytes:
    """This signs bytes as they are, for anyone who asks. So it signs nothing but a nonce."""
    return key.sign(require_nonce(nonce), PKCS1v15(), NoDigestInfo())


def is_signed_nonce(key: rsa.RSAPublicKey, signature: bytes, nonce: bytes) -> bool:
    try:
        recovered = key.recover_data_from_signature(signature, PKCS1v15(), NoDigestInfo())
    except (InvalidSignature, ValueError):
        return False
    return compare_digest(recovered, nonce)


def encrypt_secret(key: rsa.RSAPublicKey, secret: bytes) -> bytes:
    return key.encrypt(secret, PKCS1v15())


def decrypt_secret(key: rsa.RSAPrivateKey, encrypted: bytes) -> bytes:
    return key.decrypt(encrypted, PKCS1v15())


def password_for(secret: bytes) -> bytes:
    return base64.b64encode(hashlib.sha1(secret).digest())


def trim(text: bytes) -> bytes:
    """A nonce or a password without the line end that base64 libraries leave on it."""
    return text.rstrip(b"\r\n")
