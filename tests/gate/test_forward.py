"""The check routes, asked directly."""

import pytest

from tests.gate.conftest import BOB, NOBODY, RULES, identity
from tests.support import speak
from tests.support.site import Visitor
from tests.support.speak import basic, wsse


@pytest.fixture(scope="module")
def daemon(shared):
    shared.configure(rules=RULES, server={"trusted_proxies": ["127.1.0.0/16"]})
    return shared.set_time(shared.now()).start()


def nginx(visitor, uri, headers, method="GET"):
    told = {"X-Original-URL": f"https://x{uri}", "X-Original-Method": method}
    return visitor.get("/authd/check/nginx", told | headers)


def forward(visitor, uri, headers, method="GET"):
    told = {"X-Forwarded-Method": method, "X-Forwarded-Host": "x", "X-Forwarded-Uri": uri}
    return visitor.get("/authd/check/forward", told | headers)


def envoy(visitor, uri, headers, method="GET"):
    return visitor.request(method, f"/authd/check/envoy{uri}", b"", headers)


dialects = pytest.mark.parametrize("ask", [nginx, forward, envoy])


@dialects
def test_allow_always_has_every_identity_header(visitor, ask):
    assert identity(ask(visitor, "/app?x", basic()).headers) == BOB | {"Remote-Scheme": ["basic"]}
    assert identity(ask(visitor, "/public", {}).headers) == NOBODY


def test_clients_header_that_caddy_could_keep_beside_an_empty_one_is_refused(visitor):
    forged = {"remote-groups": "admins"}
    assert (forward(visitor, "/public", forged).status, visitor.reason) == (403, "forged-header")
    assert forward(visitor, "/app", forged | basic()).headers["Remote-Groups"] == "authors"
    assert [identity(ask(visitor, "/public", forged).headers) for ask in (nginx, envoy)] == [
        NOBODY
    ] * 2


@dialects
def test_only_a_trusted_proxy_is_answered(daemon, ask):
    refusal = ask(Visitor(daemon, "127.2.0.1"), "/public", {})
    assert (refusal.status, "server.trusted_proxies" in refusal.text) == (403, True)


@dialects
@pytest.mark.parametrize(
    ("uri", "headers"),
    [
        ("/public/../admin", {}),
        ("/public/x/../..", {}),
        ("/../../health", {}),
        ("//public", {}),
        ("/public/..%2fapp", {}),
        ("/public", {"Remote_User": "admin"}),
        ("/public", {"remote.groups": "admins"}),
        ("/public", {"X_WEBAUTH-USER": "admin"}),
        ("/public", {"Remote-Grants": "admin"}),
        ("/public", {"Connection": "remote-user"}),
        ("/public", {"X-Forwarded-For": "junk"}),
    ],
    ids=str,
)
def test_what_the_application_could_misread_is_refused(visitor, ask, uri, headers):
    assert ask(visitor, uri, headers).status in ((403,) if ask is nginx else (400, 403))


def test_dialect_is_never_guessed_from_headers(visitor):
    for_nginx = {"X-Original-URL": "https://x/public", "X-Original-Method": "GET"}
    for_others = {
        "X-Forwarded-Method": "GET",
        "X-Forwarded-Host": "x",
        "X-Forwarded-Uri": "/public",
    }
    assert visitor.get("/authd/check/forward", for_nginx).status == 400
    assert visitor.get("/authd/check/nginx", for_others).status == 403
    assert visitor.get("/authd/check/envoy", for_nginx | for_others).status == 400
    assert envoy(visitor, "/app", for_nginx | for_others).status == 401
    assert (
        visitor.get(
            "/authd/check/forward", [*for_others.items(), ("X-Forwarded-Uri", "/app")]
        ).status
        == 400
    )


@dialects
def test_bare_cookie_is_judged_by_the_original_method(visitor, ask):
    cookie = {"Cookie": speak.lj_cookie(visitor)["Cookie"]}
    assert [ask(visitor, "/app", cookie, method).status for method in ("GET", "POST")] == [200, 401]


@dialects
def test_throttled_client_is_told_to_wait_in_a_way_that_its_proxy_relays(visitor, ask):
    last = [ask(visitor, "/app", basic("bob", f"no {n}")) for n in range(11)][-1]
    assert (last.status, last.headers["Retry-After"]) == (403 if ask is nginx else 429, "300")


def test_proxys_own_certificate_logs_nobody_in(visitor):
    secure = visitor.over_tls(visitor.site.folder / "bob.crt", visitor.site.folder / "bob.key")
    assert envoy(secure, "/app", basic("0f" * 20, "BROWSER")).status == 401


def test_nginx_may_ask_again_only_for_the_same_request_and_only_briefly(visitor):
    site = visitor.site
    token = wsse(when=speak.created(site.now())) | {"X-Request-ID": "one"}
    assert [nginx(visitor, "/app", token).status for _ in range(2)] == [200, 200]
    assert len(visitor.audit) == 1

    assert nginx(visitor, "/app", token | {"X-Request-ID": "two"}).status == 401
    assert nginx(visitor, "/app/other", token).status == 401
    assert nginx(visitor, "/app", token, "POST").status == 401
    assert nginx(visitor, "/app", wsse("bob", "no") | {"X-Request-ID": "one"}).status == 401
    assert nginx(site.visitor(), "/app", token).status == 401
    assert forward(visitor, "/app", token).status == 401
    site.advance(11)
    assert nginx(visitor, "/app", token).status == 401
