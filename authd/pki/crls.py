"""A revocation list, kept as no more than it takes to check its signature and look a serial up.

OpenSSL needs twenty times a CRL's size in memory, and `cryptography` reads all of it again for each
question, during which no other thread runs.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.x509.oid import CRLEntryExtensionOID, ExtensionOID

from authd.errors import Malformed
from authd.pki.files import UNREADABLE, der_bodies
from authd.pki.issuers import key_of
from authd.pki.names import DistinguishedName
from authd.pki.profile import extension

_UNDERSTOOD = {
    ExtensionOID.AUTHORITY_KEY_IDENTIFIER,
    ExtensionOID.CRL_NUMBER,
    ExtensionOID.DELTA_CRL_INDICATOR,
    ExtensionOID.FRESHEST_CRL,
    ExtensionOID.ISSUING_DISTRIBUTION_POINT,
    CRLEntryExtensionOID.CERTIFICATE_ISSUER,
    CRLEntryExtensionOID.CRL_REASON,
    CRLEntryExtensionOID.INVALIDITY_DATE,
}
_BUCKETS = 1021
_REVOKED = x509.ReasonFlags.unspecified
_UNDOABLE = (x509.ReasonFlags.certificate_hold, x509.ReasonFlags.remove_from_crl)


def parse_crls(data: bytes) -> list["CRL"]:
    bodies = der_bodies(data, ("X509 CRL",), "CRL")
    del data  # which may be 20 MB that nobody else holds
    try:
        return list(map(CRL, bodies))
    except UNREADABLE:
        raise Malformed("a CRL is damaged") from None


class CRL:
    """`base` is the number that a delta CRL builds on. Times are seconds since the epoch."""

    def __init__(self, der: bytes) -> None:
        crl = x509.load_der_x509_crl(der)
        self.issuer_name = crl.issuer
        self.issuer = DistinguishedName.of(crl.issuer)
        self.scope = extension(crl, x509.IssuingDistributionPoint)
        self.announces_deltas = extension(crl, x509.FreshestCRL) is not None
        number, delta = extension(crl, x509.CRLNumber), extension(crl, x509.DeltaCRLIndicator)
        self.number = number.crl_number if number else 0
        self.base = delta.crl_number if delta else None
        self.issued = crl.last_update_utc.timestamp()
        self.expires = crl.next_update_utc.timestamp() if crl.next_update_utc else float("inf")
        self.series = repr((crl.issuer, extension(crl, x509.AuthorityKeyIdentifier), self.scope))
        self.is_understood = _all_understood(crl.extensions)
        self._signature = _Signature.of(crl, der)
        self._signers: dict[bytes, bool] = {}
        self._serials = [bytearray(b" ") for _ in range(min(_BUCKETS, 1 + len(der) // 4096))]
        self._unusual: dict[tuple[DistinguishedName, int], x509.ReasonFlags] = {}
        self._index(crl)

    def is_signed_by(self, certificate: x509.Certificate) -> bool:
        key = key_of(certificate)
        if key not in self._signers:
            if len(self._signers) > 16:  # a client can send any number of namesakes
                self._signers.clear()
            verdict = self._signers[key] = self._signature.is_by(certificate.public_key())
            return verdict
        return self._signers.get(key, False)

    def listing(self, certificate: x509.Certificate) -> x509.ReasonFlags | None:
        """Why it is listed, as far as that matters: for good, on hold, or no longer on hold."""
        issuer, serial = DistinguishedName.of(certificate.issuer), certificate.serial_number
        bucket = self._serials[serial % len(self._serials)]
        if issuer == self.issuer and b" %x " % serial in bucket:
            return _REVOKED
        return self._unusual.get((issuer, serial))

    def _index(self, crl: x509.CertificateRevocationList) -> None:
        issuers, buckets = [self.issuer], self._serials
        for entry in crl:
            serial, reason = entry.serial_number, _REVOKED
            if extensions := entry.extensions:
                self.is_understood &= _all_understood(extensions)
                if given := extension(entry, x509.CRLReason):
                    reason = given.reason
                if named := extension(entry, x509.CertificateIssuer):  # for the rest, too
                    names = named.get_values_for_type(x509.DirectoryName)
                    issuers = list(map(DistinguishedName.of, names))
            if reason not in _UNDOABLE and len(issuers) == 1 and issuers[0] is self.issuer:
                buckets[serial % len(buckets)] += b"%x " % serial
            else:
                self._unusual.update({(issuer, serial): reason for issuer in issuers})


def latest(crls: Sequence[CRL]) -> list[CRL]:
    """Without each that has a successor."""
    by_age = sorted(crls, key=lambda crl: (crl.issued, crl.number))
    return list({(crl.series, crl.base): crl for crl in by_age}.values())


def _all_understood(extensions: x509.Extensions) -> bool:
    return all(each.oid in _UNDERSTOOD or not each.critical for each in extensions)


@dataclass(frozen=True)
class _Signature:
    """With RSA and ECDSA the digest is enough. Any other kind keeps the `whole` list."""

    value: bytes = b""
    digest: bytes = b""
    algorithm: Any = None
    parameters: Any = None
    whole: x509.CertificateRevocationList | None = None

    @classmethod
    def of(cls, crl: x509.CertificateRevocationList, der: bytes) -> "_Signature":
        algorithm, parameters = crl.signature_hash_algorithm, crl.signature_algorithm_parameters
        if algorithm is None or parameters is None:
            return cls(whole=crl)
        start = _content_of(der, 0).start  # of the part that is signed, which comes first
        signed = memoryview(der)[start : _content_of(der, start).stop]
        digest = hashlib.new(algorithm.name.replace("-", "_"), signed).digest()
        return cls(crl.signature, digest, Prehashed(algorithm), parameters)

    def is_by(self, key: Any) -> bool:
        try:
            if self.whole is not None:
                return self.whole.is_signature_valid(key)
            if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(self.parameters, ec.ECDSA):
                key.verify(self.value, self.digest, ec.ECDSA(self.algorithm))
                return True
            if isinstance(key, rsa.RSAPublicKey) and isinstance(
                self.parameters, padding.PKCS1v15 | padding.PSS
            ):
                key.verify(self.value, self.digest, self.parameters, self.algorithm)
                return True
        except (InvalidSignature, *UNREADABLE):
            pass
        return False


def _content_of(der: bytes, at: int) -> range:
    """Of the element that begins there, in DER that is known to be sound."""
    first = der[at + 1]
    more = first & 0x7F if first & 0x80 else 0
    start = at + 2 + more
    return range(start, start + (int.from_bytes(der[at + 2 : start]) if more else first))
