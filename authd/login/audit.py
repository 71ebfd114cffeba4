"""One JSON line for every login, and for every change to the accounts."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from json.encoder import encode_basestring as _quoted
from pathlib import Path

import msgspec
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from authd.errors import Misconfigured, Unavailable
from authd.model.text import printable, timestamp
from authd.runtime.ownership import create_private

_moment = lru_cache(maxsize=1)(timestamp)


@dataclass(frozen=True)
class AuditSettings:
    file: Path | None = None


class Event(msgspec.Struct, frozen=True):
    """A line's fields. Those that have a default are left out while they hold it."""

    scheme: str | None
    address: str
    outcome: str
    reason: str
    account: str | None
    detail: str
    counted: bool = False
    observed: bool = False
    agent: str = ""
    remedy: str | None = None
    operator: str | None = None


class Audit:
    """Lines are appended whole, in one write, before the reply. They are not synced to disk."""

    _log = Logger(namespace="authd.audit")

    def __init__(self, settings: AuditSettings, clock: IReactorTime) -> None:
        self._clock = clock
        self._file = settings.file
        self._fd: int | None = None

    def open(self) -> None:
        """Open the file that now has the name. If that fails, any that was open stays so."""
        if self._file is not None:
            try:
                create_private(self._file)
                descriptor = os.open(self._file, os.O_WRONLY | os.O_APPEND)
            except OSError as error:
                problem = f"cannot open {self._file}: {error.strerror}"
                raise Misconfigured(f"audit.file: {problem}") from None
            self.close()
            self._fd = descriptor

    def follow_rotation(self) -> None:
        """Open the file again if another has taken its name."""
        if self._file is not None and self._fd is not None:
            with suppress(OSError):
                if os.path.samestat(os.fstat(self._fd), self._file.stat()):
                    return
            self.open()

    def record(self, event: Event) -> None:
        """Raises `Unavailable` if the line cannot be written: no login goes unrecorded."""
        line = line_for(int(self._clock.seconds()), event)
        if self._fd is None:
            self._log.info("{line}", line=line)
            return
        data = line.encode() + b"\n"
        try:
            while data:
                data = data[os.write(self._fd, data) :]
        except OSError as error:
            self._log.error("Cannot write the audit log: {why}", why=error.strerror)
            raise Unavailable(f"cannot write the audit log: {error.strerror}") from None

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


def line_for(now: int, event: Event) -> str:
    """The fields that a client cannot choose come first, for tools that match by pattern."""
    account, detail = event.account, event.detail
    if len(text := f"{account}{detail}") > 256 or not text.isprintable():
        account, detail = account and printable(account, 256), printable(detail, 1024)
    before, between = _frame(
        event.scheme, event.outcome, event.reason, event.counted, event.observed
    )
    more = _agent(event.agent)
    if event.remedy or event.operator:
        more += _optional("remedy", event.remedy) + _optional("operator", event.operator)
    return (
        f'{{"time": "{_moment(now)}", {before}{_quoted(event.address)}{between}'
        f' "account": {"null" if account is None else _quoted(account)},'
        f' "detail": {_quoted(detail)}{more}}}'
    )


@lru_cache(maxsize=256)
def _frame(
    scheme: str | None, outcome: str, reason: str, counted: bool, observed: bool
) -> tuple[str, str]:
    """What stands before the address, and after it."""
    marks = ' "counted": true,' * counted + ' "observed": true,' * observed
    return (
        f'"scheme": {"null" if scheme is None else _quoted(scheme)}, "address": ',
        f', "outcome": {_quoted(outcome)}, "reason": {_quoted(reason)},{marks}',
    )


def _optional(name: str, text: str | None) -> str:
    return f', "{name}": {_quoted(printable(text, 1024))}' if text else ""


@lru_cache(maxsize=256)
def _agent(text: str) -> str:
    return _optional("agent", text)
