"""The SQL by which an account follows its outside source.

A name is not a person. An account stays with whoever the source showed first, and when the source
shows someone else under that name, the account is set aside and not handed on. Nothing here deletes
what a person has, except `forget`, since a source's word can be wrong for a while.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from authd.errors import NotFound, Rejected
from authd.model.text import fold_name
from authd.store import tables
from authd.store.database import Connection

UNCLAIMED = ""
"""The source of a name that was disabled before any source had vouched for it."""

LOCKED, REMOVED, MISSING, REPLACED = "locked", "removed", "missing", "replaced"
GONE = (REMOVED, MISSING, REPLACED)


@dataclass(frozen=True)
class Person:
    """Whom a source has under a name.

    `stamp` is two keyed hashes: the first changes with the password, and the second with anything
    else. `stamp_identifies` says that no other person could have the same first one.
    """

    name: str
    other_names: Collection[str]
    id: str
    stamp: str
    stamp_identifies: bool
    locked: bool
    groups: Collection[str]
    full_name: str | None
    email: str | None


class _Row(NamedTuple):
    id: int
    name: str
    source: str
    enabled: int
    source_id: str
    stamp: str
    suspended: str


def select_ids(db: Connection, source: str, after: int, limit: int) -> list[int]:
    query = "SELECT id FROM accounts WHERE source = ? AND id > ? ORDER BY id LIMIT ?"
    return [account_id for (account_id,) in db.execute(query, (source, after, limit))]


def sample_names(db: Connection, source: str, but: int, limit: int) -> list[str]:
    query = (
        "SELECT name FROM accounts WHERE source = ? AND id != ? AND suspended NOT IN (?, ?)"
        " ORDER BY id DESC LIMIT ?"
    )
    return [name for (name,) in db.execute(query, (source, but, REMOVED, REPLACED, limit))]


def settle(db: Connection, source: str, person: Person, now: float) -> int | None:
    """The ID of the person's account, brought up to date. None if another source has the name."""
    holder = _named(db, person.name)
    if holder is not None and holder.source not in (source, UNCLAIMED):
        return None
    theirs = _accounts_of(db, source, person)
    if holder is not None and holder.suspended in GONE and person.locked and not person.id:
        return holder.id  # a locked line does not show who has come back
    if holder is None or _is_another(holder, person, bool(theirs)):
        account = _give_name(db, source, person, holder, theirs, now)
    else:
        account = holder
        if _is_in_doubt(holder, person):
            _hold(db, holder.id)
    _follow(db, source, account, person)
    if _is_disabled_by_any_name(db, source, person):
        tables.set_enabled(db, account.id, False)
    return account.id


def sign_in(db: Connection, source: str, person: Person, now: float) -> int:
    """Like `settle`, for a provider, at which people may choose their own names.

    So an account keeps its first name, and a name that is taken raises `Rejected`.
    """
    known = tables.select_by_source_id(db, source, person.id)
    account_id = known[0] if known else tables.insert_account(db, person.name, "", "", source, None)
    _follow(db, source, _rows(db, "id = ?", account_id)[0], person)
    db.execute("UPDATE accounts SET signed_in = ? WHERE id = ?", (now, account_id))
    return account_id


def suspend(db: Connection, account_id: int, why: str, now: float) -> None:
    """For someone who is gone. Their sessions are refused meanwhile, but not ended."""
    db.execute(
        "UPDATE accounts SET suspended = ?, gone_since = coalesce(gone_since, ?)"
        " WHERE id = ? AND suspended != ?",
        (why, now, account_id, REPLACED),
    )
    db.execute("DELETE FROM members WHERE account = ? AND outside = 1", (account_id,))


def forget(db: Connection, account_id: int, gone_since: float) -> bool:
    """Unless they have come back meanwhile."""
    query = "SELECT 1 FROM accounts WHERE id = ? AND gone_since = ?"
    if db.execute(query, (account_id, gone_since)).fetchone() is None:
        return False
    drop(db, account_id)
    return True


def drop(db: Connection, account_id: int) -> None:
    """Of a disabled account, the bar itself is kept."""
    (strip if tables.is_disabled(db, account_id) else tables.delete_account)(db, account_id)


def strip(db: Connection, account_id: int) -> None:
    """Leave only the name, its source, and whether it is enabled."""
    for table in ("keys", "certificates", "members", "held_members", "factors"):
        db.execute(f"DELETE FROM {table} WHERE account = ?", (account_id,))  # noqa: S608
    db.execute(
        "UPDATE accounts SET full_name = '', email = '', stamp = '', held = 0, gone_since = NULL"
        " WHERE id = ?",
        (account_id,),
    )
    tables.set_password(db, account_id, None)


def release(db: Connection, account_id: int) -> None:
    """The operator says that it is the same person."""
    for table, column in (("keys", "account"), ("certificates", "account"), ("accounts", "id")):
        db.execute(f"UPDATE {table} SET held = 0 WHERE {column} = ?", (account_id,))  # noqa: S608
    held = db.execute("SELECT group_name FROM held_members WHERE account = ?", (account_id,))
    tables.join_groups(db, account_id, [group for (group,) in held.fetchall()])
    db.execute("DELETE FROM held_members WHERE account = ?", (account_id,))


def select_earlier(db: Connection, account_id: int) -> list[int]:
    """The accounts that were set aside from under this one's name, the latest last."""
    (account,) = _rows(db, "id = ?", account_id)
    query = (
        "SELECT id, name FROM accounts WHERE source = ? AND suspended = ?"
        " AND gone_since IS NOT NULL ORDER BY gone_since, id"
    )
    found = db.execute(query, (account.source, REPLACED))
    return [n for n, name in found if fold_name(name) == fold_name(account.name)]


def select_set_aside(db: Connection) -> list[str]:
    query = "SELECT name FROM accounts WHERE suspended = ? AND gone_since IS NOT NULL ORDER BY name"
    return [name for (name,) in db.execute(query, (REPLACED,))]


def reclaim(db: Connection, account_id: int, now: float) -> int:
    """The operator says that the name's earlier holder is this person, whatever the source says."""
    (present,) = _rows(db, "id = ?", account_id)
    if not (earlier := select_earlier(db, account_id)):
        raise NotFound(f"no earlier account of {present.name} is kept")
    _set_aside(db, present._replace(source_id="", stamp=""), now)
    tables.update_account(db, earlier[-1], present.name, None, None)
    db.execute(
        "UPDATE accounts SET source_id = ?, stamp = '', suspended = '', gone_since = NULL"
        " WHERE id = ?",
        (present.source_id, earlier[-1]),
    )
    tables.end_sessions(db, earlier[-1])
    return earlier[-1]


def claim(db: Connection, account_id: int, source: str) -> None:
    query = "UPDATE accounts SET source = ? WHERE id = ? AND source = ?"
    db.execute(query, (source, account_id, UNCLAIMED))


def set_source_id(db: Connection, account_id: int, source_id: str) -> None:
    db.execute("UPDATE accounts SET source_id = ? WHERE id = ?", (source_id, account_id))


def tie(db: Connection, account_id: int, source: str, source_id: str) -> None:
    """The operator says which of the source's people this is."""
    if set(tables.select_by_source_id(db, source, source_id)) - {account_id}:
        raise Rejected("that person has another account here: delete it first")
    set_source_id(db, account_id, source_id)
    tables.end_sessions(db, account_id)


def drop_unclaimed(db: Connection, name: str) -> None:
    db.execute(
        "DELETE FROM accounts WHERE folded_name = ? AND source = ?", (fold_name(name), UNCLAIMED)
    )


def move(db: Connection, account_id: int, source: str) -> None:
    db.execute("DELETE FROM members WHERE account = ? AND outside = 1", (account_id,))
    db.execute("DELETE FROM keys WHERE account = ? AND follows_password = 1", (account_id,))
    db.execute(
        "UPDATE accounts SET source = ?, source_id = '', stamp = '', suspended = '',"
        " gone_since = NULL WHERE id = ?",
        (source, account_id),
    )
    tables.set_password(db, account_id, None)


def _accounts_of(db: Connection, source: str, person: Person) -> list[_Row]:
    """Under any name, those in use first."""
    mark = person.id or (_stamp_mark(person.name, person.stamp) if person.stamp_identifies else "")
    ids = tables.select_by_source_id(db, source, mark)
    rows = [row for account_id in ids for row in _rows(db, "id = ?", account_id)]
    return sorted(rows, key=lambda row: row.suspended in GONE)


def _is_another(holder: _Row, person: Person, has_account: bool) -> bool:
    if person.id:
        return holder.source_id not in ("", person.id)
    # A line that changes while it stays in its file is a new password.
    changed = person.stamp_identifies and not person.locked and _has_new_stamp(holder, person)
    return changed and (holder.suspended in GONE or has_account)


def _is_in_doubt(holder: _Row, person: Person) -> bool:
    was_gone = holder.suspended in GONE
    if person.id:
        return not holder.source_id and (was_gone or _has_new_stamp(holder, person))
    return was_gone and not (person.stamp_identifies and holder.stamp)


def _has_new_stamp(account: _Row, person: Person) -> bool:
    return bool(account.stamp) and account.stamp.split()[0] != person.stamp.split()[0]


def _give_name(
    db: Connection, source: str, person: Person, holder: _Row | None, theirs: list[_Row], now: float
) -> _Row:
    if holder is not None:
        _set_aside(db, holder, now)
    if theirs and theirs[0].suspended not in GONE:
        return theirs[0]  # the name is their second one
    if theirs:
        tables.update_account(db, theirs[0].id, person.name, None, None)
    account_id = (
        theirs[0].id if theirs else tables.insert_account(db, person.name, "", "", source, None)
    )
    (account,) = _rows(db, "id = ?", account_id)
    if holder is not None and not holder.enabled:  # or making the entry again would lift the bar
        tables.set_enabled(db, account_id, False)
    return account if person.id else account._replace(source_id="")


def _set_aside(db: Connection, account: _Row, now: float) -> None:
    suspend(db, account.id, REPLACED, now)
    db.execute(
        "UPDATE accounts SET folded_name = ?, source_id = ? WHERE id = ?",
        (
            f"SET ASIDE {account.id}",  # in capitals, which no folded name has
            account.source_id or (account.stamp and _stamp_mark(account.name, account.stamp)),
            account.id,
        ),
    )


def _stamp_mark(name: str, stamp: str) -> str:
    """What stands in for the lasting ID of an account that is set aside without one."""
    return f"stamp {stamp.split()[0]} {fold_name(name)}"


def _hold(db: Connection, account_id: int) -> None:
    """Keep all that the name's last holder had from whoever has it now."""
    held = sum(
        db.execute(statement, (account_id,)).rowcount
        for statement in (
            "UPDATE keys SET held = 1 WHERE account = ?",
            "UPDATE certificates SET held = 1 WHERE account = ?",
            "UPDATE accounts SET held = 1"
            " WHERE id IN (SELECT account FROM factors WHERE account = ?)",
            "INSERT INTO held_members SELECT account, group_name FROM members"
            " WHERE account = ? AND outside = 0 ON CONFLICT DO NOTHING",
            "DELETE FROM members WHERE account = ? AND outside = 0",
        )
    )
    if held:
        db.execute("UPDATE accounts SET held = 1 WHERE id = ?", (account_id,))
    tables.end_sessions(db, account_id)


def _follow(db: Connection, source: str, account: _Row, person: Person) -> None:
    """A new password or a lock ends sessions. Groups that the operator gave stay."""
    db.execute(
        "UPDATE accounts SET source = ?, source_id = ?, suspended = ?, gone_since = NULL"
        " WHERE id = ?",
        (source, person.id or account.source_id, LOCKED if person.locked else "", account.id),
    )
    if account.suspended != LOCKED if person.locked else _has_new_stamp(account, person):
        tables.end_sessions(db, account.id)
    if person.locked:
        return
    db.execute("UPDATE accounts SET stamp = ? WHERE id = ?", (person.stamp, account.id))
    tables.update_account(db, account.id, None, person.full_name, person.email)
    tables.add_groups(db, person.groups)
    db.execute("DELETE FROM members WHERE account = ? AND outside = 1", (account.id,))
    db.executemany(
        "INSERT INTO members VALUES (?, ?, 1) ON CONFLICT DO NOTHING",
        [(account.id, group) for group in person.groups],
    )


def _is_disabled_by_any_name(db: Connection, source: str, person: Person) -> bool:
    named = filter(None, (_named(db, name) for name in person.other_names))
    without_id = [row for row in named if row.source in (source, UNCLAIMED) and not row.source_id]
    return not all(row.enabled for row in (*without_id, *_accounts_of(db, source, person)))


def _named(db: Connection, name: str) -> _Row | None:
    return next(iter(_rows(db, "folded_name = ?", fold_name(name))), None)


def _rows(db: Connection, condition: str, value: str | int) -> list[_Row]:
    query = f"SELECT {', '.join(_Row._fields)} FROM accounts WHERE {condition}"  # noqa: S608
    return [_Row(*row) for row in db.execute(query, (value,))]
