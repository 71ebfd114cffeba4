"""Redis when it is full, restricted, flushed of its scripts, or failing over."""

from contextlib import ExitStack

import pytest

from tests.support import speak
from tests.support.backends import PASSWORD, Redis, open_folder
from tests.support.load import load_on
from tests.support.site import eventually
from tests.support.speak import created, lj_cookie, wsse


def token_at(site):
    return wsse(when=created(site.now()))


@pytest.mark.parametrize("restarted", [False, True])
def test_full_server_is_swept_and_recovers(clocked, redis, restarted):
    visitor = clocked.configure(store={"ledger": redis.url}).start().visitor()
    for _ in range(20):
        assert visitor.whoami(token_at(clocked)).status == 200
    if restarted:
        clocked.stop()
        redis.say("SET", "authd:run", "an earlier one")
    redis.say("CONFIG", "SET", "maxmemory", 1)
    if restarted:
        clocked.start()
    assert visitor.whoami(token_at(clocked)).status == visitor.get("/authd/health").status == 503
    assert "OOM" in clocked.run("check", status=1).stderr

    clocked.advance(86400)
    eventually(lambda: int(redis.say("DBSIZE")) < 10)
    redis.say("CONFIG", "SET", "maxmemory", 0)
    assert visitor.whoami(token_at(clocked)).status == visitor.get("/authd/health").status == 200


def test_replica_is_unhealthy(site, redis):
    visitor = site.configure(store={"ledger": redis.url}).start().visitor()
    assert visitor.get("/authd/health").status == 200
    redis.say("REPLICAOF", "127.0.0.1", 1)
    eventually(lambda: visitor.get("/authd/health").status == 503)
    assert "is a replica" in site.run("check", status=1).stderr


@pytest.mark.parametrize("info", ["+info", "-info"])
def test_flushing_scripts_costs_nothing_and_a_restart_is_noticed(site, redis, info):
    with redis.down():
        redis.options = [
            "--user",
            "authd",
            "on",
            ">its-own",
            "~authd:*",
            "+@all",
            "-@dangerous",
            info,
        ]
    site.configure(store={"ledger": redis.url.replace(f":{PASSWORD}@", "authd:its-own@")})
    visitor = site.start().visitor()
    cookie = lj_cookie(visitor)
    redis.say("SCRIPT", "FLUSH")
    assert set(speak.race(8, lambda _: visitor.whoami(wsse()).status)) == {200}
    site.crash_and_restart()
    assert visitor.whoami(cookie).status == 200

    site.stop()
    redis.say("SAVE")  # it then lacks nothing, so that only the restart itself can be noticed
    with redis.down():
        pass
    site.start()
    assert visitor.whoami(cookie).status == 401


@pytest.fixture
def pair(redis, template):
    """A primary, and its replica."""
    redis.say("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    with open_folder() as folder, Redis(folder, template.folder) as replica:
        replica.start()
        replica.say("REPLICAOF", "127.0.0.1", redis.port)
        eventually(lambda: "master_link_status:up" in replica.say("INFO", "replication"))
        yield redis, replica


@pytest.fixture
def sentinels(pair, template):
    with ExitStack() as stack:
        servers = [Redis(stack.enter_context(open_folder()), template.folder) for _ in range(3)]
        for server in servers:
            (server.folder / "conf").write_text(
                f"sentinel monitor site 127.0.0.1 {pair[0].port} 2\n"
                f"sentinel auth-pass site {PASSWORD}\n"
                "sentinel down-after-milliseconds site 2000\nsentinel failover-timeout site 4000\n"
            )
            server.first_options, server.options = ["conf", "--sentinel"], []
            stack.enter_context(server).start()
        for server in servers:
            eventually(lambda s=server: "slaves=1,sentinels=3" in s.say("INFO", database=0))
        yield servers


@pytest.mark.parametrize("old_primary", ["killed", "still taking writes"])
def test_fail_over_under_load_accepts_no_token_twice(site, pair, sentinels, tmp_path, old_primary):
    primary, replica = pair
    hosts = ",".join(f"127.0.0.1:{each.port}" for each in sentinels)
    url = (
        f"rediss+sentinel://:{PASSWORD}@{hosts}/site/3?ca={primary.ca}&sentinel_password={PASSWORD}"
    )
    store = {"accounts": f"sqlite:{site.folder}/accounts.db", "ledger": url}
    site.configure(store=store, schemes={"wsse": {"max_skew": 2}})
    other = site.copy(tmp_path / "other")
    visitors = [node.start().visitor() for node in (site, other)]
    try:
        with load_on(*visitors) as load:
            load.wait_for(20)
            cookie = lj_cookie(visitors[0])
            sentinels[0].kill()
            replica.say("CONFIG", "SET", "masterauth", "so that it cannot come back")
            replica.say("CLIENT", "KILL", "TYPE", "master")
            load.wait_for(10)  # which the replica never gets
            if old_primary == "killed":
                primary.kill()
            else:
                assert sentinels[1].say("SENTINEL", "FAILOVER", "site", database=0) == "OK"
            eventually(lambda: "The ledger was lost" in site.log + other.log, 60)
            for visitor in visitors:
                eventually(lambda v=visitor: v.whoami(wsse()).status == 200, 60)
            load.wait_for(20)
        assert (load.accepted_twice, set(load.statuses) - {503}) == ([], {200, 401})
        assert "role:master" in replica.say("INFO", "replication")
        assert {each.whoami(t).status for each in visitors for t in (cookie, *load.accepted)} == {
            401
        }
    finally:
        other.finish()


def test_promotion_by_hand_is_noticed_though_the_replica_syncs_each_write(site, pair):
    primary, replica = pair
    visitor, token = site.configure(store={"ledger": primary.url}).start().visitor(), wsse()
    assert visitor.whoami(wsse()).status == 200
    site.stop()
    primary.say("WAIT", 1, 10_000)
    accounts = (site.folder / "accounts.db").read_bytes()
    replica.say("REPLICAOF", "NO", "ONE")
    assert site.start().visitor().whoami(token).status == 200
    site.stop()
    (site.folder / "accounts.db").write_bytes(accounts)  # so that the witness cannot tell
    assert (
        site.configure(store={"ledger": replica.url}).start().visitor().whoami(token).status == 401
    )


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://a,b",
        "redis://a,b",
        "redis://a?sentinel_password=x",
        "redis+sentinel://a:x/n",
    ],
)
def test_malformed_url_is_answered_with_the_forms(site, url):
    pytest.importorskip("txredisapi", reason="needs txredisapi: run `make drivers`")
    assert (
        "redis+sentinel://" in site.configure(store={"ledger": url}).run("check", status=1).stderr
    )
