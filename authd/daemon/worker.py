"""A worker process. It serves on the daemon's listeners, and stops when the daemon is gone."""

import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet import stdio
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.error import ReactorNotRunning
from twisted.internet.protocol import Protocol
from twisted.logger import LogLevel, eventAsText, globalLogBeginner

from authd.daemon import control, signals
from authd.daemon.server import Server
from authd.daemon.settings import Settings, load_settings, without_restart
from authd.errors import AuthdError
from authd.runtime.faults import internal_error


class Worker(Protocol):
    transport: Any

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._orders = control.Decoder()
        self._server: Server | None = None
        self._ports: list[Any] = []

    def dataReceived(self, data: bytes) -> None:
        for order in self._orders.feed(data):
            Deferred.fromCoroutine(self._obey(order))

    def connectionLost(self, reason: object = None) -> None:
        with suppress(ReactorNotRunning):
            self._reactor.stop()

    def log(self, event: Any) -> None:
        """Twisted's own notes on ports and signals are the daemon's to make, once."""
        level = event.get("log_level", LogLevel.info)
        if level >= LogLevel.warn or event.get("log_namespace", "").startswith("authd"):
            text = eventAsText(event, includeTimestamp=False, includeSystem=False)
            self._reactor.callFromThread(self._report, log=text, level=level.name)

    async def stop(self) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        for port in self._ports:
            await maybeDeferred(port.stopListening)
        if self._server is not None:
            await self._server.stop()

    async def _obey(self, order: dict[str, Any]) -> None:
        result = None
        try:
            if self._server is None:
                await self._start(**order["with"])
            elif order["do"] == "reload":
                await self._server.reload(self._settings(**order["with"]))
            else:
                result = await getattr(self._server, order["do"])()
            self._report(result=result, to=order["number"])
        except Exception as error:
            why = error if isinstance(error, AuthdError) else internal_error(error, "in a worker")
            self._report(error=str(why), to=order["number"])

    async def _start(
        self, file: str, auth: list[str], first: str, text: str, listeners: list[Any]
    ) -> None:
        self._first = load_settings(Path(file), auth, first)
        self._server = server = Server(self._reactor, self._settings(text))
        await server.start()
        for descriptor, (family, tls) in enumerate(listeners, control.FIRST_LISTENER_FD):
            self._ports.append(
                self._reactor.adoptStreamPort(descriptor, family, server.factory(tls))
            )
            os.close(descriptor)

    def _settings(self, text: str) -> Settings:
        """From the daemon's copy: the file itself may have been spoilt since it was last good."""
        return without_restart(
            self._first, load_settings(self._first.file, self._first.auth, text)
        )[0]

    def _report(self, **message: Any) -> None:
        self.transport.write(control.encode(**message))


def main() -> None:
    from twisted.internet import reactor

    running: Any = reactor
    worker = Worker(running)
    stdio.StandardIO(worker, control.ORDERS_FD, control.REPORTS_FD)  # type: ignore[call-arg]
    globalLogBeginner.beginLoggingTo([worker.log], redirectStandardIO=False)  # type: ignore[list-item]
    running.addSystemEventTrigger(
        "before", "shutdown", lambda: Deferred.fromCoroutine(worker.stop())
    )
    for ignored in (signal.SIGHUP, signal.SIGINT):  # a terminal sends these to the daemon too
        signal.signal(ignored, signal.SIG_IGN)
    running.callWhenRunning(signals.release)
    running.run()


if __name__ == "__main__":
    main()
