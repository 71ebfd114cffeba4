"""`authd user export` and `authd key export`, which write what the imports read."""

import base64
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import click
import msgspec

from authd.accounts.keys import KeyMaker
from authd.cli.audit import record_change
from authd.cli.cert import pin_place
from authd.cli.files import new_files
from authd.cli.output import count, json_option, moment, note, report, warn
from authd.cli.progress import progress
from authd.cli.running import on_site
from authd.cli.transfer import csvfiles
from authd.cli.transfer.user_files import ANY_SOURCE, Certificate
from authd.daemon.state import SiteState
from authd.errors import Rejected
from authd.interfaces import IMD5KeyFormat
from authd.model.records import Account, Key
from authd.schemes.clarens.cred import SCHEME as CLARENS
from authd.store import factors, outside_accounts, tables
from authd.store.database import Connection
from authd.store.site_values import get_value

_USER_TITLES = (
    *("name", "hash", "groups", "email", "full name", "enabled", "expires"),
    *("authd source", "authd person", "authd certificates", "authd factors"),
)
_KEY_TITLES = (
    *("name", "scheme", "secret", "md5", "public key", "label", "grants", "zone", "reuse"),
    *("authd stored", "authd id", "authd parent", "authd random", "authd password"),
    *("authd created", "authd used", "authd was password", "expires", "networks"),
)
_file = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))


@click.command("export")
@_file
@json_option
@on_site
async def users(site: SiteState, file: Path, as_json: bool) -> None:
    """Write the accounts, with their password hashes, to a new file for `user import`."""
    _require_new(file)
    store = site.stores.accounts

    def read(db: Connection) -> tuple[list[list[str]], int]:
        accounts = tables.select_accounts(db, None, tables.EVERYONE, ())
        # A new site could not tell a stranger under the name of someone who is gone.
        kept = [
            each
            for each in accounts
            if each.suspended not in outside_accounts.GONE or not each.enabled
        ]
        groups, certificates = _own_groups(db), _certificates(db)
        owned = factors.select(db, store.vault)
        rows = [
            [*_user_row(site, each, groups[each.id], certificates[each.id]), _json(owned[each.id])]
            for each in kept
        ]
        return rows, len(accounts) - len(kept)

    with progress("Reading"):
        rows, gone = await store.read(read)
    _write(site, file, _USER_TITLES, rows, "account", as_json)
    if gone:
        warn(f"left out: {count(gone, 'account')} that a checker no longer has")


@click.command("export")
@_file
@json_option
@on_site
async def keys(site: SiteState, file: Path, as_json: bool) -> None:
    """Write the keys to a new file for `key import`. Whoever reads it can log in with them."""
    _require_new(file)
    store, maker = site.stores.accounts, site.accounts.keys

    def read(db: Connection) -> tuple[list[Account], dict[str, str]]:
        accounts = tables.select_accounts(db, store.vault, tables.EVERYONE, ())
        return accounts, tables.select_parents(db)

    with progress("Reading"):
        accounts, parents = await store.read(read)
    rows = [
        _key_row(maker, account, key, parents)
        for account in accounts
        for key in account.keys
        if account.suspended not in outside_accounts.GONE
        and not key.held
        and key.scheme in maker.schemes
    ]
    _write(site, file, _KEY_TITLES, rows, "key", as_json)
    if left := sum(len(account.keys) for account in accounts) - len(rows):
        warn(f"left out: {count(left, 'key')} that are held, or whose person or scheme is gone")


def _require_new(file: Path) -> None:
    if os.path.lexists(file):
        raise Rejected(f"{file} exists, and is never overwritten: choose another name")


def _write(
    site: SiteState,
    file: Path,
    titles: Sequence[str],
    rows: Sequence[Sequence[str]],
    thing: str,
    as_json: bool,
) -> None:
    file.parent.stat()  # a misspelt folder is an error, and is not made
    summary = f"{count(len(rows), thing)} to {file}"
    with new_files({file: csvfiles.dump(titles, rows)}, private=True):
        record_change(site, None, f"{count(len(rows), thing)} to {file.absolute()}")
    report({"file": str(file), f"{thing}s": len(rows)}, f"Wrote {summary}.", as_json)
    note("Nothing in it is sealed: delete it when the move is done.")


def _own_groups(db: Connection) -> Mapping[int, list[str]]:
    """Those that a checker or a pool gave must stay theirs to take back."""
    found = defaultdict(list)
    pools = {g for g in tables.select_groups(db) if get_value(db, f"scheme {CLARENS} pool {g}")}
    for account_id, group in tables.select_own_members(db):
        if group not in pools or not get_value(db, f"scheme {CLARENS} member {account_id} {group}"):
            found[account_id].append(group)
    return found


def _certificates(db: Connection) -> Mapping[int, list[Certificate]]:
    found = defaultdict(list)
    for account_id, name, description in tables.select_live_bindings(db):
        pin = get_value(db, pin_place(name)) or b""
        found[account_id].append(Certificate(name, description, pin))
    return found


def _user_row(
    site: SiteState, account: Account, groups: list[str], certificates: list[Certificate]
) -> list[str]:
    stored = account.password_hash or ""
    if account.suspended in outside_accounts.GONE:
        groups, certificates = [], []
    return [
        account.name,
        site.hasher.imported.open(stored) or stored,
        ",".join(groups),
        account.email,
        account.full_name,
        _yes(account.enabled),
        moment(account.expires) or "",
        account.source or ANY_SOURCE,
        account.source_id,
        _json(certificates),
    ]


def _json(things: Sequence[object]) -> str:
    return msgspec.json.encode(things).decode() if things else ""


def _key_row(maker: KeyMaker, account: Account, key: Key, parents: Mapping[str, str]) -> list[str]:
    secret, md5, stored = _portable(maker, key)
    return [
        *(account.name, key.scheme, secret, md5, key.public_id or "", key.label),
        *(",".join(sorted(key.grants)), key.zone or "", key.reuse or "", stored),
        *(key.id, parents.get(key.id, ""), _yes(key.random), _yes(key.follows_password)),
        *(moment(key.created) or "", moment(key.last_used) or ""),
        *(_yes(key.was_password), moment(key.expires) or "", ",".join(key.networks)),
    ]


def _portable(maker: KeyMaker, key: Key) -> tuple[str, str, str]:
    """The secret or its MD5 if the scheme has kept one, and otherwise just what it has kept."""
    key_format = maker.format(key.scheme)
    if IMD5KeyFormat.providedBy(key_format) and len(key.material) == 16:
        return "", key.material.hex(), ""
    with suppress(UnicodeDecodeError, Rejected):
        secret = key.material.decode()
        if secret.isprintable() and key_format.make(secret, key.public_id).material == key.material:
            return secret, "", ""
    return "", "", base64.b64encode(key.material).decode()


def _yes(value: bool) -> str:
    return "yes" if value else "no"
