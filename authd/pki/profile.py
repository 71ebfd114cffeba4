"""What a client's chain must satisfy beyond path validation, and OpenSSL does not check."""

from collections.abc import Sequence
from enum import Enum
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat import asn1
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from authd.errors import Blame, Refused
from authd.model.text import printable
from authd.pki.names import describe, subject

E = TypeVar("E", bound=x509.ExtensionType)

_PROXY_INFO = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.14")
_DRAFT_PROXY_INFO = x509.ObjectIdentifier("1.3.6.1.4.1.3536.1.222")
_INHERIT_ALL = "1.3.6.1.5.5.7.21.1"
_INDEPENDENT = "1.3.6.1.5.5.7.21.2"
_LIMITED = "1.3.6.1.4.1.3536.1.1.1.9"
_LEGACY = "legacy proxies are refused: make an RFC 3820 one with `grid-proxy-init -rfc`"
_TOLD_INSTEAD = {
    "unmapped": "",
    "issuer": "",
    "namespace": "its CA may not sign that name",
    "crl": "this site lacks a current revocation list for its CA, so tell the site's operator",
    "policy": "this site cannot read its policy for that CA, so tell the site's operator",
}
_CLIENT_PURPOSES = {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE}


class Use(Enum):
    """How the client proves that it holds the leaf's key."""

    DECRYPT = "decrypt"
    SIGN = "sign"


class BadCertificate(Refused):
    """It guesses at no secret, and the fault may be the site's own, such as a stale CRL.

    The client is told what is wrong with its own chain. Anyone can send a certificate, so it is
    told nothing of accounts, or of the site's files.
    """

    def __init__(self, cause: str, certificate: x509.Certificate, problem: str) -> None:
        what = f"{'the proxy ' * is_proxy(certificate)}{describe(certificate)}"
        told = _TOLD_INSTEAD.get(cause, f"{what}: {problem}")
        super().__init__(
            f"certificate-{cause}",
            f"{what}: {problem}",
            blame=Blame.NOBODY,
            public="the certificate is not accepted" + (told and f": {printable(told, 800)}"),
        )


@asn1.sequence
class _ProxyPolicy:
    language: x509.ObjectIdentifier
    policy: bytes | None


@asn1.sequence
class _ProxyInfo:
    path_length: int | None
    policy: _ProxyPolicy


def extension(
    source: x509.Certificate | x509.CertificateRevocationList | x509.RevokedCertificate,
    kind: type[E],
) -> E | None:
    return next((e.value for e in source.extensions if isinstance(e.value, kind)), None)


def is_proxy(certificate: x509.Certificate) -> bool:
    return any(e.oid == _PROXY_INFO for e in certificate.extensions)


def is_authority(certificate: x509.Certificate) -> bool:
    constraints = extension(certificate, x509.BasicConstraints)
    return constraints is not None and constraints.ca


def end_entity(chain: Sequence[x509.Certificate]) -> x509.Certificate:
    """The certificate that names the person: the first that is not an RFC 3820 proxy."""
    return next((link for link in chain if not is_proxy(link)), chain[-1])


def refuse_legacy_proxy(certificate: x509.Certificate) -> None:
    """Path validation would refuse it too, but in words that help nobody."""
    named_proxy = x509.Name(certificate.subject.rdns[:-1]) == certificate.issuer and any(
        a.value in ("proxy", "limited proxy")
        for a in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)[-1:]
    )
    drafted = any(e.oid == _DRAFT_PROXY_INFO for e in certificate.extensions)
    if (named_proxy or drafted) and not is_proxy(certificate):
        raise BadCertificate("legacy-proxy", certificate, _LEGACY)


def check_chain(chain: Sequence[x509.Certificate], use: Use, allow_limited: bool) -> None:
    """`chain` has been verified, and runs from the leaf to the trust anchor."""
    holder = end_entity(chain)
    if holder is chain[-1] or is_authority(holder):
        raise BadCertificate("is-ca", holder, "a CA's certificate cannot log in")
    if subject(holder).is_blank:
        raise BadCertificate("unnamed", holder, "its subject is empty")
    check_strength(chain)
    for link in chain[:-1]:
        purposes = extension(link, x509.ExtendedKeyUsage)
        if purposes is not None and _CLIENT_PURPOSES.isdisjoint(purposes):
            raise BadCertificate("usage", link, "its extended key usage does not allow a login")
        if is_proxy(link):
            _check_proxy(link, allow_limited)
    check_use(chain[0], use)


def check_strength(chain: Sequence[x509.Certificate]) -> None:
    for link in chain:
        _check_key(link)
    for link in chain[:-1]:  # an anchor is trusted for being in the folder, whoever signed it
        digest = link.signature_hash_algorithm
        if digest is not None and digest.name in ("md5", "sha1"):
            name = "MD5" if digest.name == "md5" else "SHA-1"
            raise BadCertificate("weak", link, f"it is signed with {name}, which is too weak")


def _check_key(certificate: x509.Certificate) -> None:
    key = certificate.public_key()
    least = 224 if isinstance(key, ec.EllipticCurvePublicKey) else 2048
    bits = getattr(key, "key_size", least)  # Edwards keys come in no weak size
    if bits < least:
        problem = f"its key has {bits} bits, and {least} are needed"
        raise BadCertificate("weak", certificate, problem)


def _check_proxy(proxy: x509.Certificate, allow_limited: bool) -> None:
    info = proxy.extensions.get_extension_for_oid(_PROXY_INFO).value.public_bytes()
    language = asn1.decode_der(_ProxyInfo, info).policy.language.dotted_string
    if language == _LIMITED and not allow_limited:
        raise BadCertificate(
            "proxy", proxy, "it is a limited proxy, and allow_limited_proxies is off"
        )
    if language == _INDEPENDENT:
        raise BadCertificate("proxy", proxy, "an independent proxy has none of its issuer's rights")
    if language not in (_INHERIT_ALL, _LIMITED):
        raise BadCertificate("proxy", proxy, f"its proxy policy {language} is unknown")


def check_use(leaf: x509.Certificate, use: Use) -> None:
    if use is Use.DECRYPT and not isinstance(leaf.public_key(), rsa.RSAPublicKey):
        raise BadCertificate("usage", leaf, "its key is not RSA, so it can log in only by TLS")
    if (usage := extension(leaf, x509.KeyUsage)) is not None:
        decrypts = usage.key_encipherment or usage.data_encipherment
        if not (decrypts if use is Use.DECRYPT else usage.digital_signature):
            raise BadCertificate("usage", leaf, f"its key usage does not let it {use.value}")
