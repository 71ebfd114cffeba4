"""The session pair, and the TLS client certificate.

Anyone who has a public certificate can call system.auth, so that only starts a handshake. It
becomes a session when its password is first shown, which takes the private key.
"""

import re
import secrets
from dataclasses import dataclass, field
from hmac import compare_digest

import msgspec
from cryptography.hazmat.primitives.asymmetric import rsa
from twisted.mail.interfaces import IChallengeResponse
from twisted.web.server import Request
from zope.interface import implementer

from authd.errors import Blame, Malformed, Refused
from authd.interfaces import (
    Account,
    Client,
    Entry,
    IDeclaredCredentials,
    ILoginCredentials,
    ISchemeContext,
    Name,
    Proof,
    Session,
)
from authd.schemes.clarens import wire
from authd.toolkit.certificates import (
    BadCertificate,
    ClientCertificate,
    Holders,
    Use,
    Verified,
    peer_certificates,
)
from authd.toolkit.checkers import SchemeChecker
from authd.toolkit.headers import authorization, basic_pair

SCHEME = "clarens"

_PENDING_SECONDS = 300
_SUSPENDING = ("certificate-crl", "certificate-policy")  # a file of the site's is at fault
_SESSION_PASSWORD = re.compile(rb"[A-Za-z0-9+/]{27}=")


class IHandshake(ILoginCredentials):
    pass


@implementer(IHandshake, IChallengeResponse)
@dataclass
class Handshake:
    """The challenge is a secret, encrypted to the client's key; the response, a hash of it."""

    nonce: bytes
    client: Client
    key: rsa.RSAPublicKey | None = None
    password: bytes = field(default=b"", repr=False)
    name = None
    cleartext = False

    @property
    def handle(self) -> Name:
        return (wire.trim(self.nonce), self.client.address)

    def getChallenge(self) -> bytes:
        """Afterwards `password` is the response to expect."""
        if self.key is None:
            raise TypeError("a challenge needs the client's key")
        secret = secrets.token_bytes(32)
        self.password = wire.password_for(secret)
        return wire.encrypt_secret(self.key, secret)

    def setResponse(self, response: bytes) -> None:
        self.password = wire.trim(response)

    def moreChallenges(self) -> bool:
        return False


@dataclass(frozen=True)
class State:
    password: bytes = field(repr=False)
    der: tuple[bytes, ...]
    use: Use


class Pairs:
    """The handshakes and sessions, each under its nonce and its client's address."""

    def __init__(self, context: ISchemeContext, idle: int) -> None:
        self._context = context
        self._idle = idle

    async def find(self, handle: Name) -> Session | Entry | None:
        sessions = self._context.sessions
        # A handshake goes only once its session is there, so after a miss, look there again.
        return (
            await sessions.find(handle, recent=True)
            or await self._context.ledger.get(handle)
            or await sessions.find(handle)
        )

    async def hold(self, handshake: Handshake, verified: Verified, use: Use) -> None:
        value = msgspec.msgpack.encode(State(handshake.password, verified.der, use))
        until = self._context.clock.seconds() + _PENDING_SECONDS
        if await self._context.sessions.find(
            handshake.handle
        ) or not await self._context.ledger.hold(handshake.handle, value, until, handshake.client):
            problem = "that nonce is in use: make a new one"
            raise Refused("nonce-in-use", problem, blame=Blame.NOBODY, public=problem)

    async def establish(
        self, handshake: Handshake, account: Account, verified: Verified, use: Use
    ) -> Session:
        session = await self._context.sessions.start(
            handshake.handle,
            account,
            None,
            handshake.client,
            lifetime=verified.expires - self._context.clock.seconds(),
            idle=self._idle,
            bound=True,
            more_than_password=True,
            state=msgspec.msgpack.encode(State(handshake.password, verified.der, use)),
        )
        await self._context.ledger.drop(handshake.handle)
        return session


class HandshakeChecker(SchemeChecker):
    credentialInterfaces = (IHandshake,)

    def __init__(self, context: ISchemeContext, pairs: Pairs, holders: Holders) -> None:
        super().__init__(context)
        self._pairs = pairs
        self._holders = holders

    async def check(self, credentials: Handshake) -> Proof:
        found = await self._pairs.find(credentials.handle)
        if found is None:
            detail = "no session has that nonce from this address: call system.auth"
            raise Refused("no-session", detail, blame=Blame.NOBODY)
        stored = found.state if isinstance(found, Session) else found.value
        state = msgspec.msgpack.decode(stored, type=State)
        if not compare_digest(credentials.password, state.password):
            # It has 160 random bits, so this is a stale client and no guess.
            raise Refused("wrong-secret", "that is not the session's password", blame=Blame.NOBODY)
        if isinstance(found, Session):
            await self._check_again(found, state)
            return Proof(found.account, None, found)
        verified = await self._holders.verify(state.der, state.use)
        account = await self._holders.account(verified)
        return Proof(
            account, None, await self._pairs.establish(credentials, account, verified, state.use)
        )

    async def _check_again(self, session: Session, state: State) -> None:
        try:
            verified = await self._holders.verify(state.der, state.use)
            if (await self._holders.account(verified)).id != session.account.id:
                raise BadCertificate("unmapped", verified.holder, "it has another account now")
        except BadCertificate as refusal:
            refusal.account = session.account.name
            if refusal.reason not in _SUSPENDING:
                await self.context.sessions.end(session)
            raise


@implementer(IDeclaredCredentials)
class PairFactory:
    """Shares the Basic header with passwords, and is asked first."""

    scheme = b"basic"
    spelling = "Basic"
    precedence = 20
    headers = cookies = ()
    single_use = False

    def __init__(self, context: ISchemeContext, pairs: Pairs) -> None:
        self._context = context
        self._pairs = pairs

    async def find(self, request: Request) -> bytes | None:
        header = authorization(request, self.scheme)
        if header is None:
            return None
        try:
            nonce, password = basic_pair(header)
        except Malformed:
            return None
        if not wire.is_nonce(nonce):
            return None
        if password == wire.BY_TLS:
            return header if self._tls_chain(request) else None
        handle = Handshake(nonce, self._context.client(request)).handle
        if await self._pairs.find(handle):
            return header
        # The pair of a session that has ended would otherwise count as a wrong password.
        if _SESSION_PASSWORD.fullmatch(wire.trim(password)):
            return None if await self._context.accounts.named(nonce.decode()) else header
        return None

    def getChallenge(self, request: Request) -> dict[str, str]:
        return {}

    def decode(self, response: bytes, request: Request) -> Handshake | ClientCertificate:
        nonce, password = basic_pair(response)
        if password != wire.BY_TLS:
            handshake = Handshake(nonce, self._context.client(request))
            handshake.setResponse(password)
            return handshake
        if chain := self._tls_chain(request):
            return ClientCertificate(chain)
        raise Malformed("the password BROWSER needs a client certificate, over TLS to authd itself")

    def _tls_chain(self, request: Request) -> tuple[bytes, ...]:
        if self._context.client(request).forwarded:
            return ()
        return peer_certificates(request.transport, self._context.limits.chain_certificates)
