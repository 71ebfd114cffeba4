"""One HTTP exchange, over verified TLS if the URL says so."""

import base64
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from twisted.internet.defer import Deferred
from twisted.web.client import Agent, FileBodyProducer
from twisted.web.http_headers import Headers

from authd.client.errors import BadReply, NoAnswer, ServerNotTrusted
from authd.errors import Malformed, Misconfigured
from authd.pki.tls import tls_policy
from authd.web.address import is_local_host
from authd.web.outgoing import cause_of, is_tls_failure, read_body

NESTING = 64
_REPLY_BYTES = 64 * 1024 * 1024
_URL_CHARACTERS = "%/:?@!$&'()*+,;=[]"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every client can be told.

    `ca` is a file or hashed folder of the CAs to trust, in place of the system's. `trace` is
    called with one line for each step, and is never given a secret.
    """

    ca: str | Path | None = None
    timeout: float = 30
    allow_cleartext: bool = False
    trace: Callable[[str], object] | None = None
    reactor: Any = None


@dataclass(frozen=True)
class Response:
    status: int
    headers: Headers
    body: bytes = field(repr=False)


class Server:
    """Connections are not reused, so Twisted never sends a request a second time by itself."""

    def __init__(self, url: str, options: Options | None) -> None:
        from twisted.internet import reactor

        self.options = options or Options()
        self.url = url
        self.host = _host(url)
        self.reactor = self.options.reactor or reactor
        self._agent = Agent(self.reactor, tls_policy(self.options.ca))

    def trace(self, line: str) -> None:
        if self.options.trace is not None:
            self.options.trace(line)

    def require_privacy(self) -> None:
        """For a secret that is sent as it is."""
        private = urlsplit(self.url).scheme == "https" or is_local_host(self.host)
        if not private and not self.options.allow_cleartext:
            raise Misconfigured(
                f"the password would go to {self.host} in the clear: use https, or allow cleartext"
            )

    async def post(self, body: bytes, content_type: str, **headers: bytes) -> Response:
        return await self.request("POST", body, {"Content-Type": content_type, **headers})

    async def request(
        self, method: str, body: bytes | None, headers: Mapping[str, str | bytes]
    ) -> Response:
        sent = Headers({"User-Agent": ["authd"]})
        for name, value in headers.items():
            sent.setRawHeaders(name, [value])
        exchange = Deferred.fromCoroutine(self._exchange(method, body, sent))
        timer = self.reactor.callLater(self.options.timeout, exchange.cancel)
        try:
            response = await exchange
        except Malformed as error:
            raise BadReply(str(error)) from None
        except Exception as error:
            if is_tls_failure(error):
                raise ServerNotTrusted(f"TLS with {self.host} failed: {cause_of(error)}") from None
            why = cause_of(error) if timer.active() else f"none in {self.options.timeout:g} s"
            raise NoAnswer(f"no answer from {self.url}: {why}") from None
        finally:
            if timer.active():
                timer.cancel()
        self.trace(f"{method} {self.url}: HTTP {response.status}")
        return response

    async def _exchange(self, method: str, body: bytes | None, headers: Headers) -> Response:
        producer: Any = None if body is None else FileBodyProducer(BytesIO(body))
        url = quote(self.url.partition("#")[0], _URL_CHARACTERS).encode()
        response = await self._agent.request(method.encode(), url, headers, producer)
        return Response(response.code, response.headers, await read_body(response, _REPLY_BYTES))


def basic(user: bytes, password: bytes) -> bytes:
    return b"Basic " + base64.b64encode(user + b":" + password)


@contextmanager
def reading(response: Response, protocol: str) -> Iterator[None]:
    """Turn a parser's complaint about a reply into `BadReply`."""
    problem = f"the answer (HTTP {response.status}) is not {protocol}"
    if response.status != 200:
        raise BadReply(f"{problem}: check the URL")
    try:
        yield
    except Malformed as error:
        raise BadReply(f"{problem}: {error}") from None


def _host(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.username is not None:
            raise Misconfigured("a URL cannot hold a name or password")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts.hostname
    except ValueError:
        pass
    raise Misconfigured(f"{url} is not an http or https URL")
