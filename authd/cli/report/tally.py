"""Counting the log's lines, in memory that grows with the store and never with the log."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec

from authd.cli.report.agents import program
from authd.cli.report.inventory import Inventory
from authd.cli.report.logfiles import Line
from authd.model.text import fold_name

Moment = tuple[float, int]
"""A line's time, and its number, which orders the lines of one second."""

NEVER: Moment = (0, 0)
OUTCOMES = ("ok", "refused", "unavailable", "no_credentials", "anyone")

_NO_LOGIN = {"no-credentials": "no_credentials", "anyone": "anyone"}
_ROWS = 20_000
_REPEATS = 50_000
_FEW = 5
_TEXT = 300
_YEAR_9999 = 253_370_764_800


@dataclass(slots=True)
class Row:
    """Up to `missed` more lines may have come before this row was kept."""

    missed: int
    count: int = 0


@dataclass(slots=True)
class Logins(Row):
    versions: tuple[str, ...] = ()


@dataclass(slots=True)
class Refusals(Row):
    """`address` and `detail` are those of the last line."""

    first: float = _YEAR_9999
    last: Moment = NEVER
    address: str = ""
    detail: str = ""
    programs: dict[str, Moment] = field(default_factory=dict)


class _Repeats(msgspec.Struct):
    count: int
    time: float
    number: int


class Cause(msgspec.Struct, frozen=True):
    name: str | None
    scheme: str | None
    outcome: str
    reason: str
    observed: bool
    remedy: str | None


K = TypeVar("K", bound=Hashable)
R = TypeVar("R", bound=Row)


class Frequent(Generic[K, R]):
    """Rows by key, of which the rarer half go when it is full: Space-Saving, in batches.

    A key that is not here came at most `missed` times, which is at most 2 / `size` of all.
    """

    def __init__(self, new: Callable[[int], R], size: int) -> None:
        self.rows: dict[K, R] = {}
        self.missed = 0
        self._new = new
        self._size = size

    def add(self, key: K, times: int = 1) -> R:
        row = self.rows.get(key)
        if row is None:
            if len(self.rows) >= self._size:
                bounds = sorted(r.count + r.missed for r in self.rows.values())
                self.missed = bounds[self._size // 2]
                self.rows = {k: r for k, r in self.rows.items() if r.count + r.missed > self.missed}
            row = self.rows[key] = self._new(self.missed)
        row.count += times
        return row


class Tally:
    """What only a login or an account can fill is kept apart from what a stranger can."""

    def __init__(self, inventory: Inventory, since: float | None) -> None:
        self.first: float = _YEAR_9999
        self.last: float = 0
        self.earlier = 0
        self.totals = Counter(dict.fromkeys((*OUTCOMES, "pending", "change", "warning"), 0))
        self.admitted: Frequent[tuple[str | None, str, bool, str], Logins] = Frequent(Logins, _ROWS)
        self.not_admitted: Frequent[tuple[str | None, str, bool, str], Logins]
        self.not_admitted = Frequent(Logins, _ROWS)
        self.of_accounts: Frequent[Cause, Refusals]
        self._room = _ROWS + 8 * len(inventory.accounts)
        self.of_accounts = Frequent(Refusals, self._room)
        self.of_others: Frequent[Cause, Refusals] = Frequent(Refusals, _ROWS)
        self.without_credentials: Frequent[str, Row] = Frequent(Row, _ROWS)
        self.successes: dict[tuple[str, str | None], dict[str, Moment]] = {}
        self.key_uses = {key.id: key.last_used or 0 for _, key in inventory.all_keys()}
        self.disabled: dict[str, tuple[float, str]] = {}
        self._names = inventory.logged_names()
        self._since = since or 0
        self._number = 0
        self._repeats: dict[tuple[str, str | None, str | None, bool, str], _Repeats] = {}

    def add(self, lines: Iterable[Line]) -> None:
        """Most lines repeat a login, so those are only counted here. Call `settle` at the end."""
        repeats, since, number = self._repeats, self._since, self._number
        for line in lines:
            time = line.time.timestamp()
            if not since <= time < _YEAR_9999:
                self._left_out(line, time)
                continue
            if time < self.first:
                self.first = time
            if time > self.last:
                self.last = time
            number += 1
            if line.outcome != "ok" or line.account is None:
                self._other(line, (time, number))
                continue
            key = line.detail if line.reason == "key" else ""
            login = line.account, line.scheme, line.agent, line.observed, key
            if (seen := repeats.get(login)) is None:
                repeats[login] = _Repeats(1, time, number)
            else:
                seen.count += 1
                if time >= seen.time:
                    seen.time, seen.number = time, number
        self._number = number
        if len(repeats) > _REPEATS:
            self.settle()

    def settle(self) -> None:
        for (account, scheme, agent, observed, key), seen in self._repeats.items():
            self.totals["ok"] += seen.count
            self._key_used(key, seen.time)
            client = _count_login(self.admitted, scheme, agent, observed, "ok", seen.count)
            if (name := self._names.get(fold_name(account))) and len(self.successes) < self._room:
                programs = self.successes.setdefault((name, scheme), {})
                _keep_latest(programs, client, (seen.time, seen.number))
        self._repeats.clear()

    def _left_out(self, line: Line, time: float) -> None:
        """Some things matter however long ago they were."""
        self.earlier += 1
        if line.outcome == "ok" and line.reason == "key":
            self._key_used(line.detail, min(time, _YEAR_9999))
        elif line.outcome == "change":
            self._changed(line, min(max(time, 0), _YEAR_9999))

    def _key_used(self, detail: str, time: float) -> None:
        key_id = detail.removeprefix("key ")
        if self.key_uses.get(key_id, time) < time:
            self.key_uses[key_id] = time

    def _changed(self, line: Line, time: float) -> None:
        name = self._names.get(fold_name(line.account or ""))
        if name and line.operator and line.detail.startswith("user disable"):
            self.disabled[name] = max(self.disabled.get(name, (0, "")), (time, line.operator[:64]))

    def _other(self, line: Line, moment: Moment) -> None:
        outcome = _NO_LOGIN.get(line.reason, line.outcome)
        if outcome not in self.totals:
            outcome = "refused"
        self.totals[outcome] += 1
        if outcome == "change":
            self._changed(line, moment[0])
        elif outcome == "warning":
            self._refusal(line, program((line.agent or "")[:_TEXT])[0], moment)
        elif outcome != "pending":
            table = self.admitted if outcome == "ok" else self.not_admitted
            client = _count_login(table, line.scheme, line.agent, line.observed, outcome, 1)
            if outcome in ("refused", "unavailable"):
                self._refusal(line, client, moment)
            elif outcome == "no_credentials":
                self.without_credentials.add(line.detail[:_TEXT])

    def _refusal(self, line: Line, client: str, moment: Moment) -> None:
        table, name, remedy = self.of_accounts, None, None
        if line.account is not None and line.outcome != "unavailable":
            name = self._names.get(fold_name(line.account))
            if name is None:
                table, name = self.of_others, line.account[:_TEXT]
            elif line.remedy and len(line.remedy) <= 1024:
                remedy = line.remedy
        row = table.add(Cause(name, line.scheme, line.outcome, line.reason, line.observed, remedy))
        if moment[0] < row.first:
            row.first = moment[0]
        if moment > row.last:
            row.last, row.address, row.detail = moment, line.address[:64], line.detail[:_TEXT]
        _keep_latest(row.programs, client, moment)


def _count_login(
    table: Frequent[tuple[str | None, str, bool, str], Logins],
    scheme: str | None,
    agent: str | None,
    observed: bool,
    outcome: str,
    times: int,
) -> str:
    """Returns the program's name."""
    client, version = program(agent[:_TEXT]) if agent else ("", "")
    row = table.add((scheme, client, observed, outcome), times)
    if version and len(row.versions) < _FEW and version not in row.versions:
        row.versions += (version,)
    return client


def _keep_latest(programs: dict[str, Moment], name: str, moment: Moment) -> None:
    if moment > programs.get(name, NEVER):
        programs[name] = moment
        if len(programs) > _FEW:
            del programs[min(programs, key=programs.__getitem__)]
