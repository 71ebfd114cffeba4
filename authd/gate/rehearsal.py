"""Judging the requests that an observing rule has let through.

A copy of each is judged a random moment later, so that no reply's time depends on a verdict.
"""

import random
from collections import deque
from collections.abc import Container
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.web.http_headers import Headers

from authd.errors import Blame, Malformed, Refused, Unavailable
from authd.login.path import LoginPath
from authd.login.rehearsal import KIND, NotJudged
from authd.model.records import Identity, Name
from authd.model.rule import Rule, factor_needed
from authd.model.targets import Target
from authd.model.text import decode
from authd.runtime.concurrency import Recent
from authd.store.ledger import Ledger
from authd.web.headers import HeaderLogin, NoCredentials
from authd.web.pacing import Meter
from authd.web.request import Request

_DELAY_SECONDS = (0.02, 0.1)
_IN_ONE_TURN = 16
_ROOM_BYTES = 16 * 1024 * 1024
_BYTES_A_REQUEST = 4096
_BYTES_A_HEADER = 200
_ASKED_AGAIN_SECONDS = 10
_IDS_AN_ADDRESS = 256
_AREA_BYTES = 20


@dataclass(frozen=True)
class _Case:
    request: Request
    rule: Rule
    doubt: str | None
    area: bytes
    mark: Name | None
    size: int


@dataclass(frozen=True)
class _Transport:
    """All that a scheme asks of one. The real one forgets the client's certificate on closing."""

    handle: object

    def getHandle(self) -> object:
        return self.handle


class Rehearsal:
    """`headers` and `path` are built on stand-ins, and shared with no real login."""

    def __init__(
        self, headers: HeaderLogin, path: LoginPath, ledger: Ledger, clock: IReactorTime
    ) -> None:
        self._headers = headers
        self._path = path
        self._ledger = ledger
        self._clock = clock
        self._waiting: deque[_Case] = deque()
        self._open: dict[int, _Case] = {}
        self._bytes = 0
        self._seen: Recent[bool] = Recent(clock, _ASKED_AGAIN_SECONDS, size=10_000)

    @property
    def is_busy(self) -> bool:
        return bool(self._open)

    def add(
        self, request: Request, target: Target, rule: Rule, doubt: str | None, mark: Name | None
    ) -> None:
        """`doubt` is why its path would be refused. Requests with one `mark` are judged once."""
        if mark is not None:
            if self._seen.get(short := hash(mark)):
                return
            self._seen.put(short, True)
        size = _BYTES_A_REQUEST + len(request.uri)
        for name, values in request.requestHeaders.getAllRawHeaders():
            size += sum(_BYTES_A_HEADER + len(name) + len(value) for value in values)
        if self._bytes + size > _ROOM_BYTES:
            full = NotJudged("too many observed requests are waiting to be judged")
            self._path.failed(None, None, replace(request.sender, observed=True), full)
            return
        if not self._waiting:
            self._clock.callLater(random.uniform(*_DELAY_SECONDS), self._begin_some)  # noqa: S311
        case = _Case(_copy_of(request), rule, doubt, _area(target), mark, size)
        self._waiting.append(case)
        self._open[id(case)] = case
        self._bytes += size

    def close(self) -> None:
        self._waiting.clear()
        while self._open:
            stopped = NotJudged("authd stopped before this request was judged")
            self._path.failed(None, None, self._open.popitem()[1].request.sender, stopped)

    def _begin_some(self) -> None:
        for _ in range(min(_IN_ONE_TURN, len(self._waiting))):
            Deferred.fromCoroutine(self._settle(self._waiting.popleft()))
        if self._waiting:
            self._clock.callLater(0, self._begin_some)

    async def _settle(self, case: _Case) -> None:
        try:
            if case.mark is None or await self._is_first(case.mark, case.request.sender.network):
                await self._judge(case)
        except Exception as error:
            self._path.failed(None, None, case.request.sender, error)
        finally:
            self._open.pop(id(case), None)
            self._bytes -= case.size

    async def _is_first(self, mark: Name, network: str) -> bool:
        """Another process may have been asked about the same request."""
        until, owner = self._clock.seconds() + _ASKED_AGAIN_SECONDS, (KIND, "asked", network)
        with suppress(Unavailable):
            return await self._ledger.add((*owner, *mark), b"", until, KIND, owner, _IDS_AN_ADDRESS)
        return True

    async def _judge(self, case: _Case) -> None:
        request, rule = case.request, case.rule
        if case.doubt is not None:
            raise Malformed(case.doubt)
        if rule.is_open:
            self._path.needless(request.sender, f"{rule.name} allows anyone")
            return
        if not rule.allowed:
            raise Refused("not-allowed", f"{rule.name} allows nobody", blame=Blame.NOBODY)
        try:
            found = await self._headers.find(request, rule.schemes)
        except NoCredentials as none:
            detail = f"{none} under {rule.name}, for {decode(case.area)}"
            raise Refused(none.reason, detail, blame=Blame.NOBODY) from None
        permit = partial(_permit, rule, self._headers.unasked)
        await self._path.login(found.scheme, found.credentials, request.sender, permit=permit)


def _area(target: Target) -> bytes:
    """Enough of the path to write a rule by. The rest may hold a secret, as in a feed's URL."""
    return b"/" + b"".join(target.segments[:1])[:_AREA_BYTES]


def _permit(rule: Rule, certified: Container[str], identity: Identity) -> None:
    if not rule.allowed.include(identity.account):
        detail = f"{rule.name} does not allow {identity.account.name}"
        raise Refused("not-allowed", detail, blame=Blame.NOBODY)
    if rule.lacks_factor(identity, certified):
        raise factor_needed(rule)


def _copy_of(request: Request) -> Request:
    """Without the body or the connection, so that no scheme can answer the client."""
    twin = copy(request)
    twin.sender = replace(request.sender, observed=True)
    twin.transport = _Transport(request.transport.getHandle() if request.sender.https else None)
    twin.channel = twin.early_answer = None
    twin.content, twin.responseHeaders, twin.cookies = BytesIO(), Headers(), []
    twin.meter = Meter(request.meter.pacer, request.sender.network)
    return twin
