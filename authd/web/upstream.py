"""An application behind authd, and the pooled connections to it."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from string import punctuation
from typing import IO, Any
from urllib.parse import quote_from_bytes, urlsplit

from twisted.internet import endpoints, error
from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.web.client import FileBodyProducer
from twisted.web.http_headers import Headers
from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import Misconfigured, TooLarge, UpstreamFailed
from authd.interfaces import IUpstream
from authd.model.limits import Limits
from authd.model.records import Identity, Reply
from authd.pki.tls import tls_policy
from authd.runtime.counters import Counters
from authd.web.exchange import Outgoing, Response
from authd.web.headers import sender
from authd.web.identity import identity_headers, vouch
from authd.web.outgoing import cause_of, read_body
from authd.web.pool import ConnectionPool
from authd.web.relay import relay
from authd.web.replies import REPLY_HEADERS, Lines, Streamed
from authd.web.request import ours
from authd.web.silence import Silence
from authd.web.uploads import Arriving, ClientLeft, Sending

_UNIX = re.compile(r"unix:([^:]+)(?::(/.*))?")
_TARGET = re.compile(rb"[!-~]+")
_AT_ONCE_BYTES = 64 * 1024
_PATH = re.compile(r"[!-~]*")


@implementer(IUpstream)
class Upstream:
    _log = Logger(namespace="authd")

    def __init__(
        self,
        reactor: Any,
        url: str,
        ca: Path | None,
        folder: Path,
        limits: Limits,
        counters: Counters,
        placeholder: str,
    ) -> None:
        self.placeholder = placeholder
        self._counters = counters
        self.url = url
        self.ca = ca
        self.reactor = reactor
        self._limits = limits
        if unix := _UNIX.fullmatch(url):
            endpoint: Any = endpoints.UNIXClientEndpoint(reactor, str(folder / unix[1]))
            self._host, path = b"localhost", unix[2] or ""
        else:
            endpoint, self._host, path = _tcp(reactor, url, ca)
        if not _PATH.fullmatch(path):
            raise Misconfigured(f"the path of the upstream {url} must be percent-escaped")
        self.path = b"" if path == "/" else path.encode()
        self._pool = ConnectionPool(reactor, endpoint)

    @property
    def takes_chunks(self) -> bool:
        return not self._pool.is_old

    def send(
        self,
        request: Request,
        told: Lines,
        method: bytes,
        uri: bytes,
        headers: Headers,
        body: IO[bytes] | Arriving | None,
        upgrade: Sequence[bytes] = (),
        seconds: int | None = None,
    ) -> Deferred[Response]:
        """The response, once its headers have come. Fails with `UpstreamFailed`.

        It is sent for `request`, and `told` are the headers that say who has logged in.
        `seconds` is a rule's own timeout. A body's file is closed once it is sent.
        """
        if not headers.hasHeader(b"Host"):
            headers.setRawHeaders(b"Host", [self._host])
        host = request.getHeader(b"Host") or b""
        lines = vouch(headers, told, sender(request), host, self.placeholder)
        uri = uri.partition(b"#")[0]
        if not _TARGET.fullmatch(uri):
            uri = quote_from_bytes(uri, punctuation).encode()
        framed = None if body is None else self._framed(body)
        answer = self._pool.request(Outgoing(method, uri, lines, framed, upgrade))
        return self._timed(
            request, answer, seconds, framed if isinstance(framed, Sending) else None
        )

    async def post(
        self,
        request: Request,
        identity: Identity | None,
        body: bytes,
        content_type: str,
        *,
        path: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        given = {**(headers or {}), "Content-Type": content_type}
        response = await self._post(request, identity, path, given, BytesIO(body))
        answer = await self._timed(request, read_body(response, self._limits.upstream_reply_bytes))
        kind = response.headers.getRawHeaders(b"Content-Type", [content_type.encode()])[0]
        return Reply(response.code, answer, kind.decode("latin-1"))

    async def post_anonymously(self, request: Request, body: IO[bytes], content_type: str) -> Reply:
        meter = ours(request).meter
        meter.leave_room()  # which others need to log in, however slow the application is
        if (turn := meter.due()) is not None:
            await turn
        meter.credit = meter.pacer.allowance  # for passing it on, which is no parsing
        response = await self._post(request, None, None, {"Content-Type": content_type}, body)
        if response.code != 200:
            response.stopProducing()
            raise self.failed(f"it answered with HTTP {response.code}")
        kind = response.headers.getRawHeaders(b"Content-Type", [content_type.encode()])[:1]
        length = response.headers.getRawHeaders(b"Content-Length")
        response.headers = Headers({name: [value] for name, value in REPLY_HEADERS.items()})
        if length:
            response.headers.setRawHeaders(b"Content-Length", length)
        response.headers.setRawHeaders(b"Content-Type", kind)
        return Streamed(200, b"", begin=partial(relay, ours(request), response, self, self._limits))

    def failed(self, why: str, *, timed_out: bool = False, reached: bool = True) -> UpstreamFailed:
        self._log.warn("The upstream {url} failed: {why}", url=self.url, why=why)
        failure = UpstreamFailed(f"the upstream {self.url} failed: {why}")
        self._counters.count("backend_errors", failure.backend)
        failure.timed_out, failure.reached = timed_out, reached
        return failure

    def close(self) -> None:
        self._pool.close()

    def _post(
        self,
        request: Request,
        identity: Identity | None,
        path: bytes | None,
        given: Mapping[str, str],
        body: IO[bytes],
    ) -> Deferred[Response]:
        sent = Headers({name: [value] for name, value in given.items()})
        if agent := request.getHeader(b"User-Agent"):
            sent.setRawHeaders(b"User-Agent", [agent])
        told = Lines.of(identity_headers(identity, self.placeholder))
        return self.send(request, told, b"POST", self.path or path or request.path, sent, body)

    def _framed(self, body: IO[bytes] | Arriving) -> bytes | Sending:
        if isinstance(body, Arriving):
            return Sending(body, self.reactor.seconds)
        start = body.tell()
        size = body.seek(0, os.SEEK_END) - start
        body.seek(start)
        if size > _AT_ONCE_BYTES:
            return Sending(FileBodyProducer(body), self.reactor.seconds)
        with body:
            return body.read()

    def _timed(
        self,
        request: Request,
        work: Deferred[Any],
        own: int | None = None,
        sending: Sending | None = None,
    ) -> Deferred[Any]:
        seconds = own or self._limits.upstream_seconds
        silence = Silence(self.reactor, seconds, work.cancel, sending)

        def explain(failure: Any) -> None:
            silence.cancel()
            if failure.check(CancelledError, ClientLeft) and ours(request).may_have_left:
                left = UpstreamFailed("the client has left")
                left.timed_out = silence.expired
                raise left
            if silence.expired:
                setting = "the rule's timeout" if own else "limits.upstream_seconds"
                raise self.failed(f"slower than {setting} ({seconds})", timed_out=True)
            if failure.check(ClientLeft):
                raise UpstreamFailed("the client left before it had sent its body")
            if failure.check(TooLarge):
                raise self.failed(f"{failure.value}: see limits.upstream_reply_bytes")
            unreached = failure.check(error.ConnectError, error.DNSLookupError)
            raise self.failed(cause_of(failure.value), reached=not unreached)

        def succeed(result: Any) -> Any:
            silence.cancel()
            return result

        return work.addCallbacks(succeed, explain)


def origin_of(url: str) -> str:
    """An upstream's URL without its path."""
    if unix := _UNIX.fullmatch(url):
        return f"unix:{unix[1]}"
    return urlsplit(url)._replace(path="").geturl()


def _tcp(reactor: Any, url: str, ca: Path | None) -> tuple[Any, bytes, str]:
    try:
        parts = urlsplit(url)
        port = parts.port or {"http": 80, "https": 443}[parts.scheme]
        plain = parts.username is None and not parts.query and not parts.fragment
        if parts.scheme not in ("http", "https") or not parts.hostname or not plain:
            raise ValueError
        host = parts.netloc.removesuffix(":80").encode("ascii")
    except (ValueError, KeyError):
        raise Misconfigured(
            "upstream must be http://HOST:PORT, https://HOST:PORT or unix:FILE, and perhaps a path"
        ) from None
    if ca is not None and parts.scheme != "https":
        raise Misconfigured("upstream_ca needs an https upstream")
    endpoint: Any = endpoints.HostnameEndpoint(reactor, parts.hostname, port)
    if parts.scheme == "https":
        creator = tls_policy(ca).creatorForNetloc(parts.hostname.encode(), port)
        endpoint = endpoints.wrapClientTLS(creator, endpoint)
    return endpoint, host, parts.path
