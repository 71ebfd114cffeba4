"""A timeout that measures silence, and not length."""

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from authd.web.uploads import Sending


class Silence:
    """Calls `expire` once nothing was `heard` for `seconds`, and no more of `sending` was taken.

    With None for `seconds`, it waits for ever.
    """

    __slots__ = ("_clock", "_expire", "_seconds", "_sending", "_since", "_timer", "expired")

    def __init__(
        self,
        clock: IReactorTime,
        seconds: float | None,
        expire: Callable[[], object],
        sending: Sending | None = None,
    ) -> None:
        self._clock = clock
        self._expire = expire
        self._sending = sending
        self._seconds, self._since, self.expired = seconds, 0.0, False
        self._timer: IDelayedCall | None = None
        if seconds is not None:
            self._timer = clock.callLater(seconds, self._look)

    def heard(self) -> None:
        self._since = self._clock.seconds()

    def allow(self, seconds: float | None) -> None:
        """Begin again, with another limit."""
        self.cancel()
        self._seconds = seconds
        if seconds is not None:
            self._timer = self._clock.callLater(seconds, self._look)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _look(self) -> None:
        since = max(self._since, self._sending.silent_since if self._sending else 0)
        left = since + (self._seconds or 0) - self._clock.seconds()
        self._timer = self._clock.callLater(left, self._look) if left > 0 else None
        if self._timer is None:
            self.expired = True
            self._expire()
