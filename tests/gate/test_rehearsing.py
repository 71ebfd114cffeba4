"""Rules with `mode = "observe"`, in the reverse proxy and behind the real proxies."""

import base64
import hashlib
import sqlite3
from contextlib import closing

import pytest

from tests.gate.conftest import BOB, FIVE, forgeries, identity, said
from tests.gate.proxies import EARLIER_SNIPPETS, KINDS, in_front, keeping_caddy, nginx
from tests.support import speak
from tests.support.site import eventually
from tests.support.slapd import ANN
from tests.support.speak import basic, wsse

OLD = {"Host": "old.test"}


def observing(site, application, **tables):
    rules = [
        {"host": "old.test", "allow": ["authenticated"], "mode": "observe"},
        {"path": "/old/admin", "allow": ["group:admins"]},
        {"path": "/old/staff", "allow": ["group:staff"], "mode": "observe"},
        {"path": "/old/closed", "allow": [], "mode": "observe"},
        {"path": "/old/public", "allow": ["anyone"], "mode": "observe"},
        {"path": "/old", "methods": ["DELETE"], "allow": []},
        {"path": "/old", "allow": ["group:authors"], "mode": "observe"},
        {"path": "/app", "allow": ["authenticated"]},
    ]
    return site.configure(
        rules=[rule | {"upstream": application.url} for rule in rules],
        **{"server": {"trusted_proxies": ["127.0.0.1"]}, "gate": {"placeholder": "-"}} | tables,
    )


def verdicts(site, visitor, count):
    def lines():
        return [x for x in site.audit if x["address"] == visitor.address and x.get("observed")]

    eventually(lambda: len(lines()) >= count)
    assert not any("counted" in line for line in lines())
    return [(line["outcome"], line["reason"]) for line in lines()]


def one_by_one(site, visitor, path, requests):
    for count, headers in enumerate(requests, 1):
        assert visitor.get(path, headers).text == "the application"
        found = verdicts(site, visitor, count)
    return found


@pytest.fixture(scope="module")
def daemon(shared, application):
    return observing(shared, application).start()


@pytest.fixture(scope="module", params=[None, *KINDS, keeping_caddy])
def front(request, daemon, application, tmp_path_factory):
    if request.param is None:
        yield daemon
        return
    twice = "location /old/twice { try_files /nothing /old/x; }" if request.param is nginx else ""
    folder = tmp_path_factory.mktemp("proxy")
    with in_front(request.param, folder, daemon.port, application, after=twice) as front:
        front.visitor = lambda: speaking_to(front, daemon.visitor())
        yield front


def speaking_to(front, visitor):
    visitor.site = front
    return visitor


def test_request_arrives_as_it_came_and_names_nobody(front, app):
    sent = basic("eve", "x" * 4000) | {"X-WSSE": 'UsernameToken Username="\xe9", Nonce="%a%"'}
    cookies = {"Cookie": "authd_session=1; ljsession=v1:u1:s2:x; authd_other=2; theme=dark"}
    forged = forgeries([*FIVE, "X-Forwarded-User"])
    visitor = front.visitor()
    assert visitor.post("/old/a;b?c=%2f", "body", sent | cookies | forged).status == 200
    assert visitor.get("/old", {"Cookie": "authd_session=1"} | forged).status == 200

    first, second = app.seen
    assert (first.target, first.body) == ("/old/a;b?c=%2f", b"body")
    assert {name: first.headers.get_all(name) for name in sent} == {n: [sent[n]] for n in sent}
    assert first.headers.get_all("Cookie") == ["ljsession=v1:u1:s2:x; theme=dark"]
    assert identity(first.headers) == identity(second.headers) == {}
    assert "forged" not in first.headers.values()
    assert (second.headers["Authorization"], second.headers["X-WSSE"]) == (None, None)
    assert not second.headers["Cookie"]


def test_enforcing_rule_beside_it_still_keeps_credentials_back(front, app):
    lies = {"X-Authd-Observed": "yes", "X-Authd-Remove": "none", "Cookie": "theme=dark"}
    assert front.visitor().get("/app", basic() | wsse() | lies).status == 200
    (seen,) = app.seen
    assert (seen.headers["Authorization"], seen.headers["X-WSSE"]) == (None, None)
    assert identity(seen.headers) == BOB | {"Remote-Scheme": ["wsse"]}
    assert seen.headers.get_all("Cookie") == ["theme=dark"]


def test_each_request_gets_one_verdict_and_the_same_answer(front, daemon, app):
    visitor, token = front.visitor(), wsse() | {"X-Request-ID": "the client's own"}
    cases = [
        ("/old/twice", token, ("ok", "key")),
        ("/old/twice", token, ("refused", "replay")),
        ("/old/twice", {}, ("refused", "no-credentials")),
        ("/old/twice", basic(), ("ok", "password")),
        ("/old", basic("bob", "wrong"), ("refused", "wrong-secret")),
        ("/old", basic("eve"), ("refused", "unknown-account")),
        ("/old", {"X-WSSE": "nonsense"}, ("refused", "malformed")),
        ("/old/staff", basic(), ("refused", "not-allowed")),
        ("/old/closed", {}, ("refused", "not-allowed")),
        ("/old/public", {}, ("ok", "anyone")),
    ]
    answers = set()
    for count, (path, headers, _) in enumerate(cases, 1):
        answer = visitor.get(path, headers)
        answers.add((answer.status, answer.body, *sorted(answer.headers)))
        found = verdicts(daemon, visitor, count)
    assert found == [verdict for *_, verdict in cases]
    assert sum(line["address"] == visitor.address for line in daemon.audit) == len(cases)
    assert [answer[:2] for answer in answers] == [(200, b"the application")]


def test_no_spelling_leads_from_an_observing_rule_to_a_guarded_path(front, app):
    for path in (
        *("/old/x/../admin", "/old/%61dmin", "/old//admin", "/old/ADMIN", "/old/admin;x"),
        *("/old/x%2f..%2fadmin", "/old/x/..;/admin", "/old/%2e%2e/app", "/old/x?_method=DELETE"),
    ):
        assert front.visitor().get(path).status in (400, 401, 403), path
    assert app.seen == []


@pytest.mark.parametrize("kind", [*KINDS, keeping_caddy])
def test_earlier_snippet_names_nobody_and_removes_the_credentials(kind, daemon, app, tmp_path):
    with in_front(kind, tmp_path, daemon.port, app, snippets=EARLIER_SNIPPETS) as front:
        assert front.visitor().get("/old", basic()).status == 200
        assert front.visitor().get("/old", forgeries(FIVE)).status in (200, 403)
    assert [(said(s.headers), s.headers["Authorization"]) for s in app.seen] in (
        [({}, None)],
        [({}, None)] * 2,
    )


def test_doubtful_path_is_sent_raw_only_where_nothing_is_guarded(daemon, visitor, app):
    paths = ["/..%2Fb", "//a/../b", "/a/../..;/b", "/%7Ea"]
    assert [visitor.get(path, OLD).status for path in paths] == [200] * 4
    assert visitor.get("/app/../old/x").status == 200
    assert [seen.target for seen in app.seen] == [*paths, "/old/x"]
    reasons = [reason for _, reason in verdicts(daemon, visitor, 5)]
    assert sorted(reasons) == ["malformed"] * 2 + ["no-credentials"] * 3


def test_rehearsal_leaves_nothing_that_a_later_login_meets(site, app):
    visitor, token = observing(site, app).start().visitor(), wsse()
    guesses = [basic("bob", f"guess {n}") for n in range(30)]
    found = one_by_one(site, visitor, "/old", [*guesses, basic(), token])
    assert found == [("refused", "wrong-secret")] * 30 + [("ok", "password"), ("ok", "key")]
    assert site.json("ban", "list") == []
    assert visitor.whoami(token).status == 200

    site.stop()
    keys = site.json("key", "list", "bob")
    assert [key["scheme"] for key in keys if key["last_used"]] == ["wsse"]


def test_sessions_and_certificates_are_judged_and_no_session_is_begun(site, app):
    visitor = observing(site, app).start().visitor()
    clarens, cookie = speak.Clarens(visitor), speak.lj_cookie(visitor)
    clarens.auth()
    sent = [cookie, {"Cookie": "ljsession=the-old-sites"}, clarens.pair]
    found = one_by_one(site, visitor, "/old", sent)
    assert found == [("ok", "session"), ("refused", "no-session"), ("ok", "session")]
    secure = visitor.over_tls(site.folder / "bob.crt", site.folder / "bob.key")
    assert secure.get("/old", basic(clarens.nonce, "BROWSER")).status == 200
    assert verdicts(site, visitor, 4)[3] == ("ok", "credentials")
    assert [session["scheme"] for session in site.json("session", "list")] == ["livejournal"]
    assert clarens.call("echo.echo", 1) == 1


def test_password_is_not_remembered_nor_its_address_known(site, app):
    observing(
        site, app, throttle={"account_failures": 2}, metrics={"listen": "tcp:0:interface=127.0.0.1"}
    )
    visitor = site.start().visitor()
    assert one_by_one(site, visitor, "/old", [basic()]) == [("ok", "password")]
    assert site.visitor().whoami(basic()).status == 200
    assert not any(value for name, value in site.metrics()[1].items() if "hit" in name)

    for number in range(2):
        site.visitor().whoami(basic("bob", f"guess {number}"))
    assert visitor.whoami(basic()).status == 429
    assert visitor.get("/old", basic()).status == 200
    assert verdicts(site, visitor, 2)[1] == ("throttled", "throttled")


def test_key_that_works_counts_as_used_and_a_weak_hash_stays(site, app, tmp_path):
    weak = "{SHA}" + base64.b64encode(hashlib.sha1(b"the password of cy").digest()).decode()
    (tmp_path / "old").write_text(f"cy:{weak}\n")
    site.run("user", "import", tmp_path / "old")
    visitor = observing(site, app).start().visitor()
    sent = [OLD | basic("cy", "the password of cy"), OLD | basic("bob", speak.BASIC_KEY)]
    assert one_by_one(site, visitor, "/", sent) == [("ok", "password"), ("ok", "key")]
    site.stop()
    assert [k["scheme"] for k in site.json("key", "list", "bob") if k["last_used"]] == ["basic"]
    site.run("user", "export", tmp_path / "users.csv")
    assert weak in (tmp_path / "users.csv").read_text()


def test_guesses_do_not_lock_an_account_in_its_directory(site, slapd, app):
    visitor = observing(site, app, checkers={"people": slapd.checker()}).start().visitor()
    passwords = [ANN, *(f"guess {n}" for n in range(12)), "guess 0"]
    found = one_by_one(site, visitor, "/", [OLD | basic("ann", each) for each in passwords])
    wrong, spared = ("refused", "wrong-secret"), ("unavailable", "not-judged")
    assert found == [("ok", "password"), wrong, wrong, *[spared] * 10, wrong]
    assert slapd.run("ldapsearch", "-b", "dc=test", "+").count("pwdFailureTime:") == 2
    assert visitor.whoami(basic("ann", ANN)).status == 200


def test_full_audit_log_stops_no_observed_request(site, app):
    visitor = observing(site, app, audit={"file": "/dev/full"}).start().visitor()
    assert visitor.get("/app", basic()).status == 503
    for headers in (basic(), wsse(), {}):
        assert visitor.get("/old", headers).text == "the application"


def test_broken_store_stops_no_observed_request(site, app):
    visitor = observing(site, app).start().visitor()
    with closing(sqlite3.connect(site.folder / "accounts.db")) as db:
        db.execute("ALTER TABLE accounts RENAME TO gone")
    assert one_by_one(site, visitor, "/old", [basic()]) == [("unavailable", "unavailable")]


def test_flood_of_passwords_takes_nothing_from_real_logins_and_loses_no_line(site, app):
    passwords = {"time_cost": 3, "memory_kib": 65536, "threads": 1, "queue": 0}
    observing(site, app, passwords=passwords).add_user("cy", "the password of cy")
    visitor = site.start().visitor()
    for number in range(300):
        assert visitor.get("/old", basic("cy", f"guess {number}")).status == 200
    assert visitor.whoami(basic("cy", "the password of cy")).status == 200
    assert "rule 1 only observes" in site.reload()
    site.stop()
    found = verdicts(site, visitor, 300)
    assert len(found) == 300
    assert set(found) - {("refused", "wrong-secret")} == {("unavailable", "not-judged")}


def test_start_check_and_rule_test_say_that_a_rule_observes(daemon):
    assert "rule 7 only observes" in daemon.log
    assert "warning: rule 7 only observes" in daemon.run("check").stdout
    assert daemon.run("rule", "test", "GET", "http://x/old").stdout.splitlines()[-1] == (
        "allowed: rule 7 only observes. If enforced, it would be refused (401):"
        " rule 7 allows group:authors, and nobody has logged in"
    )
    verdict = daemon.json("rule", "test", "GET", "http://old.test/..%2fb")
    assert (verdict["allowed"], verdict["observed"], verdict["enforced_status"]) == (
        True,
        True,
        400,
    )
