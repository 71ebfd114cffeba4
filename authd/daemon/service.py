"""The service that twistd runs."""

import signal
from dataclasses import replace
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.task import LoopingCall
from twisted.logger import Logger
from twisted.protocols.tls import TLSMemoryBIOFactory

from authd.daemon.assembly import Assembly
from authd.daemon.core import Core
from authd.daemon.listeners import Listener, connections_allowed, listen
from authd.daemon.settings import Settings
from authd.errors import Misconfigured, Unavailable
from authd.faults import internal_error
from authd.web.site import Site

_TIDY_SECONDS = 1


class Daemon(Service):
    """Whatever can go wrong at the start does so here, before twistd detaches."""

    _log = Logger(namespace="authd")

    def __init__(self, reactor: Any, settings: Settings) -> None:
        if not settings.server.listen and not settings.server.listen_tls:
            raise Misconfigured("server.listen and server.listen_tls are both empty")
        self._core = Core(reactor, settings, serving=True)
        self._assembly = Assembly(self._core)
        connections = connections_allowed(settings.limits.connections)
        limits = replace(settings.limits, connections=connections)
        self._site = Site(reactor, self._assembly.routes, self._assembly.clients, limits)
        self._listeners = [self._listen(where, tls=False) for where in settings.server.listen]
        self._listeners += [self._listen(where, tls=True) for where in settings.server.listen_tls]
        self._tidying = LoopingCall(lambda: Deferred.fromCoroutine(self._tidy()))
        self._tidying.clock = reactor
        self._trouble: str | None = None

    def startService(self) -> None:
        super().startService()
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        self._tidied = self._tidying.start(_TIDY_SECONDS)
        for warning in self._assembly.warnings:
            self._log.warn("{warning}", warning=warning)
        self._log.info(
            "Serving {schemes} on {listeners}",
            schemes=", ".join(self._assembly.schemes) or "no scheme",
            listeners=" ".join(map(str, self._listeners)),
        )

    def stopService(self) -> Deferred[None]:
        super().stopService()
        return Deferred.fromCoroutine(self._stop())

    def _listen(self, where: str, tls: bool) -> Listener:
        factory: Any = self._site
        if tls and self._assembly.tls is not None:
            factory = TLSMemoryBIOFactory(self._assembly.tls, False, factory)
            factory.noisy = False
        return Listener(listen(self._core.reactor, where, self._core.settings.folder, factory), tls)

    async def _stop(self) -> None:
        for listener in self._listeners:
            await maybeDeferred(listener.port.stopListening)
        self._tidying.stop()
        await self._tidied
        await self._tidy()
        self._core.close()

    async def _tidy(self) -> None:
        self._assembly.throttle.tidy()
        if self.running and self._assembly.outsiders.round_is_due():
            Deferred.fromCoroutine(self._assembly.outsiders.make_round())  # a source may be slow
        trouble = None
        try:
            await self._core.stores.tidy()
        except Unavailable as error:
            trouble = str(error)
        except Exception as error:
            trouble = str(internal_error(error, "tidying the stores"))
        if trouble != self._trouble:
            self._trouble = trouble
            self._log.warn("{news}", news=trouble or "The stores answer again.")
