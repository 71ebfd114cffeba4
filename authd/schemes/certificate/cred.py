"""Finding the certificate that came with a request."""

from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import Malformed
from authd.interfaces import ISchemeContext, ISentUnasked
from authd.schemes.certificate import wire
from authd.toolkit.certificates import ClientCertificate, peer_certificates
from authd.toolkit.headers import single_header


@implementer(ISentUnasked)
class CertificateFactory:
    scheme = b"certificate"
    spelling = "Certificate"
    precedence = 90  # it is sent unasked, so anything else that a request has is meant more
    cookies = ()
    single_use = False

    def __init__(self, context: ISchemeContext, header: str | None) -> None:
        self._context = context
        self.headers = () if header is None else (header, f"{header}-Chain")

    async def find(self, request: Request) -> bytes | None:
        try:
            return next(iter(self._chain(request)), None)
        except Malformed:
            return b""  # which `decode` tells of, unless a session makes that needless

    def getChallenge(self, request: Request) -> dict[str, str]:
        return {}

    def decode(self, response: bytes, request: Request) -> ClientCertificate:
        return ClientCertificate(self._chain(request))

    def _chain(self, request: Request) -> tuple[bytes, ...]:
        client, limit = self._context.client(request), self._context.limits.chain_certificates
        if self.headers and client.trusted:
            name, chain_name = (each.encode() for each in self.headers)
            if (header := single_header(request, name)) is not None:
                chain = b",".join(request.requestHeaders.getRawHeaders(chain_name, ()))
                return wire.parse(header, chain, limit)
        # On a proxy's connection, the certificate in the handshake is the proxy's own.
        if client.https and not client.forwarded:
            return peer_certificates(request.transport, limit)
        return ()
