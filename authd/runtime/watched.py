"""Files that are read again when they change, and never on the reactor."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from twisted.internet.interfaces import IReactorTime

from authd.errors import Misconfigured, Unavailable
from authd.runtime.concurrency import Merged

T = TypeVar("T")

_FRESH_SECONDS = 0.5


class Watched(Generic[T]):
    """What `load` makes of a file or a folder.

    Whoever asks waits for a change to be loaded. If it cannot be, they get `Unavailable` and not
    the old value, which may allow what the new one forbids.
    """

    def __init__(
        self,
        path: Path,
        load: Callable[[Path], T],
        clock: IReactorTime,
        in_thread: Callable[..., Awaitable[Any]],
    ) -> None:
        self._path = path
        self._load = load
        self._clock = clock
        self._in_thread = in_thread
        self._checks: Merged[None] = Merged()
        self._checked_at = -_FRESH_SECONDS
        self._state: object = None
        self.loads = 0
        self._reload()

    value: T

    async def current(self) -> T:
        if not 0 <= self._clock.seconds() - self._checked_at < _FRESH_SECONDS:
            await self._checks.run(None, self._check)
        return self.value

    async def _check(self) -> None:
        try:
            await self._in_thread(self._reload)
        except Misconfigured as error:
            raise Unavailable(str(error)) from None
        self._checked_at = self._clock.seconds()

    def _reload(self) -> None:
        try:
            state = state_of(self._path)  # taken first: a change during the load is seen next time
            if state != self._state:
                self.value, self._state = self._load(self._path), state
                self.loads += 1
        except OSError as error:
            raise Misconfigured(f"cannot read {error.filename}: {error.strerror}") from None


def state_of(path: Path) -> object:
    if not path.is_dir():
        return stamp_of(path.stat())
    with os.scandir(path) as entries:
        found = {}
        for entry in entries:
            with suppress(OSError):  # a link that leads nowhere
                found[entry.name] = stamp_of(entry.stat())
        return found


def stamp_of(stat: os.stat_result) -> tuple[int, ...]:
    return stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
