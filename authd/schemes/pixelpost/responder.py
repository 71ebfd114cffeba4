"""From an envelope to a reply. Errors are HTTP 200, unsigned, and leave the nonce as it was."""

from collections.abc import Callable, Mapping
from functools import partial

from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import AuthdError, Malformed, Refused, Rejected, Unavailable
from authd.interfaces import IResponder, ISchemeContext, Reply
from authd.schemes.pixelpost import cred, transports, wire
from authd.schemes.pixelpost.chains import Chain, Chains
from authd.schemes.pixelpost.fields import read_fields
from authd.schemes.pixelpost.handshakes import Handshakes, chain_of
from authd.schemes.pixelpost.methods import Call, Method, Response, unauthorized
from authd.schemes.pixelpost.transports import CallError, Envelope
from authd.text import printable
from authd.web.bodies import parse_body
from authd.web.replies import public_text

_VERSION = {"version": "0.0.1"}
_REFUSALS = {
    "no-session": ("bad_token", "the token is unknown, or has been replaced"),
    "disabled": ("bad_token", "the token is unknown, or has been replaced"),
    "old-token": ("old_token", "the token's window has ended: call auth.refresh"),
    "bad-hmac": ("bad_hmac", "the hmac is wrong, or its nonce is stale"),
    "replay": ("bad_hmac", "the hmac is wrong, or its nonce is stale"),
}


class Dispatcher:
    """Checks run in the protocol's order: token, hmac, method, grant, fields."""

    def __init__(
        self,
        context: ISchemeContext,
        chains: Chains,
        handshakes: Handshakes,
        methods: Mapping[str, Method],
    ) -> None:
        self._context = context
        self._chains = chains
        self._handshakes = handshakes.methods
        self._methods = {
            "auth.version": Method(_version),
            "auth.destroy": Method(_disconnected),
            **methods,
        }

    async def dispatch(self, request: Request, envelope: Envelope) -> Response:
        method = envelope.method
        if method is None:
            raise CallError("no_method", "the request has no method")
        if not isinstance(method, str):
            raise CallError("bad_method", "the method must be a string")
        if not method.strip():
            raise CallError("empty_method", "the method is blank")
        if envelope.signed:
            chain = await self._chains.find(envelope.token)
            if chain is not None and method not in self._handshakes:
                return await self._signed(request, envelope, method, chain)
            await self._context.login(request, cred.SignedCall(chain, envelope, spend=False))
        if method in self._handshakes:
            return {"response": await self._handshakes[method](request, envelope.request)}
        if method == "auth.version":
            return {"response": _VERSION}
        self._method(method)
        raise unauthorized(f"{method} must be signed")

    async def _signed(
        self, request: Request, envelope: Envelope, name: str, before: Chain
    ) -> Response:
        try:
            method = self._method(name)
            call = self._prepare(request, envelope, method, before)
        except CallError:  # told only to a caller whose hmac is right
            await self._context.login(request, cred.SignedCall(before, envelope, spend=False))
            raise
        signed_call = cred.SignedCall(before, envelope, spend=True)
        after = chain_of(await self._context.login(request, signed_call))
        try:
            response = await method.run(call)
        except (CallError, Refused, Rejected) as error:
            await self._chains.move(after, before.state)  # nothing happened: give the nonce back
            raise (
                CallError("bad_data", str(error)) if isinstance(error, Rejected) else error
            ) from None
        if method.changes:
            shown = [f"{k}={'(hidden)' if k == 'password' else v}" for k, v in call.fields.items()]
            self._context.changed(request, call.account, " ".join([name, *shown]))
        if name == "auth.destroy":
            await self._chains.end(after)
        nonce = after.state.nonce
        hmac = after.signer.reply_hmac(before.state.nonce, nonce, wire.serialise(response))
        return {"response": response, "nonce": nonce, "hmac": hmac}

    def _method(self, name: str) -> Method:
        if name not in self._methods:
            raise CallError("bad_method", f"there is no method {printable(name, 80)}")
        return self._methods[name]

    def _prepare(self, request: Request, envelope: Envelope, method: Method, chain: Chain) -> Call:
        if method.grants and chain.key.grants.isdisjoint(method.grants):
            raise unauthorized(f"this key lacks the grant {' or '.join(method.grants)}")
        limits = self._context.limits
        fields = read_fields(envelope.request, method.required, method.optional, limits)
        return Call(chain.session.account, chain.key, self._context.client(request), fields)


async def _version(call: Call) -> Response:
    return _VERSION


async def _disconnected(call: Call) -> Response:
    return {"message": "disconnected"}


@implementer(IResponder)
class Transport:
    """`kind` is json, xml or get, and `path` is where it is served."""

    def __init__(
        self, context: ISchemeContext, dispatcher: Dispatcher, kind: str, path: str
    ) -> None:
        self._context = context
        self._dispatcher = dispatcher
        self._kind = kind
        self._path = path

    async def respond(self, request: Request) -> Reply:
        parsers: Mapping[str, Callable[[bytes, int], Envelope]] = {
            "json": transports.from_json,
            "xml": transports.from_xml,
            "get": partial(
                transports.from_url, self._segments(request), request.uri.partition(b"?")[2]
            ),
        }
        parse, nesting = parsers[self._kind], self._context.limits.nesting
        envelope = await parse_body(self._context, request, lambda body: parse(body, nesting))
        members = await self._dispatcher.dispatch(request, envelope)
        return self._reply(request, {"status": "valid", **members})

    def explain(self, request: Request, error: AuthdError) -> Reply:
        code, message = "unauthorized", public_text(error)
        match error:
            case CallError():
                code = error.code
            case Malformed():
                code = "bad_encoding"
            case Refused() if error.reason in _REFUSALS:
                code, message = _REFUSALS[error.reason]
            case Unavailable():
                code = "internal_error"
        return self._reply(request, {"status": "error", "code": code, "message": message})

    def _segments(self, request: Request) -> list[str]:
        rest = request.path.decode("latin-1").removeprefix(self._path).strip("/")
        return rest.split("/") if rest else []

    def _reply(self, request: Request, members: Response) -> Reply:
        xml = self._kind == "xml" or self._segments(request)[1:2] == ["xml"]
        return transports.FORMATS["xml" if xml else "json"](members)
