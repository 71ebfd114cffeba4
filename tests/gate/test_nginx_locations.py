"""Whatever an nginx location passes on, nobody reaches its application as someone else."""

import subprocess
from contextlib import ExitStack

import pytest

from tests.gate.conftest import BOB, said
from tests.gate.proxies import EARLIER_SNIPPETS, SNIPPETS, examples, in_front, nginx
from tests.support import needs, speak
from tests.support.browser import Browser
from tests.support.servers import free_port, running
from tests.support.site import Visitor
from tests.support.speak import Clarens, basic, wsse

RULES = [
    {"methods": ["OPTIONS"], "allow": ["anyone"]},
    {"path": "/params/no-basic", "schemes": ["session", "wsse"], "allow": ["authenticated"]},
    {"allow": ["authenticated"]},
]
ADMIN = basic("admin", "x")
PASS = "proxy_pass http://127.0.0.1:9000;"
PHP = "fastcgi_pass 127.0.0.1:9002; fastcgi_param SCRIPT_FILENAME /srv/wiki/index.php;"
HEADERS, PROXY = "include snippets/authd-headers.conf;", "include snippets/authd-proxy.conf;"
OWN_SET = "auth_request_set $mine $upstream_http_remote_user;"
WITHOUT_INCLUDES = f"""
    location /bare-php/ {{ include fastcgi_params; {PHP} }}
    location /params/ {{ include proxy_params; {PASS} }}
    location /plain/ {{ {PASS} }}
"""
LOCATIONS = f"""
    {WITHOUT_INCLUDES} {examples("nginx", "nginx")[1]}
    location /early-php/ {{ {HEADERS} include fastcgi_params; {PHP} }}
    location /scgi/ {{ include scgi_params; {HEADERS} scgi_pass 127.0.0.1:9004; }}
    location /headers/ {{ {HEADERS} {PASS} }}
    location /rewritten/ {{ {HEADERS} rewrite ^ /params/ last; {PASS} }}
    location /proxy/ {{
        {PASS} {PROXY}
        rewrite ^/proxy/last /params/ last;
        rewrite ^/proxy/on /params/;
        location /proxy/nested/ {{ include proxy_params; {PASS} }}
    }}
    location /set/ {{ {OWN_SET} {PASS} }}
    location /set-proxy/ {{ {OWN_SET} {PASS} {PROXY} proxy_set_header X-Mine $mine; }}
"""
UNCLEANED = [
    *("/bare-php/", "/early-php/", "/php/", "/python/", "/scgi/", "/params/", "/plain/"),
    *("/headers/", "/rewritten/", "/proxy/last", "/proxy/on", "/proxy/nested/", "/set/"),
]


@pytest.fixture(scope="module")
def daemon(shared):
    return shared.configure(rules=RULES, server={"trusted_proxies": ["127.0.0.1"]}).start()


@pytest.fixture(scope="module")
def beside(daemon, application, tmp_path_factory):
    """Starts nginx, with PHP, uWSGI and SCGI applications that answer with their variables."""
    home = tmp_path_factory.mktemp("applications")
    (home / "index.php").write_text("<?php echo json_encode($_SERVER);")
    (home / "wiki.py").write_text(
        "import json\n"
        "def application(environ, start):\n"
        "    start('200 OK', [])\n"
        "    return [json.dumps(environ, default=str).encode()]\n"
    )
    ports = {port: free_port() for port in (9002, 9003, 9004)}
    php = [needs.program("php-cgi", "php-cgi"), "-b", f"127.0.0.1:{ports[9002]}"]
    python = [needs.program("uwsgi_python3", "uwsgi-plugin-python3"), "--die-on-term"]
    python += ["-s", f"127.0.0.1:{ports[9003]}", "--scgi-socket", f"127.0.0.1:{ports[9004]}"]
    with ExitStack() as stack:
        start = stack.enter_context
        start(running(php, ports[9002], home / "php.log"))
        start(running([*python, "--wsgi-file", home / "wiki.py"], ports[9003], home / "py.log"))

        def beside(locations, **changes):
            folder = tmp_path_factory.mktemp("proxy")
            changes |= {"ports": ports, "after": locations.replace("/srv/wiki", str(home))}
            return start(in_front(nginx, folder, daemon.port, application, **changes))

        yield beside


@pytest.fixture(scope="module")
def front(beside):
    return beside(LOCATIONS)


@pytest.fixture(scope="module")
def cookie(front, application):
    application.answer = lambda seen: b"the application"
    browser = Browser(front.visitor())
    browser.open("/").submit("Sign in", name="bob", password=speak.PASSWORD)
    return browser.cookies("/")


@pytest.mark.parametrize("path", UNCLEANED)
def test_claim_is_refused_where_it_might_be_passed_on(front, daemon, cookie, app, path):
    visitor = front.visitor()
    for claim in (ADMIN, {"Remote-User": "admin"}, {"X-WEBAUTH-USER": "admin"}):
        for login in (cookie, wsse()):
            assert visitor.get(path, login | claim).status == 403
            assert daemon.audit[-1]["reason"] == "forged-header"
    assert app.seen == []
    for honest in (cookie, basic(), cookie | basic("BOB"), cookie | {"Authorization": "Bearer x"}):
        assert visitor.get(path, honest).status == 200


@pytest.mark.parametrize("path", ["/", "/proxy/", "/set-proxy/"])
def test_signed_in_browser_may_send_an_applications_credentials(front, cookie, app, path):
    visitor = front.visitor()
    for n in range(12):  # more than the throttle allows
        sent = cookie | basic("admin", f"x{n}") | {"Remote-User": "admin"}
        assert visitor.get(path, sent).status == 200
    assert visitor.get(path, wsse() | ADMIN).status == 200
    told = {(seen.headers["Remote-User"], seen.headers["Authorization"]) for seen in app.seen}
    assert told == {("bob", None)}


def test_bare_route_lets_the_session_decide(daemon, cookie):
    asking = {"X-Original-URL": "http://x/", "X-Original-Method": "GET"} | cookie | ADMIN
    answer = Visitor(daemon, "127.0.0.1").get("/authd/check/nginx", asking)
    assert (answer.status, answer.headers["Remote-User"]) == (200, "bob")


@pytest.mark.parametrize(
    "changed",
    ["", "proxy_http_version 1.1; proxy_set_header X-Request-ID", "proxy_set_header X-Other"],
    ids=["as it was", "in HTTP/1.1", "without the ID"],
)
def test_earlier_snippet_gives_php_no_untried_name(beside, cookie, changed):
    def edit(text):
        return text.replace("proxy_set_header X-Request-ID", changed) if changed else text

    visitor = beside(WITHOUT_INCLUDES, snippets=EARLIER_SNIPPETS, edit=edit).visitor()
    for login in (cookie, wsse(), cookie | {"X-Request-ID": "mine"}):
        assert visitor.get("/bare-php/?cleaned=yes", login | ADMIN).status == 403
    assert visitor.get("/bare-php/", cookie | basic()).json["REMOTE_USER"] == "bob"


@pytest.mark.parametrize(
    "header",
    ["bAsIc  YWRtaW46eA", "Basic YWRt!aW46eA==", "Basic YWRtaW46eA==Ym9iOng=", "Basic /zp4"],
)
def test_basic_name_is_not_hidden_by_its_spelling(front, cookie, header):
    assert front.visitor().get("/bare-php/", cookie | {"Authorization": header}).status == 403


def test_clarens_session_is_no_claim(daemon):
    visitor = Visitor(daemon, "127.0.0.1")
    asking = {"X-Original-URL": "http://x/", "X-Original-Method": "GET", "X-Authd-Snippet": "yes"}
    answer = visitor.get("/authd/check/nginx", asking | Clarens(visitor).login().pair)
    assert (answer.status, answer.headers["Remote-Scheme"]) == (200, "clarens")


@pytest.mark.parametrize("path", ["/php/", "/python/", "/scgi/"])
def test_gateway_gets_the_verified_name_and_no_credentials(front, cookie, path):
    visitor = front.visitor()
    unverified = visitor.request("OPTIONS", path, None, ADMIN).json
    verified = [visitor.get(path, login).json for login in (basic(), wsse(), cookie)]
    assert [each["REMOTE_USER"] for each in (unverified, *verified)] == ["", "bob", "bob", "bob"]
    assert {each["HTTP_REMOTE_GROUPS"] for each in verified} == {"authors"}
    for each in (unverified, *verified):
        assert not {"HTTP_AUTHORIZATION", "HTTP_X_WSSE", "PHP_AUTH_USER"} & set(each)


@pytest.mark.parametrize("path", ["/plain/", "/headers/", "/set/", "/set-proxy/"])
def test_location_is_told_who_is_there_and_not_the_password(front, app, path):
    assert front.visitor().get(path, basic()).status == 200
    (seen,) = app.seen
    assert said(seen.headers) == BOB | {"Remote-Scheme": ["basic"]}
    assert seen.headers["Authorization"] is None
    assert seen.headers["X-Mine"] == ("bob" if path == "/set-proxy/" else None)


def test_location_with_its_own_auth_request_set_refuses_like_the_others(front):
    visitor = front.visitor()
    challenges = visitor.get("/set/").headers.get_all("WWW-Authenticate")
    assert [challenge.split()[0] for challenge in challenges] == ["WSSE", "Basic"]
    assert Browser(visitor).open("/set/").heading == "Sign in"
    last = [visitor.get("/set/", basic("nobody", f"no {n}")) for n in range(11)][-1]
    assert (last.status, "Retry-After" in last.headers) == (403, True)


def test_proxy_params_gets_the_password_unless_the_rule_leaves_out_basic(front, app):
    paths = ("/params/", "/params/no-basic")
    assert [front.visitor().get(path, basic()).status for path in paths] == [200, 401]
    assert [seen.headers["Authorization"] for seen in app.seen] == [basic()["Authorization"]]


@pytest.mark.parametrize(
    ("first", "after", "complaint"),
    [
        (PASS, HEADERS, '"add_header" directive is not allowed here'),
        (PASS, PROXY, '"proxy_redirect default" should be placed after'),
        (PASS, f"location /a/ {{ {PHP} {PROXY} }}", '"proxy_redirect default" should be placed'),
        (PHP, "", '"proxy_redirect default" should be placed after'),
    ],
)
def test_nginx_does_not_start_with_lines_where_they_clean_nothing(
    tmp_path, first, after, complaint
):
    for snippet in SNIPPETS.glob("nginx*"):
        (tmp_path / snippet.name).write_text(snippet.read_text().replace(PASS, first))
    (tmp_path / "after").write_text(after)
    done = subprocess.run([*nginx(tmp_path, free_port()), "-t"], capture_output=True, text=True)
    assert (done.returncode, complaint in done.stderr) == (1, True), done.stderr
