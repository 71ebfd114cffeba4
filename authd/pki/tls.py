"""TLS contexts: the listeners', and those of authd's own connections."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography import x509
from OpenSSL import SSL, crypto
from twisted.internet.ssl import (
    Certificate,
    CertificateOptions,
    TLSVersion,
    trustRootFromCertificates,
)
from twisted.web.client import BrowserLikePolicyForHTTPS

from authd.errors import Malformed, Misconfigured
from authd.pki.files import UNREADABLE, read_identity, read_passphrase
from authd.pki.trust import read_authorities


@dataclass(frozen=True)
class TLSSettings:
    certificate: Path = Path("tls.crt")
    key: Path = Path("tls.key")
    key_passphrase_file: Path | None = None


def server_options(settings: TLSSettings, ask_for_certificate: bool) -> CertificateOptions:
    """Sessions are never resumed, so a connection's certificate is always one that it proved."""
    passphrase = read_passphrase(settings.key_passphrase_file)
    (leaf, *chain), key = read_identity(settings.certificate, settings.key, passphrase)
    options = CertificateOptions(
        privateKey=crypto.PKey.from_cryptography_key(key),  # type: ignore[arg-type]
        certificate=crypto.X509.from_cryptography(leaf),
        extraCertChain=[crypto.X509.from_cryptography(link) for link in chain],
        raiseMinimumTo=TLSVersion.TLSv1_2,
        enableSessions=False,
        enableSessionTickets=False,
    )
    try:
        context = options.getContext()
    except SSL.Error as error:
        raise Misconfigured(f"OpenSSL refuses {settings.certificate}: {error}") from None
    if ask_for_certificate:
        # The handshake proves only that the client has the key. Whether its certificate is any
        # good is for the scheme to judge: a bad one must not stop a login by another scheme.
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_CLIENT_ONCE, lambda *details: True)
    return options


def tls_policy(ca: str | Path | None) -> Any:
    """Checks the chain against `ca`, or the system's CAs, and the name by service-identity."""
    if not ca:
        return BrowserLikePolicyForHTTPS()
    roots = [
        Certificate(crypto.X509.from_cryptography(root)) for root in read_authorities(Path(ca))
    ]
    return BrowserLikePolicyForHTTPS(trustRootFromCertificates(roots))


def peer_certificates(transport: Any) -> list[x509.Certificate]:
    """The unverified chain that a TLS client showed, with the one whose key it holds first."""
    connection = transport.getHandle()
    if not isinstance(connection, SSL.Connection):
        return []
    try:
        leaf = connection.get_peer_certificate(as_cryptography=True)
        chain = connection.get_peer_cert_chain(as_cryptography=True) or []
    except UNREADABLE:
        raise Malformed("the TLS client certificate is damaged") from None
    return [] if leaf is None else [leaf, *chain]
