"""Which account a verified certificate logs in to: by a binding, the grid-mapfile, or its name."""

from contextlib import suppress
from dataclasses import dataclass

from cryptography import x509
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from authd.errors import AuthdError, Blame, Malformed, Refused, Rejected, Unavailable
from authd.interfaces import Account, IAccounts, ISchemeContext
from authd.pki import bindings
from authd.pki.gridmap import GridMap, account_names, pool_group
from authd.pki.names import DistinguishedName
from authd.pki.notes import Notes
from authd.pki.pins import Origin, Pin, place_of
from authd.pki.pools import Pools
from authd.pki.profile import BadCertificate
from authd.runtime.faults import internal_error
from authd.runtime.followed import Followed

SOURCE = "clarens"
"""Stored with each account that is named by a subject, whichever scheme has made it."""

_NO_MAP = GridMap()


@dataclass(frozen=True)
class Verified:
    """A chain that is good now. `der` is what to keep in order to verify it again."""

    leaf: x509.Certificate
    holder: x509.Certificate
    der: tuple[bytes, ...]
    expires: float
    subject: DistinguishedName
    bound_as: bindings.Names
    origin: Origin


@dataclass(frozen=True)
class _Own:
    """The holder's account is the one that is named by the subject."""

    group: str | None


async def own_account(accounts: IAccounts, subject: DistinguishedName) -> Account | None:
    for name in dict.fromkeys((str(subject), *subject.account_names())):
        account = await accounts.named(name)
        if account and account.source == SOURCE and _subject_of(account.name) == subject:
            return account
    return None


async def make_own_account(accounts: IAccounts, subject: DistinguishedName) -> Account | None:
    """None if an account from elsewhere has the name. Raises `Rejected`."""
    for name in subject.account_names():
        account = await accounts.adopt(name, SOURCE)
        if account is None or _subject_of(account.name) == subject:
            return account
    return None


def _subject_of(name: str) -> DistinguishedName | None:
    with suppress(Malformed):
        return DistinguishedName.parse(name)
    return None


class Mapper:
    _log = Logger()

    def __init__(
        self,
        context: ISchemeContext,
        gridmap: Followed[GridMap] | None,
        adopt_unmapped: bool,
        scheme: str,
    ) -> None:
        self._accounts = context.accounts
        self._gridmap = gridmap
        self._adopt_unmapped = adopt_unmapped
        self._notes = Notes(context)
        self._pools = Pools(context, self._notes, "" if scheme == SOURCE else f"{scheme} ")
        self._swept: GridMap | None = None
        self._warned_of: set[str] = set()

    def look(self) -> None:
        if self._gridmap is not None:
            self._gridmap.look()
            self._sweep_for(self._gridmap.value)

    async def screen(self, verified: Verified) -> Account | None:
        account, _ = await self._find(verified, proven=False)
        if account is not None and not account.enabled:
            raise BadCertificate("unmapped", verified.holder, f"{account.name} is disabled")
        return account

    async def account(self, verified: Verified) -> Account:
        account, own = await self._find(verified, proven=True)
        try:
            account = account or await make_own_account(self._accounts, verified.subject)
            if account is None:
                problem = "another account has its subject as a name"
                raise BadCertificate("unmapped", verified.holder, problem)
            if not account.enabled:  # the realm would count this as a guess
                detail = f"{account.name} is disabled: see `authd user enable`"
                raise Refused("disabled", detail, blame=Blame.NOBODY, account=account.name)
            if own is not None:
                await self._pools.settle(account, own.group)
        except Rejected as error:
            raise BadCertificate("unnamed", verified.holder, str(error)) from None
        return account

    async def _find(self, verified: Verified, proven: bool) -> tuple[Account | None, _Own | None]:
        """The account if there is one yet, and whether it is one that is named by the subject."""
        holder = verified.holder
        if account := await self._bound(verified, proven):
            # Its account may have been a pool's. A grid-mapfile that is lost does not stop it.
            with suppress(Unavailable):
                await self._current_map()
            return account, None
        entry = (await self._current_map()).entry(verified.subject)
        group = pool_group(entry)
        if entry and group is None:
            for name in account_names(entry):
                if account := await self._accounts.named(name):
                    return account, None
            problem = f"the grid-mapfile maps it to {name}: run `authd user add {name}`"
            raise BadCertificate("unmapped", holder, problem)
        if entry:
            await self._require_open(f".{group}", holder)
        account = await own_account(self._accounts, verified.subject)
        if entry or self._adopt_unmapped:
            return account, _Own(group)
        if account is not None:
            await self._pools.settle(account, None)
        raise BadCertificate("unmapped", holder, "it has no account: run `authd cert bind`")

    async def _bound(self, verified: Verified, proven: bool) -> Account | None:
        for name in verified.bound_as:
            if (account := await self._accounts.bound_to(name)) is None:
                continue
            place = f"subject {account.id} {place_of(name)}"
            wide, settled = bindings.is_wide(name), b""
            if wide:
                settled = await self._notes.get(place)
                if not await self._was_meant(settled, account, verified.subject):
                    continue
            if bindings.is_by_issuer(name):
                await self._require_issuer(name, account, verified, proven)
            if wide and proven and not settled:
                await self._notes.put(place, verified.subject.key.encode())
            return account
        return None

    async def _was_meant(
        self, settled: bytes, account: Account, subject: DistinguishedName
    ) -> bool:
        if settled:
            return settled == subject.key.encode()
        return bindings.describes(await self._accounts.certificates(account), subject)

    async def _require_issuer(
        self, name: str, account: Account, verified: Verified, proven: bool
    ) -> None:
        origin = verified.origin
        pin, path = Pin.decode(await self._notes.get(place_of(name))), origin.pin.names
        if not pin.admits(origin):
            problem = f"the CA that {account.name} is bound to is not {' under '.join(path)}"
            raise BadCertificate("issuer", verified.holder, f"{problem}, which has the same name")
        if proven and not pin.names:
            await self._notes.put(place_of(name), origin.pin.encode())
            if not pin.sample and not origin.vouched:
                self._log.warn(
                    "The binding of {account} named its issuer only, and is now held to {path}."
                    " If that is wrong, run `authd cert bind --file` again",
                    account=account.name,
                    path=" under ".join(path),
                )

    async def _require_open(self, pool: str, holder: x509.Certificate) -> None:
        """Nobody logs in as an account named like the pool, but disabling it shuts them all out."""
        if (shared := await self._accounts.named(pool)) is None:
            return
        if not shared.enabled:
            raise BadCertificate("unmapped", holder, f"its pool's account {pool} is disabled")
        if pool not in self._warned_of:
            self._warned_of.add(pool)
            self._log.warn(
                "Each person in the pool {pool} has an account of their own, without the groups"
                " of the account {pool}: let rules allow the group {group}",
                pool=pool,
                group=pool_group(pool),
            )

    async def _current_map(self) -> GridMap:
        gridmap = await self._gridmap.current() if self._gridmap else _NO_MAP
        self._sweep_for(gridmap)
        return gridmap

    def _sweep_for(self, gridmap: GridMap) -> None:
        if gridmap is not self._swept:
            self._swept = gridmap
            Deferred.fromCoroutine(self._sweep(gridmap))  # no login waits for it

    async def _sweep(self, gridmap: GridMap) -> None:
        def belongs(name: str, group: str) -> bool:
            if gridmap is not self._swept or gridmap.members.get(name) == group:
                return True  # or is a later sweep's business
            subject = _subject_of(name)
            return subject is not None and pool_group(gridmap.entry(subject)) == group

        try:
            await self._pools.sweep(belongs)
        except AuthdError:
            self._swept = None  # it is tried again, and a login reports a store that is down
        except Exception as error:
            internal_error(error, "following the grid-mapfile's pools")
