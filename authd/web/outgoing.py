"""What all of authd's own HTTP requests need: bounded bodies and plain errors."""

from typing import Any

from OpenSSL import SSL
from service_identity import CertificateError, VerificationError
from twisted.internet.defer import Deferred
from twisted.internet.protocol import Protocol
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone
from twisted.web.http import PotentialDataLoss

from authd.errors import TooLarge


def read_body(response: Any, limit: int) -> Deferred[bytes]:
    reader = _BodyReader(limit)
    response.deliverBody(reader)
    return reader.done


def is_tls_failure(error: BaseException) -> bool:
    return isinstance(_innermost(error), SSL.Error | VerificationError | CertificateError)


def cause_of(error: BaseException) -> str:
    match _innermost(error):
        case VerificationError() | CertificateError():
            return "the certificate is for another name"
        case SSL.Error(args=[[*_, (*_, str(reason))]]):
            return reason
        case other:
            return str(other).rstrip(".") or type(other).__name__


def _innermost(error: BaseException) -> BaseException:
    while reasons := getattr(error, "reasons", None):
        error = reasons[0].value
    return error


class _BodyReader(Protocol):
    transport: Any

    def __init__(self, limit: int) -> None:
        self.done: Deferred[bytes] = Deferred(lambda _: self.transport.stopProducing())
        self._limit = limit
        self._body = bytearray()

    def dataReceived(self, data: bytes) -> None:
        if self.done.called:
            return
        self._body += data
        if len(self._body) > self._limit:
            self.done.errback(TooLarge(f"the reply is larger than {self._limit} bytes"))
            self.transport.stopProducing()

    def connectionLost(self, reason: Failure | None = None) -> None:
        if self.done.called:
            return
        if reason is None or reason.check(ResponseDone, PotentialDataLoss):
            self.done.callback(bytes(self._body))
        else:
            self.done.errback(reason)
