"""The same rates on a site that is ten times as large."""

import secrets
import sqlite3
import time
from contextlib import closing
from functools import partial

from authd.store.masterkey import MasterKey, key_row
from benchmarks import rig
from benchmarks.logins import logins, wsse
from tests.support import speak

SMALL, LARGE = 100_000, 1_000_000
ROUNDS = 7
KINDS = ("Basic", "browser cookie", "WSSE", "LiveJournal challenge", "Pixelpost call")
SPREAD = "WSSE, a random account each time"


def filled(folder, size):
    """Each account has a WSSE key. A tenth of the ledger's entries are as large as sessions."""
    site = rig.new_site(folder)
    vault = MasterKey(folder / "master.key")
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?1) "
    with closing(sqlite3.connect(folder / "accounts.db")) as db, db:
        db.execute(
            "INSERT INTO accounts " + numbers + "SELECT i + 1, 'u' || i, 'u' || i, '', '', 1,"
            " 'store', 0, (SELECT password_hash FROM accounts WHERE id = 1), '' FROM n",
            (size,),
        )
        for account in range(2, size + 2):
            key = secrets.token_hex(8)
            sealed = vault.seal(db, speak.WSSE_KEY.encode(), key_row(key, account, "wsse"))
            row = (key, account, sealed)
            db.execute("INSERT INTO keys VALUES (?, ?, 'wsse', '', ?, NULL, 0, NULL, 0, NULL)", row)
    with rig.serving(site):  # which makes the ledger
        logins(site)
    with closing(sqlite3.connect(folder / "ledger.db")) as db, db:
        db.execute(
            "INSERT INTO entries " + numbers + "SELECT randomblob(20), iif(i % 10, 'spent',"
            " 'session'), iif(i % 10, NULL, randomblob(20)), iif(i % 10, x'', randomblob(200)), 0,"
            " ?2 + i % 3600 FROM n",
            (size, time.time() + 7200),
        )
    return site


def run(folder):
    sites = {size: filled(folder / str(size), size) for size in (SMALL, LARGE)}
    with rig.serving(sites[SMALL]), rig.serving(sites[LARGE]):
        kinds = {
            size: logins(site) | {SPREAD: partial(wsse, site, "u%d", size)}
            for size, site in sites.items()
        }
        measures = {(kind, size): kinds[size][kind] for kind in (*KINDS, SPREAD) for size in sites}
        rates = rig.medians(measures, ROUNDS)
    pairs = [(kind, rates[kind, SMALL], rates[kind, LARGE]) for kind in (*KINDS, SPREAD)]
    rows = [(kind, f"{a:,.0f}", f"{b:,.0f}", f"{b / a:.2f}") for kind, a, b in pairs]
    rig.show("Accounts and live entries", ("Login", f"{SMALL:,}", f"{LARGE:,}", "Ratio"), rows)
