"""Keys that expire, or work only from some networks."""

import pytest

from tests.support import speak
from tests.support.factors import Person
from tests.support.site import Site, Visitor, eventually
from tests.support.speak import PASSWORD, basic

DAY = 24 * 3600


def add(site, scheme, *options, **more):
    return site.json("key", "add", "bob", "--scheme", scheme, *options, **more)


def listed(site, key):
    return next(each for each in site.json("key", "list") if each["id"] == key["id"])


def test_expired_key_and_its_sessions_end_for_good_and_the_log_and_report_say_so(clocked):
    key = add(clocked, "livejournal", "--expires", "10d")
    visitor = clocked.start().visitor()
    cookie = speak.lj_cookie(visitor, secret=key["secret"], expiration="long")
    clocked.advance(9 * DAY)
    assert visitor.whoami(cookie).status == 200
    assert clocked.json("report")["expiring_keys"][0]["state"] == "expires"
    clocked.advance(DAY + 60)
    assert (visitor.whoami(cookie).status, visitor.reason) == (401, "key-expired")
    reply = speak.flat(visitor, "login", user="bob", **speak.lj_answer(visitor, key["secret"]))
    assert (reply["errmsg"], visitor.reason) == ("Invalid password", "key-expired")
    assert "counted" not in visitor.audit[-1]

    clocked.run("key", "set", key["id"], "--expires", "2020-01-01")
    assert clocked.json("session", "list") == []
    assert "expired, 2020-01-01" in clocked.run("report").stdout
    clocked.run("key", "set", key["id"], "--expires", "never")
    eventually(
        lambda: (
            speak.flat(visitor, "login", user="bob", hpassword=speak.md5(key["secret"]))["success"]
            == "OK"
        )
    )
    clocked.advance(1)
    assert visitor.whoami(cookie).status == 401


def test_expired_key_hides_neither_the_password_nor_the_same_secret_added_again(clocked):
    for scheme, secret in (("basic", PASSWORD), ("basic", "chosen"), ("wsse", "chosen")):
        add(clocked, scheme, "--secret-stdin", "--expires", "1h", stdin=secret)
    add(clocked, "wsse", "--secret-stdin", stdin="chosen")
    visitor = clocked.start().visitor()
    clocked.advance(DAY)
    assert visitor.whoami(basic()).status == 200
    assert (
        visitor.whoami(speak.wsse("bob", "chosen", when=speak.created(clocked.now()))).status == 200
    )
    assert (visitor.whoami(basic("bob", "chosen")).status, visitor.reason) == (401, "key-expired")


def test_key_and_its_sessions_work_only_from_its_networks_and_the_page_shows_the_last(site):
    key = add(site, "livejournal", "--network", "127.9.0.0/16", "--network", "2001:db8::/32")
    inside, outside = Visitor(site.start(), "127.9.1.1"), site.visitor()
    cookie = speak.lj_cookie(inside, secret=key["secret"])
    assert (outside.whoami(cookie).status, outside.reason) == (401, "wrong-network")
    assert inside.whoami(cookie).status == 200
    eventually(lambda: listed(site, key)["last_address"] == "127.9.1.1")
    shown = "used just now from 127.9.1.1 · only from 127.9.0.0/16, 2001:db8::/32"
    assert shown in Person(site, "bob", new=False).first_step().text
    site.run("key", "set", key["id"], "--network", "any")
    eventually(lambda: outside.whoami(cookie).status == 200)


def test_key_made_by_a_key_has_its_limits(site, backend):
    backend.adopt(site).run("user", "set", "bob", "--group", "write")
    limits = ("--expires", "2099-01-01", "--network", "127.0.0.0/8")
    key = add(site, "pixelpost", "--grant", "write", *limits)
    client = speak.Pixelpost(site.start().visitor(), key["public_key"], key["private_key"]).login()
    client.call("auth.entity.add", user="bob", name="child")

    def child():
        found = next(each for each in site.json("key", "list") if each["label"] == "child")
        return found["expires"][:4], found["networks"]

    assert child() == ("2099", ["127.0.0.0/8"])
    site.run("key", "set", key["id"], "--expires", "2098-01-01")
    assert child() == ("2098", ["127.0.0.0/8"])
    own = next(each["id"] for each in site.json("key", "list") if each["label"] == "child")
    site.run("key", "set", own, "--expires", "2020-01-01")
    site.run("key", "set", key["id"], "--expires", "never", "--network", "10.0.0.0/8")
    assert child() == ("2020", ["10.0.0.0/8"])


def test_page_offers_an_expiry(clocked):
    page = Person(clocked.start(), "bob", new=False).first_step()
    assert page.submit("Create key", label="x", scheme="basic", days="-1").status == 400
    page = page.submit("Create key", label="Trip", scheme="basic", days="30")
    assert "· expires " in page.text
    visitor, headers = clocked.visitor(), basic("bob", page.fresh_key["Password"])
    for seconds, status in ((30 * DAY - 1, 200), (1, 401)):
        clocked.advance(seconds)
        assert visitor.whoami(headers).status == status


def test_limits_go_through_export_and_import(site, tmp_path):
    key = add(site, "basic", "--expires", "2099-01-01", "--network", "10.0.0.0/8,192.0.2.1")
    new = Site(tmp_path / "new").init()
    for kind in ("user", "key"):
        site.run(kind, "export", tmp_path / kind)
        new.run(kind, "import", tmp_path / kind)
    assert listed(new, key) == listed(site, key)
    assert listed(new, key)["networks"] == ["10.0.0.0/8", "192.0.2.1/32"]


@pytest.mark.parametrize(
    ("option", "value", "status"),
    [
        *(("--expires", value, 2) for value in ("90", "", "0", "NULL", "2020-01-01", "2099-13-01")),
        *(("--network", value, 1) for value in ("10.0.0.1/8", "office", "")),
    ],
)
def test_doubtful_limit_makes_no_key(site, option, value, status):
    site.run("key", "add", "bob", "--scheme", "basic", option, value, status=status)
    assert len(site.json("key", "list")) == 4
