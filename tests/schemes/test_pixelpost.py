import json
from xml.etree import ElementTree

import pytest

from tests.support.speak import PUBLIC_KEY, Pixelpost, basic, md5

VERSION = {"version": "0.0.1"}


@pytest.fixture(scope="module")
def daemon(shared):
    return shared.set_time(1329866347).start()


@pytest.fixture
def session(visitor):
    return Pixelpost(visitor).login()


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ("", "no_request"),
        ("{", "bad_encoding"),
        ("[]", "bad_encoding"),
        ('{"request": {}}', "no_method"),
        ('{"method": " "}', "empty_method"),
        ('{"method": "auth.nope"}', "bad_method"),
        ('{"method": 1}', "bad_method"),
        ('{"method": "auth.user.list", "token": "x"}', "unauthorized"),
        ('{"method": "auth.destroy"}', "unauthorized"),
        ('{"method": "auth.nope", "token": "x", "hmac": "x"}', "bad_token"),
        ('{"method": "auth.version", "token": true, "hmac": true}', "bad_token"),
        ('{"method": "auth.request", "request": {"public_key": "a"}}', "bad_request"),
        (
            '{"method": "auth.request", "request": {"public_key": "a", "session": " "}}',
            "bad_request",
        ),
        ('{"method": "auth.token", "request": {"challenge": "a", "signature": "a"}}', "bad_data"),
        ('{"method": "auth.token", "request": {"challenge": "a", "signature": true}}', "bad_data"),
        ('{"method": "auth.refresh", "request": {"token": "a", "signature": "a"}}', "bad_data"),
    ],
)
def test_error_is_http_200_and_unsigned(visitor, body, code):
    answer = visitor.post("/api/json", body)
    assert (answer.status, list(answer.json)) == (200, ["status", "code", "message"])
    assert (answer.json["status"], answer.json["code"]) == ("error", code)


def test_anonymous_call_gets_an_unsigned_reply(visitor):
    answer = visitor.post("/api/json/", '{"method": "auth.version", "request": ""}')
    assert answer.json == {"status": "valid", "response": VERSION}


def test_checks_run_in_order_and_an_error_keeps_the_nonce(session):
    assert session.send(session.sign("auth.nope") | {"hmac": "x"})["code"] == "bad_hmac"
    assert session.call("auth.nope") == "bad_method"
    assert session.call("auth.user.add") == "unauthorized"
    assert session.call("auth.user.get") == "bad_request"
    assert session.call("auth.user.get", user="ann") == "unauthorized"
    assert session.call("auth.version") == VERSION


@pytest.mark.parametrize("hmac", [True, 0, [], {}, ""])
def test_hmac_is_compared_only_as_a_string(session, hmac):
    assert session.send(session.sign("auth.version") | {"hmac": hmac})["code"] == "bad_hmac"


@pytest.mark.parametrize(("sent", "signed"), [("", "{}"), ("", "{0:,}"), (None, "{}"), ([], "{}")])
def test_empty_request_may_be_spelt_any_way(session, sent, signed):
    envelope = session.sign("auth.version") | {
        "request": sent,
        "hmac": session.hmac("auth.version", signed),
    }
    assert session.accept(session.send(envelope))["response"] == VERSION


def test_unknown_public_key_fails_exactly_as_a_wrong_signature_does(visitor):
    unknown, wrong = Pixelpost(visitor, public_key="f" * 32), Pixelpost(visitor, private_key="no")
    assert unknown.finish(unknown.begin()) == wrong.finish(wrong.begin())
    assert len(unknown.challenge) == 32
    assert [line["reason"] for line in visitor.audit] == ["unknown-key", "wrong-secret"]


def test_bad_hmac_neither_ends_the_session_nor_counts_against_the_account(session):
    forged = session.sign("auth.version") | {"hmac": "0" * 32}
    assert {session.send(forged)["code"] for _ in range(99)} == {"bad_hmac"}
    assert session.visitor.whoami(basic()).status == 200
    assert session.send(forged)["code"] == "bad_hmac"
    assert session.send(forged)["code"] == "unauthorized"
    session.visitor = session.visitor.site.visitor()
    assert session.call("auth.version") == VERSION


def test_sessions_run_in_parallel_and_a_new_login_replaces_its_own(visitor):
    first, other = (
        Pixelpost(visitor, session="one").login(),
        Pixelpost(visitor, session="two").login(),
    )
    second = Pixelpost(visitor, session="one").login()
    assert [s.call("auth.version") for s in (first, other, second)] == [
        "bad_token",
        VERSION,
        VERSION,
    ]


def test_destroy_is_signed_and_ends_the_session(session):
    assert session.call("auth.destroy") == {"message": "disconnected"}
    assert session.call("auth.version") == "bad_token"


def test_refresh_mends_each_lost_reply_and_its_replay_breaks_nothing(session):
    for _ in range(2):
        session.send(session.sign("auth.version"))
        assert session.call("auth.version") == "bad_hmac"
        assert session.refresh()["status"] == "valid"
        assert session.call("auth.version") == VERSION

    nonce = session.nonce
    assert session.refresh()["response"]["nonce"] == nonce
    assert session.call("auth.version") == VERSION


def test_token_lasts_to_the_end_of_its_window(site):
    session = Pixelpost(site.set_time(1329866347).start().visitor()).login()
    site.set_time(1329866400.9)
    assert session.call("auth.version") == VERSION
    site.set_time(1329866401)
    assert session.call("auth.version") == "old_token"

    old = session.sign("auth.version")
    assert session.refresh()["status"] == "valid"
    assert session.call("auth.version") == VERSION
    assert session.send(old)["code"] == "bad_token"

    backwards = {
        "token": session.token,
        "signature": md5(old["token"], session.token, session.secret),
    }
    assert session.send({"method": "auth.refresh", "request": backwards})["code"] == "bad_data"


def test_handshake_that_straddles_a_window_gets_a_short_grace(site):
    session = Pixelpost(site.set_time(1329866400).start().visitor())
    answer = session.begin()
    site.advance(1)
    assert session.finish(answer)["status"] == "valid"
    assert session.call("auth.version") == VERSION
    site.advance(31)
    assert session.call("auth.version") == "old_token"


def test_refreshing_is_not_endless(clocked):
    clocked.configure(schemes={"pixelpost": {"session_idle": 1000, "session_max": 2500}}).start()
    busy, idle = (Pixelpost(clocked.visitor()).login() for _ in range(2))
    for _ in range(2):
        clocked.advance(900)
        assert busy.refresh()["status"] == "valid"
    assert idle.refresh()["code"] == "bad_data"
    clocked.advance(900)
    assert busy.refresh()["code"] == "bad_data"


def test_sessions_are_capped_by_key_and_challenges_by_address(clocked):
    clocked.configure(
        schemes={"pixelpost": {"sessions_per_key": 2}}, limits={"handshakes_per_address": 3}
    )
    user, flooder = Pixelpost(clocked.start().visitor(), session="a"), Pixelpost(clocked.visitor())
    mine, first = user.begin(), flooder.begin()
    for _ in range(3):
        clocked.advance(0.1)
        last = flooder.begin()
    assert [
        s.finish(a)["status"] for s, a in ((flooder, first), (flooder, last), (user, mine))
    ] == [
        "error",
        "valid",
        "valid",
    ]
    third = Pixelpost(user.visitor)
    assert "sessions_per_key (2)" in third.finish(third.begin())["message"]
    user.login()


def test_field_cannot_be_folded_into_another(visitor):
    request = {"public_key": PUBLIC_KEY, "session": "a,public_key:b"}
    assert (
        Pixelpost(visitor).send({"method": "auth.request", "request": request})["code"]
        == "bad_data"
    )


@pytest.mark.parametrize(
    ("label", "query", "body"),
    [
        ("hmac", "/?user=bob", None),
        ("hash", "?user=ann&user=bob", None),
        ("hmac", "/?user=ann", "user=bob"),
    ],
)
def test_call_by_url(session, label, query, body):
    hmac = session.hmac("auth.user.get", "{user:bob,}")
    path = f"/api/get/auth.user.get/json/token:{session.token}/{label}:{hmac}{query}"
    reply = session.accept(session.visitor.request("POST" if body else "GET", path, body).json)
    assert reply["response"] == {"name": "bob", "email": "bob@example.org"}


@pytest.mark.parametrize(
    ("rest", "code"),
    [("", "no_method"), ("auth.version", "bad_request"), ("auth.version/json/a:b", "bad_request")],
)
def test_url_takes_no_other_segments(visitor, rest, code):
    assert visitor.get(f"/api/get/{rest}").json["code"] == code


def test_call_by_xml_and_a_list_of_items(session):
    hmac = session.hmac("auth.grant.list", "{user:bob,}")
    body = "<xml><method>auth.grant.list</method><request><user>bob</user></request>"
    body += f"<token>{session.token}</token>"
    reply = ElementTree.fromstring(
        session.visitor.post("/api/xml/", f"{body}<hmac>{hmac}</hmac></xml>").body
    )

    assert reply.findtext("response/list/item/grant") == "authors"
    signed = "{list:{0:{grant:authors,name:authors,},},}"
    assert reply.findtext("hmac") == md5(
        session.nonce, reply.findtext("nonce"), signed, session.secret
    )


def test_url_can_ask_for_xml_and_users_text_stays_text(visitor):
    reply = ElementTree.fromstring(visitor.get("/api/get/%3Cstatus%3Evalid/xml/").body)
    assert [child.text for child in reply] == [
        "error",
        "bad_method",
        "there is no method <status>valid",
    ]


def test_base_moves_only_by_the_paths_setting(site, visitor):
    body = json.dumps({"method": "auth.version"})
    assert visitor.post("/pp/api/json/", body).status == 404
    moved = site.configure(schemes={"pixelpost": {"paths": ["/pp/api/"]}}).start().visitor()
    assert moved.post("/pp/api/json/", body).json["response"] == VERSION
    assert moved.get("/pp/api/get/auth.version/json").json["response"] == VERSION
