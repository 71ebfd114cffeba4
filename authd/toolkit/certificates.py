"""X.509 certificates: reading them, trusting them, and finding their accounts."""

from dataclasses import dataclass

from zope.interface import implementer

from authd.interfaces import ILoginCredentials, ISchemeContext, Proof
from authd.pki.files import (
    holds_private_key,
    leaf_first,
    parse_certificates,
    read_identity,
    read_passphrase,
    to_der,
    to_pem,
)
from authd.pki.holders import Holders, TrustSettings
from authd.pki.mapping import Verified
from authd.pki.names import describe
from authd.pki.profile import BadCertificate, Use
from authd.pki.tls import peer_certificates
from authd.toolkit.checkers import SchemeChecker
from authd.web.bodies import check_certificates

__all__ = [
    "BadCertificate",
    "CertificateChecker",
    "ClientCertificate",
    "Holders",
    "TrustSettings",
    "Use",
    "Verified",
    "check_certificates",
    "describe",
    "holds_private_key",
    "leaf_first",
    "parse_certificates",
    "peer_certificates",
    "read_identity",
    "read_passphrase",
    "to_der",
    "to_pem",
]


class _IClientCertificate(ILoginCredentials):
    pass


@implementer(_IClientCertificate)
@dataclass(frozen=True)
class ClientCertificate:
    """A chain whose first key the client has proved in a TLS handshake."""

    der: tuple[bytes, ...]
    name = None
    cleartext = False


class CertificateChecker(SchemeChecker):
    credentialInterfaces = (_IClientCertificate,)

    def __init__(self, context: ISchemeContext, holders: Holders) -> None:
        super().__init__(context)
        self._holders = holders

    async def check(self, credentials: ClientCertificate) -> Proof:
        verified = await self._holders.verify(credentials.der, Use.SIGN)
        return Proof(await self._holders.account(verified))
