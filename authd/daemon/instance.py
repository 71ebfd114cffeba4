"""authd at work in one process, as a daemon or inside another program."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall, deferLater
from twisted.logger import Logger

from authd.daemon.configuration import Configuration
from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.errors import Misconfigured, Unavailable
from authd.model.rule import Rule
from authd.runtime.faults import internal_error
from authd.web.internals import require_internals
from authd.web.pacing import Pacer
from authd.web.routes import Router, Routes

_TIDY_SECONDS = 1
_LAST_VERDICTS_SECONDS = 2
_STEP_SECONDS = 0.05


class Instance:
    """It changes nothing that belongs to the whole process: no signal, limit or collector.

    `in_use` says whether a request that began under these routes is still being answered.
    """

    _log = Logger(namespace="authd")

    def __init__(self, reactor: Any, settings: Settings, in_use: Callable[[Routes], bool]) -> None:
        require_internals()
        self.state = SiteState(reactor, settings, serving=True)
        self.configuration = Configuration(self.state, settings)
        routes, clients = self.configuration.routes, self.configuration.clients
        self.router = Router(routes, clients, settings.limits, Pacer(reactor))
        self._in_use = in_use
        self._replaced: list[Configuration] = []
        self._trouble: str | None = None
        self._tidying = LoopingCall(lambda: Deferred.fromCoroutine(self._tidy()))
        self._tidying.clock = reactor

    def start(self) -> None:
        if not self._tidying.running:
            self._tidied = self._tidying.start(_TIDY_SECONDS)

    def reload(self, settings: Settings, guards: Sequence[Rule] = ()) -> None:
        """All of the new settings, or none. Requests under way keep the old ones."""
        new = Configuration(self.state, settings, guards)
        self._replaced.append(self.configuration)
        self.configuration.guard.successor = new.guard
        self.configuration = new
        self.router.routes, self.router.clients = new.routes, new.clients
        self._close_replaced()

    async def stop(self) -> None:
        seconds = min(self.state.settings.limits.stop_seconds, _LAST_VERDICTS_SECONDS)
        for _ in range(int(seconds / _STEP_SECONDS)):
            if any(each.is_rehearsing for each in (self.configuration, *self._replaced)):
                await deferLater(self.state.reactor, _STEP_SECONDS)
        if self._tidying.running:
            self._tidying.stop()
            await self._tidied
            await self._tidy()
        for configuration in (*self._replaced, self.configuration):
            configuration.close()
        self.router.pacer.close()
        self.state.close()

    def every_second(self, flooded: bool) -> None:
        """Without a SIGHUP of its own, it must see for itself that the log was rotated."""
        with suppress(Misconfigured):
            self.configuration.audit.follow_rotation()

    def _close_replaced(self) -> None:
        for old in list(self._replaced):
            if not self._in_use(old.routes) and not old.is_rehearsing:
                self._replaced.remove(old)
                old.close()

    async def _tidy(self) -> None:
        self._close_replaced()
        self.configuration.throttle.tidy()
        self.every_second(flooded=self.state.brake.tick())
        if self._tidying.running:  # these are not awaited, since a source may be slow
            self.configuration.look()
            directories = self.configuration.directories
            Deferred.fromCoroutine(directories.follow_departures())
            if directories.round_is_due():
                Deferred.fromCoroutine(directories.make_round())
        trouble = None
        try:
            await self.state.stores.tidy()
            await self.state.sessions.save_uses()
        except Unavailable as error:
            trouble = str(error)
            self.state.counters.count("backend_errors", error.backend)
        except Exception as error:
            trouble = str(internal_error(error, "tidying the stores"))
        if trouble != self._trouble:
            self._trouble = trouble
            self._log.warn("{news}", news=trouble or "The stores answer again.")
