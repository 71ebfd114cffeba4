from contextlib import closing

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.task import Clock

from authd.accounts.hashing import Hasher, PasswordSettings
from authd.checkers.store import StoredPasswords
from authd.daemon.settings import load_settings
from authd.daemon.state import SiteState
from authd.errors import Refused, Unavailable
from authd.interfaces import Password
from authd.model.records import STORE
from authd.passwords.cache import PasswordCache
from authd.passwords.chain import PasswordChain
from authd.passwords.directory_sync import DirectorySync
from tests.support.speak import PASSWORD

KEY = bytes(32)


class CountingHasher(Hasher):
    checks = 0

    async def matches(self, *args):
        self.checks += 1
        return await super().matches(*args)


@pytest.fixture
def state(site):
    with closing(SiteState(reactor, load_settings(site.config))) as state:
        yield state


@pytest.fixture
def hasher(state):
    with closing(CountingHasher(reactor, state.settings.passwords, KEY)) as hasher:
        yield hasher


def chain_of(state, hasher, clock=reactor):
    store = state.stores.accounts
    nobody = DirectorySync({}, [STORE], {}, store, None, KEY, 30, clock)
    cache = PasswordCache(clock, 300, state.counters)
    stored = StoredPasswords(store, hasher, state.accounts.replaced)
    return PasswordChain(state.accounts, stored, nobody, cache, clock)


@ensureDeferred
async def test_right_password_is_remembered_for_five_minutes(state, hasher):
    clock = Clock()
    chain = chain_of(state, hasher, clock)
    for seconds, checks in ((0, 1), (299, 1), (2, 2)):
        clock.advance(seconds)
        assert await chain.check(Password("bob", PASSWORD)) == b"bob"
        assert hasher.checks == checks


@ensureDeferred
async def test_cache_keeps_the_border_between_name_and_password(state, hasher):
    await state.accounts.add("ab", "cdefgh")
    await state.accounts.add("abc", "another")
    chain = chain_of(state, hasher)
    await chain.check(Password("ab", "cdefgh"))
    for name, password in (("abc", "defgh"), ("abc", "cdefgh"), ("a", "bcdefgh")):
        with pytest.raises(Refused):
            await chain.check(Password(name, password))


@pytest.mark.parametrize("name", ["bob", "nobody", "passwordless", "disabled", "adopted"])
@ensureDeferred
async def test_any_name_costs_one_hash_and_concurrent_checks_share_it(state, hasher, name):
    await state.accounts.add("passwordless", None)
    await state.accounts.change(await state.accounts.add("disabled", PASSWORD), enabled=False)
    await state.accounts.adopt("adopted", "elsewhere")
    chain = chain_of(state, hasher)

    checks = [chain.requestAvatarId(Password(name, "wrong")) for _ in range(20)]
    outcomes = await DeferredList(checks, consumeErrors=True)

    assert {failure.type for _, failure in outcomes} == {Refused}
    assert hasher.checks == 1


@ensureDeferred
async def test_hash_is_renewed_when_the_cost_has_changed(state):
    with closing(Hasher(reactor, PasswordSettings(time_cost=2, memory_kib=16), KEY)) as hasher:
        await chain_of(state, hasher).check(Password("bob", PASSWORD))
        account = await state.accounts.require("bob")
        assert account.password_hash.startswith("$argon2id$v=19$m=16,t=2,p=1$")
        assert await hasher.matches(account.password_hash, PASSWORD.encode())


@ensureDeferred
async def test_full_queue_tells_no_names_apart(state, hasher):
    hasher.pool.jobs = 1000
    for name in ("bob", "nobody"):
        with pytest.raises(Unavailable):
            await chain_of(state, hasher).check(Password(name, "wrong"))


@ensureDeferred
async def test_full_queue_is_unavailable_and_never_a_wrong_password():
    with closing(Hasher(reactor, PasswordSettings(1, 8, threads=1, queue=2), KEY)) as hasher:
        checks = [Deferred.fromCoroutine(hasher.matches(None, b"x")) for _ in range(4)]
        outcomes = [outcome for _, outcome in await DeferredList(checks, consumeErrors=True)]
    assert outcomes[:3] == [False] * 3
    assert outcomes[3].type is Unavailable
