"""One JSON line for every login, and for every change to the accounts."""

from dataclasses import dataclass
from functools import lru_cache
from json.encoder import encode_basestring as _quoted
from pathlib import Path

import msgspec
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from authd.errors import Misconfigured, Unavailable
from authd.model.text import printable, timestamp
from authd.runtime.appender import Appender

_moment = lru_cache(maxsize=1)(timestamp)
_RESUMED = "until now this log could not be written, so logins were refused without a line"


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
        self._appender: Appender | None = None
        self._failing = False

    def open(self) -> None:
        """Open the file that now has the name. If that fails, any that was open stays so."""
        if self._file is not None:
            try:
                appender = Appender(self._file)
            except OSError as error:
                problem = f"cannot open {self._file}: {error.strerror}"
                raise Misconfigured(f"audit.file: {problem}") from None
            self.close()
            self._appender = appender

    def follow_rotation(self) -> None:
        """Open the file again if another has taken its name."""
        if self._appender is not None and not self._appender.still_has_its_name():
            self.open()

    def record(self, event: Event) -> None:
        """Raises `Unavailable` if the line cannot be written: no login goes unrecorded."""
        now = int(self._clock.seconds())
        if self._appender is None:
            self._log.info("{line}", line=line_for(now, event))
            return
        try:
            self._appender.append(line_for(now, event))
        except OSError as error:
            if not self._failing:
                self._log.error("Cannot write the audit log: {why}", why=error.strerror)
            self._failing = True
            raise _unwritable(error) from None
        self._failing = False

    def require_room(self) -> None:
        """Raises `Unavailable` if a line would fail. It writes one only after a failure."""
        if self._failing:
            self.record(Event(None, "", "unavailable", "unavailable", None, _RESUMED))
        elif self._appender is not None:
            try:
                self._appender.require_room()
            except OSError as error:
                raise _unwritable(error) from None

    def close(self) -> None:
        if self._appender is not None:
            self._appender.close()
            self._appender = None


def _unwritable(error: OSError) -> Unavailable:
    return Unavailable(f"cannot write the audit log: {error.strerror}")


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
