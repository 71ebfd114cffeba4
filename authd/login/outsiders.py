"""Keeping the accounts of outside users in step with their sources.

A source that is a directory is asked about an account when that logs in, by whatever means, and
in a slow round of all its accounts, which catches those who are removed and never come back.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater
from twisted.logger import Logger

from authd.concurrency import Merged, Recent
from authd.errors import Blame, Refused, Rejected, Unavailable
from authd.login.sources import Source
from authd.login.vetting import Vetting
from authd.records import Account, User
from authd.store import outside
from authd.store.accounts import AccountStore
from authd.store.vault import keyed_hash

_GONE, _LOCKED, _MISSING = "removed", "locked", "missing"
_OTHERS = 8
_LONGEST_FRESH = 30
_SECOND_LOOK_SECONDS = 1
_ROUND_SECONDS = 20
_ROUND_ACCOUNTS = 200


class Outsiders:
    """`native` names the sources that are no checkers: the store, and schemes that adopt."""

    _log = Logger(namespace="authd")

    def __init__(
        self,
        sources: Mapping[str, Source],
        native: Collection[str],
        store: AccountStore,
        vetting: Vetting,
        stamp_key: bytes,
        clock: IReactorTime,
    ) -> None:
        self.sources = sources
        self._native = native
        self._store = store
        self._vet = vetting
        self._stamp_key = stamp_key
        self._clock = clock
        self._asking: Merged[Account | None] = Merged()
        self._fresh: dict[str, Recent[bool]] = {
            name: Recent(clock, min(source.checker.fresh_seconds, _LONGEST_FRESH), size=50_000)
            for name, source in sources.items()
            if source.is_directory
        }
        self._cursors = dict.fromkeys(self._fresh, 0)
        self._next_round = clock.seconds() + _ROUND_SECONDS

    async def current(self, account: Account | None, *, anew: bool = False) -> Account | None:
        """The account, once it is as its source has it. Raises `Unavailable`."""
        if account is None or account.source not in self._fresh:
            return account
        if not anew and self._fresh[account.source].get(account.id):
            return account
        return await self._asking.run(account.id, lambda: self._follow(account))

    def require_present(self, account: Account) -> None:
        if account.source in self._native:
            return
        if account.source not in self.sources:
            problem = f"{account.name} comes from {account.source}, which is not in [checkers]"
            raise Refused("no-source", problem, blame=Blame.NOBODY, account=account.name)
        if account.stamp in (_GONE, _LOCKED, _MISSING) and account.source in self._fresh:
            problem = f"{account.name} is {account.stamp} in {account.source}"
            raise Refused(account.stamp, problem, blame=Blame.NOBODY, account=account.name)

    def round_is_due(self) -> bool:
        return bool(self._fresh) and self._clock.seconds() >= self._next_round

    async def make_round(self) -> None:
        self._next_round = float("inf")
        try:
            for source, cursor in self._cursors.items():
                with suppress(Unavailable):  # logins report that; the next round tries again
                    ids = await self._store.read(
                        outside.select_ids, source, cursor, _ROUND_ACCOUNTS
                    )
                    self._cursors[source] = ids[-1] if len(ids) == _ROUND_ACCOUNTS else 0
                    for account_id in ids:
                        await self.current(await self._store.numbered(account_id))
        finally:
            self._next_round = self._clock.seconds() + _ROUND_SECONDS

    async def _follow(self, account: Account) -> Account | None:
        source = self.sources[account.source]
        user = await source.look_up(account.name)
        if user is None and account.stamp != _GONE:
            # Keys cannot be given back, and a file that is being rewritten lacks people briefly.
            await deferLater(self._clock, _SECOND_LOOK_SECONDS)
            if (user := await source.look_up(account.name)) is None:
                await self._lose(source, account)
        if user is not None and (stamp := self._stamp(user)) != account.stamp:
            groups = {g for group in user.groups if (g := self._valid(self._vet.group, group))}
            name, email = (self._valid(self._vet.detail, d) for d in (user.full_name, user.email))
            await self._store.write(outside.follow, account.id, stamp, groups, name, email)
        self._fresh[account.source].put(account.id, True)
        return await self._store.numbered(account.id)

    async def knows_nobody(self, source: Source, but: int = 0) -> bool:
        """Whether it has lost a whole sample of its accounts, as with a wrong filter or file."""
        names = await self._store.read(outside.sample_names, source.name, but, _GONE, _OTHERS)
        for name in names:
            if await source.look_up(name) is not None:
                return False
        return bool(names)

    async def _lose(self, source: Source, account: Account) -> None:
        if not await self.knows_nobody(source, but=account.id):
            await self._store.write(outside.strip, account.id, _GONE)
            self._log.info(
                "{name} is no longer in {source}, and has lost its keys and sessions",
                name=account.name,
                source=source.name,
            )
        elif account.stamp != _MISSING:
            await self._store.write(outside.follow, account.id, _MISSING, (), None, None)
            self._log.warn(
                "{source} knows none of its users, so {name} is only suspended",
                name=account.name,
                source=source.name,
            )

    def _stamp(self, user: User) -> str:
        """Two keyed hashes: a change in the first ends sessions, and in the second does not."""
        if user.locked:
            return _LOCKED
        details = (user.full_name or "", user.email or "", *sorted(user.groups))
        return " ".join(
            keyed_hash(self._stamp_key, part).hex() for part in ((user.stamp,), details)
        )

    def _valid(self, vet: Callable[[str], str], text: str | None) -> str | None:
        try:
            return None if text is None else vet(text)
        except Rejected as error:
            self._log.warn("Left out of an outside account: {why}", why=str(error))
            return None
