"""TLS contexts: the listeners', and those of authd's own connections."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import is_not
from pathlib import Path
from typing import Any, Literal
from weakref import WeakKeyDictionary

from cryptography import x509
from OpenSSL import SSL, crypto
from twisted.internet.interfaces import IOpenSSLServerConnectionCreator
from twisted.internet.ssl import (
    Certificate,
    CertificateOptions,
    TLSVersion,
    trustRootFromCertificates,
)
from twisted.web.client import BrowserLikePolicyForHTTPS
from zope.interface import implementer

from authd.errors import Malformed, Misconfigured, TooLarge
from authd.interfaces import IAuthorities
from authd.model.hosts import Hosts
from authd.model.text import decode
from authd.pki.files import UNREADABLE, read_identity, read_passphrase, to_der
from authd.pki.trust import read_authorities

_MOST_NAME_BYTES = 30_000  # Java takes a handshake message of 32 KiB

_shown: WeakKeyDictionary[SSL.Connection, tuple[bytes, ...]] = WeakKeyDictionary()


@dataclass(frozen=True)
class TLSSettings:
    certificate: Path = Path("tls.crt")
    key: Path = Path("tls.key")
    key_passphrase_file: Path | None = None
    client_certificates: Literal["ask", "off"] | tuple[str, ...] = "ask"

    def __post_init__(self) -> None:
        try:
            _ = self.asked_on
        except Misconfigured as error:
            raise Misconfigured(f"tls.client_certificates: {error}") from None

    @property
    def asked_on(self) -> Hosts | None:
        given = self.client_certificates
        return None if isinstance(given, str) else Hosts(given)


@implementer(IOpenSSLServerConnectionCreator)
class ServerTLS:
    """Sessions are never resumed, so a connection's certificate is always one that it proved.

    `asking` has the CAs of each scheme that wants a certificate, or None if it names none.
    """

    def __init__(self, settings: TLSSettings, asking: Sequence[IAuthorities | None]) -> None:
        self._settings = settings
        passphrase = read_passphrase(settings.key_passphrase_file)
        self._chain, self._key = read_identity(settings.certificate, settings.key, passphrase)
        self._asking = () if settings.client_certificates == "off" else asking
        self._sources = self._current()
        self._named = self._to_name()
        try:
            self._context = self._make_context()
        except SSL.Error as error:
            raise Misconfigured(f"OpenSSL refuses {settings.certificate}: {error}") from None

    def serverConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        sources = self._current()
        if any(map(is_not, sources, self._sources)):
            self._sources, named = sources, self._named
            self._named = self._to_name()
            if self._named != named:  # and not just a CRL
                self._context = self._make_context()
        return SSL.Connection(self._context, None)

    def _current(self) -> list[Sequence[x509.Certificate]]:
        return [each.certificates for each in self._asking if each is not None]

    def _to_name(self) -> list[x509.Certificate] | None:
        """Without names, a browser offers every certificate that it has. None is not to ask."""
        if None in self._asking:
            return []
        by_name = {ca.subject.public_bytes(): ca for each in self._sources for ca in each}
        roots = {name: ca for name, ca in by_name.items() if ca.subject == ca.issuer}
        for named in (by_name, roots):
            if sum(len(name) + 2 for name in named) <= _MOST_NAME_BYTES:
                return list(named.values()) or None
        return []

    def _make_context(self) -> SSL.Context:
        context: SSL.Context = CertificateOptions(
            raiseMinimumTo=TLSVersion.TLSv1_2, enableSessions=False, enableSessionTickets=False
        ).getContext()
        context.use_certificate(self._chain[0])
        context.use_privatekey(self._key)  # type: ignore[arg-type]
        for link in self._chain[1:]:
            context.add_extra_chain_cert(link)
        for authority in self._named or ():
            context.add_client_ca(authority)
        if self._named is not None and (hosts := self._settings.asked_on) is not None:
            context.set_tlsext_servername_callback(partial(_ask_on, hosts))
        elif self._named is not None:
            _ask(context)
        return context


def _ask(side: SSL.Context | SSL.Connection) -> None:
    """The handshake proves only that the client has the key.

    Whether its certificate is any good is for a scheme to judge: a bad one must not stop a login
    by another scheme.
    """
    side.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_CLIENT_ONCE, lambda *details: True)


def _ask_on(hosts: Hosts, connection: SSL.Connection) -> None:
    if decode(connection.get_servername() or b"").lower().rstrip(".") in hosts:
        _ask(connection)


def tls_policy(ca: str | Path | None) -> Any:
    """Checks the chain against `ca`, or the system's CAs, and the name by service-identity."""
    if not ca:
        return BrowserLikePolicyForHTTPS()
    roots = [
        Certificate(crypto.X509.from_cryptography(root)) for root in read_authorities(Path(ca))
    ]
    return BrowserLikePolicyForHTTPS(trustRootFromCertificates(roots))


def peer_certificates(transport: Any, limit: int) -> tuple[bytes, ...]:
    """The unverified chain that a TLS client showed, in DER. It has the key of the first."""
    connection = transport.getHandle() if hasattr(transport, "getHandle") else None
    if not isinstance(connection, SSL.Connection):
        return ()
    if (shown := _shown.get(connection)) is None:
        try:
            leaf = connection.get_peer_certificate(as_cryptography=True)
            chain = connection.get_peer_cert_chain(as_cryptography=True) or []
        except UNREADABLE:
            raise Malformed("the TLS client certificate is damaged") from None
        shown = _shown[connection] = () if leaf is None else tuple(map(to_der, [leaf, *chain]))
    if len(shown) > limit:
        raise TooLarge(f"there are more certificates than limits.chain_certificates ({limit})")
    return shown
