"""A session that was read a moment ago."""

from contextlib import closing

import pytest
from pytest_twisted import ensureDeferred

from authd.daemon.settings import load_settings
from authd.daemon.state import SiteState
from authd.interfaces import Client
from authd.login.sessions import SchemeSessions
from tests.support.clock import ThreadedClock

CLIENT = Client("192.0.2.1", "192.0.2.1", "192.0.2.1", True)
HANDLE = ("cookie",)


@pytest.fixture
def processes(site):
    clock, settings = ThreadedClock(), load_settings(site.config)
    with closing(SiteState(clock, settings)) as ours, closing(SiteState(clock, settings)) as theirs:
        yield clock, ours, theirs


async def start(state, lifetime=100):
    sessions, bob = SchemeSessions(state.sessions, "test"), await state.accounts.require("bob")
    await sessions.start(HANDLE, bob, None, CLIENT, lifetime=lifetime)
    state.reactor.advance(0.3)
    return sessions, await sessions.find(HANDLE, recent=True)


@ensureDeferred
async def test_own_changes_are_seen_at_once(processes):
    sessions, session = await start(processes[1])
    await sessions.update(session, b"new")
    assert (await sessions.find(HANDLE, recent=True)).state == b"new"
    await sessions.end(session)
    assert await sessions.find(HANDLE, recent=True) is None


@ensureDeferred
async def test_new_password_ends_it_at_once(processes):
    sessions, session = await start(processes[1])
    await processes[1].accounts.change(session.account, password="another")
    assert await sessions.find(HANDLE, recent=True) is None


@ensureDeferred
async def test_another_process_ends_it_within_a_quarter_of_a_second(processes):
    clock, ours, theirs = processes
    sessions, session = await start(ours)
    await theirs.sessions.end(session)
    assert await sessions.find(HANDLE) is None
    assert await sessions.find(HANDLE, recent=True) == session
    clock.advance(0.26)
    assert await sessions.find(HANDLE, recent=True) is None


@ensureDeferred
async def test_it_does_not_outlive_its_end(processes):
    sessions, session = await start(processes[1], lifetime=0.4)
    assert session is not None
    processes[0].advance(0.11)
    assert await sessions.find(HANDLE, recent=True) is None


@pytest.mark.parametrize(("idle", "written_after"), [(100, 10), (3000, 60), (43_200, 432)], ids=str)
@ensureDeferred
async def test_use_is_written_rarely_but_well_before_the_idle_limit(processes, idle, written_after):
    clock, ours, _ = processes
    sessions, bob = SchemeSessions(ours.sessions, "test"), await ours.accounts.require("bob")
    began = (await sessions.start(HANDLE, bob, None, CLIENT, lifetime=1e6, idle=idle)).last_used
    for seconds, moved in ((written_after - 1, 0), (2, written_after + 1)):
        clock.advance(seconds)
        await ours.sessions.touch(await sessions.find(HANDLE, recent=True))
        found = await sessions.find(HANDLE, recent=True)
        assert found.last_used == pytest.approx(began + moved, abs=0.01)


async def idling(state, seconds):
    sessions, bob = SchemeSessions(state.sessions, "test"), await state.accounts.require("bob")
    began = (await sessions.start(HANDLE, bob, None, CLIENT, lifetime=1e6, idle=43_200)).last_used
    state.reactor.advance(seconds)
    return sessions, await sessions.find(HANDLE, recent=True), began


@ensureDeferred
async def test_use_far_from_the_idle_limit_is_written_later_with_its_own_time(processes):
    clock, ours, _ = processes
    sessions, session, began = await idling(ours, 500)
    assert ours.sessions.used(session) is None
    assert (await sessions.find(HANDLE)).last_used == began
    clock.advance(300)
    await ours.sessions.save_uses()
    assert (await sessions.find(HANDLE)).last_used == pytest.approx(began + 500, abs=0.01)


@ensureDeferred
async def test_use_nearer_to_the_idle_limit_is_written_before_the_reply(processes):
    sessions, session, began = await idling(processes[1], 5000)
    await processes[1].sessions.used(session)
    assert (await sessions.find(HANDLE)).last_used == pytest.approx(began + 5000, abs=0.01)


@pytest.mark.parametrize("state", [None, b"new"], ids=["ended", "changed"])
@ensureDeferred
async def test_late_write_of_a_use_undoes_nothing_that_came_after_it(processes, state):
    _, ours, theirs = processes
    sessions, session, _ = await idling(ours, 500)
    assert ours.sessions.used(session) is None
    await (theirs.sessions.update(session, state) if state else theirs.sessions.end(session))
    await ours.sessions.save_uses()
    found = await sessions.find(HANDLE)
    assert (found and found.state) == state
