"""Logging an unexpected exception without logging the secret that may be in its text."""

import traceback

from twisted.logger import Logger

from authd.errors import InternalError

_log = Logger(namespace="authd")


def internal_error(error: BaseException, doing: str) -> InternalError:
    """Log the type and the frames of `error`, and return what to raise in its place.

    The message is left out: `KeyError(password)` is one slip away in any plugin.
    """
    kind = type(error).__name__
    frames = "".join(traceback.format_tb(error.__traceback__))
    _log.critical(
        "Unexpected {kind} while {doing}, raised through:\n{frames}",
        kind=kind,
        doing=doing,
        frames=frames,
    )
    return InternalError(f"unexpected {kind} while {doing}: see the daemon's log")
