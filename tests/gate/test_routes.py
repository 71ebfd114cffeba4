"""Whose path it is, and what of it the application is sent."""

import pytest

from tests.support import speak
from tests.support.browser import Browser
from tests.support.speak import basic


@pytest.fixture(scope="module")
def daemon(shared, application):
    own = {"X-WEBAUTH-USER": "user", "X-Teams": "groups", "X-Full": "name", "X-How": "scheme"}
    rules = [
        {"path": "/wiki/admin", "allow": []},
        {"path": "/wiki", "allow": ["authenticated"], "strip_path": True, "headers": own},
        {"path": "/news", "allow": ["anyone"], "identify": True, "headers": {"X-Reader": "email"}},
        {"allow": ["anyone"]},
    ]
    shared.configure(schemes={"pixelpost": {"hosts": ["photos.test", "*.photos.test"]}})
    rules = [rule | {"upstream": f"{application.url}/base"} for rule in rules]
    return shared.configure(rules=rules, gate={"placeholder": "-"}).start()


@pytest.mark.parametrize(
    ("asked", "sent"),
    [
        ("/wiki", "/base/"),
        ("/wiki?a=/b", "/base/?a=/b"),
        ("/wiki/a%2Fb//c", "/base/a%2Fb//c"),
        ("//%77iki/a", "/base/a"),
        ("/x/../wiki/a", "/base/a"),
        ("/wiki//x/admin", "/base/x/admin"),
        ("/wiki/a/..%2fb", "/base/a/..%2fb"),
        ("/wiki/..%2fwiki/a", None),
        ("/wiki/a/..%2fadmin", None),
        ("/..%2fsecret", None),
    ],
)
def test_strip_path_sends_what_is_below_the_rule_and_nothing_above(visitor, app, asked, sent):
    answer = visitor.get(asked, basic() | {"X-Forwarded-Prefix": "/forged"})
    seen = [(each.target, each.headers.get_all("X-Forwarded-Prefix")) for each in app.seen]
    assert (answer.status, seen) == ((200, [(sent, ["/wiki"])]) if sent else (400, []))


def test_application_is_told_under_its_own_names_and_never_a_placeholder(visitor, app):
    visitor.get("/wiki", basic() | {"X-Teams": "admins", "Connection": "X-Full"})
    names = ("X-WEBAUTH-USER", "X-Teams", "X-Full", "X-How")
    told = [app.seen[0].headers.get_all(name) for name in names]
    assert told == [["bob"], ["authors"], ["Bob Example"], ["basic"]]
    visitor.get("/news", {"X-Reader": "forged"})
    assert (app.seen[1].headers["X-Reader"], app.seen[1].headers["Remote-User"]) == (None, "-")


def test_identified_reader_keeps_the_applications_own_login(visitor, app):
    page = Browser(visitor).open("/authd/sign-in")
    browser = page.submit("Sign in", name="bob", password=speak.PASSWORD).browser
    own = basic("editor", "the application's own")
    browser.open("/news", headers=own)
    seen = app.seen[0].headers
    assert (seen["X-Reader"], seen["Authorization"]) == ("bob@example.org", own["Authorization"])
    made = browser.open("/authd/account").submit("Create key", scheme="pixelpost", label="a")
    assert made.fresh_key["API address"] == f"http://photos.test:{visitor.site.port}/api/"


@pytest.mark.parametrize(
    ("host", "path", "route"),
    [
        ("PHOTOS.test:81", "/api/json", "pixelpost"),
        ("a.photos.test", "/api/get/x", "pixelpost"),
        ("blog.test", "/api/json", None),
        ("blog.test", "/interface/flat", "livejournal"),
        ("blog.test", "/authd/whoami", "authd"),
    ],
)
def test_scheme_answers_on_its_hosts_and_rule_test_says_who_does(visitor, app, host, path, route):
    reaches_it = visitor.get(path, {"Host": host}).text == "the application"
    said = visitor.site.json("rule", "test", "GET", f"http://{host}{path}", status=int(bool(route)))
    assert (reaches_it, said["allowed"], said.get("route")) == (not route, not route, route)


def test_check_warns_where_a_scheme_hides_part_of_an_application(site):
    def hiding():
        found = [f["message"] for f in site.json("check") if "never gets" in f["message"]]
        return [message.partition(", which")[0] for message in found]

    site.configure(schemes={"livejournal": None, "clarens": None})
    rule = {"host": "blog.test", "allow": ["anyone"], "upstream": "http://127.0.0.1:9"}
    site.configure(rules=[rule | {"path": "/api/get/x"}, rule | {"path": "/b"}, rule])
    assert hiding() == [
        "rule 1 never gets /api/get/",
        "rule 3 never gets /api/json, /api/xml, /api/get/",
    ]
    site.configure(schemes={"pixelpost": {"hosts": ["photos.test"]}})
    assert hiding() == []


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"schemes": {"basic": {"hosts": ["a.test"]}}}, "basic has no paths of its own"),
        ({"schemes": {"clarens": {"hosts": ["a.test:80"]}}}, "clarens.hosts: host is a name"),
        ({"schemes": {"clarens": {"hosts": []}}}, "schemes.clarens.hosts"),
        ({"rules": [{"allow": [], "identify": True}]}, "rule 1: identify is for"),
        ({"rules": [{"allow": [], "headers": {"Host": "user"}}]}, "Host has a meaning"),
        ({"rules": [{"allow": [], "headers": {"A B": "user"}}]}, "not a header's name"),
        ({"rules": [{"allow": [], "headers": {"A": "password"}}]}, "rules[1].headers"),
        ({"rules": [{"allow": [], "timeout": 0}]}, "rules[1].timeout"),
    ],
    ids=str,
)
def test_setting_that_could_not_work_is_refused(site, tables, complaint):
    assert complaint in site.configure(**tables).run("check", status=1).stderr
