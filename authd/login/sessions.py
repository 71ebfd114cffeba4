"""Sessions, for any scheme.

An account's sessions end without being found and deleted. Each records the account's
epoch and its key, and is live only while the account still has both. One that a password alone may
have begun is live only while the account has no second factor.

A process may keep a session in memory, and hears of its end. It does not hear of a use, which only
puts off the idle limit, so it reads again before it takes a session for expired.
"""

import secrets
from collections.abc import Awaitable
from contextlib import suppress
from functools import partial

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from authd.errors import Unavailable
from authd.interfaces import ISessions
from authd.model.records import Account, Client, Entry, Key, Name, Session
from authd.runtime.bounded import Bounded
from authd.store.accounts import AccountStore
from authd.store.ledger import Ledger

_KIND = "session"
_LAST_USE_PRECISION = 60  # seconds, or a hundredth of the time that it has left if that is more
_OPENED = 10_000  # of 900 bytes each, where a sealed one takes 350


class _Stored(msgspec.Struct, frozen=True, omit_defaults=True):
    """From a change of its state until it has rested, a session is `changing`: none keeps it."""

    id: int
    scheme: str
    account: int
    epoch: int
    key: str | None
    address: str
    bound: bool
    created: float
    last_used: float
    deadline: float
    idle: float | None
    state: bytes
    changing: bool = False
    more_than_password: bool = False

    @property
    def expires(self) -> float:
        if self.idle is None:
            return self.deadline
        return min(self.deadline, self.last_used + self.idle)


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Stored).decode


class Sessions:
    def __init__(self, ledger: Ledger, accounts: AccountStore, clock: IReactorTime) -> None:
        self.clock = clock
        self._ledger = ledger
        self._accounts = accounts
        self._opened: Bounded[bytes, Session] = Bounded(_OPENED)
        self._uses: dict[bytes, tuple[Entry, float]] = {}

    async def start(self, name: Name, stored: _Stored, account: Account) -> Session:
        value, owner = _encode(stored), (account.id,)
        entry = await self._ledger.put_announced(name, value, stored.expires, _KIND, owner)
        return _session(stored, account, entry)

    async def find(self, name: Name) -> Session | None:
        entry = await self._ledger.get(name)
        return None if entry is None else await self._live(entry)

    async def find_recent(self, name: Name) -> Session | None:
        """Knows of this process's own changes at once, and of another's as accounts do."""
        place = self._ledger.place(name)
        session = self._opened.get(place)
        if (
            session is not None
            and self._ledger.is_unchanged(session.entry)
            and self._accounts.is_unchanged(session.account)
            and self.clock.seconds() < session.expires
        ):
            return session
        if (entry := await self._ledger.recall(place)) is None:
            return None
        stored = _decode(entry.value)
        if stored.changing or self.clock.seconds() >= stored.expires:
            self._ledger.outdated(entry)
            return await self.find(name)
        session = await self._live(entry, stored)
        return session and self._opened.put(place, session)

    async def all(self, account: Account | None = None) -> list[Session]:
        entries = await self._ledger.scan(_KIND, (account.id,) if account else None)
        found = [session for entry in entries if (session := await self._usable(entry))]
        return sorted(found, key=lambda session: session.created)

    async def key_ids(self) -> set[str]:
        """The keys that sessions were made with. Unlike `all`, this reads no account."""
        return {key for e in await self._ledger.scan(_KIND) if (key := _decode(e.value).key)}

    async def update(self, session: Session, state: bytes) -> Session | None:
        before = _decode(session.entry.value)
        stored = replace(before, state=state, last_used=self.clock.seconds(), changing=True)
        write = partial(self._ledger.swap, announced=not before.changing)
        entry = await write(session.entry, _encode(stored), stored.expires)
        if entry is None and (other := await self._if_only_used(session.entry)):
            entry = await write(other, _encode(stored), stored.expires)
        return None if entry is None else _session(stored, session.account, entry)

    def used(self, session: Session) -> Awaitable[None] | None:
        """Like `touch`, but leaves the write to `save_uses` while the session's end is far off."""
        if not self._is_due(session):
            return None
        now = self.clock.seconds()
        if _is_pressing(session, now) or _decode(session.entry.value).changing:
            return self.touch(session)
        self._uses[session.entry.place] = session.entry, now
        return None

    async def save_uses(self) -> None:
        """All in one commit. A session whose write fails is still due at its next use."""
        uses, self._uses = self._uses, {}
        for write in [Deferred.fromCoroutine(self._save_use(*use)) for use in uses.values()]:
            await write

    async def touch(self, session: Session) -> None:
        """Put off the idle limit, without a write for every request."""
        if self._is_due(session):
            await self._record_use(session.entry, self.clock.seconds())

    async def end(self, session: Session) -> None:
        await self._ledger.remove(session.entry)

    async def drop_ended(self, account: Account) -> None:
        """So that they stay ended, even if the accounts are put back as they were."""
        for entry in await self._ledger.scan(_KIND, (account.id,)):
            if await self._usable(entry) is None:
                await self._ledger.remove(entry)

    def _is_due(self, session: Session | _Stored) -> bool:
        now = self.clock.seconds()
        unused, left = now - session.last_used, session.expires - session.last_used
        outdated = unused >= _LAST_USE_PRECISION and unused >= left / 100
        return outdated or _is_pressing(session, now)

    async def _save_use(self, entry: Entry, moment: float) -> None:
        with suppress(Unavailable):
            await self._record_use(entry, moment)

    async def _record_use(self, entry: Entry, moment: float) -> None:
        if await self._renew(entry, moment):
            return
        if (other := await self._if_only_used(entry)) and self._is_due(_decode(other.value)):
            await self._renew(other, moment)

    def _renew(self, entry: Entry, moment: float) -> Awaitable[Entry | None]:
        before = _decode(entry.value)
        stored = replace(before, last_used=max(before.last_used, moment), changing=False)
        return self._ledger.swap(entry, _encode(stored), stored.expires)

    async def _if_only_used(self, old: Entry) -> Entry | None:
        """The entry as it is now, if all that has happened to it is a use by another process."""
        before = _decode(old.value)
        if before.changing or (new := await self._ledger.reread(old)) is None:
            return None
        return new if replace(_decode(new.value), last_used=before.last_used) == before else None

    async def _live(self, entry: Entry, stored: _Stored | None = None) -> Session | None:
        stored = stored or _decode(entry.value)
        account = await self._accounts.numbered(stored.account)
        if account is None or not account.still_admits(stored.epoch, stored.key):
            return None
        session = _session(stored, account, entry)
        if account.has_second_factor and not stored.more_than_password:
            return session if session.key and not session.key.is_password else None
        return session

    async def _usable(self, entry: Entry) -> Session | None:
        """`find` gives one whose key has expired, for the realm to refuse with that reason."""
        session = await self._live(entry)
        expired = session and session.key and session.key.has_expired(self.clock.seconds())
        return None if expired else session


def _is_pressing(session: Session | _Stored, now: float) -> bool:
    return now - session.last_used >= (session.expires - session.last_used) / 10


def _session(stored: _Stored, account: Account, entry: Entry) -> Session:
    return Session(
        id=stored.id,
        scheme=stored.scheme,
        account=account,
        key=None if stored.key is None else account.key(stored.key),
        address=stored.address,
        bound=stored.bound,
        created=stored.created,
        last_used=stored.last_used,
        expires=stored.expires,
        state=stored.state,
        entry=entry,
        more_than_password=stored.more_than_password,
    )


@implementer(ISessions)
class SchemeSessions:
    """One scheme's view of the sessions."""

    def __init__(self, sessions: Sessions, scheme: str) -> None:
        self._sessions = sessions
        self._scheme = scheme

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
        stored = _Stored(
            id=1 + secrets.randbelow(2**31 - 1),  # old clients keep it in a 32-bit integer
            scheme=self._scheme,
            account=account.id,
            epoch=account.epoch,
            key=key.id if key else None,
            address=client.address,
            bound=bound,
            created=now,
            last_used=now,
            deadline=now + lifetime,
            idle=idle,
            state=state,
            more_than_password=more_than_password or account.has_second_factor,
        )
        return await self._sessions.start((_KIND, self._scheme, *handle), stored, account)

    def find(self, handle: Name, *, recent: bool = False) -> Awaitable[Session | None]:
        name = (_KIND, self._scheme, *handle)
        return self._sessions.find_recent(name) if recent else self._sessions.find(name)

    async def of(self, account: Account) -> list[Session]:
        return [s for s in await self._sessions.all(account) if s.scheme == self._scheme]

    def update(self, session: Session, state: bytes) -> Awaitable[Session | None]:
        return self._sessions.update(session, state)

    async def end(self, session: Session) -> None:
        await self._sessions.end(session)
