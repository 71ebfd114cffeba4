"""Slowing a flood of failures.

To turn a guess away costs as much as a login, and a guesser sends the next at once. So a flood
that the throttle has long stopped could still take the whole core. Past a rate that honest clients
do not reach, the answer to a failure is held back, and its connection with it.
"""

import random

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater

_PROMPT_FAILURES = 200
_SECONDS = (2, 4)  # spread out, or the held connections would come back in waves


class Brake:
    def __init__(self, clock: IReactorTime, most_held: int) -> None:
        self._clock = clock
        self._most_held = most_held
        self._failures = 0
        self._held = 0

    def tick(self) -> bool:
        """Called once a second. Says whether there is a flood."""
        self._failures = self._held
        return self._held > 0

    async def apply(self) -> None:
        self._failures += 1
        if self._failures > _PROMPT_FAILURES and self._held < self._most_held:
            self._held += 1
            await deferLater(self._clock, random.uniform(*_SECONDS))  # noqa: S311
            self._held -= 1
