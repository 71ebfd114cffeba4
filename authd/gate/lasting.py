"""Closing a socket or an endless stream once its login has ended."""

from collections.abc import Callable

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

from authd.errors import AuthdError, Unavailable
from authd.gate.guard import Guard, Pass
from authd.runtime.faults import internal_error
from authd.web.request import Request

_EVERY_SECONDS = 1
_UNCONFIRMED_SECONDS = 10  # so that a store's hiccup does not drop every socket at once


class Watch:
    """`carried` counts what the client sends, which keeps its session from going idle.

    One that is `open_ended` has no end to wait for, when authd stops or the client hangs up.
    """

    def __init__(
        self,
        guard: Guard,
        request: Request,
        admitted: Pass,
        clock: IReactorTime,
        *,
        open_ended: bool,
        carried: Callable[[], int] = int,
    ) -> None:
        self._guard = guard
        self._request = request
        self._admitted = admitted
        self._clock = clock
        self._open_ended = open_ended
        self._carried = carried
        self._seen = 0
        self._confirmed = clock.seconds()
        self._confirming = False
        if open_ended:
            request.may_last()
        self._timer = clock.callLater(_EVERY_SECONDS, self._look)
        request.notifyFinish().addBoth(self._stop)

    def _stop(self, _: object) -> None:
        if self._timer.active():
            self._timer.cancel()

    def _look(self) -> None:
        self._timer = self._clock.callLater(_EVERY_SECONDS, self._look)
        if self._open_ended and self._request.is_unwanted:
            self._request.transport.abortConnection()
        elif self._clock.seconds() - self._confirmed > _UNCONFIRMED_SECONDS:
            self._cut(Unavailable(f"its login could not be checked for {_UNCONFIRMED_SECONDS} s"))
        elif not self._confirming:
            Deferred.fromCoroutine(self._confirm())

    async def _confirm(self) -> None:
        seen, self._seen, self._confirming = self._seen, self._carried(), True
        try:
            await self._guard.confirm(self._request, self._admitted, in_use=self._seen > seen)
            self._confirmed = self._clock.seconds()
        except Unavailable:
            pass
        except AuthdError as ended:
            self._cut(ended)
        except Exception as error:
            self._cut(internal_error(error, "checking an open connection"))
        finally:
            self._confirming = False

    def _cut(self, why: AuthdError) -> None:
        if not self._request.is_gone:
            self._stop(None)
            self._request.transport.abortConnection()
            self._guard.cut_off(self._request, self._admitted.identity, why)
