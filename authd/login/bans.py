"""What the throttle counts by, and the operator's view of those who must wait."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import msgspec

from authd.model.records import Positive
from authd.model.text import fold_name
from authd.store.ledger import Counter, Ledger


class Rule(NamedTuple):
    failures: int
    window: int
    wait: int


CODES = "codes"
"""In place of a network, for the guesses at an account's second factor from anywhere."""

_FOR_CODES = Rule(failures=10, window=24 * 3600, wait=3600)


@dataclass(frozen=True)
class ThrottleSettings:
    enabled: bool = True
    pair_failures: Positive = 10
    pair_window: Positive = 300
    pair_wait: Positive = 300
    address_failures: Positive = 100
    address_window: Positive = 300
    address_wait: Positive = 300
    account_failures: Positive = 100
    account_window: Positive = 900
    account_wait: Positive = 900
    known_days: Positive = 30

    def rule(self, subject: "Subject") -> Rule:
        if subject.network == CODES:
            return _FOR_CODES
        pair, address, account = self._rules
        return address if subject.account is None else account if subject.network is None else pair

    @property
    def lowest_limit(self) -> int:
        return min(rule.failures for rule in (*self._rules, _FOR_CODES))

    @cached_property
    def _rules(self) -> tuple[Rule, Rule, Rule]:
        return (
            Rule(self.pair_failures, self.pair_window, self.pair_wait),
            Rule(self.address_failures, self.address_window, self.address_wait),
            Rule(self.account_failures, self.account_window, self.account_wait),
        )


class Subject(NamedTuple):
    """An account, an address, or the pair. An application's own logins are a pair apart."""

    account: str | None
    network: str | None
    caller: bool = False

    @property
    def name(self) -> tuple[bytes, bytes]:
        return (b"failures", msgspec.msgpack.encode((self.owner, *self[1:])))

    @property
    def owner(self) -> str | None:
        """Some protocols take `-` for `_`, and a counter must not tell which spelling exists."""
        return self.account and self.account.replace("-", "_")

    @property
    def kind(self) -> str:
        if self.network == CODES:
            return "code"
        return "address" if self.account is None else "account" if self.network is None else "pair"

    def __str__(self) -> str:
        if self.network is None:
            return f"for {self.account}"
        if self.network == CODES:
            return f"at the second factor of {self.account}"
        return f"from {self.network}" + ("" if self.account is None else f" for {self.account}")


@dataclass(frozen=True)
class Ban:
    subject: Subject
    counter: Counter


async def find_bans(ledger: Ledger, settings: ThrottleSettings, *, pending: bool) -> list[Ban]:
    """Those who must wait and, if `pending`, those whose failures have not come to that yet."""
    found = [
        Ban(msgspec.msgpack.decode(counter.value, type=Subject), counter)
        for counter in await ledger.counters(at_least=1 if pending else settings.lowest_limit)
    ]
    return [b for b in found if pending or b.counter.tally >= settings.rule(b.subject).failures]


async def lift_waits(ledger: Ledger, name: str) -> None:
    """Forget the failures for an account. Those of an address, under any name, stay."""
    for counter in await ledger.counters(1, Subject(fold_name(name), None).owner):
        await ledger.remove(counter)
