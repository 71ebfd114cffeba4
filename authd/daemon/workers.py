"""Several worker processes, which to the service look like one `Server`."""

import itertools
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.internet.task import LoopingCall
from twisted.logger import Logger, LogLevel

from authd.daemon import control, signals
from authd.daemon.listeners import Listener
from authd.daemon.server import Server
from authd.daemon.settings import Settings
from authd.errors import Unavailable
from authd.model.text import printable
from authd.runtime.counters import Sample, is_cumulative

_log = Logger(namespace="authd")

_RESTART_SECONDS = 1
_POLL_SECONDS = 5
_SCRAPE_SECONDS = 2
_HUNG_SECONDS = 60


class Workers:
    """`model` never serves. It tries settings before any worker is given them."""

    def __init__(self, model: Server, listeners: Sequence[Listener]) -> None:
        self._model = model
        self._reactor = model.state.reactor
        self._first = self._settings = model.state.settings
        self._sockets = [(listener.share(), listener.tls) for listener in listeners]
        self._workers: list[_Worker] = []
        self._of_the_dead: list[Sample] = []
        self._replacing = False
        self._poll = LoopingCall(lambda: Deferred.fromCoroutine(self.measure()))
        self._poll.clock = self._reactor

    async def start(self) -> None:
        self._model.configuration.close()
        await _all([self._spawn() for _ in range(self._first.server.workers)])
        self._replacing = True
        self._poll.start(_POLL_SECONDS, now=False)

    async def reload(self, settings: Settings) -> None:
        await self._model.reload(settings)
        self._model.configuration.close()
        self._settings = settings
        asked = [worker.ask("reload", text=settings.text) for worker in self._workers]
        for worker, (reloaded, _) in zip(
            list(self._workers), await DeferredList(asked, consumeErrors=True), strict=True
        ):
            if not reloaded:  # none may carry on under the old settings
                worker.signal("TERM")

    async def reopen_audit(self) -> None:
        await DeferredList([w.ask("reopen_audit") for w in self._workers], consumeErrors=True)

    async def measure(self) -> list[Sample]:
        """A worker that is slow to answer counts as it last did, and a hung one is killed."""
        waiting: Deferred[Any] = DeferredList([worker.measure() for worker in self._workers])
        patience: Deferred[Any] = Deferred()
        timer = self._reactor.callLater(_SCRAPE_SECONDS, patience.callback, None)
        await DeferredList([waiting, patience], fireOnOneCallback=True)
        if timer.active():
            timer.cancel()
        return [*self._of_the_dead, *(s for worker in self._workers for s in worker.samples)]

    async def stop(self) -> None:
        self._replacing = False
        if self._poll.running:
            self._poll.stop()
        for shared, _ in self._sockets:
            shared.close()
        for worker in self._workers:
            worker.signal("TERM")
            self._reactor.callLater(self._first.limits.stop_seconds + 5, worker.signal, "KILL")
        await DeferredList([worker.ended for worker in self._workers])

    def _spawn(self) -> Deferred[Any]:
        worker = _Worker(self._reactor)
        descriptors: dict[int, Any] = {0: "w", 1: "r", 2: "r"}
        descriptors |= {control.ORDERS_FD: "w", control.REPORTS_FD: "r"}
        descriptors |= dict(
            enumerate((s.fileno() for s, _ in self._sockets), control.FIRST_LISTENER_FD)
        )
        # The same path as ours, so that it finds the same plugins.
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-P", "-m", "authd.daemon.worker"]
        with signals.held():
            self._reactor.spawnProcess(worker, sys.executable, command, env, childFDs=descriptors)
        self._workers.append(worker)
        worker.ended.addCallback(lambda why: self._ended(worker, why))
        return worker.ask(
            "start",
            file=str(self._first.file),
            auth=self._first.auth,
            first=self._first.text,
            text=self._settings.text,
            listeners=[(shared.family, tls) for shared, tls in self._sockets],
        ).addErrback(worker.give_up)

    def _ended(self, worker: "_Worker", why: str) -> None:
        self._workers.remove(worker)
        totals: dict[tuple[str, tuple[str, ...]], float] = {}
        for name, labels, value in filter(is_cumulative, (*self._of_the_dead, *worker.samples)):
            totals[name, tuple(labels)] = totals.get((name, tuple(labels)), 0) + value
        self._of_the_dead = [(*key, value) for key, value in totals.items()]
        if self._replacing:
            _log.warn("Worker {pid} {why}, and is being replaced", pid=worker.pid, why=why)
            self._reactor.callLater(_RESTART_SECONDS, self._replace)

    def _replace(self) -> None:
        if not self._replacing:
            return
        try:
            started = self._spawn()
        except OSError as error:
            _log.error("Cannot start a worker: {why}", why=error.strerror)
            self._reactor.callLater(_RESTART_SECONDS, self._replace)
        else:
            started.addErrback(
                lambda f: _log.error("A worker did not start: {why}", why=str(f.value))
            )


async def _all(asked: Sequence[Deferred[Any]]) -> None:
    for succeeded, outcome in await DeferredList(asked, consumeErrors=True):
        if not succeeded:
            outcome.raiseException()


class _Worker(ProcessProtocol):
    transport: Any

    def __init__(self, reactor: Any) -> None:
        self.ended: Deferred[str] = Deferred()
        self.samples: list[Sample] = []
        self._reactor = reactor
        self._reports = control.Decoder()
        self._numbers = itertools.count()
        self._asked: dict[int, Deferred[Any]] = {}

    def connectionMade(self) -> None:
        self.pid = self.transport.pid

    def ask(self, what: str, **arguments: object) -> Deferred[Any]:
        number = next(self._numbers)
        answer = self._asked[number] = Deferred()
        order = control.encode(do=what, number=number, **{"with": arguments})
        with suppress(KeyError):  # the pipe has closed, and `processEnded` is about to answer
            self.transport.writeToChild(control.ORDERS_FD, order)
        timer = self._reactor.callLater(_HUNG_SECONDS, self.signal, "KILL")

        def answered(outcome: Any) -> Any:
            if timer.active():
                timer.cancel()
            return outcome

        return answer.addBoth(answered)

    def measure(self) -> Deferred[None]:
        return self.ask("measure").addCallbacks(
            lambda s: setattr(self, "samples", s), lambda _: None
        )

    def give_up(self, failure: Any) -> Any:
        self.signal("TERM")
        return failure

    def signal(self, name: str) -> None:
        with suppress(ProcessExitedAlready):
            self.transport.signalProcess(name)

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        if childFD != control.REPORTS_FD:
            for line in data.decode(errors="replace").splitlines():
                _log.warn("Worker {pid} printed: {line}", pid=self.pid, line=printable(line))
            return
        for report in self._reports.feed(data):
            if "log" in report:
                _log.emit(LogLevel.levelWithName(report["level"]), "{text}", text=report["log"])
            elif "error" in report:
                self._asked.pop(report["to"]).errback(Unavailable(report["error"]))
            else:
                self._asked.pop(report["to"]).callback(report["result"])

    def processEnded(self, reason: Any) -> None:
        ending = reason.value
        why = f"was killed by signal {ending.signal}" if ending.signal else "has ended"
        self.ended.callback(why)
        for answer in self._asked.values():
            answer.errback(Unavailable(f"a worker {why}"))
