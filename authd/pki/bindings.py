"""The names under which a certificate is bound to an account.

A binding that was stored in accounts format 1 is *wide*: its names were folded as an account's
are, so it is found by Strauß and Strauss alike. Its description still tells those two apart. It
cannot tell a fullwidth letter from a plain one, so there the first holder to log in settles it.
"""

from collections.abc import Iterable
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256

from authd.pki.names import DistinguishedName, fold_value, subject

_EXACT = "exact "


class Names(NamedTuple):
    """Those of one certificate, narrowest first."""

    fingerprint: str
    issued: str
    issued_wide: str
    subject: str
    subject_wide: str

    @classmethod
    def of(cls, certificate: x509.Certificate) -> "Names":
        own, issuer = subject(certificate), DistinguishedName.of(certificate.issuer)
        return cls(
            f"fingerprint {certificate.fingerprint(SHA256()).hex()}",
            f"{_EXACT}issued {own.key} {issuer.key}",
            f"issued {own.wide_key} {issuer.wide_key}",
            *by_subject(own),
        )


def by_subject(name: DistinguishedName) -> tuple[str, str]:
    """The exact name, and the wide one."""
    return f"{_EXACT}subject {name.key}", f"subject {name.wide_key}"


def is_wide(name: str) -> bool:
    return name.startswith(("subject ", "issued "))


def is_by_subject(name: str) -> bool:
    return name.removeprefix(_EXACT).startswith("subject ")


def is_by_issuer(name: str) -> bool:
    return name.removeprefix(_EXACT).startswith("issued ")


def is_from(name: str, issuer: DistinguishedName) -> bool:
    key = issuer.wide_key if is_wide(name) else issuer.key
    return is_by_issuer(name) and name.endswith(f" {key}")


def describes(descriptions: Iterable[str], holder: DistinguishedName) -> bool:
    """Whether a wide binding with one of these descriptions can have been made for this subject."""
    start = _compared(f"{holder.normalised()} from")
    return any(_compared(each).startswith((f"{start} ", f"{start}/")) for each in descriptions)


def _compared(text: str) -> str:
    """Without the spaces round a value, which make no difference to a name."""
    return fold_value(text).replace("= ", "=").replace(" /", "/").replace(" +", "+")
