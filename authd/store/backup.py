"""Copying the accounts to and from a backup, which is an accounts database in SQLite."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from authd.errors import Rejected
from authd.store import continuity
from authd.store.database import Connection
from authd.store.masterkey import MasterKey, key_row
from authd.store.site import get_value, put_value

Row = Sequence[Any]

# Each before those that refer to it.
_TABLES = ("accounts", "groups", "members", "keys", "grants", "certificates")
_PASSWORD_HASH, _EPOCH = 8, 7
_MATERIAL = 4
_ROWS_AT_ONCE = 2000


def count(db: Connection) -> dict[str, int]:
    return {
        table: db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]  # noqa: S608
        for table in ("accounts", "keys")
    }


def copy_out(site: Connection, backup: Connection) -> dict[str, int]:
    for table in ("site", *_TABLES):
        _copy(site, backup, table, list)
    return count(backup)


def copy_in(
    site: Connection,
    backup: Connection,
    ours: MasterKey,
    theirs: MasterKey,
    move_hash: Callable[[str], str],
    replace: bool,
) -> dict[str, int]:
    """The site keeps its own site secret, so that a running daemon carries on."""
    if (held := count(site)["accounts"]) and not replace:
        raise Rejected(f"the site has accounts ({held}): give --force to replace them")
    # An epoch that no session has had, here or there, ends them all.
    highest = "SELECT coalesce(max(epoch), 0) FROM accounts"
    epoch = 1 + max(db.execute(highest).fetchone()[0] for db in (site, backup))

    def account(row: Row) -> Row:
        values = list(row)
        values[_EPOCH] = epoch
        values[_PASSWORD_HASH] = row[_PASSWORD_HASH] and move_hash(row[_PASSWORD_HASH])
        return values

    def key(row: Row) -> Row:
        values, place = list(row), key_row(*row[:3])
        values[_MATERIAL] = ours.seal(site, theirs.open(row[_MATERIAL], place), place)
        return values

    for table in reversed(_TABLES):
        site.execute(f"DELETE FROM {table}")  # noqa: S608
    for table in _TABLES:
        _copy(backup, site, table, {"accounts": account, "keys": key}.get(table, list))
    getattr(site, "catch_up_ids", lambda: None)()
    site.execute("DELETE FROM site WHERE name LIKE ?", ("scheme %",))
    for name, value in backup.execute("SELECT * FROM site WHERE name LIKE ?", ("scheme %",)):
        put_value(site, name, value)
    record = continuity.after_restore(*(get_value(db, continuity.RECORD) for db in (site, backup)))
    if record is not None:
        put_value(site, continuity.RECORD, record)
    return count(site)


def _copy(source: Connection, target: Connection, table: str, change: Callable[[Row], Row]) -> None:
    rows = source.execute(f"SELECT * FROM {table}")  # noqa: S608
    marks = ", ".join("?" * len(rows.description))
    while some := rows.fetchmany(_ROWS_AT_ONCE):
        changed: Iterable[Row] = map(change, some)
        target.executemany(f"INSERT INTO {table} VALUES ({marks})", list(changed))  # noqa: S608
