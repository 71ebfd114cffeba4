"""Pixelpost sessions: one token and one chain of nonces for each key and session string.

A token changes with every window, so it is only a pointer to its session. All that can be raced
for lives in the session's state, which changes by compare-and-swap.
"""

import secrets
from typing import Self

import msgspec
from msgspec.structs import replace

from authd.errors import Blame, Refused
from authd.interfaces import Account, Client, ISchemeContext, Key, Name, Session
from authd.schemes.pixelpost import wire
from authd.toolkit.caches import Recent
from authd.toolkit.text import same

GRACE_SECONDS = 30


def new_nonce() -> str:
    return secrets.token_hex(16)


class State(msgspec.Struct, frozen=True):
    """`mended` is set once a refresh within this token's window has been honoured."""

    label: str
    challenge: str
    lifetime: int
    salt: int
    current_until: int
    nonce: str
    spent_nonce: str = ""
    mended: bool = False

    def __repr__(self) -> str:
        return f"<State of {self.label!r}>"  # without the nonces


_decode = msgspec.msgpack.Decoder(State).decode


class Chain(msgspec.Struct, frozen=True):
    session: Session
    state: State
    key: Key
    signer: wire.Signer

    @classmethod
    def of(cls, session: Session) -> Self:
        if session.key is None:
            raise TypeError("a Pixelpost session always has a key")
        signer = wire.Signer(session.key.material.decode())
        return cls(session, _decode(session.state), session.key, signer)

    @property
    def token(self) -> str:
        return self.signer.token(self.state.challenge, self.state.salt)


def salts_near(now: float, lifetime: int) -> list[int]:
    """A handshake can straddle the end of a window, and a client's clock can be a little off."""
    salt = wire.salt(now, lifetime)
    return [salt, salt - lifetime, salt + lifetime]


def current_until(salt: int, now: float, lifetime: int) -> int:
    """A token from a window that has just ended is good for long enough to be of use."""
    return salt if salt >= int(now) else int(now) + min(GRACE_SECONDS, lifetime)


class Chains:
    def __init__(self, context: ISchemeContext, idle: int, longest: int, per_key: int) -> None:
        self._context = context
        self._idle = idle
        self._longest = longest
        self._per_key = per_key
        self._handles: Recent[Name] = Recent(context.clock, 300, size=10_000)

    async def find(self, token: object) -> Chain | None:
        if not isinstance(token, str):
            return None
        handle = self._handles.get(token)  # a token never comes to point elsewhere
        if handle is None:
            if (pointer := await self._context.ledger.get(("token", token))) is None:
                return None
            handle = tuple(msgspec.msgpack.decode(pointer.value))
            self._handles.put(token, handle)
        session = await self._context.sessions.find(handle)
        chain = None if session is None else Chain.of(session)
        return chain if chain is not None and same(token, chain.token) else None

    async def start(self, account: Account, key: Key, state: State, client: Client) -> Chain:
        sessions = self._context.sessions
        others = [Chain.of(s) for s in await sessions.of(account) if s.key and s.key.id == key.id]
        if sum(other.state.label != state.label for other in others) >= self._per_key:
            problem = f"this key has sessions_per_key ({self._per_key}) sessions: end some"
            raise Refused("too-many-sessions", problem, blame=Blame.NOBODY, public=problem)
        session = await sessions.start(
            (key.id, state.label),
            account,
            key,
            client,
            lifetime=self._longest,
            idle=self._idle,
            state=msgspec.msgpack.encode(state),
        )
        chain = Chain.of(session)
        await self._point_to(chain)
        for replaced in others:
            if replaced.state.label == state.label:
                await self._context.ledger.drop(("token", replaced.token))
        return chain

    async def move(self, chain: Chain, state: State) -> Chain | None:
        """None if another request moved the chain first."""
        new_token = state.salt != chain.state.salt
        if new_token:  # pointer first: a crash in between must not leave the session unreachable
            await self._point_to(replace(chain, state=state))
        session = await self._context.sessions.update(chain.session, msgspec.msgpack.encode(state))
        if session is None:
            return None
        if new_token:
            await self._context.ledger.drop(("token", chain.token))
        return Chain(session, state, chain.key, chain.signer)

    async def end(self, chain: Chain) -> None:
        await self._context.sessions.end(chain.session)
        await self._context.ledger.drop(("token", chain.token))

    async def _point_to(self, chain: Chain) -> None:
        handle = msgspec.msgpack.encode((chain.key.id, chain.state.label))
        until = chain.session.created + self._longest
        await self._context.ledger.put(("token", chain.token), handle, until)
