"""The service that twistd runs: listeners, signals, and what it tells systemd and the log."""

import os
import signal
from contextlib import suppress
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock, maybeDeferred
from twisted.logger import Logger

from authd.daemon import notify, signals
from authd.daemon.listeners import Listener, listen
from authd.daemon.server import Server
from authd.daemon.settings import Settings, load_settings, without_restart
from authd.daemon.workers import Workers
from authd.errors import AuthdError, Misconfigured, Unavailable
from authd.runtime.counters import Counters, Sample
from authd.runtime.faults import internal_error
from authd.web.address import Clients
from authd.web.pacing import Pacer
from authd.web.routes import Route, Router, Routes
from authd.web.site import Site


class Daemon(Service):
    """Whatever can go wrong at the start does so here, before twistd detaches."""

    _log = Logger(namespace="authd")

    def __init__(self, reactor: Any, settings: Settings) -> None:
        if not settings.server.listen and not settings.server.listen_tls:
            raise Misconfigured("server.listen and server.listen_tls are both empty")
        signals.hold(signal.SIGHUP)
        self._reactor = reactor
        self._settings = settings
        self._server = Server(reactor, settings)
        signals.hold(*signals.ALL)  # from when a client can connect, a stop must be a clean one
        self._listeners = [
            Listener(listen(reactor, where, settings.folder, self._server.factory(tls)), tls)
            for tls, places in ((False, settings.server.listen), (True, settings.server.listen_tls))
            for where in places
        ]
        self._serving: Server | Workers = self._server
        if settings.server.workers > 1:
            self._serving = Workers(self._server, self._listeners)
        self._metrics = self._listen_for_metrics(settings.metrics.listen)
        self._counters = Counters()
        self._turn = DeferredLock()

    def startService(self) -> None:
        super().startService()
        signal.signal(signal.SIGHUP, lambda *_: self._reactor.callFromThread(self.reload))
        self._reactor.callWhenRunning(self._turn.run, self._start)
        self._reactor.callWhenRunning(signals.release)

    def reload(self) -> Deferred[None]:
        return self._turn.run(self._reload)

    def stopService(self) -> Deferred[None]:
        super().stopService()
        return Deferred.fromCoroutine(self._stop())

    async def _start(self) -> None:
        try:
            await self._serving.start()
        except (AuthdError, OSError) as error:
            if self.running:
                self._log.critical("Cannot start: {why}", why=str(error))
                self._reactor.addSystemEventTrigger("after", "shutdown", os._exit, 1)
                self._reactor.stop()
            return
        if not self.running:
            return
        for news in self._server.state.stores.news:
            self._log.info("{news}", news=news)
        self._warn()
        if self._metrics is not None:
            self._log.info("Metrics are at {listener}/metrics", listener=str(self._metrics))
        self._log.info(
            "Serving {schemes} on {listeners}",
            schemes=", ".join(self._settings.schemes) or "no scheme",
            listeners=" ".join(map(str, self._listeners)),
        )
        notify.notify("READY=1")
        notify.start_watchdog(self._reactor)

    async def _reload(self) -> None:
        if not self.running:
            return
        notify.reloading()
        try:
            wanted = load_settings(self._settings.file, self._settings.auth)
            settings, ignored = without_restart(self._settings, wanted)
            await self._serving.reload(settings)
        except Exception as error:
            why = error if isinstance(error, AuthdError) else internal_error(error, "reloading")
            await self._serving.reopen_audit()
            self._counters.count("reloads", "failed")
            self._log.error("Not reloaded, so the old settings stay: {why}", why=str(why))
            notify.notify("READY=1", "STATUS=The last reload failed: see the log")
            return
        self._settings = settings
        self._counters.count("reloads", "ok")
        for name in ignored:
            self._log.warn("The change to {name} needs a restart", name=name)
        self._warn()
        self._log.info("Reloaded {file}", file=str(settings.file))
        notify.notify("READY=1", "STATUS=")

    async def _stop(self) -> None:
        for ignored in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(ignored, signal.SIG_IGN)
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second Ctrl-C means now
        notify.notify("STOPPING=1")
        for listener in filter(None, (*self._listeners, self._metrics)):
            await maybeDeferred(listener.port.stopListening)
        await self._serving.stop()

    def _warn(self) -> None:
        configuration = self._server.configuration
        for warning in (*configuration.errors, *configuration.warnings[:50]):
            self._log.warn("{warning}", warning=warning)

    def _listen_for_metrics(self, where: str | None) -> Listener | None:
        if where is None:
            return None
        from authd.daemon.metrics import Metrics  # prometheus_client is a few MiB

        routes = Routes()
        routes.add("/metrics", Route(Metrics(self._measure)))
        router = Router(routes, Clients([], False), self._settings.limits, Pacer(self._reactor))
        site = Site(self._reactor, router)
        return Listener(listen(self._reactor, where, self._settings.folder, site), tls=False)

    async def _measure(self) -> list[Sample]:
        configuration = self._server.configuration
        expiries: list[Sample] = [
            ("certificate_expiry_timestamp_seconds", (use,), c.not_valid_after_utc.timestamp())
            for use, c in configuration.certificates.items()
        ]
        for name, scheme in configuration.schemes.items():
            with suppress(Unavailable):  # which logins report
                ends = await scheme.authorities.expiries() if scheme.authorities else {}
                expiries += [(f"{k}_expiry_timestamp_seconds", (name,), ends[k]) for k in ends]
        return [*await self._serving.measure(), *self._counters.samples(), *expiries]
