"""What authd asks of a provider, and what it believes of the answers."""

import base64
import hashlib
import re
import secrets
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar
from urllib.parse import quote_plus, urlencode

import msgspec
from twisted.internet.interfaces import IReactorTime

from authd.client.errors import BadReply, NoAnswer, ServerNotTrusted
from authd.client.http import Options, Response, Server, basic
from authd.errors import Misconfigured, Unavailable
from authd.model.text import decode_document, printable
from authd.pages.oidc.tokens import Claims, UnknownKey, read_id_token, refused
from authd.pages.settings import ProviderSettings, is_private_url
from authd.pki.tls import tls_policy
from authd.runtime.concurrency import Merged

T = TypeVar("T")

_FRESH_SECONDS = 600
_TIMEOUT_SECONDS = 10


class ProviderFailed(Unavailable):
    backend = "provider"


class Metadata(msgspec.Struct, frozen=True):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str | None = None
    scopes_supported: tuple[str, ...] | None = None
    token_endpoint_auth_methods_supported: tuple[str, ...] = ("client_secret_basic",)


class _Tokens(msgspec.Struct, frozen=True):
    id_token: str = ""
    access_token: str = ""
    error: str = ""


@dataclass(frozen=True)
class Flow:
    """What is kept while the browser is away. `forced` asks the person to sign in there anew."""

    redirect_uri: str
    forced: bool
    nonce: str = field(default_factory=secrets.token_urlsafe, repr=False)
    verifier: str = field(default_factory=secrets.token_urlsafe, repr=False)


class _Cached(Generic[T]):
    def __init__(self, fetch: Callable[[], Coroutine[Any, Any, T]], clock: IReactorTime) -> None:
        self._fetch = fetch
        self._clock = clock
        self._kept: tuple[float, T] | None = None
        self._fetching: Merged[T] = Merged()

    async def get(self, *, anew: bool = False) -> T:
        now = self._clock.seconds()
        if anew or self._kept is None or not 0 <= now - self._kept[0] < _FRESH_SECONDS:
            self._kept = now, await self._fetching.run(None, self._fetch)
        return self._kept[1]


class Provider:
    """Nothing is asked of it until someone signs in, so authd starts while it is down."""

    def __init__(self, settings: ProviderSettings, reactor: Any) -> None:
        self._settings = settings
        self._clock = reactor
        self._options = Options(ca=settings.ca, timeout=_TIMEOUT_SECONDS, reactor=reactor)
        self._secret = _read_secret(settings)
        tls_policy(settings.ca)
        self.metadata = _Cached(self._discover, reactor)
        self.keys = _Cached(self._fetch_keys, reactor)

    async def address_for(self, state: str, flow: Flow) -> str:
        metadata = await self.metadata.get()
        offered = metadata.scopes_supported or ("profile", "email")
        challenge = hashlib.sha256(flow.verifier.encode()).digest()
        query = {
            "response_type": "code",
            "client_id": self._settings.client_id,
            "redirect_uri": flow.redirect_uri,
            "scope": " ".join(
                ["openid", *(s for s in ("profile", "email", "groups") if s in offered)]
            ),
            "state": state,
            "nonce": flow.nonce,
            "code_challenge": base64.urlsafe_b64encode(challenge).decode().rstrip("="),
            "code_challenge_method": "S256",
            **({"prompt": "login", "max_age": "60"} if flow.forced else {}),
        }
        endpoint = metadata.authorization_endpoint
        return f"{endpoint}{'&' if '?' in endpoint else '?'}{urlencode(query)}"

    async def claims_for(self, code: str, flow: Flow) -> Claims:
        metadata, settings = await self.metadata.get(), self._settings
        tokens = await self._redeem(metadata, code, flow)
        expected = (settings.issuer, settings.client_id, flow.nonce, self._clock.seconds())
        try:
            claims = read_id_token(tokens.id_token, await self.keys.get(), *expected)
        except UnknownKey:
            claims = read_id_token(tokens.id_token, await self.keys.get(anew=True), *expected)
        wanted = {settings.name_claim, settings.groups_claim}
        if wanted <= claims.keys() or not metadata.userinfo_endpoint:
            return claims
        if not re.fullmatch("[!-~]+", tokens.access_token):
            raise refused("it came with no access token")
        bearer = {"Authorization": f"Bearer {tokens.access_token}"}
        more = await self._get(metadata.userinfo_endpoint, dict[str, Any], bearer)
        if more.get("sub") != claims["sub"]:
            raise refused("the user information is another subject's")
        return {**more, **claims}

    async def _redeem(self, metadata: Metadata, code: str, flow: Flow) -> _Tokens:
        client, secret = self._settings.client_id, self._secret
        form = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": flow.redirect_uri,
            "code_verifier": flow.verifier,
        }
        headers: dict[str, str | bytes] = {"Content-Type": "application/x-www-form-urlencoded"}
        if "client_secret_basic" in metadata.token_endpoint_auth_methods_supported:
            headers["Authorization"] = basic(
                quote_plus(client).encode(), quote_plus(secret).encode()
            )
        else:
            form |= {"client_id": client, "client_secret": secret}
        url = metadata.token_endpoint
        response = await self._request("POST", url, urlencode(form).encode(), headers)
        tokens = _read(url, response, _Tokens, statuses=(200, 400, 401))
        if tokens.error == "invalid_grant":
            raise refused("the provider did not take the code, which may be used or too old")
        if tokens.error or response.status != 200:
            problem = f"{url} says {printable(tokens.error, 60) or response.status}"
            raise ProviderFailed(f"{problem}: check pages.oidc.client_id and the client's secret")
        return tokens

    async def _discover(self) -> Metadata:
        issuer = self._settings.issuer
        found = await self._get(f"{issuer.rstrip('/')}/.well-known/openid-configuration", Metadata)
        if found.issuer != issuer:
            problem = f"the provider calls itself {printable(found.issuer, 200)}"
            raise ProviderFailed(f"{problem}: pages.oidc.issuer must be exactly its name")
        urls = (found.authorization_endpoint, found.token_endpoint, found.jwks_uri)
        for url in (*urls, found.userinfo_endpoint or issuer):
            if not is_private_url(url):
                raise ProviderFailed(f"the provider's {printable(url, 200)} is no https URL")
        return found

    async def _fetch_keys(self) -> dict[str, Any]:
        return await self._get((await self.metadata.get()).jwks_uri, dict[str, Any])

    async def _get(self, url: str, kind: type[T], headers: Mapping[str, str] | None = None) -> T:
        return _read(url, await self._request("GET", url, None, headers or {}), kind)

    async def _request(
        self, method: str, url: str, body: bytes | None, headers: Mapping[str, str | bytes]
    ) -> Response:
        try:
            server = Server(url, self._options)
            return await server.request(method, body, {"Accept": "application/json", **headers})
        except (BadReply, NoAnswer, ServerNotTrusted, Misconfigured) as error:
            raise ProviderFailed(f"the provider failed: {error}") from None


def _read(url: str, response: Response, kind: type[T], statuses: tuple[int, ...] = (200,)) -> T:
    if response.status not in statuses:
        raise ProviderFailed(f"the provider's {url} gave HTTP {response.status}")
    try:
        return msgspec.json.decode(response.body, type=kind)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise ProviderFailed(f"the provider's {url} is not OpenID Connect: {error}") from None


def _read_secret(settings: ProviderSettings) -> str:
    file = settings.client_secret_file
    try:
        secret = decode_document(file.read_bytes()).strip()
    except OSError as error:
        raise Misconfigured(f"pages.oidc: cannot read {file}: {error.strerror}") from None
    if not secret or not secret.isprintable():
        raise Misconfigured(f"pages.oidc: {file} must hold the client's secret, on one line")
    return secret
