from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cryptography.hazmat.primitives.asymmetric import rsa
from twisted.plugin import IPlugin
from zope.interface import implementer

from authd.errors import Misconfigured
from authd.interfaces import ISchemeContext, ISchemePlugin, Scheme
from authd.schemes.clarens import cred
from authd.schemes.clarens.resource import Clarens
from authd.toolkit.certificates import (
    CertificateChecker,
    Holders,
    TrustSettings,
    read_identity,
    read_passphrase,
)
from authd.toolkit.settings import Paths, Positive


@dataclass(frozen=True)
class Settings(TrustSettings):
    paths: Paths = ("/clarens/", "/xmlrpc/clarens_server.py")
    certificate: Path = Path("clarens.crt")
    key: Path = Path("clarens.key")
    key_passphrase_file: Path | None = None
    echo: Literal["value", "array"] = "value"
    session_idle: Positive = 12 * 3600
    upstream: str | None = None
    upstream_ca: Path | None = None


@implementer(IPlugin, ISchemePlugin)
class ClarensPlugin:
    name = cred.SCHEME
    description = "Clarens: X.509 certificates and grid proxies, over XML-RPC"
    settings = Settings
    key_format = None

    def build(self, settings: Settings, context: ISchemeContext) -> Scheme:
        passphrase = read_passphrase(settings.key_passphrase_file)
        chain, key = read_identity(settings.certificate, settings.key, passphrase)
        if not isinstance(key, rsa.RSAPrivateKey) or key.key_size < 2048:
            raise Misconfigured(f"{settings.key} must be an RSA key of 2048 bits or more")
        holders = Holders(context, settings, self.name)
        pairs = cred.Pairs(context, settings.session_idle)
        upstream = (
            context.upstream(settings.upstream, settings.upstream_ca) if settings.upstream else None
        )
        responder = Clarens(context, pairs, holders, chain, key, upstream, settings.echo == "array")
        checkers = [
            cred.HandshakeChecker(context, pairs, holders),
            CertificateChecker(context, holders),
        ]
        return Scheme(
            checkers=checkers,
            wait_checkers=checkers,  # neither a private key nor a session's password can be guessed
            routes=dict.fromkeys(settings.paths, responder),
            credential_factory=cred.PairFactory(context, pairs),
            wants_client_certificate=True,
            forwards=upstream is not None,
            title="Clarens",
            certificates=[chain[0]],
            warnings=holders.problems,
            authorities=holders,
        )
