import json

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults

from authd.client import (
    CallFailed,
    LoginRefused,
    NoAnswer,
    Options,
    PixelpostClient,
    ServerNotTrusted,
)
from tests.support import speak

VERSION = {"version": "0.0.1"}


class Watch:
    """The reactor, telling the daemon's time less `behind`."""

    def __init__(self, site):
        self.site, self.behind = site, 0

    def __getattr__(self, name):
        return getattr(reactor, name)

    def seconds(self):
        return self.site.now() - self.behind


@pytest.fixture(scope="module")
def daemon(shared):
    shared.key = shared.json("key", "add", "bob", "--scheme", "pixelpost", "--grant", "write")
    return shared.set_time(1329866347).start()


@pytest.fixture
def watch(daemon):
    return Watch(daemon)


@pytest.fixture
def client(daemon, relay, watch):
    pair = daemon.key["public_key"], daemon.key["private_key"]
    return PixelpostClient(f"{relay.url}/api/", *pair, Options(reactor=watch), session="test")


def methods(relay):
    return [json.loads(seen.body)["method"].removeprefix("auth.") for seen in relay.seen]


@ensureDeferred
async def test_concurrent_calls_take_turns_on_one_session_and_errors_keep_it(client, relay):
    calls = [
        Deferred.fromCoroutine(client.call("auth.version", {"a": (1.0, None)})) for _ in range(3)
    ]
    assert await gatherResults(calls) == [VERSION] * 3
    with pytest.raises(CallFailed) as failure:
        await client.call("auth.user.list")
    assert failure.value.code == "unauthorized"
    await client.logout()
    assert methods(relay) == ["request", "token", *["version"] * 3, "user.list", "destroy"]


@ensureDeferred
async def test_old_token_is_refreshed(client, relay, daemon, watch):
    await client.login()
    daemon.advance(300)
    assert await client.call("auth.version") == VERSION
    assert methods(relay)[2:] == ["refresh", "version"]

    daemon.advance(300)
    watch.behind = 300
    assert await client.call("auth.version") == VERSION
    assert methods(relay)[4:] == ["version", "refresh", "version"]


@ensureDeferred
async def test_ended_session_is_started_again(client, visitor, daemon):
    await client.login()
    speak.Pixelpost(visitor, daemon.key["public_key"], daemon.key["private_key"], "test").login()
    assert await client.call("auth.version") == VERSION


def lose_the_reply(seen, forward):
    forward()


def deliver_twice(seen, forward):
    forward()
    return forward()


@pytest.mark.parametrize(
    ("mishap", "error"), [(lose_the_reply, NoAnswer), (deliver_twice, CallFailed)]
)
@ensureDeferred
async def test_call_that_may_have_taken_effect_is_not_repeated_and_the_chain_is_mended(
    client, relay, mishap, error
):
    await client.login()
    usual, relay.meddle = relay.meddle, mishap
    with pytest.raises(error):
        await client.call("auth.entity.add", {"user": "bob", "name": mishap.__name__})
    relay.meddle = usual

    listed = await client.call("auth.entity.list")

    assert [entity["name"] for entity in listed["list"]].count(mishap.__name__) == 1
    assert methods(relay)[2:] == ["entity.add", "refresh", "entity.list"]


@ensureDeferred
async def test_server_without_the_secret_is_refused_before_any_call(client, relay):
    response = {"challenge": "c" * 32, "lifetime": 300, "nonce": "a" * 32, "signature": True}
    relay.meddle = lambda *_: json.dumps({"status": "valid", "response": response}).encode()
    with pytest.raises(ServerNotTrusted):
        await client.call("auth.version")
    assert methods(relay) == ["request", "token"]


@pytest.mark.parametrize(("old", "new"), [(b"0.0.1", b"6.6.6"), (b'"hmac"', b'"none"')])
@ensureDeferred
async def test_altered_or_unsigned_reply_is_refused(client, relay, old, new):
    relay.meddle = lambda seen, forward: forward().replace(old, new)
    with pytest.raises(ServerNotTrusted):
        await client.call("auth.version")


@ensureDeferred
async def test_wrong_private_key_is_a_refused_login(daemon, watch):
    client = PixelpostClient(f"{daemon.url}/api", speak.PUBLIC_KEY, "no", Options(reactor=watch))
    with pytest.raises(LoginRefused):
        await client.login()
