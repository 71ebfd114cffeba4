"""Copying the accounts to and from a backup, which is an accounts database in SQLite."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import count as numbers
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from authd.errors import Misconfigured, Rejected
from authd.runtime.ownership import create_private, own_like_folder, sync_folder
from authd.store import rollback
from authd.store.database import Connection
from authd.store.masterkey import SEALED, MasterKey
from authd.store.schema import ACCOUNTS
from authd.store.site_values import get_value, put_value
from authd.store.tables import epoch_step

Row = Sequence[Any]

# Each before those that refer to it.
_TABLES = (
    *("accounts", "groups", "members", "held_members"),
    *("keys", "grants", "certificates", "factors"),
)
_EPOCH, _PASSWORD_HASH, _STAMP = 7, 8, 9
_MATERIAL = 4
_ROWS_AT_ONCE = 2000


def count(db: Connection) -> dict[str, int]:
    return {
        table: db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]  # noqa: S608
        for table in ("accounts", "keys")
    }


def write_file(site: Connection, file: Path, version: int = len(ACCOUNTS.steps)) -> dict[str, int]:
    """`version` is the site's, and so the backup's. The file appears whole, or not at all."""
    file.parent.stat()  # so that an error names this folder, and not the draft's
    with TemporaryDirectory(dir=file.parent) as folder:
        draft = Path(folder, "backup")
        create_private(draft)
        with opened(draft) as backup:
            backup.executescript(";".join(ACCOUNTS.steps[:version]))
            backup.execute(f"PRAGMA application_id = {ACCOUNTS.application_id}")
            backup.execute(f"PRAGMA user_version = {version}")
            tables = backup.execute(
                "SELECT name FROM sqlite_master WHERE type = 'table'"
            ).fetchall()
            for table in ("site", *_TABLES):
                if (table,) in tables:
                    _copy(site, backup, table, list)
            if ("changes",) in tables:
                backup.execute("DELETE FROM changes WHERE number > 1")
            counts = count(backup)
        draft.rename(file)
    sync_folder(file.parent)
    return counts


def before_migration(site: Connection, version: int, folder: Path) -> Path:
    """A backup that the release which made the site can restore."""
    names = (f"accounts-format-{version}{f'-{n}' * (n > 1)}.backup" for n in numbers(1))
    file = next(folder / name for name in names if not os.path.lexists(folder / name))
    try:
        write_file(site, file, version)
        own_like_folder(file)
    except (OSError, Rejected) as error:
        raise Misconfigured(
            f"the accounts must be migrated, but cannot first be backed up to {file}"
            f" ({getattr(error, 'strerror', error)}): make room there, or run `authd check` as a"
            " user who can write there"
        ) from None
    return file


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path, check_same_thread=False)) as db:
            db.execute("PRAGMA journal_mode = DELETE")  # so that it is one file, and opens anywhere
            with db:
                yield db
    except sqlite3.Error as error:
        raise Rejected(f"{path.name}: {error}") from None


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
    # An epoch that no session has had ends them all, those of deleted accounts too.
    highest = "SELECT coalesce(max(epoch), 0) FROM accounts"
    epoch = epoch_step() + max(db.execute(highest).fetchone()[0] for db in (site, backup))
    # Stamps are keyed with the site secret. Under another, each would show a change of person.
    stamps_hold = ours.site_secret(site) == theirs.site_secret(backup)

    def account(row: Row) -> Row:
        values = list(row)
        values[_EPOCH] = epoch
        values[_STAMP] = row[_STAMP] if stamps_hold else ""
        values[_PASSWORD_HASH] = row[_PASSWORD_HASH] and move_hash(row[_PASSWORD_HASH])
        return values

    def resealed(table: str, row: Row) -> Row:
        values, place = list(row), SEALED[table][1](*row[:3])
        values[_MATERIAL] = ours.seal(site, theirs.open(row[_MATERIAL], place), place)
        return values

    for table in reversed(_TABLES):
        site.execute(f"DELETE FROM {table}")  # noqa: S608
    changes: dict[str, Callable[[Row], Row]] = {"accounts": account}
    changes |= {table: partial(resealed, table) for table in SEALED}
    for table in _TABLES:
        _copy(backup, site, table, changes.get(table, list))
    getattr(site, "catch_up_ids", lambda: None)()
    site.execute("DELETE FROM site WHERE name LIKE ?", ("scheme %",))
    for name, value in backup.execute("SELECT * FROM site WHERE name LIKE ?", ("scheme %",)):
        put_value(site, name, value)
    record = rollback.after_restore(*(get_value(db, rollback.RECORD) for db in (site, backup)))
    if record is not None:
        put_value(site, rollback.RECORD, record)
    return count(site)


def _copy(source: Connection, target: Connection, table: str, change: Callable[[Row], Row]) -> None:
    rows = source.execute(f"SELECT * FROM {table}")  # noqa: S608
    marks = ", ".join("?" * len(rows.description))
    while some := rows.fetchmany(_ROWS_AT_ONCE):
        changed: Iterable[Row] = map(change, some)
        target.executemany(f"INSERT INTO {table} VALUES ({marks})", list(changed))  # noqa: S608
