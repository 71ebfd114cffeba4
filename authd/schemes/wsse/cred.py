"""Checking a UsernameToken, once."""

from dataclasses import dataclass

from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import Malformed, Refused
from authd.interfaces import (
    Account,
    IDeclaredCredentials,
    ILoginCredentials,
    ISchemeContext,
    Key,
    Proof,
)
from authd.schemes.wsse import wire
from authd.schemes.wsse.spending import Use, digest_name
from authd.schemes.wsse.window import Window
from authd.toolkit.caches import Merged, Recent
from authd.toolkit.checkers import SchemeChecker
from authd.toolkit.headers import single_header

_MOST_MISSES = 100  # stale tokens that are tried in vain on a chosen key, before an hour's rest


class IUsernameToken(ILoginCredentials):
    pass


@implementer(IUsernameToken)
@dataclass(slots=True)
class UsernameToken:
    token: wire.Token
    name: str | None
    address: str
    cleartext = False


@implementer(IDeclaredCredentials)
class WSSEFactory:
    scheme = b"wsse"
    spelling = "WSSE"
    precedence = 10  # before Basic: LWP answers the first challenge, and would send the secret
    headers = ("X-WSSE",)
    cookies = ()
    single_use = True

    def __init__(self, context: ISchemeContext) -> None:
        self._context = context

    async def find(self, request: Request) -> bytes | None:
        token = single_header(request, b"X-WSSE")  # most clients send no Authorization at all
        if token is None and (request.getHeader(b"Authorization") or b"")[:4].lower() == b"wsse":
            raise Malformed("Authorization says WSSE, but no X-WSSE header arrived")
        return token

    def getChallenge(self, request: Request) -> dict[str, str]:
        return {"realm": self._context.realm, "profile": "UsernameToken"}

    def decode(self, response: bytes, request: Request) -> UsernameToken:
        token = wire.parse(response)
        return UsernameToken(token, token.name, self._context.client(request).address)


class TokenChecker(SchemeChecker):
    credentialInterfaces = (IUsernameToken,)

    def __init__(
        self, context: ISchemeContext, max_age: int, max_skew: int, *, during_wait: bool = False
    ) -> None:
        super().__init__(context, during_wait=during_wait)
        self._max_age = max_age
        self._max_skew = max_skew
        self._earliest: float | None = None
        self._looking: Merged[float] = Merged()
        self._misses: Recent[int] = Recent(context.clock, 3600, size=50_000)

    async def check(self, credentials: UsernameToken) -> Proof:
        token = credentials.token
        if self._earliest is None:
            self._earliest = await self._looking.run(None, self._find_earliest)
        account = await self.context.accounts.named(token.name)
        window = Window(self.context.clock.seconds(), self._max_age, self._max_skew, self._earliest)
        try:
            return await self._prove(credentials, account, window)
        except Refused as refusal:
            # The client is told only what follows from Created itself, whoever's token it is.
            if window.moment(token.time, None) is None:
                refusal.public = window.problem(token.time)
            raise

    async def _prove(self, sent: UsernameToken, account: Account | None, window: Window) -> Proof:
        token, keys = sent.token, self.keys_of(account, "wsse")
        moments: dict[str | None, float | None] = {None: window.moment(token.time, None)}
        for key in account.keys if account else ():
            if key.zone and key.scheme == "wsse":
                moments[key.zone] = window.moment(token.time, key.zone)
        if set(moments.values()) == {None}:
            raise await self._refuse_stale(token, keys, window)
        stale = []
        for key in keys:
            if account is not None and (nonce := token.nonce_for(key.material)):
                if (moment := moments[key.zone]) is not None:
                    use = Use(
                        self.context, window, token, moment, account, key, nonce, sent.address
                    )
                    return Proof(account, key, provided=use.spend)
                stale.append(key)
        if stale:
            raise window.refusal_for(token.time, stale[0], await self._zone_for(token, window))
        raise await self.no_key_matches(
            token.name, account, "wsse", lambda material: bool(token.nonce_for(material))
        )

    async def _refuse_stale(self, token: wire.Token, keys: list[Key], window: Window) -> Refused:
        """No secret could make this token a login, so it is not counted.

        Then nothing but the audit line may show whether its digest is right. Both answers are
        made either way, and a guesser gets too few tries to time what difference is left.
        """
        zone = await self._zone_for(token, window)
        refusal = window.refusal(token.time)
        for key in keys:
            misses = self._misses.get(key.id) or 0
            if key.random or misses < _MOST_MISSES:
                if_right = window.refusal_for(token.time, key, zone)
                right = bool(token.nonce_for(key.material))
                refusal = if_right if right else refusal
                self._misses.put(key.id, misses + (not right))
        return refusal

    async def _zone_for(self, token: wire.Token, window: Window) -> str | None:
        """A token that is replayed some hours late looks like one from the west, but is spent."""
        zone = window.zone_that_fits(token.time)
        return None if zone and await self.context.ledger.is_spent(digest_name(token)) else zone

    async def _find_earliest(self) -> float:
        """When `max_age` is raised, tokens that were forgotten under the old one must stay out."""
        before, earliest = map(float, (await self.context.recall("max_age") or b"inf -inf").split())
        if before < self._max_age:
            earliest = self.context.clock.seconds() - before
        if before != self._max_age:
            await self.context.remember("max_age", f"{self._max_age} {earliest}".encode())
        return earliest
