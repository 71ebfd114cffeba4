import sqlite3
import threading
from contextlib import closing

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import DeferredList

from authd.store.schema import Schema
from authd.store.sqlite import SQLite

FIRST = Schema("test", 1, ("CREATE TABLE t (n INTEGER)",))
SECOND = Schema("test", 1, (*FIRST.steps, "ALTER TABLE t ADD COLUMN m INTEGER DEFAULT 7"))


@pytest.fixture
def database(tmp_path):
    with closing(SQLite(reactor, tmp_path / "test.db", FIRST)) as database:
        database.create()
        database.migrate()
        yield database


def rows(database):
    with closing(sqlite3.connect(database.path)) as db:
        return db.execute("SELECT * FROM t").fetchall()


def insert(n):
    return lambda db: db.execute("INSERT INTO t VALUES (?)", (n,)).rowcount


@ensureDeferred
async def test_writes_share_a_commit_off_the_reactor_and_are_reported_after_it(database):
    statements = []

    def trace(db):
        db.set_trace_callback(statements.append)
        return threading.current_thread()

    assert await database.write(trace) is not threading.current_thread()
    statements.clear()
    writes = [database.write(insert(n)) for n in range(100)]
    for n, write in enumerate(writes):
        write.addCallback(lambda _, n=n: (n,) in rows(database))

    assert await DeferredList(writes) == [(True, True)] * 100
    assert statements.count("COMMIT") <= 2


@ensureDeferred
async def test_failed_job_leaves_nothing_and_spares_its_group(database):
    def fail(db):
        insert(-1)(db)
        raise ValueError

    jobs = [insert(1), insert(2), fail, insert(3)]
    outcomes = await DeferredList(map(database.write, jobs), consumeErrors=True)

    assert [ok for ok, _ in outcomes] == [True, True, False, True]
    assert rows(database) == [(1,), (2,), (3,)]


def test_older_schema_is_brought_up_with_its_rows(database):
    database.at_start(insert(1))
    SQLite(reactor, database.path, SECOND).migrate()
    assert rows(database) == [(1, 7)]


@pytest.mark.parametrize("name", ["accounts.db", "ledger.db"])
def test_newer_schema_is_refused(site, name):
    with closing(sqlite3.connect(site.folder / name)) as db:
        db.execute("PRAGMA user_version = 99")
    assert "schema version 99, newer" in site.run("serve", status=1).stderr


def test_stores_that_are_mixed_up_or_missing_are_refused(site):
    site.configure(store={"accounts": "sqlite:ledger.db"})
    assert "is not an authd accounts database" in site.run("serve", status=1).stderr
    site.configure(store={"accounts": "sqlite:acounts.db"})
    assert "does not exist" in site.run("serve", status=1).stderr
