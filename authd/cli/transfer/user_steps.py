"""What `authd user import` does to each account: its password, its keys and its rows."""

import os
import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from twisted.internet.defer import Deferred, FirstError, gatherResults

from authd.accounts import imported_hashes
from authd.accounts.hashing import Hasher
from authd.accounts.keys import KeyMaker
from authd.accounts.replaced_hashes import ReplacedHashes
from authd.cli.cert import bind_with_pin
from authd.cli.progress import progress
from authd.cli.transfer.user_files import Person
from authd.daemon.state import SiteState
from authd.model.records import STORE, Account, Key
from authd.model.text import fold_name, secret_bytes
from authd.store import factors, outside_accounts, tables
from authd.store.database import Connection
from authd.store.masterkey import MasterKey


@dataclass
class Step:
    """What one line does. `stored` is the new password's hash, if `sets_password`.

    `is_outdated` says that the line's hash was imported before, and the password then changed.
    """

    person: Person
    account: Account | None
    sets_password: bool = False
    stored: str | None = field(default=None, repr=False)
    materials: Mapping[str, bytes] = field(default_factory=dict, repr=False)
    keys: Sequence[Key] = ()
    is_outdated: bool = False
    was_revoked: bool = False

    @property
    def following(self) -> set[str]:
        """The schemes in which the account's password serves as a key."""
        keys = self.account.keys if self.account else ()
        return {key.scheme for key in keys if key.follows_password}


async def settle_passwords(
    site: SiteState, steps: Collection[Step], password_for: Collection[str], dry_run: bool
) -> None:
    """On every core. A dry run finds what would change, and makes no hash."""
    revoked = {(fold_name(name), key.material) for name, key in await site.accounts.revoked.all()}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = replace(site.settings.passwords, threads=cores or 1)
    waiting = iter(steps)

    async def work(hasher: Hasher, advance: Callable[[], None]) -> None:
        for step in waiting:
            await _compare(hasher, site.accounts.replaced, step)
            if step.sets_password and not dry_run:
                step.stored = await _hash(hasher, step.person)
            if password_for or step.account:
                _plan_keys(site.accounts.keys, step, password_for, revoked)
            advance()

    with (
        closing(Hasher(site.reactor, settings, site.stores.site_secret)) as hasher,
        progress("Hashing", len(steps)) as advance,
    ):
        workers = [Deferred.fromCoroutine(work(hasher, advance)) for _ in range(settings.threads)]
        try:
            await gatherResults(workers, consumeErrors=True)
        except FirstError as error:
            error.subFailure.raiseException()


async def _compare(hasher: Hasher, replaced: ReplacedHashes, step: Step) -> None:
    """A password that has not changed in the file is left alone, and so are its sessions."""
    person, account = step.person, step.account
    before = account.password_hash if account else None
    imported = before and hasher.imported.open(before)
    if person.password is not None:
        password = secret_bytes(person.password)
        step.sets_password = bool(
            not before or imported or not await hasher.matches(before, password)
        )
    elif person.hashed is None:
        step.sets_password = person.marked and bool(before)
    elif person.hashed not in (before, imported):
        successor = None
        if account and not imported:
            successor = await replaced.successor(account, person.hashed)
        step.sets_password = successor is None
        step.is_outdated = successor not in (None, before)


async def _hash(hasher: Hasher, person: Person) -> str | None:
    if person.password is not None:
        return await hasher.hash(secret_bytes(person.password))
    return person.hashed and hasher.imported.seal(person.hashed)


def _plan_keys(
    maker: KeyMaker, step: Step, schemes: Collection[str], revoked: Collection[tuple[str, bytes]]
) -> None:
    person = step.person
    md5 = imported_hashes.unsalted_md5(person.hashed or "")
    step.materials = maker.materials(person.password, md5)
    if not step.is_outdated:
        wanted = (step.materials.keys() & set(schemes)) - step.following
        name = fold_name(person.name)
        kept = sorted(s for s in wanted if (name, step.materials[s]) not in revoked)
        step.keys = [maker.of_password(scheme, step.materials[scheme]) for scheme in kept]
        step.was_revoked = len(kept) < len(wanted)


def store_steps(
    db: Connection,
    vault: MasterKey,
    steps: Collection[Step],
    fields: Collection[str | None],
    advance: Callable[[], None],
) -> None:
    keys: list[tuple[int, Key, str | None]] = []
    for step in steps:
        person = step.person
        account_id = (
            _update(db, vault, step, step.account, fields) if step.account else _add(db, step)
        )
        if not person.enabled:
            tables.set_enabled(db, account_id, False)
        if person.groups:
            tables.join_groups(db, account_id, person.groups)
        for each in person.certificates:
            bind_with_pin(db, account_id, each.name, each.description, each.pin)
        if person.factors and not (step.account and step.account.has_second_factor):
            factors.insert(
                db, vault, account_id, [replace(f, id=secrets.token_hex(6)) for f in person.factors]
            )
        keys += [(account_id, key, None) for key in step.keys]
        advance()
    tables.insert_keys(db, vault, keys)


def _add(db: Connection, step: Step) -> int:
    person = step.person
    account_id = tables.insert_account(
        db, person.name, person.full_name, person.email, person.owner, step.stored
    )
    if person.expires is not None:
        tables.set_expiry(db, account_id, person.expires)
    if person.source_id:
        outside_accounts.set_source_id(db, account_id, person.source_id)
    return account_id


def _update(
    db: Connection, vault: MasterKey, step: Step, account: Account, fields: Collection[str | None]
) -> int:
    """What the file has no column for stays as it is."""
    person = step.person
    tables.require_account(db, account)
    details = (getattr(person, name) if name in fields else None for name in ("full_name", "email"))
    tables.update_account(db, account.id, None, *details)
    if "expires" in fields:
        tables.set_expiry(db, account.id, person.expires)
    if "groups" in fields and account.source == STORE:
        tables.leave_groups(db, account.id, sorted(set(account.groups) - set(person.groups)))
    if step.sets_password:
        tables.set_password(db, account.id, step.stored)
        tables.follow_password(db, vault, account.id, step.materials)
    return account.id
