"""The accounts' SQL. Each function runs inside its caller's transaction, on a database thread."""

import math
import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from sys import intern
from typing import Any

from authd.errors import NotFound, Rejected
from authd.model.records import Account, Key, Name
from authd.model.text import fold_name
from authd.store.database import Connection
from authd.store.masterkey import MasterKey, key_row


@dataclass(frozen=True)
class Binding:
    """A certificate name that logs in as an account."""

    name: str
    account: str
    description: str


# Conditions for `select_accounts`, which joins them into its queries: never build one from input.
EVERYONE = "a.suspended != 'replaced'"
BY_ID = "a.id = ?"
BY_NAME = "a.folded_name = ?"
BY_KEY = "a.id = (SELECT account FROM keys WHERE id = ?)"
BY_PUBLIC_ID = "a.id = (SELECT account FROM keys WHERE scheme = ? AND public_id = ?)"
BY_CERTIFICATE = "a.id = (SELECT account FROM certificates WHERE name = ? AND held = 0)"
BY_GROUP = f"{EVERYONE} AND a.id IN (SELECT account FROM members WHERE group_name = ?)"  # noqa: S608

_NO_GRANTS = frozenset[str]()  # shared, like the interned names, since a crowd is kept in memory
_ACCOUNTS = (
    "SELECT a.id, name, full_name, email, enabled, source, epoch, password_hash, stamp,"
    " source_id, suspended, gone_since, held, expires, signed_in,"
    " EXISTS (SELECT 1 FROM factors WHERE account = a.id)"
    " FROM accounts a WHERE {} ORDER BY folded_name"
)
_GROUPS = (
    "SELECT a.id, group_name FROM accounts a JOIN members ON account = a.id WHERE {}"
    " ORDER BY group_name"
)
_KEYS = (
    "SELECT a.id, k.id, scheme, label, material, public_id, follows_password, created, last_used,"
    " random, k.held, zone, reuse, k.expires, networks, last_address, was_password"
    " FROM accounts a JOIN keys k ON account = a.id WHERE {} ORDER BY created, k.id"
)
_GRANTS = (
    "SELECT k.id, group_name FROM accounts a JOIN keys k ON account = a.id"
    " JOIN grants ON key = k.id WHERE {}"
)


def select_accounts(
    db: Connection, vault: MasterKey | None, condition: str, args: Name
) -> list[Account]:
    """Without a `vault`, they come without their keys."""
    # All four queries run even if there is no such account, so that the time does not tell.
    groups = _grouped(db.execute(_GROUPS.format(condition), args))
    keys = defaultdict(list)
    if vault is not None:
        grants = _grouped(db.execute(_GRANTS.format(condition), args))
        for owner, key_id, scheme, label, sealed, *row in db.execute(_KEYS.format(condition), args):
            material = vault.open(sealed, key_row(key_id, owner, scheme))
            keys[owner].append(_key((key_id, scheme, label, material, *row), grants[key_id]))
    return [
        _account(row, _shared(tuple(groups[row[0]])), tuple(keys[row[0]]))
        for row in db.execute(_ACCOUNTS.format(condition), args)
    ]


def select_active_members(
    db: Connection, group: str, now: float, after: int, most: int
) -> list[tuple[str, str, int]]:
    """The folded name, name and ID of the first members past an ID for whom `is_active` holds."""
    # The index by group is not in order of ID, so by it each page would sort the whole group.
    column = "group_name" if after < 0 else "group_name || ''"
    query = (
        "SELECT folded_name, name, a.id FROM members JOIN accounts a ON account = a.id"  # noqa: S608
        f" WHERE {column} = ? AND account > ? AND enabled = 1 AND suspended = ''"
        " AND (expires IS NULL OR ? < expires) ORDER BY account LIMIT ?"
    )
    return list(db.execute(query, (group, after, now, most)))


@lru_cache(maxsize=1024)
def _shared(groups: tuple[str, ...]) -> tuple[str, ...]:
    return groups


def _key(row: Sequence[Any], grants: Iterable[str]) -> Key:
    flags = bool(row[8]), bool(row[9])
    granted = frozenset(grants) or _NO_GRANTS
    fields = (
        row[0],
        intern(row[1]),
        intern(row[2]),
        *row[3:5],
        granted,
        bool(row[5]),
        *row[6:8],
        *flags,
        *row[10:13],
        tuple(row[13].split()),
        row[14],
        bool(row[15]),
    )
    return Key(*fields)


def _account(row: Sequence[Any], groups: tuple[str, ...], keys: tuple[Key, ...]) -> Account:
    fields = (
        *row[:4],
        bool(row[4]),
        intern(row[5]),
        *row[6:9],
        groups,
        keys,
        *row[9:12],
        bool(row[12]),
        row[13],
        bool(row[15]),
        row[14],
    )
    return Account(*fields)


def epoch_step() -> int:
    """How far to move an epoch on.

    At random, so that an account that is put back from a copy never meets an epoch that it, or
    another account with its ID, had after the copy was made. That would revive ended sessions.
    """
    return 1 + secrets.randbelow(2**32)


def require_account(db: Connection, account: Account) -> None:
    if db.execute("SELECT 1 FROM accounts WHERE id = ?", (account.id,)).fetchone() is None:
        raise NotFound(f"the account {account.name} has been deleted")


def insert_account(
    db: Connection, name: str, full_name: str, email: str, source: str, password_hash: str | None
) -> int:
    _require_free(db, name, None)
    (account_id,) = db.execute(
        "INSERT INTO accounts"
        " (name, folded_name, full_name, email, enabled, source, epoch, password_hash)"
        " VALUES (?, ?, ?, ?, 1, ?, ?, ?) RETURNING id",
        (name, fold_name(name), full_name, email, source, epoch_step(), password_hash),
    ).fetchone()
    return int(account_id)


def update_account(
    db: Connection, account_id: int, name: str | None, full_name: str | None, email: str | None
) -> None:
    if name is not None:
        _require_free(db, name, account_id)
    db.execute(
        "UPDATE accounts SET name = coalesce(?, name), folded_name = coalesce(?, folded_name),"
        " full_name = coalesce(?, full_name), email = coalesce(?, email) WHERE id = ?",
        (name, name and fold_name(name), full_name, email, account_id),
    )


def set_enabled(db: Connection, account_id: int, enabled: bool) -> None:
    """It is the person who is switched, under each name that their source knows them by."""
    found = db.execute("SELECT source, source_id FROM accounts WHERE id = ?", (account_id,))
    ids = {account_id, *select_by_source_id(db, *found.fetchone())}
    db.executemany(
        "UPDATE accounts SET enabled = ?, epoch = epoch + ? WHERE id = ? AND enabled != ?",
        [(int(enabled), epoch_step(), each, int(enabled)) for each in ids],
    )


def is_disabled(db: Connection, account_id: int) -> bool:
    query = "SELECT 1 FROM accounts WHERE id = ? AND enabled = 0"
    return db.execute(query, (account_id,)).fetchone() is not None


def select_by_source_id(db: Connection, source: str, source_id: str) -> list[int]:
    query = (
        "SELECT id FROM accounts WHERE source_id = ? AND source_id != '' AND source = ? ORDER BY id"
    )
    return [account_id for (account_id,) in db.execute(query, (source_id, source))]


def set_expiry(db: Connection, account_id: int, expires: float | None) -> None:
    db.execute("UPDATE accounts SET expires = ? WHERE id = ?", (expires, account_id))


def end_sessions(db: Connection, account_id: int) -> None:
    db.execute("UPDATE accounts SET epoch = epoch + ? WHERE id = ?", (epoch_step(), account_id))


def set_password(db: Connection, account_id: int, password_hash: str | None) -> None:
    db.execute("UPDATE accounts SET password_hash = ? WHERE id = ?", (password_hash, account_id))
    end_sessions(db, account_id)


def replace_hash(db: Connection, account: Account, password_hash: str) -> None:
    """Store another hash of the same password, unless the password has changed meanwhile."""
    db.execute(
        "UPDATE accounts SET password_hash = ? WHERE id = ? AND password_hash = ?",
        (password_hash, account.id, account.password_hash),
    )


def delete_account(db: Connection, account_id: int) -> None:
    db.execute("DELETE FROM accounts WHERE id = ?", (account_id,))


def join_groups(db: Connection, account_id: int, groups: Sequence[str]) -> None:
    add_groups(db, groups)
    db.executemany(
        "INSERT INTO members VALUES (?, ?, 0)"
        " ON CONFLICT (account, group_name) DO UPDATE SET outside = 0",
        [(account_id, group) for group in groups],
    )


def leave_groups(db: Connection, account_id: int, groups: Sequence[str]) -> None:
    """A right that an account loses is lost to its keys too."""
    pairs = [(account_id, group) for group in groups]
    for pair in pairs:
        query = "SELECT 1 FROM members WHERE account = ? AND group_name = ? AND outside = 1"
        if db.execute(query, pair).fetchone():
            raise Rejected(f"the group {pair[1]} comes from the account's source: change it there")
    db.executemany("DELETE FROM members WHERE account = ? AND group_name = ?", pairs)
    db.executemany("DELETE FROM held_members WHERE account = ? AND group_name = ?", pairs)
    db.executemany(
        "DELETE FROM grants WHERE key IN (SELECT id FROM keys WHERE account = ?)"
        " AND group_name = ?",
        pairs,
    )


def add_groups(db: Connection, groups: Iterable[str]) -> None:
    db.executemany("INSERT INTO groups VALUES (?) ON CONFLICT DO NOTHING", [(g,) for g in groups])


def select_groups(db: Connection) -> list[str]:
    return sorted(name for (name,) in db.execute("SELECT name FROM groups"))


def select_own_members(db: Connection) -> list[tuple[int, str]]:
    """The memberships that no checker gave."""
    query = "SELECT account, group_name FROM members WHERE outside = 0 ORDER BY group_name"
    return list(db.execute(query))


def insert_group(db: Connection, name: str) -> None:
    if not db.execute("INSERT INTO groups VALUES (?) ON CONFLICT DO NOTHING", (name,)).rowcount:
        raise Rejected(f"the group {name} already exists")


def rename_group(db: Connection, old: str, new: str) -> None:
    if new != old and db.execute("SELECT 1 FROM groups WHERE name = ?", (new,)).fetchone():
        raise Rejected(f"the group {new} already exists")
    if not db.execute("UPDATE groups SET name = ? WHERE name = ?", (new, old)).rowcount:
        raise NotFound(f"there is no group {old}")


def delete_group(db: Connection, name: str) -> None:
    db.execute("DELETE FROM groups WHERE name = ?", (name,))


def count_keys(db: Connection, account_id: int) -> int:
    return int(
        db.execute("SELECT count(*) FROM keys WHERE account = ?", (account_id,)).fetchone()[0]
    )


def insert_key(
    db: Connection, vault: MasterKey, account_id: int, key: Key, parent: str | None = None
) -> None:
    if db.execute(
        "SELECT 1 FROM keys WHERE scheme = ? AND public_id = ?", (key.scheme, key.public_id)
    ).fetchone():
        raise Rejected(f"another {key.scheme} key has the public key {key.public_id}")
    if parent is not None:
        require_key(db, parent)
    insert_keys(db, vault, [(account_id, key, parent)])


def insert_keys(
    db: Connection, vault: MasterKey, keys: Sequence[tuple[int, Key, str | None]]
) -> None:
    """Each with its account's ID, and its parent's."""
    seal = vault.sealer(db)
    db.executemany(
        "INSERT INTO keys VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0, ?, ?, ?, ?, ?, ?)",
        [
            (
                *(key.id, owner, key.scheme, key.label),
                seal(key.material, key_row(key.id, owner, key.scheme)),
                *(key.public_id, int(key.follows_password), parent, key.created, key.last_used),
                *(int(key.random), key.zone, key.reuse),
                *(key.expires, " ".join(key.networks), key.last_address, int(key.was_password)),
            )
            for owner, key, parent in keys
        ],
    )
    grants = [(key.id, group) for _, key, _ in keys for group in key.grants]
    add_groups(db, sorted({group for _, group in grants}))
    db.executemany("INSERT INTO grants VALUES (?, ?)", grants)


def select_parents(db: Connection) -> dict[str, str]:
    return dict(db.execute("SELECT id, parent FROM keys WHERE parent IS NOT NULL").fetchall())


def require_key(db: Connection, key_id: str) -> None:
    if db.execute("SELECT 1 FROM keys WHERE id = ?", (key_id,)).fetchone() is None:
        raise no_such_key(key_id)


def no_such_key(key_id: str) -> NotFound:
    return NotFound(f"there is no key {key_id}: see `authd key list`")


def grant(db: Connection, key_id: str, groups: Sequence[str]) -> None:
    add_groups(db, groups)
    db.executemany(
        "INSERT INTO grants VALUES (?, ?) ON CONFLICT DO NOTHING", [(key_id, g) for g in groups]
    )


def update_key(
    db: Connection, key_id: str, label: str | None, given: Sequence[str], withdrawn: Sequence[str]
) -> None:
    require_key(db, key_id)
    db.execute("UPDATE keys SET label = coalesce(?, label) WHERE id = ?", (label, key_id))
    grant(db, key_id, given)
    db.executemany(
        "DELETE FROM grants WHERE key = ? AND group_name = ?", [(key_id, g) for g in withdrawn]
    )


def set_allowances(db: Connection, key: Key) -> None:
    require_key(db, key.id)
    db.execute("UPDATE keys SET zone = ?, reuse = ? WHERE id = ?", (key.zone, key.reuse, key.id))


def set_limits(db: Connection, before: Key, key: Key) -> None:
    """The keys that were made with it follow, or its thief could outlast the limits.

    One that was given limits of its own keeps them, unless it would expire later.
    """
    family = (
        "id IN (WITH RECURSIVE family (id) AS (SELECT id FROM keys WHERE id = ?"
        " UNION SELECT keys.id FROM keys JOIN family ON parent = family.id) SELECT id FROM family)"
    )
    rows = db.execute(f"SELECT id, expires, networks FROM keys WHERE {family}", (key.id,))  # noqa: S608
    for key_id, expires, networks in rows.fetchall():
        if expires == before.expires or (key.expires or math.inf) < (expires or math.inf):
            expires = key.expires
        if networks == " ".join(before.networks):
            networks = " ".join(key.networks)
        query = "UPDATE keys SET expires = ?, networks = ? WHERE id = ?"
        db.execute(query, (expires, networks, key_id))


def mark_as_password(db: Connection, key_ids: Iterable[str]) -> None:
    db.executemany("UPDATE keys SET was_password = 1 WHERE id = ?", [(k,) for k in key_ids])


def follow_password(
    db: Connection, vault: MasterKey, account_id: int, materials: Mapping[str, bytes]
) -> None:
    """Renew the keys made from the password. One whose scheme is gone must not keep the old."""
    for key_id, scheme in db.execute(
        "SELECT id, scheme FROM keys WHERE account = ? AND follows_password = 1", (account_id,)
    ).fetchall():
        if scheme in materials:
            sealed = vault.seal(db, materials[scheme], key_row(key_id, account_id, scheme))
            db.execute("UPDATE keys SET material = ? WHERE id = ?", (sealed, key_id))
        else:
            delete_key(db, key_id)


def delete_key(db: Connection, key_id: str) -> None:
    require_key(db, key_id)
    db.execute("DELETE FROM keys WHERE id = ?", (key_id,))


def record_use(db: Connection, uses: Mapping[str, tuple[float, str]]) -> None:
    rows = [(when, address, key_id) for key_id, (when, address) in uses.items()]
    db.executemany("UPDATE keys SET last_used = ?, last_address = ? WHERE id = ?", rows)


def select_bindings(db: Connection) -> list[Binding]:
    return [
        Binding(*row)
        for row in db.execute(
            "SELECT c.name, a.name, description FROM certificates c"
            " JOIN accounts a ON a.id = account ORDER BY folded_name, description"
        )
    ]


def select_live_bindings(db: Connection) -> list[tuple[int, str, str]]:
    query = "SELECT account, name, description FROM certificates WHERE held = 0 ORDER BY name"
    return list(db.execute(query))


def select_certificates(db: Connection, account_id: int) -> list[str]:
    query = "SELECT description FROM certificates WHERE account = ? AND held = 0"
    return sorted(description for (description,) in db.execute(query, (account_id,)))


def bind(db: Connection, account_id: int, name: str, description: str) -> None:
    taken = db.execute(
        "SELECT a.name FROM certificates c JOIN accounts a ON a.id = account"
        " WHERE c.name = ? AND a.id != ?",
        (name, account_id),
    ).fetchone()
    if taken:
        raise Rejected(f"{description} is bound to {taken[0]}: run `authd cert unbind` first")
    db.execute(
        "INSERT INTO certificates VALUES (?, ?, ?, 0) ON CONFLICT (name) DO UPDATE SET held = 0",
        (name, account_id, description),
    )


def unbind(db: Connection, names: Iterable[str]) -> None:
    db.executemany("DELETE FROM certificates WHERE name = ?", [(name,) for name in names])


def _require_free(db: Connection, name: str, owner: int | None) -> None:
    taken = db.execute(
        "SELECT id, name FROM accounts WHERE folded_name = ?", (fold_name(name),)
    ).fetchone()
    if taken and taken[0] != owner:
        raise Rejected(f"the account {taken[1]} already exists")


def _grouped(pairs: Iterable[tuple[object, str]]) -> defaultdict[object, list[str]]:
    found = defaultdict(list)
    for owner, value in pairs:
        found[owner].append(value)
    return found
