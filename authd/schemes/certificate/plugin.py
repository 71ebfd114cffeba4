import re
from dataclasses import dataclass

from twisted.plugin import IPlugin
from zope.interface import implementer

from authd.errors import Misconfigured
from authd.interfaces import ISchemeContext, ISchemePlugin, Scheme
from authd.schemes.certificate.cred import CertificateFactory
from authd.toolkit.certificates import CertificateChecker, Holders, TrustSettings

# Each of these is set or cleared by every snippet in etc/proxies.
_SAFE_IN_SNIPPETS = (
    "X-Client-Cert",
    "Client-Cert",
    "X-Forwarded-Client-Cert",
    "X-Forwarded-Tls-Client-Cert",
    "X-SSL-Client-Cert",
)


@dataclass(frozen=True)
class Settings(TrustSettings):
    header: str | None = None


@implementer(IPlugin, ISchemePlugin)
class CertificatePlugin:
    name = "certificate"
    shares_with = "clarens"
    description = "A TLS client certificate, with no password and no cookie"
    settings = Settings
    key_format = None

    def build(self, settings: Settings, context: ISchemeContext) -> Scheme:
        header = settings.header
        if header is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,100}", header):
            raise Misconfigured('header is the name of one, such as "X-Client-Cert"')
        holders = Holders(context, settings, self.name)
        warnings = holders.problems
        if header is not None and header.lower() not in map(str.lower, _SAFE_IN_SNIPPETS):
            warnings.append(
                f"no snippet clears {header}, and whoever can send it can be anyone: have each"
                " trusted proxy set or remove it on every request"
            )
        checkers = [CertificateChecker(context, holders)]
        return Scheme(
            checkers=checkers,
            wait_checkers=checkers,  # a private key cannot be guessed
            credential_factory=CertificateFactory(context, header),
            wants_client_certificate=True,
            title="Certificate",
            warnings=warnings,
            authorities=holders,
        )
