"""Files that can take seconds to read, so that their old contents serve meanwhile."""

import math
from collections.abc import Callable
from pathlib import Path
from threading import Thread
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred

from authd.errors import Misconfigured, Unavailable
from authd.runtime.faults import internal_error
from authd.runtime.watched import state_of

T = TypeVar("T")

_FRESH_SECONDS = 0.5
_FOLLOWED_SECONDS = 3
_BRIEF_SECONDS = 0.03
_LONGEST_SECONDS = 60


class Followed(Generic[T]):
    """What `load` makes of a file or a folder, given what it made before.

    While `look` is called every second, nobody waits more than a moment for a change to be read.
    Otherwise the old value could be of any age, so they wait for all of it. If a change cannot be
    read they get `Unavailable`, since the old value may allow what the new one forbids.
    """

    value: T

    def __init__(self, path: Path, load: Callable[[Path, T | None], T], reactor: Any) -> None:
        self._path = path
        self._load = load
        self._reactor = reactor
        self._began = self._ended = -math.inf
        self._reading = False
        self._waiting: list[Deferred[None]] | None = None
        self._failure: str | None = None
        try:
            self._state = state_of(path)  # taken first: a change during the load is seen next time
            self.value = load(path, None)
        except OSError as error:
            raise Misconfigured(_problem(error)) from None

    def look(self) -> None:
        """On a thread of its own, so that no other work queues behind it."""
        now = self._reactor.seconds()
        if not self._reading and not 0 <= now - self._began < _FRESH_SECONDS:
            self._began, self._reading, self._waiting = now, True, []
            if 0 <= now - self._ended < _FOLLOWED_SECONDS:
                self._reactor.callLater(_BRIEF_SECONDS, self._release, self._waiting)
            Thread(target=self._read, daemon=True).start()

    async def current(self) -> T:
        self.look()
        if self._reading and self._reactor.seconds() - self._began > _LONGEST_SECONDS:
            raise Unavailable(f"reading {self._path} has taken over {_LONGEST_SECONDS} s")
        if self._waiting is not None:
            self._waiting.append(turn := Deferred[None]())
            await turn
        if self._failure is not None:
            raise Unavailable(self._failure)
        return self.value

    def _read(self) -> None:
        state, value, failure = self._state, self.value, None
        try:
            if (now := state_of(self._path)) != state:
                state, value = now, self._load(self._path, value)
        except (OSError, Misconfigured) as error:
            failure = _problem(error)
        except Exception as error:
            failure = str(internal_error(error, f"reading {self._path}"))
        self._reactor.callFromThread(self._take, state, value, failure)

    def _take(self, state: object, value: T, failure: str | None) -> None:
        self._state, self.value, self._failure = state, value, failure
        self._reading, self._ended = False, self._reactor.seconds()
        self._release(self._waiting)

    def _release(self, waiting: list[Deferred[None]] | None) -> None:
        if waiting is not None and waiting is self._waiting:
            self._waiting = None
            for turn in waiting:
                turn.callback(None)


def _problem(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"cannot read {error.filename}: {error.strerror}"
    return str(error)
