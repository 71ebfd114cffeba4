"""Making a stranger's request wait for what it costs, on any route.

A request may take as much of the reactor's time as a few logins do. What it takes beyond that
comes out of a share, and the request goes on, or gets its answer, only in its turn. It is the
request that waits, never its address or the next request on its connection: so nobody waits for a
neighbour behind the same proxy. A request that logs in is no stranger's, and is refunded.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from functools import cache
from time import thread_time
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.web.http_headers import Headers

from authd.errors import AuthdError
from authd.runtime.concurrency import Pool
from authd.web.shares import Lane, Share

T = TypeVar("T")

SMALL_BODY_BYTES = 64 * 1024

_ROOM_BYTES = 2 * 1024 * 1024
_BYTES_AN_ALLOWANCE = 32 * 1024
# What an address may overdraw in a second, and still queue apart from the costly ones.
_MODEST_SECONDS = 0.02

lane_in_use: ContextVar[Lane | None] = ContextVar("lane_in_use", default=None)


class Pacer:
    """The shares of one process. Those of a kind are apart, so that the small wait for no large."""

    def __init__(self, reactor: Any) -> None:
        self.allowance = _allowance()
        self.modest = Share(reactor, 0.1)
        self.costly = Share(reactor, 0.1)
        self.small_bodies = Lane(reactor, "small bodies", 0.1, _ROOM_BYTES)
        self.large_bodies = Lane(reactor, "large bodies", 0.1, _ROOM_BYTES)
        self.certificates = Lane(reactor, "strangers' certificates", 0.2, _ROOM_BYTES)
        self.forwarding = Pool(reactor, "forwarding", threads=2, queue=256)
        self._now = reactor.seconds
        self._second = 0
        self._overdrawn: dict[str, float] = {}
        self._running: Meter | None = None
        self._since = 0.0

    def switch(self, meter: "Meter | None") -> "Meter | None":
        """Charge the time so far to the meter that was running, which is returned."""
        before, self._running = self._running, meter
        paying = before is not None and not before.known
        if paying or (meter is not None and not meter.known):
            since, self._since = self._since, thread_time()
            if before is not None and paying:
                before.charge(self._since - since)
        return before

    def settle(self) -> None:
        self.switch(self._running)

    def share_for(self, network: str, seconds: float = 0) -> Share:
        """The share of an address that has just overdrawn this much more."""
        if (second := int(self._now())) != self._second:
            self._second, self._overdrawn = second, {}
        total = self._overdrawn[network] = self._overdrawn.get(network, 0) + seconds
        return self.modest if total < _MODEST_SECONDS else self.costly

    def close(self) -> None:
        for threads in (self.small_bodies, self.large_bodies, self.certificates, self.forwarding):
            threads.close()


class Meter:
    """What one request has cost. The reactor's time inside `with meter:` is charged to it."""

    known = owes = False
    _room: tuple[Lane, int] | None = None
    _paid: dict[Share, float] | None = None
    _outer: tuple["Meter | None", ...] = ()

    def __init__(self, pacer: Pacer, network: str) -> None:
        self.pacer = pacer
        self.network = network
        self.credit = pacer.allowance

    def __enter__(self) -> None:
        self._outer = (self.pacer.switch(self), *self._outer)

    def __exit__(self, *error: object) -> None:
        outer, self._outer = self._outer[0], self._outer[1:]
        self.pacer.switch(outer)

    def charge(self, seconds: float) -> None:
        self.credit -= seconds
        if self.credit < 0:
            over, self.credit, self.owes = -self.credit, 0, True
            share = self.pacer.share_for(self.network, over)
            share.spend(over)
            self._pay(share, over)

    def earn(self, body_bytes: int) -> None:
        """So an upload that costs no more than its copying is never slowed."""
        allowance = self.pacer.allowance
        self.credit = min(allowance, self.credit + allowance * body_bytes / _BYTES_AN_ALLOWANCE)

    def logged_in(self) -> None:
        self.known, self.owes = True, False
        while self._paid:
            share, seconds = self._paid.popitem()
            share.refund(seconds)
            if not isinstance(share, Lane):
                self.pacer.share_for(self.network, -seconds)
        if self._room is not None:
            self.leave_room()

    async def logging_in(self, login: Awaitable[T]) -> T:
        identity = await login
        self.logged_in()
        return identity

    def wait(self) -> Deferred[None] | None:
        """The request's next turn on the reactor, or None if it may go on at once."""
        self.owes = False
        share = self.pacer.share_for(self.network)
        return None if self.known or share.is_free else share.turn(1)

    def due(self) -> Deferred[None] | None:
        """Like `wait`, if the request has overdrawn since its last turn."""
        if self.known:
            return None
        self.pacer.settle()
        return self.wait() if self.owes else None

    @asynccontextmanager
    async def turn_in(self, lane: Lane, size: int) -> AsyncIterator[None]:
        self.leave_room()
        await lane.turn(size)
        self._room = lane, size
        try:
            yield
        finally:
            lane.end_turn()

    async def run(self, lane: Lane, job: Callable[[], T]) -> T:
        outcome, seconds = await lane.run(job)
        self._pay(lane, seconds)
        return _result(outcome)

    def leave_room(self) -> None:
        if self._room is not None:
            (lane, size), self._room = self._room, None
            lane.give_back(size)

    def _pay(self, share: Share, seconds: float) -> None:
        self._paid = self._paid or {}
        self._paid[share] = self._paid.get(share, 0) + seconds


async def run_in(lane: Lane, job: Callable[..., T], *args: object) -> T:
    return _result((await lane.run(job, *args))[0])


def _result(outcome: T | AuthdError) -> T:
    if isinstance(outcome, AuthdError):
        raise outcome
    return outcome


@cache
def _allowance() -> float:
    """Measured, since a time that suits one machine would slow every request on a slower one."""

    def sample() -> float:
        began, headers = thread_time(), Headers()
        for _ in range(1000):
            headers.addRawHeader(b"Accept", b"text/html")
        return thread_time() - began

    return min(sample() for _ in range(9))
