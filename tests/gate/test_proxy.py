import http.client
import socket
import ssl
import threading

import httplib2
import pytest

from tests.gate.conftest import BOB, NOBODY, RULES, identity
from tests.support import grid, speak
from tests.support.relay import serving
from tests.support.servers import free_port
from tests.support.speak import basic, wsse


@pytest.fixture(scope="module")
def daemon(shared, application):
    shared.add_user("jürgen", "pässwörd", "--group", "a b", "--group", "c")
    rules = [rule | {"upstream": application.url} for rule in RULES]
    return shared.configure(rules=rules, limits={"proxy_body_bytes": 4_000_000}).start()


def proxy_to(site, upstream, **more):
    return (
        site.configure(rules=[{"allow": ["anyone"], "upstream": upstream, **more}])
        .start()
        .visitor()
    )


def test_the_wsse_specs_story(daemon, app):
    app.answer = lambda seen: (201, [("Location", "/app/atom/1")], b"")
    refusal = daemon.visitor().post("/app/atom", "<entry/>")
    assert refusal.status == 401
    assert refusal.headers["WWW-Authenticate"] == 'WSSE realm="authd", profile="UsernameToken"'

    client = httplib2.Http()
    client.add_credentials("bob", speak.WSSE_KEY)
    response, _ = client.request(f"{daemon.url}/app/atom", "POST", "<entry/>")
    client.close()

    assert (response.status, response["location"]) == (201, "/app/atom/1")
    (seen,) = app.seen
    assert (seen.method, seen.body) == ("POST", b"<entry/>")
    assert identity(seen.headers) == BOB | {"Remote-Scheme": ["wsse"]}


def test_application_sees_the_identity_and_no_credentials(visitor, app):
    cookie = speak.lj_cookie(visitor)
    jar = {"Cookie": f"a=1; {cookie['Cookie']}; b=2"}
    for scheme, headers in (
        ("basic", basic() | {"Cookie": "a=1; ljsession=stale; b=2"}),
        ("wsse", wsse() | basic() | jar),
        ("clarens", speak.Clarens(visitor).login().pair | jar),
        ("livejournal", cookie | jar),
    ):
        assert visitor.get("/app", headers).text == "the application"
        seen = app.seen[-1].headers
        assert identity(seen) == BOB | {"Remote-Scheme": [scheme]}
        assert [seen[name] for name in ("Authorization", "X-WSSE", "X-LJ-Auth")] == [None] * 3
        assert seen["Cookie"] == "a=1; b=2"


def test_names_are_utf_8_and_one_that_is_missing_is_empty(visitor, app):
    visitor.get("/app", basic("jürgen", "pässwörd"))
    seen = {
        name: value.encode("latin-1").decode()
        for name, (value,) in identity(app.seen[0].headers).items()
    }
    assert list(seen.values()) == ["jürgen", "a b,c", "", "", "basic"]


def test_refusals_never_reach_the_application(visitor, app):
    for path, headers, status, reason in (
        ("/app", basic("bob", "no"), 401, "wrong-secret"),
        ("/admin", basic(), 403, "not-allowed"),
        ("/closed", {}, 403, "not-allowed"),
        ("/other", basic(), 403, "no-rule"),
        ("/public/../admin", basic(), 403, "not-allowed"),
        ("/public/..%2fadmin", {}, 400, "malformed"),
        ("/public", [("Host", "a"), ("Host", "b")], 400, "malformed"),
        ("*", {}, 400, "malformed"),
    ):
        assert (visitor.get(path, headers).status, visitor.reason) == (status, reason), path
    assert visitor.get("/authd/other").status == 404
    assert app.seen == []


def test_rule_chooses_the_schemes_and_the_order_of_their_challenges(visitor, app):
    refusal = visitor.get("/atom", speak.lj_cookie(visitor))
    assert [c.split()[0] for c in refusal.headers.get_all("WWW-Authenticate")] == ["Basic", "WSSE"]
    assert visitor.get("/atom", basic()).status == 200


def test_throttled_client_gets_429(visitor, app):
    answers = [visitor.get("/app", basic("bob", f"no {n}")) for n in range(11)]
    assert (answers[-1].status, int(answers[-1].headers["Retry-After"]) > 200) == (429, True)


def test_under_anyone_the_applications_credentials_pass_and_count_against_nobody(visitor, app):
    own = basic("bob", "the application's own") | {"Cookie": "ljsession=own"}
    assert {visitor.get("/public", own).status for _ in range(12)} == {200}
    assert {name: app.seen[0].headers[name] for name in own} == own
    assert (identity(app.seen[0].headers), visitor.audit) == (NOBODY, [])


@pytest.mark.parametrize(("path", "user"), [("/public", ""), ("/app", "bob")])
def test_client_can_neither_forge_nor_remove_what_authd_tells(visitor, app, path, user):
    forged = ["Remote-User", "remote_user", "Remote.Groups", "REMOTE-GRANTS", "X-Forwarded-For"]
    forged += ["X_Forwarded_Proto", "X-Real-IP", "Forwarded", "Proxy", "X-Original-URL", "X-Hop"]
    named = {
        "Connection": "Remote-User, X-Forwarded-For,x-hop, Host",
        "Keep-Alive": "forged",
        "TE": "forged",
    }

    visitor.get(path, wsse() | dict.fromkeys(forged, "forged") | named | {"Host": "Blog.test:80"})

    seen = app.seen[0].headers
    assert "forged" not in seen.values()
    assert (seen.get_all("Remote-User"), seen["Host"]) == ([user], "Blog.test:80")
    forwarded = [seen[f"X-Forwarded-{name}"] for name in ("For", "Proto", "Host")]
    assert forwarded == [visitor.address, "http", "Blog.test:80"]


def test_the_path_that_was_matched_is_the_one_proxied(visitor, app):
    visitor.over_tls().get("/admin/..//%70ublic/./a%3Bb;c/%c3%a9%20/?q=/../%2f&r#x")
    assert app.seen[0].target == "/public/a%3Bb;c/%c3%a9%20/?q=/../%2f&r"
    assert app.seen[0].headers["X-Forwarded-Proto"] == "https"


def test_repeated_headers_are_kept_and_hop_by_hop_ones_dropped(visitor, app):
    hops = [
        ("Connection", "X-Hop"),
        ("X-Hop", "1"),
        ("Keep-Alive", "timeout=1"),
        ("Upgrade", "h2c"),
    ]
    app.answer = lambda seen: (418, [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), *hops], b"tea")

    answer = visitor.get("/public", [("X-Twice", "1"), ("X-Twice", "2")])

    assert app.seen[0].headers.get_all("X-Twice") == ["1", "2"]
    assert (answer.status, answer.text, answer.headers.get_all("Set-Cookie")) == (
        418,
        "tea",
        ["a=1", "b=2"],
    )
    assert set(answer.headers) == {"Date", "Server", "Set-Cookie", "Content-Length"}
    assert visitor.request("HEAD", "/public").headers["Content-Length"] == "3"


def test_large_bodies_arrive_whole_on_kept_connections(daemon, app):
    ports, body = set(), bytes(range(256)) * 12_000
    app.answer = lambda seen: ports.add(threading.get_ident()) or seen.body * 3
    connection = http.client.HTTPConnection("127.0.0.1", daemon.port, timeout=60)
    for sent in (body, iter([body[:5], body[5:]]), b""):
        connection.request("PUT", "/app", sent, basic())
        assert connection.getresponse().read() == (body * 3 if sent else b"")
    connection.close()
    assert len(ports) == 1


def upload(site, headers, length=3_000_000):
    connection = socket.create_connection(("127.0.0.1", site.port), timeout=60)
    lines = [f"{name}: {value}" for name, value in (headers | {"Content-Length": length}).items()]
    connection.sendall("\r\n".join(["PUT /app HTTP/1.1", "Host: x", *lines, "", ""]).encode())
    return connection


@pytest.mark.parametrize("expect", [{}, {"Expect": "100-continue"}])
def test_upload_is_refused_before_its_body_is_sent(daemon, app, expect):
    with upload(daemon, basic("nobody", "no") | expect) as connection:
        assert connection.recv(4096).startswith(b"HTTP/1.1 401 ")
    with upload(daemon, basic() | expect, 4_000_001) as connection:
        assert b"limits.proxy_body_bytes (4000000)" in connection.recv(4096)


def test_allowed_upload_is_invited_and_an_unfinished_one_gets_no_answer(daemon, app):
    for body in (b"ab", b"abc"):
        with upload(daemon, basic() | {"Expect": "100-continue"}, 3) as connection:
            assert connection.recv(4096) == b"HTTP/1.1 100 Continue\r\n\r\n"
            connection.sendall(body)
            connection.shutdown(socket.SHUT_WR)
            assert connection.recv(12) == (b"HTTP/1.1 200" if body == b"abc" else b"")
    assert b"abc" in [seen.body for seen in app.seen]


def test_client_that_sends_a_refused_upload_anyway_gets_its_answer(visitor, app):
    assert visitor.post("/app", b"x" * 3_000_000).status == 401


def test_dead_upstream_gives_502_and_is_named_in_the_log(site):
    url = f"http://127.0.0.1:{free_port()}"
    assert proxy_to(site, url).post("/", "body").status == 502
    assert f"The upstream {url} failed" in site.log


def test_hanging_upstream_gives_504_and_a_broken_reply_is_not_passed_off_as_whole(site):
    half = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(site.folder / "app.sock"))
        listener.listen()
        visitor = proxy_to(site.configure(limits={"upstream_seconds": 1}), "unix:app.sock:/base/")
        for answer, hang_up in ((b"", False), (b"nonsense\r\n", True), (half, True), (half, False)):
            client = http.client.HTTPConnection("127.0.0.1", site.port, timeout=60)
            client.request("GET", "/x")
            with listener.accept()[0] as upstream:
                assert upstream.recv(4096).startswith(b"GET /base/x HTTP/1.1")
                upstream.sendall(answer)
                response = client.getresponse() if answer == half else None
                if hang_up:
                    upstream.close()
                if response is None:
                    assert client.getresponse().status == (502 if hang_up else 504)
                else:
                    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
                        response.read()
            client.close()
    assert visitor.audit == []


def test_reply_is_read_no_faster_than_the_client_reads_and_ends_when_it_leaves(site):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        proxy_to(site, f"http://127.0.0.1:{listener.getsockname()[1]}")
        client = socket.create_connection(("127.0.0.1", site.port))
        client.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        with listener.accept()[0] as upstream:
            upstream.settimeout(2)
            upstream.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n")
            with pytest.raises(TimeoutError):
                [upstream.sendall(b"x" * 1_000_000) for _ in range(100)]
            client.close()
            upstream.settimeout(60)
            with pytest.raises(ConnectionError):
                upstream.sendall(b"x" * 100_000_000)


def test_https_upstream_is_verified(site):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(site.folder / "tls.crt", site.folder / "tls.key")
    (site.folder / "other.crt").write_bytes(grid.pem(grid.root().certificate))
    with serving(lambda seen: b"secure", context) as server:
        trusts = {
            "/ours": {"upstream_ca": "ca.crt"},
            "/other": {"upstream_ca": "other.crt"},
            "/system": {},
        }
        rules = [
            {"path": p, "allow": ["anyone"], "upstream": server.url, **ca}
            for p, ca in trusts.items()
        ]
        visitor = site.configure(rules=rules).start().visitor()
        assert [visitor.get(path).status for path in trusts] == [200, 502, 502]


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        ({}, "rules[1]: it needs `allow`"),
        ({"allow": [], "upstream": "127.0.0.1:9000"}, "rule 1: upstream must be"),
        ({"allow": [], "schemes": ["pixelpost"]}, "rule 1: pixelpost is not on, or has no"),
    ],
)
def test_bad_rule_stops_the_start(site, rule, complaint):
    assert complaint in site.configure(rules=[rule]).run("serve", status=1).stderr


def test_method_override_cannot_slip_past_a_rule(site, app):
    rules = [{"methods": ["DELETE"], "allow": []}, {"allow": ["anyone"], "upstream": app.url}]
    visitor = site.configure(rules=rules).start().visitor()
    assert visitor.post("/?_method=delete", "").status == 400
    assert visitor.post("/", "", {"X-HTTP-Method-Override": "DELETE"}).status == 400
    assert visitor.post("/?_method=PUT", "").status == 200
