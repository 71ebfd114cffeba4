"""PostgreSQL behind a pooler, with odd defaults, as a standby, and being promoted."""

import os

import pytest

from tests.support import needs, speak
from tests.support.backends import PASSWORD, UNPRIVILEGED, hand_over, open_folder
from tests.support.load import load_on
from tests.support.servers import free_port, running
from tests.support.site import eventually
from tests.support.speak import basic, lj_cookie, race, wsse


def both(first, second):
    return first.url.replace(f":{first.port}", f":{first.port},localhost:{second.port}")


def serves_a_crowd(site):
    visitor = site.configure(throttle={"address_failures": 1000}).start().visitor()

    def work(number):
        sent = (wsse(), lj_cookie(visitor), basic(f"nobody {number}", "no"))
        return tuple(visitor.whoami(each).status for each in sent)

    return {statuses for _ in range(4) for statuses in race(12, work)} == {(200, 200, 401)}


def test_default_isolation_does_not_matter(site, postgres):
    postgres.ask("ALTER ROLE authd SET default_transaction_isolation = 'repeatable read'")
    assert serves_a_crowd(postgres.move_in(site).configure(server={"workers": 2}))


def test_pooler_in_transaction_mode_serves_and_is_left_with_no_setting(site, postgres):
    program, port = needs.program("pgbouncer", "pgbouncer"), free_port()
    with open_folder() as folder:
        (folder / "users").write_text(f'"authd" "{PASSWORD}"\n')
        (folder / "ini").write_text(
            f"[databases]\npostgres = host=127.0.0.1 port={postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\n"
            "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        )
        hand_over(folder)
        with running([program, "ini"], port, folder / "log", cwd=folder, **UNPRIVILEGED):
            postgres.url = postgres.local.replace(str(postgres.port), str(port))
            assert serves_a_crowd(postgres.move_in(site).configure(server={"workers": 2}))
            assert {postgres.ask("SHOW idle_in_transaction_session_timeout") for _ in "123"} == {
                "0"
            }
            site.stop()


def test_name_that_latin_1_cannot_hold_troubles_nobody_else(site, postgres):
    postgres.ask("CREATE DATABASE old ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    postgres.move_in(site, postgres.url.replace("/postgres?", "/old?")).config.chmod(0o600)
    site.add_user("zoë", speak.PASSWORD)
    assert "LATIN1 cannot hold иван" in site.run("user", "add", "иван", status=1).stderr
    assert "has the encoding LATIN1" in site.run("check").stdout

    visitor = site.configure(throttle={"enabled": False}).start().visitor()
    names = ["zoë", "иван", "bob", "😀"] * 6
    statuses = race(len(names), lambda n: visitor.whoami(basic(names[n], speak.PASSWORD)).status)
    assert list(statuses) == [200, 401] * 12


@pytest.mark.parametrize(
    ("url", "env", "sslmode"),
    [
        ("postgresql:///db?hostaddr=192.0.2.1", {}, "verify-full"),
        ("postgresql://localhost/db?hostaddr=192.0.2.1", {}, "verify-full"),
        ("postgresql:///db", {"PGHOSTADDR": "192.0.2.1", "PGSSLMODE": "allow"}, "verify-full"),
        ("postgresql://?service=far", {}, "verify-full"),
        ("postgresql://", {"PGSERVICE": "far"}, "verify-full"),
        ("postgresql://localhost,db.invalid/db", {}, "verify-full"),
        ("postgresql://db.invalid/db?sslmode=require", {}, "require"),
        ("postgresql://?service=chosen", {}, None),
        ("postgresql://?service=near", {}, None),
        ("postgresql://db.invalid/db?hostaddr=127.0.0.1", {}, None),
    ],
)
def test_tls_is_verified_however_a_far_host_is_named(tmp_path, monkeypatch, url, env, sslmode):
    pytest.importorskip("psycopg", reason="needs psycopg: run `make drivers`")
    from authd.store.postgres_options import connection_options

    (tmp_path / "services").write_text(
        "[far]\nhost=db.invalid\n[near]\nhost=localhost\n[chosen]\nhost=db.invalid\nsslmode=require\n"
    )
    for name, value in (env | {"PGSERVICEFILE": str(tmp_path / "services")}).items():
        monkeypatch.setenv(name, value)
    assert connection_options(url, tmp_path)[0].get("sslmode") == sslmode


def test_service_file_is_followed(site, postgres, tmp_path):
    (tmp_path / "services").write_text(
        f"[site]\nhostaddr=127.0.0.1\nport={postgres.port}\nuser=authd\npassword={PASSWORD}\n"
        f"dbname=postgres\nsslmode=verify-full\nsslrootcert={postgres.ca}\n"
    )
    site.env["PGSERVICEFILE"] = os.fspath(tmp_path / "services")
    postgres.move_in(site, "postgresql://?service=site")
    assert site.start().visitor().whoami(wsse()).status == 200


def test_standby_is_passed_over_and_alone_serves_only_commands_that_read(site, postgres):
    postgres.move_in(site).config.chmod(0o600)
    with postgres.standby() as standby:
        site.configure(store=dict.fromkeys(("accounts", "ledger"), both(standby, postgres)))
        assert all(speak.logs_in(site.start().visitor()).values())
        site.run("check")
        site.stop()

        site.configure(store=dict.fromkeys(("accounts", "ledger"), standby.url))
        assert "read-only" in site.run("serve", status=1).stderr
        site.run("check", status=1)
        assert site.json("backup", site.folder / "from-standby")["accounts"] == 1


def test_read_only_database_is_unhealthy(site, postgres):
    visitor = postgres.move_in(site).start().visitor()
    assert visitor.get("/authd/health").status == 200
    postgres.ask("ALTER SYSTEM SET default_transaction_read_only = on")
    postgres.ask("SELECT pg_reload_conf()")
    eventually(lambda: visitor.get("/authd/health").status == 503)
    assert visitor.whoami(wsse()).status == 503


@pytest.mark.parametrize("daemon_is", ["running", "restarted"])
@pytest.mark.parametrize("replication", ["asynchronous", "synchronous"])
def test_promotion_under_load_accepts_no_token_twice(site, postgres, replication, daemon_is):
    postgres.move_in(site).configure(server={"workers": 2}, schemes={"wsse": {"max_skew": 8}})
    with postgres.standby() as standby:
        if replication == "synchronous":
            postgres.ask("ALTER SYSTEM SET synchronous_standby_names = '*'")
            postgres.ask("SELECT pg_reload_conf()")
        site.configure(store=dict.fromkeys(("accounts", "ledger"), both(postgres, standby)))
        visitor = site.start().visitor()
        cookie = lj_cookie(visitor)
        with load_on(visitor) as load:
            load.wait_for(20)
            if replication == "asynchronous":
                standby.ask("ALTER SYSTEM SET primary_conninfo = ''")
                standby.ask("SELECT pg_reload_conf()")
                eventually(lambda: postgres.ask("SELECT count(*) FROM pg_stat_replication") == "0")
                site.add_user("latecomer", speak.PASSWORD)
            load.wait_for(10)
            postgres.kill()
            if daemon_is == "running":
                assert standby.ask("SELECT pg_promote()") == "t"
                load.wait_for(20)
        if daemon_is == "restarted":  # so that nothing remembers what the old primary held
            site.stop()
            assert standby.ask("SELECT pg_promote()") == "t"
            site.start()

        assert {visitor.whoami(token).status for token in reversed(load.accepted)} == {401}
        assert load.accepted_twice == []
        eventually(lambda: visitor.whoami(wsse()).status == 200)
        assert visitor.whoami(cookie).status == (200 if replication == "synchronous" else 401)
        assert [user["name"] for user in site.json("user", "list")] == ["bob"]
        site.stop()
