"""Reading and writing accounts from the reactor. Those that are asked for stay in memory."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import itemgetter
from typing import Concatenate, ParamSpec, TypeVar

from twisted.internet.interfaces import IReactorTime

from authd.model.records import Account, Key, Name
from authd.model.text import fold_name
from authd.runtime.bounded import CROWD, Bounded
from authd.runtime.concurrency import Merged
from authd.store import tables
from authd.store.database import Connection, Database
from authd.store.feed import Feed, News, Position
from authd.store.masterkey import MasterKey

P = ParamSpec("P")
T = TypeVar("T")

_LAST_USE_PRECISION = 60
_PAGE_ROWS = 5000
_CHANGES = 10_000
_ABSENT = 4096

_CHANGES_FROM = "SELECT number, tag, account FROM changes WHERE number >= ? ORDER BY number LIMIT ?"
_LAST_CHANGE = "SELECT number, tag FROM changes ORDER BY number DESC LIMIT 1"
_TRIM_CHANGES = "DELETE FROM changes WHERE number <= (SELECT max(number) FROM changes) - ?"


class AccountStore:
    def __init__(self, database: Database, vault: MasterKey, clock: IReactorTime) -> None:
        self.vault = vault
        self._database = database
        self._clock = clock
        self._uses: dict[str, tuple[float, str]] = {}
        self._noted: set[str] = set()
        self._noted_since = clock.seconds()
        self.feed = Feed(self._read_changes, self._drop, clock)
        self._by_id: Bounded[int, Account] = Bounded(CROWD)
        # By any other question. An answer holds only while it is the one in `_by_id`.
        self._found: Bounded[Hashable, Account] = Bounded(CROWD)
        self._absent: Bounded[Hashable, None] = Bounded(_ABSENT)
        self._reads: Merged[Account | None] = Merged()

    async def named(self, name: str) -> Account | None:
        account = self._found.get(name)  # as a name that is folded already
        if account is not None and self.is_unchanged(account):
            return account
        return await self._one(folded := fold_name(name), tables.BY_NAME, folded)

    async def numbered(self, account_id: int) -> Account | None:
        if not self.feed.is_current():
            await self.feed.catch_up()
        return self._by_id.get(account_id) or await self._ask(account_id, tables.BY_ID, account_id)

    def is_unchanged(self, account: Account) -> bool:
        """Whether `numbered` would give this very one, without waiting."""
        return self._by_id.get(account.id) is account and self.feed.is_current()

    async def with_last_uses(self, account: Account) -> Account:
        """Read anew. A key's use is no change, so one in memory may show an earlier use."""
        found = await self.read(tables.select_accounts, self.vault, tables.BY_ID, (account.id,))
        return found[0] if found else account

    async def holding(self, scheme: str, public_id: str) -> tuple[Account, Key] | None:
        account = await self._one((scheme, public_id), tables.BY_PUBLIC_ID, scheme, public_id)
        if account is None:
            return None
        return account, next(k for k in account.keys_for(scheme) if k.public_id == public_id)

    async def bound_to(self, *certificate_names: str) -> Account | None:
        for name in certificate_names:
            if account := await self._one((name,), tables.BY_CERTIFICATE, name):
                return account
        return None

    async def all(self, group: str | None = None, *, keys: bool = True) -> list[Account]:
        vault = self.vault if keys else None
        if group is None:
            return await self.read(tables.select_accounts, vault, tables.EVERYONE, ())
        return await self.read(tables.select_accounts, vault, tables.BY_GROUP, (group,))

    async def members(self, group: str) -> list[str]:
        """A page at a time, since logins read on the same thread."""
        now = self._clock.seconds()
        rows = page = await self.read(tables.select_active_members, group, now, -1, _PAGE_ROWS)
        while len(page) == _PAGE_ROWS:
            last = page[-1][2]
            page = await self.read(tables.select_active_members, group, now, last, _PAGE_ROWS)
            rows += page
        return [row[1] for row in sorted(rows, key=itemgetter(0))]

    async def read(
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return await self._database.read(lambda db: query(db, *args, **kwargs))

    async def write(
        self, change: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def job(db: Connection) -> T:
            result = change(db, *args, **kwargs)
            db.execute(_TRIM_CHANGES, (_CHANGES,))
            return result

        try:
            return await self._database.write(job)
        finally:
            self.feed.doubt()

    def used(self, key: Key, address: str) -> None:
        """Note a key's use, once a minute, for `save_uses` to write."""
        if key.id not in self._noted:
            self._noted.add(key.id)
            self._uses[key.id] = self._clock.seconds(), address

    async def save_uses(self) -> None:
        if not 0 <= self._clock.seconds() - self._noted_since < _LAST_USE_PRECISION:
            self._noted, self._noted_since = set(), self._clock.seconds()
        uses, self._uses = self._uses, {}
        if uses:
            await self._database.write(lambda db: tables.record_use(db, uses))

    async def _one(self, question: Hashable, condition: str, *args: str) -> Account | None:
        if not self.feed.is_current():
            await self.feed.catch_up()
        account = self._found.get(question)
        if account is not None and self._by_id.get(account.id) is account:
            return account
        return await self._ask(question, condition, *args)

    async def _ask(self, question: Hashable, condition: str, *args: str | int) -> Account | None:
        if question in self._absent:
            return None
        return await self._reads.run(question, partial(self._load, question, condition, args))

    async def _load(self, question: Hashable, condition: str, args: Name) -> Account | None:
        reads = self._reads
        found = await self.read(tables.select_accounts, self.vault, condition, args)
        account = found[0] if found else None
        if reads is not self._reads:  # its change may have been heard of during the read
            return account
        if account is None:
            self._absent.put(question, None)
            return None
        known = self._by_id.get(account.id)
        account = known if known == account else self._by_id.put(account.id, account)
        if condition is not tables.BY_ID:
            self._found.put(account.name if question == account.name else question, account)
        return account

    def _drop(self, changed: Sequence[int] | None) -> None:
        self._reads = Merged()
        self._absent.clear()
        if changed is None:
            self._by_id.clear()
            self._found.clear()
        for account_id in changed or ():
            self._by_id.pop(account_id, None)

    async def _read_changes(self, last: Position | None) -> News[int]:
        def job(db: Connection) -> News[int]:
            rows = db.execute(_CHANGES_FROM, (last.number, _CHANGES + 1)).fetchall() if last else []
            connection = self._database.connections
            if rows and (*rows[0][:2], connection) == last and len(rows) <= _CHANGES:
                return Position(rows[-1][0], rows[-1][1], connection), [row[2] for row in rows[1:]]
            head = db.execute(_LAST_CHANGE).fetchone()
            return head and Position(head[0], head[1], connection), None

        return await self._database.read(job)
