"""The throttle.

Failures are counted in the ledger. An attempt that is still being checked may yet become one, so
it holds a place against the limit: when failures and places reach it, further attempts wait to
see how those end. Parallel guesses therefore get no more tries than guesses in turn, while any
number of parallel logins with the right secret get through.

Places are one process's own. So that other processes' do not add up to more tries, the verdict on
an attempt is withheld if by then the ledger shows that its turn had not come.

It stops guessing, and nothing else. A wrong secret that is sent again counts once, and during a
wait an attempt may still prove what cannot be guessed.
"""

import math
from collections import deque
from collections.abc import Awaitable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import msgspec
from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.interfaces import IReactorTime

from authd.accounts.refusals import Outdated
from authd.errors import Blame, Refused, Throttled, Unavailable
from authd.login.bans import CODES, Rule, Subject, ThrottleSettings
from authd.model.records import Client, Name, Role
from authd.model.text import fold_name
from authd.runtime.bounded import CROWD, Bounded
from authd.runtime.concurrency import Merged, begin
from authd.runtime.faults import marked
from authd.store.feed import FRESH_SECONDS
from authd.store.ledger import Ledger

T = TypeVar("T")

_SLOW_SECONDS = 0.02
_HOUR = 3600
_DAY = 24 * _HOUR


class Attempt(Protocol[T]):
    def make(self) -> Coroutine[Any, Any, T]: ...

    def make_during_wait(self) -> Awaitable[T] | None:
        """The same, but able to prove only what cannot be guessed. None if it is all a guess."""

    def guess(self) -> Name | None:
        """What tells this guess from any other, if the credentials show their secret."""

    def was_guessable(self, result: T) -> bool: ...


@dataclass(eq=False, slots=True)
class _Gauge:
    """This process's view of one counter."""

    subject: Subject
    rule: Rule
    failures: int = 0
    expires: float = 0
    read_at: float = -math.inf
    writes: int = 0
    users: int = 0
    in_flight: int = 0
    waiting: deque[Deferred[None]] | None = None

    def is_stale(self, now: float) -> bool:
        return not 0 <= now - self.read_at < FRESH_SECONDS

    @property
    def blocked(self) -> bool:
        return self.failures >= self.rule.failures

    @property
    def full(self) -> bool:
        return self.failures + self.in_flight >= self.rule.failures


class Throttle:
    def __init__(self, settings: ThrottleSettings, ledger: Ledger, clock: IReactorTime) -> None:
        self._settings = settings
        self._ledger = ledger
        self._clock = clock
        self._gauges: dict[Subject, _Gauge] = {}
        self._marked: Bounded[str, float] = Bounded(CROWD)  # each with when it was written
        self._reads: Merged[None] = Merged()
        self._freed: deque[_Gauge] = deque()
        self._uncounted = False
        # Where the counters would be of each name and address that has logged in.
        self._places: Bounded[str, bytes] = Bounded(CROWD)
        self._under_way = 0
        self._lowest_limit = settings.lowest_limit

    async def run(self, name: str | None, client: Client, role: Role, attempt: Attempt[T]) -> T:
        """Make the attempt when its turn comes, or raise `Throttled`. A refusal is counted."""
        if not self._settings.enabled:
            return await attempt.make()
        if client.observed:
            return await self._rehearse(name, client, role, attempt)
        visit = client.network if name is None else f"{client.network}\n{name}"
        places = self._places.get(visit) if role is Role.USER else None
        if places is None or self._under_way >= self._lowest_limit or self._uncounted:
            result = await self._in_turn(name, client, role, attempt)
            if places is None and role is Role.USER:
                names = (subject.name for subject in _subjects(name, client, role))
                self._places.put(visit, b"".join(map(self._ledger.place, names)))
            return result
        if not self._ledger.has_no_counter(places):
            return await self._in_turn(name, client, role, attempt)
        # Nothing is counted and no gauge can be full. One that ends at once needs no place held.
        began = self._clock.seconds()
        try:
            made = begin(attempt.make())
        except Exception:
            made = fail()
        if not isinstance(made, Deferred):
            if self._clock.seconds() - began <= _SLOW_SECONDS:
                return made
            made = succeed(made)
        return await self._in_turn(name, client, role, attempt, (began, made))

    async def _in_turn(
        self,
        name: str | None,
        client: Client,
        role: Role,
        attempt: Attempt[T],
        begun: tuple[float, Awaitable[T]] | None = None,
    ) -> T:
        gauges = self._use_gauges(name, client, role)
        held: Sequence[_Gauge] = ()
        try:
            if begun is not None or self._is_clear(gauges):
                held = _hold(gauges)
            else:
                try:
                    held = await self._admit(gauges, _usual_place(client, role))
                except Throttled as wait:
                    return await _during(wait, attempt)
            began, making = begun or (self._clock.seconds(), attempt.make())
            try:
                result = await making
            except Refused as refusal:
                guess = refusal.guess if isinstance(refusal, Outdated) else attempt.guess()
                raise await self._judge(refusal, gauges, held, guess) from None
            if self._clock.seconds() - began > _SLOW_SECONDS and attempt.was_guessable(result):
                await self._refresh(held, anew=True)
                self._withhold([gauge for gauge in held if gauge.blocked])
            return result
        except Unavailable as error:
            if error.after_refusal:
                await self._count(gauges, None)
            raise
        finally:
            self._release(gauges, held)

    def welcome(self, name: str, client: Client, role: Role) -> Awaitable[None] | None:
        """Remember that this address has logged in to this account. None if that is known."""
        place = _usual_place(client, role)
        mark, now = f"{place}\n{name}", self._clock.seconds()
        if not self._settings.enabled or 0 <= now - self._marked.get(mark, -math.inf) < _HOUR:
            return None
        return self._mark(mark, _known(fold_name(name), place), now)

    async def _mark(self, mark: str, name: Name, now: float) -> None:
        await self._ledger.put(name, b"", now + self._settings.known_days * _DAY)
        self._marked.put(mark, now)

    async def knows(self, name: str, client: Client, role: Role) -> bool:
        return await self._is_known(fold_name(name), _usual_place(client, role))

    def tidy(self) -> None:
        self._gauges = {subject: g for subject, g in self._gauges.items() if g.users}

    async def _rehearse(
        self, name: str | None, client: Client, role: Role, attempt: Attempt[T]
    ) -> T:
        """It meets a wait that real failures began, but holds no place and is not counted."""
        gauges = [_Gauge(s, self._settings.rule(s)) for s in _subjects(name, client, role)]
        await self._read(gauges)
        blocked = [gauge for gauge in gauges if gauge.blocked]
        if blocked and name is not None and await self.knows(name, client, role):
            blocked = [gauge for gauge in blocked if gauge.subject.network is not None]
        try:
            self._withhold(blocked)
        except Throttled as wait:
            return await _during(wait, attempt)
        return await attempt.make()

    def _use_gauges(self, name: str | None, client: Client, role: Role) -> list[_Gauge]:
        self._under_way += 1
        gauges = []
        for subject in _subjects(name, client, role):
            if (gauge := self._gauges.get(subject)) is None:
                gauge = self._gauges[subject] = _Gauge(subject, self._settings.rule(subject))
            gauge.users += 1
            gauges.append(gauge)
        return gauges

    def _is_clear(self, gauges: Sequence[_Gauge]) -> bool:
        """Whether an attempt's turn has come, as far as can be told without reading."""
        if self._uncounted or any(gauge.full for gauge in gauges):
            return False
        now, place = self._clock.seconds(), self._ledger.place
        unread = [place(gauge.subject.name) for gauge in gauges if gauge.is_stale(now)]
        return not unread or self._ledger.has_no_counter(b"".join(unread))

    async def _admit(self, gauges: Sequence[_Gauge], place: str) -> Sequence[_Gauge]:
        known: bool | None = None
        while True:
            await self._refresh(gauges)
            if self._uncounted:
                await self._prove_counting_works()
                continue
            full = [g for g in gauges if g.full]
            if not full:
                return _hold(gauges)
            account = next((g for g in full if g.subject.network is None), None)
            if account is not None and known is None:
                known = await self._is_known(account.subject.account or "", place)
                if known:
                    gauges = [g for g in gauges if g is not account]
                continue
            self._withhold([g for g in full if g.blocked])
            turn: Deferred[None] = Deferred()
            full[0].waiting = full[0].waiting or deque()
            full[0].waiting.append(turn)
            await turn

    def _withhold(self, past_limit: Sequence[_Gauge]) -> None:
        if past_limit:
            raise self._throttled(max(past_limit, key=lambda gauge: gauge.expires))

    async def _refresh(self, gauges: Sequence[_Gauge], anew: bool = False) -> None:
        now = self._clock.seconds()
        if stale := tuple(gauge for gauge in gauges if anew or gauge.is_stale(now)):
            await self._reads.run(stale, lambda: self._read(stale))

    async def _read(self, gauges: Sequence[_Gauge]) -> None:
        before = [gauge.writes for gauge in gauges]
        tallies = await self._ledger.tallies([gauge.subject.name for gauge in gauges])
        for gauge, writes, tally in zip(gauges, before, tallies, strict=True):
            if gauge.writes == writes:  # or a failure counted meanwhile would be forgotten
                gauge.failures, gauge.expires = tally
                gauge.read_at = self._clock.seconds()

    async def _is_known(self, account: str, place: str) -> bool:
        age = self._clock.seconds() - self._marked.get(f"{place}\n{account}", -math.inf)
        return bool(0 <= age < _HOUR or await self._ledger.get(_known(account, place)))

    def _throttled(self, gauge: _Gauge) -> Throttled:
        wait = max(1, math.ceil(gauge.expires - self._clock.seconds()))
        detail = f"{gauge.failures} failures {gauge.subject}: wait {wait} s or run `authd ban lift`"
        return Throttled(detail, wait, gauge.subject.kind)

    async def _judge(
        self, refusal: Refused, gauges: Sequence[_Gauge], held: Sequence[_Gauge], guess: Name | None
    ) -> Refused:
        """Count the refusal, and return it, or `Throttled` if its turn had not come."""
        blamed = [
            gauge
            for gauge in gauges
            if refusal.blame is Blame.GUESS
            or (refusal.blame is Blame.ADDRESS and gauge.subject.account is None)
        ]
        tallies = await self._count(blamed, guess)
        repeats = [gauge for gauge in blamed if tallies[gauge] is None]
        await self._refresh(repeats, anew=True)
        # A repeat is judged as a right secret would be, or the two could be told apart.
        late = [g for g in repeats if g.blocked]
        late += [g for g, tally in tallies.items() if tally and tally > g.rule.failures]
        late = [g for g in late if g in held]
        if late:
            refusal = self._throttled(max(late, key=lambda gauge: gauge.expires))
        if any(tally and gauge.subject.account is None for gauge, tally in tallies.items()):
            return marked(refusal, counted=True)
        return refusal

    async def _count(
        self, gauges: Sequence[_Gauge], guess: Name | None
    ) -> dict[_Gauge, int | None]:
        """Each one's new tally, or None if it has counted this guess before."""
        # Started together, so that they share a commit.
        counts = [Deferred.fromCoroutine(self._add_failure(gauge, guess)) for gauge in gauges]
        tallies = {}
        for gauge, tally in zip(gauges, [await count for count in counts], strict=True):
            if isinstance(tally, Unavailable):
                raise tally
            tallies[gauge] = tally
        return tallies

    async def _add_failure(self, gauge: _Gauge, guess: Name | None) -> Unavailable | int | None:
        subject, rule = gauge.subject, gauge.rule
        try:
            counted = await self._ledger.count(
                subject.name,
                msgspec.msgpack.encode(subject),
                window=rule.window,
                limit=rule.failures,
                hold=rule.wait,
                owner=subject.owner or "",
                once=guess,
            )
        except Unavailable as error:
            self._uncounted = True
            return error
        if counted is None:
            return None
        gauge.failures, gauge.expires = counted
        gauge.writes += 1
        gauge.read_at = self._clock.seconds()
        return gauge.failures

    async def _prove_counting_works(self) -> None:
        """With a full disk, wrong guesses would otherwise be free and the right one get in."""
        await self._ledger.put(("probe",), b"", self._clock.seconds() + 1)
        self._uncounted = False

    def _release(self, gauges: Sequence[_Gauge], held: Sequence[_Gauge]) -> None:
        self._under_way -= 1
        for gauge in gauges:
            gauge.users -= 1
            if not gauge.users and gauge.read_at == -math.inf:
                del self._gauges[gauge.subject]
        waking = bool(self._freed)
        for gauge in held:
            gauge.in_flight -= 1
            if gauge.waiting:
                self._freed.append(gauge)
        # A woken attempt may finish at once and come back here, so only the outermost call wakes.
        while self._freed and not waking:
            gauge = self._freed[0]
            while gauge.waiting and (gauge.blocked or not gauge.full):
                gauge.waiting.popleft().callback(None)
            self._freed.popleft()


def _hold(gauges: Sequence[_Gauge]) -> Sequence[_Gauge]:
    for gauge in gauges:
        gauge.in_flight += 1
    return gauges


async def _during(wait: Throttled, attempt: Attempt[T]) -> T:
    """A refusal that is no guess is told, since an old token's holder must know to renew it."""
    try:
        if (making := attempt.make_during_wait()) is not None:
            return await making
    except Refused as refusal:
        if refusal.blame is Blame.NOBODY:
            raise
    raise wait


def _subjects(name: str | None, client: Client, role: Role) -> list[Subject]:
    subjects = [] if role is Role.RELAYED else [Subject(None, client.network)]
    if name is not None and role is Role.CODE:
        subjects.append(Subject(fold_name(name), CODES))
    elif name is not None:
        account = fold_name(name)
        subjects += [Subject(account, client.network, role is Role.CALLER), Subject(account, None)]
    return subjects


def _usual_place(client: Client, role: Role) -> str:
    # A caller that is a trusted proxy shows its users' addresses, which are new all the time.
    return f"caller at {client.peer}" if role is Role.CALLER else client.network


def _known(account: str, place: str) -> Name:
    return ("known", account, place)
