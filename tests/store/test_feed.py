"""What one process keeps in memory follows what another changes, on every back end."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import deferLater

from authd.daemon.settings import load_settings
from authd.daemon.state import SiteState
from authd.errors import Unavailable
from authd.login.sessions import SchemeSessions
from authd.model.records import Client
from authd.store import backup, entries, schema, tables
from authd.store.feed import FRESH_SECONDS
from tests.support import speak
from tests.support.clock import ThreadedClock

CLIENT = Client("192.0.2.1", "", "192.0.2.1", True)
on_servers = pytest.mark.parametrize("backend", ["postgres", "redis"], indirect=True)


@pytest.fixture
def two(site, backend):
    """`here` remembers, and `there` changes things. `tick` lets as long pass as is promised."""
    settings, clock = load_settings(backend.adopt(site).config), ThreadedClock()
    clock.advance(1000)
    with (
        closing(SiteState(clock, settings, serving=True)) as here,
        closing(SiteState(clock, settings, serving=True)) as there,
    ):
        yield SimpleNamespace(
            here=here, there=there, clock=clock, tick=lambda: clock.advance(FRESH_SECONDS)
        )


def at_once(awaitable):
    """The result of something that needs no I/O."""
    try:
        awaitable.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it had to wait")


async def settled(two):
    """Once `here` has found its place in both feeds."""
    for _ in range(2):
        await two.here.stores.tidy()


async def signed_in(two, handle="a", idle=None):
    here, there = (SchemeSessions(each.sessions, "test") for each in (two.here, two.there))
    bob = await two.there.accounts.require("bob")
    await there.start((handle,), bob, None, CLIENT, lifetime=10_000, idle=idle)
    await settled(two)
    session = await here.find((handle,), recent=True)
    assert at_once(here.find((handle,), recent=True)) == session
    return SimpleNamespace(
        session=session, there=there, find=lambda: here.find((handle,), recent=True)
    )


@ensureDeferred
async def test_each_change_to_an_account_is_seen_and_leaves_the_others_in_memory(two):
    admin, store, here = two.there.accounts, two.there.stores.accounts, two.here.stores.accounts
    await admin.add("ann", None)
    bob = await admin.require("bob")
    wsse, pixelpost = (bob.keys_for(scheme)[0] for scheme in ("wsse", "pixelpost"))
    await settled(two)
    ann = await here.named("ann")

    async def view(accounts):
        return [
            *[await accounts.named(name) for name in ("bob", "rob")],
            await accounts.numbered(bob.id),
            await accounts.holding("pixelpost", speak.PUBLIC_KEY),
            await accounts.bound_to("a name"),
        ]

    for change in (
        lambda: admin.change(bob, enabled=False),
        lambda: admin.enable(bob),
        lambda: admin.set_expiry(bob, 5),
        lambda: admin.change(bob, password="another password"),
        lambda: admin.change(bob, join=["a"]),
        lambda: admin.rename_group("a", "b"),
        lambda: admin.change_key(pixelpost, grant=["c"]),
        lambda: admin.delete_group("c"),
        lambda: admin.change(bob, leave=["b"]),
        lambda: admin.set_key(bob, wsse, replace(wsse, zone="Asia/Tokyo")),
        lambda: admin.add_key(bob, "wsse"),
        lambda: admin.revoke_key(pixelpost.id),
        lambda: store.write(tables.bind, bob.id, "a name", "a certificate"),
        lambda: store.write(tables.unbind, ["a name"]),
        lambda: admin.change(bob, name="rob"),
        lambda: store.write(
            lambda db: db.execute("UPDATE accounts SET email = '' WHERE name = 'rob'")
        ),
        lambda: admin.delete(bob),
    ):
        before = await view(here)
        await change()
        two.tick()
        assert await view(here) == await view(store) != before
        assert at_once(here.named("ann")) is ann


@ensureDeferred
async def test_session_that_ends_or_changes_elsewhere_does_so_here(two):
    ended, changed, kept = [await signed_in(two, handle) for handle in "abc"]
    await ended.there.end(ended.session)
    for state in (b"one", b"two"):
        await changed.there.update(await changed.there.find(("b",)), state)
        two.tick()
        assert (await ended.find(), (await changed.find()).state) == (None, state)
    await settled(two)
    assert at_once(kept.find()) == kept.session


@ensureDeferred
async def test_use_elsewhere_keeps_a_session_alive_here_and_idleness_ends_it(two):
    used, updated = [await signed_in(two, handle, idle=100) for handle in "ab"]
    two.clock.advance(70)
    for each in (used, updated):
        await two.there.sessions.touch(each.session)
    assert await two.here.sessions.update(updated.session, b"new") is not None
    assert await two.there.sessions.update(updated.session, b"too late") is None
    two.clock.advance(70)
    assert (await used.find()).last_used == 1070
    two.clock.advance(30)
    assert await used.find() is None


@ensureDeferred
async def test_use_here_counts_although_another_process_has_used_the_session_since(two):
    one = await signed_in(two, idle=100)
    two.clock.advance(15)
    await two.there.sessions.touch(one.session)
    two.clock.advance(75)
    await two.here.sessions.touch(await one.find())
    two.clock.advance(90)
    assert (await one.find()).last_used == 1090


@ensureDeferred
async def test_counters_are_known_of_from_before_the_start_until_they_are_lifted(two):
    here, there = two.here.stores.ledger, two.there.stores.ledger
    other = here.place(("never counted",))

    def clear():
        return [name for name in "abc" if here.has_no_counter(other + here.place((name,)))]

    await there.count(("a",), b"", window=60, limit=5, hold=60)
    await settled(two)
    while not clear():
        await deferLater(reactor, 0.01)
    assert clear() == ["b", "c"]
    await there.count(("b",), b"", window=60, limit=5, hold=60, once=("a guess",))
    two.tick()
    assert clear() == []
    await settled(two)
    assert clear() == ["c"]
    for counter in await there.counters(1):
        await there.remove(counter)
    assert await here.tallies([("a",), ("b",)]) == [(0, 0)] * 2
    assert clear() == ["a", "b", "c"]


@ensureDeferred
async def test_more_changes_than_a_feed_holds_hide_none(two):
    first = await signed_in(two)
    await first.there.end(first.session)
    announce = two.there.stores._entries.announce
    for _ in range(entries.CHANGES // 256):
        await gatherResults([Deferred.fromCoroutine(announce(b"e" * 9)) for _ in range(256)])

    def many(db):
        tables.set_enabled(db, first.session.account.id, False)
        db.executemany("INSERT INTO changes (tag) VALUES (?)", [(n,) for n in range(10_001)])

    await two.there.stores.accounts.write(many)
    two.tick()
    assert not (await two.here.accounts.named("bob")).enabled
    await two.there.accounts.enable(first.session.account)
    assert (
        await (ledger := two.here.stores.ledger).recall(ledger.place(("session", "test", "a")))
        is None
    )


@ensureDeferred
async def test_read_that_lands_after_its_change_was_heard_of_is_not_kept(two, monkeypatch):
    one, store = await signed_in(two), two.here.stores.accounts
    ledger, name = two.here.stores.ledger, ("session", "test", "a")
    ann = await two.there.accounts.add("ann", None)
    ledger.outdated(one.session.entry)
    await settled(two)

    def overtaken(owner, method, change):
        async def slow(*args):
            monkeypatch.undo()
            found = await getattr(owner, method)(*args)
            await change()
            await settled(two)
            return found

        monkeypatch.setattr(owner, method, slow)

    overtaken(store, "read", lambda: two.there.accounts.change(ann, enabled=False))
    assert [(await store.named("ann")).enabled for _ in range(2)] == [True, False]
    overtaken(two.here.stores._entries, "get", lambda: one.there.end(one.session))
    assert [await ledger.recall(ledger.place(name)) is None for _ in range(2)] == [False, True]


@ensureDeferred
async def test_restore_by_authd_is_seen(two, site):
    store = two.there.stores.accounts
    one = await signed_in(two)
    await two.there.accounts.add("ann", None)
    await settled(two)
    assert await two.here.accounts.named("ann")
    with backup.opened(site.folder / "backup") as old:
        await store.write(backup.copy_in, old, store.vault, store.vault, str, True)
    two.tick()
    assert (await two.here.accounts.named("ann"), await one.find()) == (None, None)


@pytest.mark.parametrize("backend", ["sqlite"], indirect=True)
@pytest.mark.parametrize("name", ["accounts", "ledger"])
@ensureDeferred
async def test_file_that_is_put_back_is_seen_even_once_its_feed_is_as_long_again(two, site, name):
    await settled(two)
    with (
        closing(sqlite3.connect(site.folder / f"{name}.db")) as live,
        closing(sqlite3.connect(":memory:")) as copy,
    ):
        live.backup(copy)
        await two.there.accounts.add("ann", None)
        one = await signed_in(two)
        assert await two.here.accounts.named("ann")
        copy.backup(live)
    cy = await two.there.accounts.add("cy", None)
    await one.there.start(("b",), cy, None, CLIENT, lifetime=100)
    two.tick()
    assert await (two.here.accounts.named("ann") if name == "accounts" else one.find()) is None


@on_servers
@ensureDeferred
async def test_memory_is_not_trusted_without_the_server_nor_kept_past_a_reconnection(two, backend):
    ended, kept = [await signed_in(two, handle) for handle in "ab"]
    with backend.server.down():
        two.tick()
        with pytest.raises(Unavailable):
            await kept.find()
        await deferLater(reactor, 0.1)  # for the other to notice too
    await ended.there.end(ended.session)
    assert (await ended.find(), await kept.find()) == (None, kept.session)

    with backend.server.down():  # which this time no reading meets
        await deferLater(reactor, 0.1)
    await settled(two)
    with pytest.raises(AssertionError, match="had to wait"):
        at_once(kept.find())
    await settled(two)


@pytest.mark.parametrize("backend", ["postgres"], indirect=True)
@ensureDeferred
async def test_on_postgresql_a_token_waits_only_for_itself(two, backend):
    psycopg, ledger = pytest.importorskip("psycopg"), two.here.stores.ledger
    await settled(two)
    await two.there.stores.tidy()
    with psycopg.connect(backend.server.url) as frozen:
        frozen.execute("SELECT pg_advisory_xact_lock(%s)", (schema.LEDGER.application_id,))
        row = (ledger.place(("taken",)), b"")
        frozen.execute("INSERT INTO entries VALUES (%s, 'spent', NULL, %s, 0, 2000)", row)
        same = Deferred.fromCoroutine(
            two.there.stores.ledger.spend_as(("a",), {("taken",): 2000}, 0)
        )
        await ledger.spend([("another",)], 1000, 2000)
        await ledger.put(("a value",), b"", 2000)
        assert not same.called
    assert await same == {("taken",): False}
    await settled(two)


@pytest.mark.parametrize("backend", ["postgres"], indirect=True)
@ensureDeferred
async def test_on_postgresql_a_batch_that_loses_a_deadlock_is_written_again(two, backend):
    psycopg, ledger = pytest.importorskip("psycopg"), two.here.stores.ledger
    first, second = [await signed_in(two, handle) for handle in "ab"]
    lock = "SELECT 1 FROM entries WHERE name = %s FOR UPDATE"
    with psycopg.connect(backend.server.url) as other:
        other.execute("SET deadlock_timeout = '1min'")
        other.execute(lock, (second.session.entry.place,))
        ends = [Deferred.fromCoroutine(ledger.remove(s.session.entry)) for s in (first, second)]
        while not other.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone():
            await deferLater(reactor, 0.01)
        other.execute(lock, (first.session.entry.place,))
    await gatherResults(ends)
    assert (await first.find(), await second.find()) == (None, None)
    await settled(two)
