"""The SQL by which an account follows its outside source."""

from collections.abc import Collection

from authd.store.database import Connection
from authd.store.tables import add_groups


def select_ids(db: Connection, source: str, after: int, limit: int) -> list[int]:
    query = "SELECT id FROM accounts WHERE source = ? AND id > ? ORDER BY id LIMIT ?"
    return [account_id for (account_id,) in db.execute(query, (source, after, limit))]


def sample_names(db: Connection, source: str, but: int, gone: str, limit: int) -> list[str]:
    query = (
        "SELECT name FROM accounts WHERE source = ? AND id != ? AND stamp != ?"
        " ORDER BY id DESC LIMIT ?"
    )
    return [name for (name,) in db.execute(query, (source, but, gone, limit))]


def strip(db: Connection, account_id: int, stamp: str) -> None:
    """Leave nothing that whoever next has the name could inherit."""
    for table in ("keys", "certificates", "members"):
        db.execute(f"DELETE FROM {table} WHERE account = ?", (account_id,))  # noqa: S608
    db.execute("UPDATE accounts SET stamp = ?, epoch = epoch + 1 WHERE id = ?", (stamp, account_id))


def follow(
    db: Connection,
    account_id: int,
    stamp: str,
    groups: Collection[str],
    full_name: str | None,
    email: str | None,
) -> None:
    """Sessions end if the stamp's first word is new. Groups that the operator gave stay."""
    found = db.execute("SELECT stamp FROM accounts WHERE id = ?", (account_id,)).fetchone()
    if found is None:
        return
    renewed = bool(found[0]) and found[0].split()[0] != stamp.split()[0]
    db.execute(
        "UPDATE accounts SET stamp = ?, epoch = epoch + ?, full_name = coalesce(?, full_name),"
        " email = coalesce(?, email) WHERE id = ?",
        (stamp, int(renewed), full_name, email, account_id),
    )
    add_groups(db, groups)
    db.execute("DELETE FROM members WHERE account = ? AND outside = 1", (account_id,))
    db.executemany(
        "INSERT INTO members VALUES (?, ?, 1) ON CONFLICT DO NOTHING",
        [(account_id, group) for group in groups],
    )


def move(db: Connection, account_id: int, source: str) -> None:
    db.execute("DELETE FROM members WHERE account = ? AND outside = 1", (account_id,))
    db.execute("DELETE FROM keys WHERE account = ? AND follows_password = 1", (account_id,))
    db.execute(
        "UPDATE accounts SET source = ?, stamp = '', password_hash = NULL, epoch = epoch + 1"
        " WHERE id = ?",
        (source, account_id),
    )
