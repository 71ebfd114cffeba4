"""Noticing that a PostgreSQL ledger is on a promoted replica, which may lack the last writes.

A promotion begins a new timeline. The ledger has a row that names the timeline on which it was last
used, and says whether commits then waited for a replica. Every transaction compares the two, since
a pooler can change the server under a connection.
"""

import math

from authd.store.database import Connection
from authd.store.entries import SERVER, Row

TIMELINE = "left(pg_walfile_name(pg_current_wal_lsn()), 8)"

_SYNCHRONOUS = b" synchronous"
_NOW = (
    f"convert_to({TIMELINE} || CASE WHEN current_setting('synchronous_standby_names') = ''"
    " OR current_setting('synchronous_commit') = 'local' THEN '' ELSE ' synchronous' END, 'UTF8')"
)
_NOTED = f"(SELECT value FROM entries WHERE name = '{SERVER}')"  # noqa: S608

IS_AS_NOTED = f"SELECT CASE WHEN pg_is_in_recovery() THEN true ELSE {_NOW} = {_NOTED} END"


def take_note(db: Connection) -> None:
    """In a write transaction. Without its witness, the ledger counts as lost (see `rollback`)."""
    now, noted = db.execute(f"SELECT {_NOW}, {_NOTED}").fetchone()
    if noted and noted.split()[0] != now.split()[0] and not noted.endswith(_SYNCHRONOUS):
        db.execute("DELETE FROM entries")
    db.execute("DELETE FROM entries WHERE name = ?", (SERVER.encode(),))
    note = Row(SERVER.encode(), SERVER, None, now, 0, math.inf)
    db.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)", note)
