"""`authd key import`."""

import secrets
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import click

from authd.accounts.policy import COLON_PROBLEM, AccountPolicy
from authd.cli.audit import record_change
from authd.cli.output import count, report, warn
from authd.cli.progress import progress
from authd.cli.running import on_site
from authd.cli.transfer.csvfiles import Options
from authd.cli.transfer.key_files import FIELDS, KeyRow, Reading, read_keys
from authd.cli.transfer.options import file_options, reading_of, require_sound, warn_of
from authd.daemon.checker_scheme import CHECKER
from authd.daemon.state import SiteState
from authd.errors import Rejected
from authd.model.records import STORE, Account, Key
from authd.model.text import fold_name
from authd.passwords.directory_sync import DirectorySync
from authd.passwords.sources import Source
from authd.store import tables
from authd.store.database import Connection
from authd.store.masterkey import MasterKey


@click.command("import")
@click.option("--scheme", metavar="S", help="The scheme of the rows that name none.")
@click.option("--add-users", is_flag=True, help="Make an account for each name that has none.")
@click.option(
    "--literal-secrets",
    "literal",
    is_flag=True,
    help="Take each secret as it is, even `NULL` or what looks like a hash.",
)
@file_options(FIELDS)
@on_site
async def import_(
    site: SiteState,
    file: Path,
    scheme: str | None,
    add_users: bool,
    literal: bool,
    encoding: str | None,
    columns: Mapping[str, str],
    comments: bool | None,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Add the keys in a CSV file: all of them, or on any error none.

    Its columns are name, scheme, and secret or md5; also public key, label, grants, zone,
    reuse, expires and networks. A key that is there already is left as it is.
    """
    maker, scheme = site.accounts.keys, scheme and scheme.strip().lower()
    if scheme:
        maker.format(scheme)
    with reading_of(file) as data, progress("Reading"):
        options = Options(encoding, columns, comments, literal)
        reading = read_keys(data, scheme, maker, site.reactor.seconds(), options)
    if add_users and reading.is_export:
        raise Rejected("an export of keys does not say who is disabled: import the users' first")
    with closing(site.directories(site.settings)) as sources:
        plan = _Plan(site, sources, add_users)
        await plan.make(reading)
        require_sound(file, reading, plan.good + len(reading.barred))
        plan.warn(reading)
        new_accounts = sum(owner.account is None for owner in plan.owners.values())
        summary = count(len(plan.added), "key")
        summary += f" and {count(new_accounts, 'account')}" * bool(new_accounts)
        if not dry_run and (plan.added or new_accounts):
            with progress("Storing"):
                await plan.carry_out()
            record_change(site, None, f"{summary} from {file.absolute()}")
    known = f" {plan.present:,} were there already." * bool(plan.present)
    record = {"keys": len(plan.added), "accounts": new_accounts, "existing": plan.present}
    text = f"{'Would import' if dry_run else 'Imported'} {summary}.{known}"
    report({**record, "dry_run": dry_run}, text, as_json)


@dataclass
class _Owner:
    """With no `account` yet, one is made by the directory `source`, or else in the store."""

    name: str
    account: Account | None = None
    source: Source | None = None
    keys: list[Key] = field(default_factory=list)


class _Plan:
    def __init__(self, site: SiteState, sources: DirectorySync, add_users: bool) -> None:
        self._site = site
        self._is_same = site.accounts.keys.is_same
        self._sources = sources
        self._add_users = add_users
        self._policy = AccountPolicy(site.settings.limits)
        self.owners: dict[str, _Owner] = {}
        self.added: dict[int, tuple[_Owner, Key, str | None]] = {}
        self.good = self.present = 0
        self._revoked_lines: list[int] = []
        self._unchanged_lines: list[int] = []
        self._spellings: dict[str, tuple[str, int]] = {}

    async def make(self, reading: Reading) -> None:
        accounts = await self._site.accounts.all()
        self._accounts = {fold_name(account.name): account for account in accounts}
        keys = [key for account in accounts for key in account.keys]
        self._ids = {key.id for key in keys}
        self._public_ids = {(key.scheme, key.public_id) for key in keys if key.public_id}
        self._revoked: dict[str, list[Key]] = {}
        for name, key in await self._site.accounts.revoked.all():
            self._revoked.setdefault(fold_name(name), []).append(key)
        with progress("Checking", len(reading.rows)) as advance:
            for number, row in reading.rows.items():
                try:
                    self._require_one_spelling(number, row.name)
                    self._add(number, row, await self._owner(row.name))
                    self.good += 1
                except Rejected as error:
                    reading.errors[number] = str(error)
                advance()

    def warn(self, reading: Reading) -> None:
        rows, settings = reading.rows.items(), self._site.settings
        warn_of(list(reading.barred), "left out: the file has the key disabled or expired")
        for number, row in reading.barred.items():
            account = row and self._accounts.get(fold_name(row.name))
            for key in account.keys if account else ():
                if row and row.key and self._is_same(row.key, key):
                    warn(f"the key on line {number} still works: run `authd key revoke {key.id}`")
        warn_of(
            self._unchanged_lines,
            "only `authd key set` changes the zone or reuse of a key that is there already, as",
        )
        warn_of(self._revoked_lines, "left out: the key has been revoked or replaced")
        warn_of([n for n, row in rows if row.key is None], "there is only a mark, or no secret,")
        warn_of([n for n, row in rows if ":" in row.name], COLON_PROBLEM)
        if not reading.is_export:
            beside = {n: _earlier(owner, key) for n, (owner, key, _) in self.added.items()}
            warn_of(
                [n for n, keys in beside.items() if keys],
                "until it is revoked, the account's earlier key works as well as the one",
            )
            warn_of(
                [n for n, keys in beside.items() if any(key.zone or key.reuse for key in keys)],
                "the earlier key has a zone or reuse, which `authd key set` can give to the one",
            )
        for scheme in sorted({key.scheme for _, key, _ in self.added.values()}):
            if scheme not in (CHECKER, *settings.schemes):
                warn(f"the scheme is off: add [schemes.{scheme}] to {settings.file}")
        blind = [name for name, source in self._sources.sources.items() if not source.is_directory]
        if blind and any(not (o.account or o.source) for o in self.owners.values()):
            warn(
                f"{blind[0]} cannot say whom it knows. If a new account's password is there, run"
                f" `authd user set NAME --source {blind[0]}`"
            )

    async def carry_out(self) -> None:
        """A directory's accounts are made first. They hold nothing, and a login would make them."""
        for owner in self.owners.values():
            if owner.source is not None:
                owner.account = await self._sources.account_for(owner.source, owner.name)
                if owner.account is None:
                    raise Rejected(f"nothing was imported: {owner.name} has just left its source")
        store = self._site.stores.accounts
        await store.write(self._store, store.vault)

    def _store(self, db: Connection, vault: MasterKey) -> None:
        ids = {}
        for owner in self.owners.values():
            if owner.account is None:
                ids[owner.name] = tables.insert_account(db, owner.name, "", "", STORE, None)
            else:
                tables.require_account(db, owner.account)
                ids[owner.name] = owner.account.id
        keys = [
            (ids[owner.name], key, parent if any(k.id == parent for k in owner.keys) else None)
            for owner, key, parent in self.added.values()
        ]
        tables.insert_keys(db, vault, keys)

    def _require_one_spelling(self, number: int, name: str) -> None:
        """The old site may have had both a Sam and a sam."""
        spelling, first = self._spellings.setdefault(fold_name(name), (name.strip(), number))
        if spelling != name.strip():
            raise Rejected(
                f"line {first} has the same name, if case is ignored, so authd takes the two for"
                " one person: if they are, spell them alike"
            )

    async def _owner(self, name: str) -> _Owner:
        if (folded := fold_name(name)) not in self.owners:
            if account := self._accounts.get(folded):
                self.owners[folded] = _Owner(account.name, account, keys=list(account.keys))
            else:
                self.owners[folded] = await self._newcomer(name)
        return self.owners[folded]

    async def _newcomer(self, name: str) -> _Owner:
        """A name that a directory has stays the directory's, or its password would stop working."""
        try:
            name = self._policy.name(name)
        except Rejected:  # whose text quotes the cell, and the columns may be the wrong way round
            raise Rejected("the name is empty or too long, or has a control character") from None
        for source in self._sources.sources.values():
            if source.is_directory and await source.look_up(name) is not None:
                return _Owner(name, source=source)
        if not self._add_users:
            raise Rejected("no account has that name: import the users first, or give --add-users")
        return _Owner(name)

    def _add(self, number: int, row: KeyRow, owner: _Owner) -> None:
        if (key := row.key) is None:
            return
        same = [other for other in owner.keys if self._is_same(key, other)]
        is_equal = any((key.zone, key.reuse) == (other.zone, other.reuse) for other in same)
        # Within one file, two clients may share a secret and each have faults of their own.
        if is_equal or any(owner.account and owner.account.key(other.id) for other in same):
            self.present += 1
            if not is_equal and (key.zone or key.reuse):
                self._unchanged_lines.append(number)
            return
        if any(self._is_same(key, other) for other in self._revoked.get(fold_name(owner.name), ())):
            self._revoked_lines.append(number)
            return
        if (key.scheme, key.public_id) in self._public_ids:
            raise Rejected("another key has that public key")
        if len(owner.keys) >= (most := self._site.settings.limits.keys_per_account):
            raise Rejected(f"the account would have more than limits.keys_per_account ({most})")
        if key.id in self._ids:
            key = replace(key, id=secrets.token_hex(6))
        if key.public_id:
            self._public_ids.add((key.scheme, key.public_id))
        self._ids.add(key.id)
        owner.keys.append(key)
        self.added[number] = owner, key, row.parent


def _earlier(owner: _Owner, key: Key) -> list[Key]:
    return owner.account.keys_for(key.scheme) if owner.account and not key.public_id else []
