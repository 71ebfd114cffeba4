"""Keeping a signal waiting until the process is ready for it."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

ALL = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)


def hold(*signals: signal.Signals) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)


def release() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, ALL)


@contextmanager
def held() -> Iterator[None]:
    """A process that is started in here holds them until it releases them itself."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ALL)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
