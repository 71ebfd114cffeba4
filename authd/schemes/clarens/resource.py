"""Clarens's XML-RPC methods. Errors are HTTP 200 with a fault, since clients ignore the status."""

import base64
import secrets
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from twisted.web.server import Request

from authd.errors import AuthdError, Malformed, Refused, Throttled, UpstreamFailed
from authd.interfaces import Identity, ISchemeContext, IUpstream, Reply
from authd.schemes.clarens import cred, wire
from authd.toolkit import xmlrpc
from authd.toolkit.caches import Merged, Recent
from authd.toolkit.certificates import (
    ClientCertificate,
    Holders,
    Use,
    Verified,
    check_certificates,
    describe,
    holds_private_key,
    leaf_first,
    parse_certificates,
    to_der,
    to_pem,
)
from authd.toolkit.forms import Bounds
from authd.toolkit.headers import NoCredentials, authorization, basic_pair
from authd.toolkit.replies import public_text
from authd.toolkit.resources import Endpoint, body_size, in_thread_if_large, parse_body
from authd.toolkit.text import decode, printable

_LISTED_SECONDS = 30


class Clarens(Endpoint):
    def __init__(
        self,
        context: ISchemeContext,
        pairs: cred.Pairs,
        holders: Holders,
        chain: Sequence[x509.Certificate],
        key: rsa.RSAPrivateKey,
        upstream: IUpstream | None,
        for_root: bool,
    ) -> None:
        super().__init__()
        self._for_root = for_root
        self._listed: Recent[list[str]] = Recent(context.clock, _LISTED_SECONDS, size=1)
        self._listing: Merged[list[str]] = Merged()
        self._upstream = upstream
        self._context = context
        self._pairs = pairs
        self._holders = holders
        self._factory = cred.PairFactory(context, pairs)
        self._certificate = to_pem(chain)
        self._key = key
        bounds = Bounds.of(context.limits, forwards=upstream is not None)
        self._parse = partial(xmlrpc.parse_call, nesting=context.limits.nesting, bounds=bounds)
        self._methods: dict[str, Callable[[Request, xmlrpc.Call], Awaitable[object]]] = {
            "echo.echo": self._echo,
            "system.auth": self._auth,
            "system.auth2": self._auth2,
            "system.listMethods": self._list_methods,
            "system.logout": self._logout,
        }
        if for_root or upstream is None:  # otherwise it is the application's to answer
            self._methods["echo.hostname"] = self._hostname

    async def respond(self, request: Request) -> Reply:
        call, size = await parse_body(request, self._parse), body_size(request)
        if call.method in self._methods:
            result = await self._methods[call.method](request, call)
            echoed = size if call.method == "echo.echo" else 0
            return await in_thread_if_large(request, echoed, partial(xmlrpc.result_reply, result))
        if self._upstream is None:
            unknown = xmlrpc.Fault(404, f"there is no method {printable(call.method, 80)}")
            return xmlrpc.fault_reply(unknown)
        identity = await self._log_in(request)
        onward = await in_thread_if_large(
            request, size, partial(xmlrpc.dump_call, call.method, call.params)
        )
        reply = await self._upstream.post(request, identity, onward, "text/xml")
        if reply.status != 200:
            raise self._upstream.failed(f"it answered with HTTP {reply.status}")
        return reply

    def explain(self, request: Request, error: AuthdError) -> Reply:
        codes = (
            (Throttled, 429),
            (Refused, 401),
            (Malformed, 400),
            (UpstreamFailed, 502),
            (AuthdError, 503),
        )
        code = next(code for kind, code in codes if isinstance(error, kind))
        return xmlrpc.fault_reply(xmlrpc.Fault(code, public_text(error)))

    async def _auth(self, request: Request, call: xmlrpc.Call) -> list[str]:
        nonce, file = basic_pair(_basic(request))
        wire.require_nonce(nonce)

        context = self._context

        def read() -> tuple[list[x509.Certificate], tuple[bytes, ...]]:
            given = leaf_first(parse_certificates(file, context.limits.chain_certificates))
            return given, tuple(map(to_der, given))

        async def check() -> tuple[Verified, cred.Handshake, list[bytes]]:
            given, der = await context.in_thread(read)
            if holds_private_key(file):
                name = await context.in_thread(describe, given[0])
                detail = f"{name} came with its private key, which was dropped"
                context.warn(request, "private-key-sent", f"{detail}: mend the client")
            verified = await self._holders.verify(der, Use.DECRYPT)
            await self._holders.screen(verified)
            client_key = verified.leaf.public_key()
            handshake = cred.Handshake(nonce, context.client(request), client_key)  # type: ignore[arg-type]
            proofs = await context.in_thread(
                lambda: [handshake.getChallenge(), wire.sign_nonce(self._key, nonce)]
            )
            return verified, handshake, proofs

        async def begin() -> list[str]:
            verified, handshake, proofs = await check_certificates(request, len(file), check)
            await self._pairs.hold(handshake, verified, Use.DECRYPT)
            return [self._certificate, *map(_base64, proofs)]

        return await self._context.screen(request, begin)

    async def _auth2(self, request: Request, call: xmlrpc.Call) -> list[str]:
        nonce = wire.require_nonce(basic_pair(_basic(request))[0])
        credentials = self._factory.decode(_basic(request), request)
        if not isinstance(credentials, ClientCertificate):
            raise Malformed("system.auth2 takes the password BROWSER")
        identity = await self._context.login(request, credentials)
        verified = await self._holders.verify(credentials.der, Use.SIGN)
        handshake = cred.Handshake(nonce, self._context.client(request))
        handshake.setResponse(wire.password_for(secrets.token_bytes(32)))
        await self._pairs.hold(handshake, verified, Use.SIGN)
        await self._pairs.establish(handshake, identity.account, verified, Use.SIGN)
        return [self._certificate, to_pem([verified.leaf]), handshake.password.decode()]

    async def _logout(self, request: Request, call: xmlrpc.Call) -> int:
        credentials = self._factory.decode(_basic(request), request)
        if isinstance(credentials, cred.Handshake) and await self._pairs.find(credentials.handle):
            session = (await self._context.login(request, credentials)).session
            if session is not None:
                await self._context.sessions.end(session)
        return 0  # also when there is nothing left to end

    async def _echo(self, request: Request, call: xmlrpc.Call) -> object:
        await self._log_in(request)
        return call.params if self._for_root or len(call.params) != 1 else call.params[0]

    async def _hostname(self, request: Request, call: xmlrpc.Call) -> list[str]:
        await self._log_in(request)
        name = request.getRequestHostname() if request.getHeader(b"Host") else b"localhost"
        return [printable(decode(name)), getattr(request.getHost(), "host", "127.0.0.1")]

    async def _list_methods(self, request: Request, call: xmlrpc.Call) -> list[str]:
        """It needs no login. For strangers, the application is asked only now and then."""
        identity, theirs = None, []
        if self._upstream is not None and authorization(request, b"basic") is not None:
            with suppress(Refused, Malformed):
                identity = await self._log_in(request)
        if self._upstream is not None:
            ask = partial(self._methods_of, self._upstream, request, identity)
            if identity is not None:
                theirs = await ask()
            elif (known := self._listed.get(None)) is None:
                self._listed.put(None, theirs := await self._listing.run(None, ask))
            else:
                theirs = known
        return list(dict.fromkeys([*self._methods, *theirs]))

    async def _methods_of(
        self, upstream: IUpstream, request: Request, identity: Identity | None
    ) -> list[str]:
        asked = xmlrpc.dump_call("system.listMethods", [])
        with suppress(UpstreamFailed, Malformed, xmlrpc.Fault):  # it need not have that method
            body = (await upstream.post(request, identity, asked, "text/xml")).body
            parse = partial(xmlrpc.parse_response, body, self._context.limits.nesting)
            if isinstance(names := await in_thread_if_large(request, len(body), parse), list):
                return [name.text for name in names if isinstance(name, xmlrpc.Scalar)]
        return []

    async def _log_in(self, request: Request) -> Identity:
        return await self._context.login(request, self._factory.decode(_basic(request), request))


def _basic(request: Request) -> bytes:
    header = authorization(request, b"basic")
    if header is None:
        raise NoCredentials
    return header


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
