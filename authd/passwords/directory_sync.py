"""Keeping the accounts of outside users in step with their sources.

A source that is a directory is asked about an account when that logs in, by whatever means, and
in a slow round of all its accounts, which catches those who are removed and never come back.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater
from twisted.logger import Logger

from authd.accounts.policy import AccountPolicy
from authd.errors import AuthdError, Blame, Refused, Rejected, Unavailable
from authd.model.records import Account, User
from authd.model.text import fold_name, printable
from authd.passwords.editions import Edition, IHasEditions
from authd.passwords.sources import Source
from authd.runtime.bounded import CROWD
from authd.runtime.concurrency import Merged, Recent
from authd.store import outside_accounts, tables
from authd.store.accounts import AccountStore
from authd.store.outside_accounts import GONE, LOCKED, MISSING, REMOVED, REPLACED, UNCLAIMED, Person
from authd.store.vault import keyed_hash

_OTHERS = 8
_LONGEST_FRESH = 30
_SECOND_LOOK_SECONDS = 1
_ROUND_SECONDS = 20
_ROUND_ACCOUNTS = 200
_DAY = 24 * 3600


class DirectorySync:
    """`native` names the sources that are no checkers: the store, and schemes that adopt.

    `providers` are those too, each with the days for which a sign-in keeps its keys working.
    """

    _log = Logger(namespace="authd")

    def __init__(
        self,
        sources: Mapping[str, Source],
        native: Collection[str],
        providers: Mapping[str, int],
        store: AccountStore,
        policy: AccountPolicy,
        stamp_key: bytes,
        forget_days: int,
        clock: IReactorTime,
    ) -> None:
        self.sources = sources
        self._native = {*native, *providers, UNCLAIMED}
        self._providers = providers
        self._store = store
        self._policy = policy
        self._stamp_key = stamp_key
        self._forget_days = forget_days
        self._clock = clock
        self._asking: Merged[Account | None] = Merged()
        # Of each account that was just asked about: may its password be remembered?
        self._fresh: dict[str, Recent[bool | None]] = {
            name: Recent(clock, min(source.checker.fresh_seconds, _LONGEST_FRESH), size=CROWD)
            for name, source in sources.items()
            if source.is_directory
        }
        self._editions = {
            name: Edition(source.checker)
            for name, source in sources.items()
            if IHasEditions.providedBy(source.checker)
        }
        self._left_out: Recent[bool] = Recent(clock, _DAY, size=1000)
        self._cursors = dict.fromkeys(self._fresh, 0)
        self._next_round = clock.seconds() + _ROUND_SECONDS

    async def current(self, account: Account | None, *, anew: bool = False) -> Account | None:
        """The account, once it is as its source has it. Raises `Unavailable`."""
        if account is None or account.source not in self._fresh:
            return account
        edition = self._editions.get(account.source)
        if not anew and edition is not None and await edition.has(account):
            return account
        if not anew and self._fresh[account.source].get(account.id) is not None:
            return account
        return await self._asking.run(account.id, lambda: self._follow(account))

    def may_remember_password(self, account: Account) -> bool:
        fresh = self._fresh.get(account.source)
        return fresh is None or fresh.get(account.id) is not False

    def has_source(self, account: Account) -> bool:
        return account.source in self.sources or account.source in self._native

    def has_paused_keys(self, account: Account) -> bool:
        """A provider cannot be asked who has left, so its word lasts only so long."""
        days = self._providers.get(account.source)
        return days is not None and self._clock.seconds() >= (account.signed_in or 0) + days * _DAY

    async def account_for(self, source: Source, name: str) -> Account | None:
        """The account of whoever the directory has under this name, made if they have none.

        None if it has nobody. Raises `Rejected` if no account can have the name.
        """
        if (user := await source.look_up(name)) is None:
            return None
        person = self._person(self._policy.name(name), user, source)
        if await self._store.named(name) is None:
            await self._follow_other_names(source, person)
        return await self._settle(source, person, user.remember_password)

    async def vouched_for(self, provider: str, name: str, user: User) -> Account:
        """The account of someone who has just signed in at a provider, made if they have none."""
        known = await self._store.read(tables.select_by_source_id, provider, user.id or "")
        try:
            if not known:
                name = self._policy.name(name)
                await self._require_unclaimed(name)
            person, now = self._person(name, user), self._clock.seconds()
            account_id = await self._store.write(outside_accounts.sign_in, provider, person, now)
        except Rejected as error:
            public = "you can have no account here under that name: ask whoever runs this site"
            detail = (
                f"{error}, so {printable(user.id or '', 400)} gets no account. If you know it to be"
                " the same person, see `authd user set --subject`"
            )
            raise Refused("name-taken", detail, blame=Blame.NOBODY, public=public) from None
        if (account := await self._store.numbered(account_id)) is None:
            raise Refused("account-changed", f"{name} has just been deleted", blame=Blame.NOBODY)
        return account

    async def _require_unclaimed(self, name: str) -> None:
        if name.startswith("/"):
            raise Rejected(f"{name} could be a certificate's subject")
        for source in self.sources.values():
            if not source.is_directory:
                raise Rejected(f"{source.name} cannot say whether it has {name}")
            if await source.look_up(name) is not None:
                raise Rejected(f"{source.name} has {name}")

    async def claimant(self, name: str) -> Source | None:
        """The first source that has this name, or that cannot say that it does not."""
        for source in self.sources.values():
            with suppress(Unavailable):
                if source.is_directory and await source.look_up(name) is None:
                    continue
            return source
        return None

    def close(self) -> None:
        for source in self.sources.values():
            source.close()

    def round_is_due(self) -> bool:
        return bool(self._fresh) and self._clock.seconds() >= self._next_round

    async def make_round(self) -> None:
        self._next_round = float("inf")
        try:
            for source, cursor in self._cursors.items():
                with suppress(Unavailable):  # logins report that; the next round tries again
                    ids = await self._store.read(
                        outside_accounts.select_ids, source, cursor, _ROUND_ACCOUNTS
                    )
                    self._cursors[source] = ids[-1] if len(ids) == _ROUND_ACCOUNTS else 0
                    for account_id in ids:
                        await self.current(await self._store.numbered(account_id))
        finally:
            self._next_round = self._clock.seconds() + _ROUND_SECONDS

    async def follow_departures(self) -> None:
        """At once where a checker sees people leave, or a name's next holder could come first."""
        for source in self.sources.values():
            if (departures := getattr(source.checker, "departures", None)) is None:
                continue
            with suppress(Unavailable):  # the round will come to them
                for name in await departures(_ROUND_ACCOUNTS):
                    account = await self._store.named(name)
                    if account is not None and account.source == source.name:
                        asking = Deferred.fromCoroutine(self.current(account, anew=True))
                        asking.addErrback(lambda failure: failure.trap(AuthdError))

    async def knows_nobody(self, source: Source, but: int = 0) -> bool:
        """Whether it has lost a whole sample of its accounts, as with a wrong filter or file."""
        names = await self._store.read(outside_accounts.sample_names, source.name, but, _OTHERS)
        for name in names:
            if await source.look_up(name) is not None:
                return False
        return bool(names)

    async def _follow(self, account: Account) -> Account | None:
        source, edition = self.sources[account.source], self._editions.get(account.source)
        shown = None if edition is None else await edition.accounts()
        user = None if account.suspended == REPLACED else await source.look_up(account.name)
        if user is None and account.suspended not in GONE:
            # A file that is being rewritten lacks people briefly, and may then have a new hash.
            await deferLater(self._clock, _SECOND_LOOK_SECONDS)
            user = await source.look_up(account.name)
        if user is None:
            await self._lose(source, account)
        elif not _is_as_shown(account, person := self._person(account.name, user, source)):
            await self._settle(source, person, user.remember_password)
        elif shown is not None and user.remember_password:
            shown.put(account.id, account)
            self._fresh[source.name].put(account.id, None)
            return await self._store.numbered(account.id)
        self._fresh[source.name].put(account.id, user is None or user.remember_password)
        return await self._store.numbered(account.id)

    async def _follow_other_names(self, source: Source, person: Person) -> None:
        """A new name is a second one if the person still has the first, and else a renaming."""
        ids = await self._store.read(tables.select_by_source_id, source.name, person.id)
        others = [await self._store.numbered(account_id) for account_id in ids]
        for other in (*others, *[await self._store.named(name) for name in person.other_names]):
            if other is not None and other.source == source.name:
                await self.current(other, anew=True)

    async def _settle(self, source: Source, person: Person, remember: bool) -> Account:
        before = await self._store.named(person.name)
        if before and before.source == source.name and _is_as_shown(before, person):
            account: Account | None = before
        else:
            now = self._clock.seconds()
            account_id = await self._store.write(outside_accounts.settle, source.name, person, now)
            account = None if account_id is None else await self._store.numbered(account_id)
        if account is None:
            raise Refused("name-taken", f"{person.name} in {source.name} has another's name")
        if before is not None and before.id != account.id:
            self._tell(before, "is someone else now in {source}: the old account is set aside")
        elif before is not None and account.held and not before.held:
            self._tell(before, "may be someone else now in {source}: see `authd user show`")
        self._fresh[source.name].put(account.id, remember)
        return account

    async def _lose(self, source: Source, account: Account) -> None:
        now, since = self._clock.seconds(), account.gone_since
        if since is not None and now - since >= self._forget_days * _DAY:
            if await self._store.write(outside_accounts.forget, account.id, since):
                self._tell(account, "is forgotten, after passwords.forget_days away from {source}")
        elif account.suspended != REPLACED and (account.suspended != REMOVED or since is None):
            why = MISSING if await self.knows_nobody(source, but=account.id) else REMOVED
            if why != account.suspended or since is None:
                await self._store.write(outside_accounts.suspend, account.id, why, now)
            if why != account.suspended:
                alone = ", which knows none of its users" * (why == MISSING)
                self._tell(account, f"is no longer in {{source}}{alone}, and is suspended")

    def _tell(self, account: Account, news: str) -> None:
        self._log.warn("{name} " + news, name=account.name, source=account.source)

    def _person(self, name: str, user: User, source: Source | None = None) -> Person:
        details = (user.full_name or "", user.email or "", *sorted(user.groups))
        hashes = (keyed_hash(self._stamp_key, part).hex() for part in ((user.stamp,), details))
        return Person(
            name,
            {fold_name(other) for other in user.other_names} - {fold_name(name)},
            user.id or "",
            " ".join(hashes),
            source is not None and getattr(source.checker, "stamp_identifies", False),
            user.locked,
            {g for group in user.groups if (g := self._valid(self._policy.group, group))},
            *(self._valid(self._policy.detail, text) for text in (user.full_name, user.email)),
        )

    def _valid(self, check: Callable[[str], str], text: str | None) -> str | None:
        try:
            return None if text is None else check(text)
        except Rejected as error:
            if not self._left_out.get(why := str(error)):
                self._left_out.put(why, True)
                self._log.warn("Left out of an outside account: {why}", why=why)
            return None


def _is_as_shown(account: Account, person: Person) -> bool:
    if person.id and person.id != account.source_id:
        return False
    if person.locked:
        return account.suspended == LOCKED or (account.suspended in GONE and not person.id)
    return not account.suspended and account.stamp == person.stamp
