"""Sockets, event streams and uploads through the reverse proxy: flow, silence, and their end."""

import http.client
import socket
import ssl
import struct
import threading
import time
from contextlib import contextmanager

import pytest

from tests.support import sockets, speak
from tests.support.browser import Browser
from tests.support.relay import serving
from tests.support.site import eventually
from tests.support.speak import basic

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CHUNKED = {"Transfer-Encoding": "chunked"}


@pytest.fixture(scope="module")
def listener():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        listener.settimeout(60)
        yield listener


@pytest.fixture(scope="module")
def daemon(shared, application, listener):
    raw = {"allow": ["authenticated"], "upstream": f"http://127.0.0.1:{listener.getsockname()[1]}"}
    usual = raw | {"upstream": application.url}
    rules = [
        raw | {"path": "/raw/small", "body_bytes": 200_000},
        raw | {"path": "/raw/large", "body_bytes": 10**10},
        raw | {"path": "/raw"},
        usual | {"path": "/hasty", "timeout": 1},
        usual | {"path": "/patient", "timeout": 60},
        usual,
    ]
    limits = {"upstream_seconds": 2, "body_seconds": 2, "proxy_body_bytes": 50_000_000}
    return shared.configure(rules=rules, limits=limits).start()


@contextmanager
def upload(daemon, listener, headers, first, path="/raw"):
    """The client's end, the application's, and the head that the application has got."""
    with (
        sockets.connect(daemon.port, path, basic() | headers, "PUT", first) as client,
        listener.accept()[0] as application,
    ):
        application.settimeout(60)
        yield client, application, sockets.read_head(application)


def fill(connection):
    """How much could be sent before nothing more was taken."""
    connection.settimeout(1)
    sent = 0
    with pytest.raises(TimeoutError):  # noqa: PT012
        while sent < 200_000_000:
            sent += connection.send(bytes(1_000_000))
    connection.settimeout(60)
    return sent


def test_upload_reaches_the_application_as_it_arrives_however_long_it_takes(daemon, listener):
    with upload(daemon, listener, {"Content-Length": 6}, b"0") as (client, application, head):
        assert b"Content-Length: 6\r\n" in head
        for number in range(5):
            assert application.recv(9) == b"%d" % number
            time.sleep(0.7)
            client.sendall(b"%d" % (number + 1))
        assert application.recv(9) == b"5"
        application.sendall(OK)
        assert sockets.read_head(client).startswith(b"HTTP/1.1 200")
        client.sendall(b"GET /authd/health HTTP/1.1\r\nConnection: close\r\n\r\n")
        assert sockets.until_closed(client).endswith(b"OK\n")


def test_chunks_are_written_anew_and_an_unfinished_body_is_never_ended(daemon, listener):
    for last, seen in ((b"0\r\nA: b\r\n\r\n", b"0\r\n\r\n"), (b"zz\r\n", b""), (b"", b"")):
        with upload(daemon, listener, CHUNKED, b"02;x=y\r\nab\r\n") as (client, application, head):
            assert b"Transfer-Encoding: chunked\r\n" in head
            assert sockets.read(application, 7) == b"2\r\nab\r\n"
            client.sendall(last)
            client.shutdown(socket.SHUT_WR)
            assert (
                sockets.read(application, 5) if seen else sockets.until_closed(application)
            ) == seen
            application.close()
            sockets.until_closed(client)


def test_slow_reader_holds_the_client_back_and_is_not_taken_for_silent(daemon, listener):
    size = {"Content-Length": 10**9}
    with upload(daemon, listener, size, b"", "/raw/large") as (client, application, _):
        assert fill(client) < 30_000_000
        for _ in range(12):
            assert len(sockets.read(application, 300_000)) == 300_000
            time.sleep(0.3)
        assert sockets.read_head(client).startswith(b"HTTP/1.1 504")


def test_client_that_falls_silent_gets_408_and_the_application_a_broken_request(daemon, listener):
    with upload(daemon, listener, {"Content-Length": 9}, b"abc") as (client, application, _):
        assert sockets.until_closed(client).startswith(b"HTTP/1.1 408")
        assert sockets.until_closed(application) == b"abc"


def test_applications_early_refusal_arrives_and_the_rest_of_the_body_is_no_request(
    daemon, listener
):
    with upload(daemon, listener, {"Content-Length": 99}, b"a") as (client, application, _):
        application.sendall(OK.replace(b"200 OK", b"413 No"))
        head = sockets.read_head(client)
        assert (head.split()[1], b"Connection: close" in head) == (b"413", True)
        client.sendall(b"GET /authd/health HTTP/1.1\r\n\r\n".ljust(98))
        assert sockets.until_closed(client) == b"ok"


def test_application_that_says_yes_early_still_gets_all_of_the_body(daemon, listener):
    with upload(daemon, listener, {"Content-Length": 3}, b"a") as (client, application, _):
        application.sendall(OK)
        assert sockets.read_head(client).startswith(b"HTTP/1.1 200")
        client.sendall(b"bc")
        assert (sockets.read(application, 3), sockets.until_closed(client)) == (b"abc", b"ok")


def test_client_that_leaves_takes_its_request_with_it_and_nobody_is_blamed(daemon, listener):
    logged = len(daemon.log)
    for resets in (True, False):
        with upload(daemon, listener, {"Content-Length": 0}, b"") as (client, application, _):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))
            client.close()
            assert sockets.until_closed(application) == b""
    assert "failed" not in daemon.log[logged:]


def test_socket_to_an_application_that_only_talks_ends_with_its_client(site):
    def talk(handler):
        try:
            sockets.accept(handler)
            while True:
                handler.wfile.write(b"news")
                time.sleep(0.05)
        except OSError:
            ended.set()

    ended, context = threading.Event(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(site.folder / "tls.crt", site.folder / "tls.key")
    with serving(lambda seen: talk, context) as app:
        site.configure(rules=[{"allow": ["anyone"], "upstream": app.url, "upstream_ca": "ca.crt"}])
        with sockets.upgraded(site.start().port, "/", {}) as (status, connection):
            assert (status, sockets.read(connection, 9)) == (101, b"hellonews")
        assert ended.wait(60)


def test_rules_own_limit_holds_for_a_length_and_for_chunks(daemon, listener):
    with sockets.connect(
        daemon.port, "/raw/small", basic() | {"Content-Length": 200_001}, "PUT"
    ) as c:
        assert b"the body_bytes of rule 1 (200000)" in sockets.until_closed(c)
    chunk = b"186a0\r\n%b\r\n" % bytes(100_000)
    with upload(daemon, listener, CHUNKED, chunk, "/raw/small") as (client, application, _):
        client.sendall(chunk * 2 + b"0\r\n\r\n")
        assert not sockets.until_closed(application).endswith(b"0\r\n\r\n")
        assert sockets.until_closed(client).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize("streams", [None, True], ids=["as released", "HTTP/1.0"])
def test_chunked_upload_is_given_a_length_where_the_application_may_need_one(site, app, streams):
    def in_old_http(handler):
        handler.wfile.write(OK.replace(b"1.1", b"1.0"))

    app.answer = lambda seen: in_old_http if streams else b"ok"
    rules = [{"allow": ["anyone"], "upstream": app.url}]
    site.configure(rules=rules, gate={"stream_chunks": streams}).start().visitor().get("/")
    connection = http.client.HTTPConnection("127.0.0.1", site.port, timeout=60)
    connection.request("PUT", "/", iter([bytes(100_000)] * 3))
    assert connection.getresponse().read() == b"ok"
    connection.close()
    assert (app.seen[1].headers["Content-Length"], len(app.seen[1].body)) == ("300000", 300_000)


def test_quiet_stream_and_socket_last_unless_the_rule_has_a_timeout(daemon, app):
    events = sockets.Events()
    app.answer = lambda seen: events if seen.target == "/events" else sockets.echo
    with (
        sockets.listening(daemon.port, "/events", basic()) as stream,
        sockets.upgraded(daemon.port, "/", basic()) as (_, lasting),
        sockets.upgraded(daemon.port, "/hasty", basic()) as (_, hasty),
    ):
        assert sockets.until_closed(hasty) == b"hello"
        time.sleep(2)
        events.put(b"late\n")
        lasting.sendall(b"!")
        assert (stream.readline(), sockets.read(lasting, 6)) == (b"late\n", b"hello!")
        events.put(None)


def test_rules_timeout_replaces_the_sites(daemon, app):
    app.answer = lambda seen: time.sleep(2.5) or b"at last"
    assert [daemon.visitor().get(path, basic()).status for path in ("/patient", "/")] == [200, 504]


def test_socket_is_read_no_faster_than_its_other_end_reads_and_loses_nothing(daemon, listener):
    with sockets.connect(
        daemon.port, "/raw", sockets.HANDSHAKE | basic(), after=b"early"
    ) as client:
        with listener.accept()[0] as application:
            sockets.read_head(application)
            application.sendall(b"HTTP/1.1 101 X\r\nUpgrade: WebSocket\r\n\r\n")
            assert sockets.read_head(client).startswith(b"HTTP/1.1 101")
            up, down = fill(client), fill(application)
            assert max(up, down) < 40_000_000
            client.shutdown(socket.SHUT_WR)
            assert len(sockets.until_closed(application)) == len(b"early") + up
        assert len(sockets.until_closed(client)) == down


def test_upgrade_that_is_refused_or_would_carry_http_leaves_no_tunnel(daemon, app):
    smuggled = b"GET /x HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
    for offer in ("websocket", "h2c"):
        headers = sockets.HANDSHAKE | basic() | {"Upgrade": offer}
        with sockets.connect(daemon.port, "/", headers, after=smuggled) as connection:
            assert b"the applicationHTTP/1.1 401" in sockets.until_closed(connection)
    assert [seen.headers["Upgrade"] for seen in app.seen] == ["websocket", None]

    app.answer = lambda seen: sockets.echo
    with sockets.upgraded(daemon.port, "/", basic() | {"Upgrade": "h2c"}) as (status, _):
        assert status == 502


def sign_out(site, browser):
    browser.open("/authd/account").submit("Sign out")


def revoke(site, browser):
    (key,) = [key for key in site.json("key", "list") if key["scheme"] == "basic"]
    site.run("key", "revoke", key["id"])


def forbid(site, browser):
    site.configure(rules=[{"allow": ["group:admins"]}]).reload()


def command(*words):
    return lambda site, browser: site.run(*words, stdin="a newer password")


@pytest.mark.parametrize(
    ("login", "end"),
    [
        ("cookie", sign_out),
        ("cookie", command("user", "disable", "bob")),
        ("cookie", command("user", "set", "bob", "--remove-group", "authors")),
        ("password", command("user", "passwd", "bob", "--password-stdin")),
        ("key", revoke),
        ("wsse", command("user", "disable", "bob")),
        ("key", forbid),
    ],
    ids=["sign out", "disable", "group", "password", "revoke", "token", "rule"],
)
def test_socket_and_stream_are_closed_once_their_login_ends(site, app, login, end):
    events = sockets.Events()
    app.answer = lambda seen: events if seen.target == "/events" else sockets.echo
    site.configure(rules=[{"allow": ["group:authors"], "upstream": app.url}]).start()
    page = Browser(site.visitor()).open("/authd/sign-in")
    browser = page.submit("Sign in", name="bob", password=speak.PASSWORD).browser
    credentials = {
        "cookie": lambda: browser.cookies("/"),
        "password": basic,
        "key": lambda: basic("bob", speak.BASIC_KEY),
        "wsse": speak.wsse,
    }[login]
    with (
        sockets.upgraded(site.port, "/", credentials()) as (_, connection),
        sockets.listening(site.port, "/events", credentials()) as stream,
    ):
        site.reload()
        time.sleep(1.2)
        connection.sendall(b"!")
        assert sockets.read(connection, 6) == b"hello!"
        end(site, browser)
        assert sockets.until_closed(connection) == b""
        with pytest.raises((ConnectionError, http.client.IncompleteRead)):
            stream.read()
    events.put(None)
    eventually(lambda: [line["reason"] for line in site.audit].count("cut-off") == 2)


def test_strangers_sockets_keep_nobody_out_and_do_not_hold_up_a_stop(site, app):
    app.answer = sockets.echoing
    rules = [{"allow": ["anyone"], "upstream": app.url}]
    site.configure(rules=rules, limits={"connections": 3, "stop_seconds": 600}).start()
    held = []
    for _ in range(3):
        held.append(sockets.connect(site.port, "/", sockets.HANDSHAKE))
        assert sockets.read_head(held[-1]).startswith(b"HTTP/1.1 101")
    assert site.visitor().whoami(basic()).status == 200
    site.stop()
    assert [sockets.until_closed(each) for each in held] == [b"hello"] * 3
    for each in held:
        each.close()
