"""A rule's `second_factor`, by every way in. tests/pages/ has the factors themselves."""

import time

import pytest

from tests.embed.test_web import EXAMPLE, hosted
from tests.gate.proxies import WAYS_IN, way_in
from tests.gate.test_rehearsing import one_by_one
from tests.support import sockets
from tests.support.browser import Browser
from tests.support.factors import Person, secret_in, totp
from tests.support.relay import serving
from tests.support.speak import BASIC_KEY, PASSWORD, basic

RULES = [
    {"path": "/vault", "second_factor": True, "schemes": ["session", "basic", "certificate"]},
    {"path": "/trial", "second_factor": True, "schemes": ["basic"], "mode": "observe"},
    {},
]


@pytest.fixture(scope="module")
def daemon(shared, application):
    rules = [rule | {"allow": ["authenticated"], "upstream": application.url} for rule in RULES]
    shared.configure(rules=rules, schemes={"certificate": {}})
    return shared.configure(server={"trusted_proxies": ["127.0.0.1"]}).start()


def enrol_on_the_way(visitor, name, target):
    browser = Browser(visitor)
    browser.open("/authd/sign-in").submit("Sign in", name=name, password=PASSWORD)
    page = browser.open(target).submit("Set up an authenticator")
    secret = secret_in(page.soup.select_one("a[href^=otpauth]")["href"])
    page = page.submit("Turn on", code=totp(secret, time.time()))
    return browser.open(page.soup.select_one("a.button")["href"])


@pytest.mark.parametrize("kind", WAYS_IN)
def test_browser_enrols_and_comes_back_and_a_key_passes(kind, daemon, app, tmp_path):
    name = daemon.add_user(f"person {WAYS_IN.index(kind)}", PASSWORD)["name"]
    with way_in(kind, tmp_path, daemon, app) as front:
        visitor = front.visitor()
        assert visitor.get("/vault", basic()).status == 401
        assert enrol_on_the_way(visitor, name, "/vault?a=1").text == "the application"
        assert visitor.get("/vault", basic("bob", BASIC_KEY)).status == 200
    assert [(s.target, s.headers["Remote-User"]) for s in app.seen] == [
        *(("/vault?a=1", name), ("/vault", "bob"))
    ]


def test_certificate_passes_where_its_scheme_is_named(daemon, app):
    holder = daemon.visitor().over_tls(daemon.folder / "bob.crt", daemon.folder / "bob.key")
    assert holder.get("/vault").status == 200


def test_rehearsal_says_who_would_be_refused(daemon, app):
    verdicts = one_by_one(daemon, daemon.visitor(), "/trial", [basic(), basic("bob", BASIC_KEY)])
    assert verdicts == [("refused", "second-factor"), ("ok", "key")]


def test_embedded_guard_asks_for_one(daemon):
    vault = 'auth.guard(Feed(), allow=["authenticated"], second_factor=True)'
    daemon.add_user("ann", PASSWORD)
    with hosted(daemon, f'{EXAMPLE}\nroot.putChild(b"vault", {vault})') as host:
        assert host.visitor().get("/vault", basic("bob", BASIC_KEY)).status == 401
        assert enrol_on_the_way(host.visitor(), "ann", "/vault").text == "The feed of ann\n"


def test_enrolling_closes_a_socket_that_the_password_opened(clocked):
    with serving(sockets.echoing) as app:
        site = clocked.configure(rules=[{"allow": ["user:bob"], "upstream": app.url}]).start()
        with sockets.upgraded(site.port, "/", basic()) as (status, connection):
            assert status == 101
            Person(site, "bob", new=False).enrol_app()
            site.advance(60)
            sockets.until_closed(connection)
    assert "cut-off" in [line["reason"] for line in site.audit]
