"""What must hold by every way in: authd's own proxy, and each snippet in its real proxy."""

from urllib.parse import quote, unquote

import pytest

from tests.gate.conftest import said
from tests.gate.proxies import WAYS_IN, nginx, traefik, way_in
from tests.support import sockets, speak
from tests.support.browser import Browser
from tests.support.relay import serving
from tests.support.speak import PASSWORD, basic

RULES = [
    {"host": "friend.test", "allow": ["authenticated"]},
    {"host": "lost.other.test", "allow": ["authenticated"]},
    {"path": "/admin", "allow": ["group:admins"]},
    {"path": "/public", "allow": ["anyone"]},
    {"path": "/news", "allow": ["anyone"], "identify": True},
    {"path": "/ascii", "allow": ["authenticated"], "header_encoding": "percent"},
    {"path": "/grafana", "allow": ["authenticated"], "headers": {"X-Own-User": "user"}},
    {"allow": ["authenticated"]},
]
HTML = [("Content-Type", "text/html; charset=utf-8")]
SCRIPT = {"Sec-Fetch-Site": "same-origin", "Sec-Fetch-Mode": "cors", "Accept": "text/html"}


@pytest.fixture(scope="module")
def daemon(shared, application):
    shared.add_user("jürgen", PASSWORD, "--group", "admins", "--group", "5% größer")
    rules = [rule | {"upstream": application.url} for rule in RULES]
    return shared.configure(rules=rules, server={"trusted_proxies": ["127.0.0.1"]}).start()


@pytest.fixture(scope="module", params=WAYS_IN)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def front(kind, daemon, application, tmp_path_factory):
    with way_in(kind, tmp_path_factory.mktemp("proxy"), daemon, application) as front:
        yield front


@pytest.fixture
def browser(front):
    page = Browser(front.visitor()).open("/authd/sign-in")
    return page.submit("Sign in", name="bob", password=PASSWORD).browser


def test_host_arrives_with_its_port(front, app):
    front.visitor().get("/x", basic() | {"Host": "blog.test:8443", "X-Forwarded-Prefix": "/forged"})
    seen = app.seen[0].headers
    assert (seen["Host"], seen["X-Forwarded-Prefix"]) == ("blog.test:8443", None)


def test_odd_path_arrives_as_it_was_sent(front, kind, app):
    paths = ["/@corp%2Fpkg", "/a%5Cb", "/a%EF%BC%8Fb.txt", "/dav/Icon%0D", "/a;b=c"]
    paths += ["/bucket/a//b", "/%7Ebob"] * (kind is not traefik)  # which tidies these itself
    assert [front.visitor().get(path, basic()).status for path in paths] == [200] * len(paths)
    assert [seen.target for seen in app.seen] == paths


def test_no_spelling_of_a_guarded_path_passes_as_a_public_one(front, app):
    for path in (
        *("/public/..%2fadmin", "/public/..%5cadmin", "/public/%252e%252e/admin"),
        *("/public/..;/admin", "/public/x%2f..%2f..%2fadmin", "/public/.%0d./admin"),
        "/public/..%EF%BC%8Fadmin",
    ):
        assert front.visitor().get(path).status in (400, 401, 403), path
    assert app.seen == []


def test_authds_cookies_stay_back_and_the_applications_pass(front, daemon, browser, app):
    ours = browser.cookies("/")["Cookie"]
    journal = speak.lj_cookie(daemon.visitor())["Cookie"]
    for path, jar in (("/x", ours), ("/public", ours), ("/news", ours), ("/x", journal)):
        for sent, kept in ((jar, ""), (f"a=1; {jar}; b=2", "a=1; b=2"), (f"{jar}; b=2", "b=2")):
            assert front.visitor().get(path, {"Cookie": sent}).status == 200
            assert (app.seen[-1].headers["Cookie"] or "") == kept


def test_applications_own_bearer_token_passes_and_a_password_does_not(front, browser, app):
    for path in ("/x", "/public"):
        for own in ("Bearer abc.def", "token 123"):
            front.visitor().get(path, browser.cookies("/") | {"Authorization": own})
            assert app.seen[-1].headers.get_all("Authorization") == [own]
    front.visitor().get("/x", basic() | {"X-Authd-Keep": "authorization"})
    assert app.seen[-1].headers["Authorization"] is None


def test_large_upload_arrives_whole(front, app):
    body = bytes(range(256)) * 20_000
    assert front.visitor().post("/x", body, basic()).status == 200
    assert app.seen[0].body == body


def test_each_event_arrives_before_the_next_is_sent(front, app):
    app.answer = lambda seen: events
    (events := sockets.Events()).put(b"data: 0\n")
    with sockets.listening(front.port, "/x", basic()) as stream:
        for number in range(3):
            assert stream.readline() == b"data: %d\n" % number
            events.put(b"data: %d\n" % (number + 1))
        events.put(None)
        assert stream.read() == b"data: 3\n"


def test_websocket_is_decided_on_its_handshake_and_relayed(front, app):
    app.answer = sockets.echoing
    with sockets.upgraded(front.port, "/x", {}) as (status, _):
        assert (status, app.seen) == (401, [])
    with sockets.upgraded(front.port, "/x", basic()) as (status, connection):
        connection.sendall(b", world")
        assert (status, sockets.read(connection, 12)) == (101, b"hello, world")
    assert (app.seen[0].headers["Remote-User"], app.seen[0].headers["Authorization"]) == (
        "bob",
        None,
    )


def test_cookie_opens_no_websocket_for_another_site(front, browser, app):
    app.answer = sockets.echoing
    for origin, expected in (
        (f"http://127.0.0.1:{front.port}", 101),
        ("https://FRIEND.test", 101),
        ("https://evil.test", 403),
        ("https://friend.test.evil.test", 403),
        ("null", 403),
    ):
        with sockets.upgraded(front.port, "/x", browser.cookies("/") | {"Origin": origin}) as found:
            assert found[0] == expected, origin
    for agent, expected in (("Mozilla/5.0", 403), ("a program", 101)):
        sent = basic() | {"Origin": "https://evil.test", "User-Agent": agent}
        with sockets.upgraded(front.port, "/x", sent) as (status, _):
            assert status == expected
    foreign = browser.cookies("/") | {"Origin": "https://evil.test"}
    with sockets.upgraded(front.port, "/news", foreign) as (status, _):
        assert (status, said(app.seen[-1].headers)) == (101, {})


def test_public_page_is_told_who_is_signed_in_and_no_guess_is_tried(front, daemon, browser, app):
    visitor, lines = front.visitor(), len(daemon.audit)
    for headers in ({}, {"Cookie": "authd_session=stale"}, basic(), basic("bob", "a guess")):
        assert visitor.get("/news", headers | {"Remote-User": "admin"}).status == 200
        assert said(app.seen[-1].headers) == {}
    assert daemon.audit[lines:] == []
    visitor.get("/news", browser.cookies("/"))
    assert app.seen[-1].headers["Remote-User"] == "bob"


def test_rule_can_ask_for_ascii(front, app):
    front.visitor().get("/ascii", basic("jürgen"))
    seen = app.seen[0].headers
    assert (seen["Remote-User"], seen["Remote-Groups"]) == (
        "j%C3%BCrgen",
        "5%25 gr%C3%B6%C3%9Fer,admins",
    )


def test_clients_copy_of_a_header_that_any_rule_sets_never_passes(front, app):
    for path in ("/public", "/x", "/grafana"):
        for name in ("X-Own-User", "x_own_user"):
            front.visitor().get(path, basic() | {name: "forged"})
    assert [seen for seen in app.seen if "forged" in seen.headers.values()] == []


@pytest.mark.parametrize("query", ["a" * 2000, quote("é&" * 400)], ids=["letters", "escapes"])
def test_long_address_survives_signing_in(front, app, query):
    page = Browser(front.visitor()).open(f"/x?q={query}")
    page.submit("Sign in", name="bob", password=PASSWORD)
    assert [seen.target for seen in app.seen] == [f"/x?q={query}"]


def test_address_too_long_for_a_link_loses_only_its_query(front, app):
    page = Browser(front.visitor()).open(f"/x?q={quote('é' * 1200)}")
    page.submit("Sign in", name="bob", password=PASSWORD)
    assert [unquote(seen.target) for seen in app.seen] == ["/x"]


def test_script_gets_a_401_with_no_challenge(front):
    refusal = front.visitor().get("/x", SCRIPT)
    assert (refusal.status, refusal.headers["WWW-Authenticate"]) == (401, None)
    node = front.visitor().get("/x", {"Sec-Fetch-Mode": "cors"})
    assert "Basic" in str(node.headers.get_all("WWW-Authenticate"))


def test_form_sent_after_the_session_has_ended_leads_by_signing_in_back_to_its_page(front, app):
    sent = {"Sec-Fetch-Mode": "navigate", "Referer": f"http://127.0.0.1:{front.port}/edit?a=1"}
    page = Browser(front.visitor()).open("/save", b"a=1", sent)
    page.submit("Sign in", name="bob", password=PASSWORD)
    assert [(seen.method, seen.target) for seen in app.seen] == [("GET", "/edit?a=1")]


def test_403_says_who_is_signed_in_and_offers_another_sign_in(front, browser, app):
    page = browser.open("/admin/x?y=1")
    assert (page.status, page.soup.strong.text) == (403, "Bob Example (bob)")
    assert browser.open("/admin/x", b"a=1").heading == "Not allowed"
    browser.open(page.soup.a["href"]).submit("Sign in", name="jürgen", password=PASSWORD)
    assert [seen.target for seen in app.seen] == ["/admin/x?y=1"]
    assert front.visitor().get("/closed/../admin", basic()).status in (400, 403)


def test_host_outside_the_cookies_domains_gets_a_page_that_says_so(front, daemon):
    daemon.configure(pages={"cookie_domain": ["friend.test", "example.org"]}).reload()
    try:
        page = Browser(front.visitor()).open("/", headers={"Host": "lost.other.test"})
    finally:
        daemon.configure(pages=None).reload()
    assert (page.status, page.heading) == (403, "Nobody can sign in here")
    assert "pages.cookie_domain" in page.text


def test_nginx_judges_the_host_that_it_serves(front, kind, app):
    if kind is nginx:
        with sockets.connect(
            front.port, "http://a.test/admin", basic() | {"Host": "friend.test"}
        ) as c:
            assert (sockets.read_head(c).split()[1], app.seen) == (b"403", [])
    else:
        assert front.visitor().get("/admin", basic() | {"Host": "a.test"}).status == 403


def test_browsers_habits(front, app, chromium):
    def answer(seen):
        if seen.target == "/away":
            return 302, [("Location", f"http://other.test:{other.server_port}/")], b""
        return 200, HTML, b"<h1>In</h1><a href='/authd/sign-out?next=/public'>Out</a>"

    def link_to_sign_out(seen):
        return 200, HTML, f"<h1>Other</h1><a href='{base}/authd/sign-out'>Prize</a>".encode()

    def fetched():
        return chromium.execute_async_script("fetch('/x').then(r => arguments[0](r.status))")

    app.answer, base = answer, f"http://127.0.0.1:{front.port}"
    with serving(link_to_sign_out) as other:
        chromium.get(f"{base}/one?a=1#part")
        chromium.switch_to.new_window()
        chromium.get(f"{base}/away")
        chromium.sign_in()
        chromium.find("//h1[.='Other']")
        chromium.switch_to.window(chromium.window_handles[0])
        chromium.sign_in()
        chromium.find("//h1[.='In']")
        assert chromium.current_url == f"{base}/one?a=1#part"

        chromium.get(f"{base}/authd/sign-in?next=/two")
        assert chromium.current_url == f"{base}/two"

        chromium.get(f"{base}/away")
        chromium.find("//a[.='Prize']").click()
        chromium.find("//h1[.='Sign out?']")
        chromium.get(f"{base}/two")
        assert fetched() == 200

        chromium.find("//a[.='Out']").click()
        chromium.find("//h1[.='In']")
        assert (chromium.current_url, fetched()) == (f"{base}/public", 401)
