"""What a rehearsed login gets in place of the ledger, sessions, hasher and checkers.

Each reads what is real, and changes nothing that a real login would notice.
"""

from collections.abc import Awaitable, Sequence
from dataclasses import replace
from hmac import compare_digest

from twisted.internet.defer import DeferredLock
from twisted.internet.interfaces import IReactorFromThreads, IReactorTime

from authd.accounts.hashing import Hasher, PasswordSettings
from authd.errors import Refused, Unavailable
from authd.login.sessions import SchemeSessions
from authd.model.records import Account, Client, Entry, Key, Name, Session
from authd.model.text import fold_name
from authd.passwords.sources import Source
from authd.runtime.concurrency import Pool
from authd.store.ledger import Ledger, SchemeLedger
from authd.store.vault import keyed_hash

KIND = "rehearsal"

_HOUR = 3600
_MOST_ENTRIES = 10_000
_MOST_PASSWORDS_WAITING = 128
# pam_faillock locks an account at the third.
_WRONG_PASSWORDS_AN_HOUR = 2
_UNANSWERED_SECONDS = 300


class NotJudged(Unavailable):
    """A verdict would have cost more than a rehearsal may. It says nothing about the login."""


class _RealEntry(Entry):
    pass


class RehearsalLedger(SchemeLedger):
    """Writes under names of its own, so a token is spent only for other rehearsed logins."""

    def __init__(self, ledger: Ledger, scheme: str, clock: IReactorTime) -> None:
        super().__init__(ledger, scheme)
        self._prefix = (KIND, scheme)
        self._real = SchemeLedger(ledger, scheme)
        self._now = clock.seconds

    async def hold(self, name: Name, value: bytes, until: float, client: Client) -> bool:
        return await self._add(name, value, until)

    async def get(self, name: Name) -> Entry | None:
        if own := await super().get(name):
            return own
        real = await self._real.get(name)
        return real and _RealEntry(real.value, real.place, real.version)

    async def take(self, entry: Entry) -> bool:
        if isinstance(entry, _RealEntry):
            return await self._add(("taken", entry.place, entry.version), b"", self._now() + _HOUR)
        return await super().take(entry)

    def _add(self, name: Name, value: bytes, until: float) -> Awaitable[bool]:
        prefix = self._prefix
        return self._ledger.add(prefix + name, value, until, KIND, prefix, _MOST_ENTRIES)


class RehearsalSessions(SchemeSessions):
    async def start(
        self,
        handle: Name,
        account: Account,
        key: Key | None,
        client: Client,
        *,
        lifetime: float,
        idle: float | None = None,
        bound: bool = False,
        state: bytes = b"",
        more_than_password: bool = False,
    ) -> Session:
        now = self._sessions.clock.seconds()
        held = (0, self._scheme, account, key, client.address, bound)
        return Session(
            *held, now, now, now + lifetime, state, Entry(b"", b"", b""), more_than_password
        )

    async def update(self, session: Session, state: bytes) -> Session | None:
        return replace(session, state=state)

    async def end(self, session: Session) -> None:
        pass


class RehearsalHasher(Hasher):
    """One thread of its own, which gives way to every other."""

    def __init__(
        self, reactor: IReactorFromThreads, settings: PasswordSettings, site_secret: bytes
    ) -> None:
        super().__init__(reactor, settings, site_secret)
        self.pool = Pool(reactor, "rehearsal's hashing", 1, _MOST_PASSWORDS_WAITING, nice=19)

    def is_crowded(self) -> bool:
        return False

    async def matches(self, stored: str | None, password: bytes, known: bool = False) -> bool:
        if stored is None:  # nobody is waiting who could time the answer
            return False
        if self.pool.jobs >= _MOST_PASSWORDS_WAITING:
            raise NotJudged("too many observed passwords are waiting to be hashed")
        return await super().matches(stored, password)

    def should_renew(self, stored: str, secret: str) -> bool:
        return False  # a later login's time would show that the password was right


class RehearsalSource(Source):
    """Is asked about one password at a time."""

    _turn: DeferredLock | None = None

    async def vouch(self, name: str, password: bytes, as_typed: bytes = b"") -> str:
        turn = self._turn = self._turn or DeferredLock()
        if len(turn.waiting) >= _MOST_PASSWORDS_WAITING:
            raise NotJudged(f"too many observed passwords are waiting for the checker {self.name}")
        async with turn:
            return await self._vouch_in_turn(name, password)

    def _vouch_in_turn(self, name: str, password: bytes) -> Awaitable[str]:
        return super().vouch(name, password)


class SparedSource(RehearsalSource):
    """One that may lock an account after some failures, which no throttle now keeps from it.

    A try takes one of the person's few places in the ledger, and only a success gives it back.
    """

    def __init__(
        self, source: Source, clock: IReactorTime, seconds: int, ledger: Ledger, key: bytes
    ) -> None:
        super().__init__(source.name, source.checker, clock, seconds, source.close)
        self._ledger = ledger
        self._key = key

    async def _vouch_in_turn(self, name: str, password: bytes) -> str:
        person = " ".join(fold_name(name).split())
        if self.is_directory:
            if (user := await self.look_up(name)) is None:
                raise Refused("wrong-secret", f"{self.name} refuses {name}: no such user")
            person = user.id or person
        owner = (KIND, "tries", self.name)
        tried = keyed_hash(self._key, (self.name, person, password))
        places = [(*owner, person, number) for number in range(_WRONG_PASSWORDS_AN_HOUR)]
        await self._refuse_repeat(places, tried)
        for place in places:
            until = self._clock.seconds() + _UNANSWERED_SECONDS
            if await self._ledger.add(place, b"", until, KIND, owner, _MOST_ENTRIES):
                break
        else:
            raise NotJudged(f"{self.name} is not asked about {name} again yet, lest it lock them")
        try:
            vouched = await super()._vouch_in_turn(name, password)
        except Refused as refusal:
            value = tried + str(refusal).encode()
            await self._ledger.put(place, value, self._clock.seconds() + _HOUR, KIND, owner)
            raise
        await self._ledger.drop(place)
        return vouched

    async def _refuse_repeat(self, places: Sequence[Name], tried: bytes) -> None:
        for place in places:
            entry = await self._ledger.get(place)
            if entry is not None and compare_digest(entry.value[: len(tried)], tried):
                raise Refused("wrong-secret", entry.value[len(tried) :].decode())
