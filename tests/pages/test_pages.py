from urllib.parse import parse_qs, quote, urlencode, urlsplit

import pytest

from tests.support import speak
from tests.support.browser import Browser
from tests.support.relay import serving
from tests.support.speak import PASSWORD, Pixelpost, basic, lj_cookie, wsse

MARKUP = '"><script>alert(1)</script>&amp;'


@pytest.fixture(scope="module")
def app():
    with serving(lambda seen: b"the application") as app:
        yield app


@pytest.fixture(scope="module")
def daemon(shared, app):
    shared.add_user(MARKUP, PASSWORD, "--full-name", MARKUP)
    rules = [
        {"host": "blog.test", "allow": ["authenticated"]},
        {"host": "*.apps.test", "allow": []},
        {"path": "/public", "allow": ["anyone"]},
        {"path": "/api-only", "schemes": ["basic"], "allow": ["authenticated"]},
        {"allow": ["authenticated"]},
    ]
    rules = [rule | {"upstream": app.url} for rule in rules]
    return shared.configure(rules=rules, checkers={"outside": "memory:ann:outside"}).start()


def sign_in(visitor, name="bob", password=PASSWORD, **more):
    return (
        Browser(visitor)
        .open("/authd/sign-in")
        .submit("Sign in", name=name, password=password, **more)
    )


def test_browser_signs_in_and_lands_where_it_was_and_the_application_sees_no_cookie(visitor, app):
    browser = Browser(visitor)
    page = browser.open("/a/b%20c?d=%26&e").submit("Sign in", name="BOB", password=PASSWORD)
    browser.open("/public")

    assert page.text == "the application"
    assert [(s.target, s.headers["Remote-Scheme"], s.headers["Cookie"]) for s in app.seen[-2:]] == [
        ("/a/b%20c?d=%26&e", "session", None),
        ("/public", "", None),
    ]
    assert [(line["scheme"], line["reason"]) for line in visitor.audit] == [
        ("session", "password"),
        ("session", "session"),
    ]


def test_other_clients_still_get_their_401(visitor):
    html = {"Accept": "text/html"}
    assert visitor.get("/x", html).status == 302
    for method, path, headers in (
        ("GET", "/x", {"Accept": "*/*"}),
        ("GET", "/x", html | {"User-Agent": "Java/1.6.0"}),
        ("POST", "/x", html),
        ("GET", "/api-only", html),
    ):
        assert visitor.request(method, path, None, headers).status == 401


def test_cookies_and_headers(visitor):
    for client, secure in ((visitor, ""), (visitor.over_tls(), True)):
        page = sign_in(client)
        for cookie in page.browser.jar.values():
            assert (cookie["httponly"], cookie["samesite"], cookie["secure"]) == (
                True,
                "Lax",
                secure,
            )
    for each in (page, Browser(visitor).open("/authd/sign-in")):
        policy = each.headers["Content-Security-Policy"]
        assert (
            "default-src 'none'" in policy,
            "frame-ancestors 'none'" in policy,
            "unsafe" in policy,
        ) == (True, True, False)
        assert each.headers["Cache-Control"] == "no-store"


def test_sign_in_is_throttled_and_takes_no_key(visitor):
    assert sign_in(visitor, password=speak.BASIC_KEY).problem == "Wrong name or password."
    assert sign_in(visitor, "nobody").problem == "Wrong name or password."
    assert [sign_in(visitor, password=f"no {n}").status for n in range(10)] == [403] * 9 + [429]


def test_pages_ask_for_no_password_without_tls(visitor):
    page = Browser(visitor).open("/authd/sign-in", headers={"X-Forwarded-For": "192.0.2.1"})
    assert (page.status, page.soup.form, "only over TLS" in page.problem) == (403, None, True)


@pytest.mark.parametrize(
    ("wanted", "followed"),
    [
        *((good, True) for good in ("/a?b=//c", "https://BLOG.test:8443/a", "http://a.apps.test")),
        *(
            (bad, False)
            for bad in (
                *(
                    "https://evil.test/",
                    "//evil.test",
                    "/\\evil.test",
                    "/\t/evil.test",
                    "javascript:x",
                ),
                *("https://blog.test.evil.test", "https://blog.test@evil.test", "https:evil.test"),
                *(
                    "https://evil.test\\.apps.test",
                    "https://evil.test#.apps.test",
                    "/a\r\nB: c",
                    "",
                ),
            )
        ),
    ],
)
def test_next_leads_only_here_or_to_a_host_that_a_rule_names(visitor, wanted, followed):
    location = sign_in(visitor, next=wanted, follow=False).headers["Location"]
    assert location == (wanted if followed else "/authd/account")


def test_one_sign_in_for_several_hosts(site):
    pages = {"url": "https://auth.example.org", "cookie_domain": "example.org"}
    rule = {"host": "*.example.org", "allow": ["authenticated"], "upstream": "http://127.0.0.1:1"}
    visitor = site.configure(pages=pages, rules=[rule]).start().visitor().over_tls()

    location = visitor.get(
        "/a?b", {"Accept": "text/html", "Host": "blog.example.org:8443"}
    ).headers["Location"]
    assert location.startswith("https://auth.example.org/authd/sign-in?")
    (back,) = parse_qs(urlsplit(location).query)["next"]
    page = Browser(visitor).open(f"/authd/sign-in?next={quote(back)}")
    done = page.submit("Sign in", name="bob", password=PASSWORD, follow=False)
    assert done.headers["Location"] == "https://blog.example.org:8443/a?b"
    assert page.browser.jar["authd_session"]["domain"] == "example.org"


@pytest.mark.parametrize(
    "forgery",
    [
        {"token": ""},
        {"token": "another browser's"},
        {"headers": {"Origin": "https://evil.test"}},
        {"headers": {"Origin": "null"}},
        {"headers": {"Sec-Fetch-Site": "same-site"}},
    ],
    ids=str,
)
def test_no_form_can_be_posted_from_another_site(visitor, forgery):
    if forgery.get("token"):
        forgery = {"token": Browser(visitor).open("/authd/sign-in").form("Sign in")[1]["token"]}
    assert sign_in(visitor, **forgery).status == 403
    lj_cookie(visitor)
    page = sign_in(visitor)
    for button in ("Create key", "Revoke", "End", "Change password", "Sign out"):
        assert (page.submit(button, **forgery).status, visitor.reason) == (403, "cross-site")


def test_only_the_browser_that_signed_in_opens_the_account_page(visitor):
    seen_by_an_application = sign_in(visitor).browser.cookies("/")
    other = Browser(visitor)
    other.open("/authd/sign-in")
    with_own_form_cookie = {
        "Cookie": f"{other.cookies('/authd/')['Cookie']}; {seen_by_an_application['Cookie']}"
    }
    assert visitor.whoami(seen_by_an_application).json["scheme"] == "session"
    for headers in (
        basic(),
        basic("bob", speak.BASIC_KEY),
        wsse(),
        lj_cookie(visitor),
        seen_by_an_application,
        with_own_form_cookie,
    ):
        assert visitor.get("/authd/account", headers).headers["Location"] == "/authd/sign-in"


def test_key_of_each_kind_is_shown_once_with_what_to_type_and_works(visitor):
    page, url = sign_in(visitor), visitor.site.url
    made = {
        scheme: page.submit("Create key", scheme=scheme, label="new", grant="admin").fresh_key
        for scheme in ("basic", "wsse", "livejournal", "pixelpost")
    }
    assert page.browser.open("/authd/account").fresh_key == {}

    assert visitor.whoami(basic(*made["basic"].values())).status == 200
    assert visitor.whoami(wsse(*made["wsse"].values())).status == 200
    journal = made["livejournal"]
    assert (journal["Flat address"], journal["XML-RPC address"]) == (
        f"{url}/interface/flat",
        f"{url}/interface/xmlrpc",
    )
    assert (
        visitor.whoami(lj_cookie(visitor, journal["Username"], journal["Password"])).status == 200
    )
    address, *pair = made["pixelpost"].values()
    assert address == f"{url}/api/"
    assert Pixelpost(visitor, *pair).login().call("auth.grant.list", entity=pair[0]) == {"list": []}
    assert page.submit("Create key", scheme="clarens", label="x").status == 400


def test_markup_in_a_name_or_label_stays_text(visitor):
    page = sign_in(visitor, MARKUP).submit("Create key", scheme="wsse", label=MARKUP)
    refusal = sign_in(visitor, MARKUP, "wrong", next="/" + MARKUP)
    assert page.heading == page.soup.strong.text == page.fresh_key["Username"] == MARKUP
    assert refusal.form("Sign in")[1]["name"] == MARKUP
    scripts = [script for each in (page, refusal) for script in each.soup.select("script")]
    assert all(script["src"].startswith("/authd/static/") for script in scripts)


def test_nobody_revokes_anothers_key_or_ends_anothers_session(visitor):
    cookie, bobs = lj_cookie(visitor), sign_in(visitor)
    anns = sign_in(visitor, "ann", "outside")
    assert "Change password" not in anns.text
    for button in ("Revoke", "End"):
        fields = bobs.form(button)[1] | {"token": anns.form("Sign out")[1]["token"]}
        assert "no such" in anns.browser.open("/authd/account", urlencode(fields)).problem
    assert visitor.whoami(cookie).status == 200


def test_sessions_certificates_and_last_use_are_shown_and_a_session_can_be_ended(clocked):
    visitor = clocked.start().visitor()
    cookie = lj_cookie(visitor)
    clocked.advance(7200)
    page = sign_in(visitor)
    for shown in (
        "/O=authd/CN=bob",
        "This browser",
        "never used",
        "used 2 hours ago",
        visitor.address,
    ):
        assert shown in page.text

    assert "The session has ended." in page.submit("End LiveJournal").text
    assert visitor.whoami(cookie).status == 401


def test_making_a_key_needs_a_recent_password(clocked):
    page = sign_in(clocked.start().visitor())
    clocked.advance(301)
    wanted = {"scheme": "wsse", "label": "late"}

    asked = page.submit("Create key", **wanted)
    assert "Enter your password" in asked.problem
    assert asked.submit("Create key", password="wrong", **wanted).status == 403
    assert len(clocked.json("key", "list")) == 4
    assert asked.submit("Create key", password=PASSWORD, **wanted).fresh_key
    assert page.submit("Create key", **wanted).fresh_key


def test_changing_the_password_needs_the_old_one_and_ends_other_sessions(site):
    visitor = site.start().visitor()
    page, other = sign_in(visitor), sign_in(visitor).browser
    new = {"new_password": "a newer password", "again": "a newer password"}
    assert page.submit("Change password", password="wrong", **new).status == 403
    assert (
        "differ"
        in page.submit("Change password", password=PASSWORD, **new | {"again": "x"}).problem
    )
    assert "empty" in page.submit("Change password", password=PASSWORD).problem

    assert "is changed" in page.submit("Change password", password=PASSWORD, **new).text

    assert other.open("/authd/account").heading == "Sign in"
    assert [visitor.whoami(basic("bob", p)).status for p in (PASSWORD, "a newer password")] == [
        401,
        200,
    ]


def test_session_ends_at_the_server_on_signing_out_or_when_idle(clocked):
    visitor = clocked.start().visitor()
    page, idle = sign_in(visitor), sign_in(visitor).browser.cookies("/")
    cookie = page.browser.cookies("/")
    assert page.submit("Sign out").heading == "Sign in"
    assert [visitor.whoami(each).status for each in (cookie, idle)] == [401, 200]
    clocked.advance(12 * 3600)
    assert visitor.whoami(idle).status == 401


def test_a_setting_turns_the_pages_off(site, app):
    visitor = (
        site.configure(rules=[{"allow": ["authenticated"], "upstream": app.url}]).start().visitor()
    )
    browser = sign_in(visitor).browser
    site.configure(pages={"enabled": False}).reload()
    assert [browser.open(path).status for path in ("/authd/sign-in", "/authd/account", "/x")] == [
        404,
        404,
        401,
    ]


def test_sign_in_page_sends_a_live_session_on_but_not_round_and_round(visitor):
    browser = sign_in(visitor).browser
    pages = [browser.open("/authd/sign-in?next=/x", follow=False) for _ in range(5)]
    assert [page.headers["Location"] for page in pages] == ["/x"] * 4 + [None]
    assert "keeps sending you back" in pages[-1].problem
    assert browser.open("/authd/sign-in?next=/x&switch=1").heading == "Sign in"
    del browser.jar["authd_form"]
    assert browser.open("/authd/account").heading == "Sign in"


def test_tabs_that_opened_at_once_can_each_sign_in(visitor):
    browser = Browser(visitor)
    first = browser.open("/authd/sign-in")
    browser.jar.clear()
    second = browser.open("/authd/sign-in")
    for page in (second, first):
        told = {"Sec-Fetch-Site": "same-origin"}
        assert page.submit("Sign in", told, name="bob", password=PASSWORD).heading == "Bob Example"


OWN_LINK = {"Sec-Fetch-Site": "same-origin", "Sec-Fetch-Mode": "navigate"}


@pytest.mark.parametrize(
    ("headers", "at_once"),
    [
        (OWN_LINK, True),
        ({"Referer": "http://127.0.0.1/a"}, True),
        (OWN_LINK | {"Sec-Fetch-Site": "same-site", "Referer": "https://blog.test/"}, True),
        ({}, False),
        ({"Referer": "https://evil.test/"}, False),
        (OWN_LINK | {"Sec-Fetch-Site": "cross-site"}, False),
        (OWN_LINK | {"Sec-Fetch-Site": "same-site"}, False),
        (OWN_LINK | {"Sec-Fetch-Dest": "iframe"}, False),
        (OWN_LINK | {"Sec-Fetch-Mode": "no-cors"}, False),
        (OWN_LINK | {"Sec-Purpose": "prefetch"}, False),
    ],
    ids=str,
)
def test_link_signs_out_at_once_only_from_the_sites_own_pages(visitor, headers, at_once):
    browser = sign_in(visitor).browser
    cookie = browser.cookies("/")
    page = browser.open("/authd/sign-out?next=/public", headers=headers)
    assert visitor.whoami(cookie).status == (401 if at_once else 200)
    if not at_once:
        assert page.submit("Sign out", {"Origin": "https://evil.test"}).status == 403
        page = page.submit("Sign out")
    assert (page.text, visitor.whoami(cookie).status) == ("the application", 401)
    assert "You are signed out" in browser.open("/authd/sign-out?next=//evil.test").text
