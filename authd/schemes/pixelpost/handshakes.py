"""The three unsigned methods, by which a client gets a token and keeps it current."""

from collections.abc import Awaitable, Callable, Mapping

from twisted.web.server import Request

from authd.errors import Refused, Throttled
from authd.interfaces import Identity, ILoginCredentials, ISchemeContext
from authd.schemes.pixelpost import cred
from authd.schemes.pixelpost.chains import Chain, Chains
from authd.schemes.pixelpost.fields import read_fields
from authd.schemes.pixelpost.transports import CallError

Response = Mapping[str, object]


class Handshakes:
    def __init__(
        self, context: ISchemeContext, chains: Chains, lifetime: Callable[[], Awaitable[int]]
    ) -> None:
        self._context = context
        self._chains = chains
        self._lifetime = lifetime
        self.methods: Mapping[str, Callable[[Request, object], Awaitable[Response]]] = {
            "auth.request": self._request,
            "auth.token": self._token,
            "auth.refresh": self._refresh,
        }

    async def _request(self, request: Request, given: object) -> Response:
        fields = read_fields(given, ("public_key", "session"), (), self._context.limits)
        pending = cred.Pending(fields["public_key"], fields["session"], await self._lifetime())
        client = self._context.client(request)
        handshake = await self._context.screen(
            request, lambda: cred.Handshake.begin(self._context, client, pending)
        )
        return {"challenge": handshake.getChallenge().decode(), "lifetime": pending.lifetime}

    async def _token(self, request: Request, given: object) -> Response:
        fields = read_fields(given, ("challenge", "signature"), (), self._context.limits)
        client = self._context.client(request)
        handshake = await cred.Handshake.resume(self._context, client, fields["challenge"])
        handshake.setResponse(fields["signature"].encode())
        return await self._log_in(request, handshake)

    async def _refresh(self, request: Request, given: object) -> Response:
        fields = read_fields(given, ("token", "signature"), (), self._context.limits)
        refresh = cred.Refresh(await self._chains.find(fields["token"]), fields["signature"])
        return await self._log_in(request, refresh)

    async def _log_in(self, request: Request, credentials: ILoginCredentials) -> Response:
        try:
            chain = chain_of(await self._context.login(request, credentials))
        except cred.RepeatedRefresh as repeat:
            chain = repeat.chain
        except Refused as refusal:
            if isinstance(refusal, Throttled) or refusal.reason == "too-many-sessions":
                raise
            error = CallError("bad_data", refusal.public)
            error.audited = True
            raise error from None
        nonce = chain.state.nonce
        return {"nonce": nonce, "signature": chain.signer.signature(chain.token, nonce)}


def chain_of(identity: Identity) -> Chain:
    if identity.session is None:
        raise TypeError("this login has no session")
    return Chain.of(identity.session)
