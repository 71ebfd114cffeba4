"""Malformed, oversized and slow input, on raw sockets."""

import json
import socket

import pytest

from tests.support import speak
from tests.support.speak import basic

GET = b"GET /authd/health HTTP/1.1\r\nHost: x\r\n"
POST = b"POST /authd/trylogin HTTP/1.1\r\nHost: x\r\nConnection: close\r\n"
FORM = b"user=bob&passwd=" + speak.PASSWORD.encode()


def connect(site):
    return socket.create_connection(("127.0.0.1", site.port), timeout=60)


def read_all(connection):
    with connection:
        return b"".join(iter(lambda: connection.recv(65536), b""))


def exchange(site, data):
    connection = connect(site)
    connection.sendall(data)
    return read_all(connection)


@pytest.mark.parametrize(
    "data",
    [
        b"nonsense\r\n\r\n",
        b"\x16\x03\x01\x02\x00\x01\x00\r\n\r\n",
        b"GET /authd/health HTTP/1.1\nHost: x\n\n",
        b"GET /\xff HTTP/1.1\r\n\r\n",
        GET + b"No colon\r\n\r\n",
        GET + b"A: b\nAuthorization: x\r\n\r\n",
        GET + b"A: b\r\n" * 600 + b"\r\n",
        POST + b"Content-Length: -1\r\n\r\n",
        POST + b"Content-Length: " + b"9" * 5000 + b"\r\n\r\n",
        POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        POST + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        POST + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
    ],
    ids=lambda data: repr(data[-30:]),
)
def test_broken_http_gets_400(daemon, data):
    assert exchange(daemon, data).startswith(b"HTTP/1.1 400 ")


@pytest.mark.parametrize(
    "headers",
    [b"A: " + b"x" * 70_000, b"\r\n".join([b"A: " + b"x" * 1000] * 70)],
    ids=["one", "many"],
)
def test_large_headers_are_refused_by_name(daemon, headers):
    answer = exchange(daemon, GET + headers + b"\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 431 ")
    assert b"limits.header_bytes (65536)" in answer


def test_headers_below_the_limit_pass(visitor):
    assert visitor.whoami(basic() | {"A": "x" * 60_000}).status == 200


@pytest.mark.parametrize(
    ("path", "status", "form"),
    [
        ("/authd/trylogin", 413, b"the body"),
        ("/authd/whoami", 413, b"the body"),
        ("/interface/flat", 200, b"success\nFAIL\n"),
        ("/interface/xmlrpc", 200, b"<fault>"),
        ("/clarens/", 200, b"<fault>"),
        ("/api/json/", 200, b'"status":"error"'),
        ("/api/xml/", 200, b"<status>error</status>"),
    ],
)
def test_large_body_is_refused_in_the_protocols_form(visitor, path, status, form):
    answer = visitor.post(path, b"x" * (1024 * 1024 + 1))
    assert answer.status == status
    assert form in answer.body
    assert b"limits.body_bytes (1048576)" in answer.body


def test_large_body_is_refused_before_it_is_sent(daemon):
    answer = exchange(daemon, POST + b"Expect: 100-continue\r\nContent-Length: 99999999999\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 413 ")


def test_large_chunked_body_is_refused(daemon):
    chunks = (b"10000\r\n" + b"x" * 0x10000 + b"\r\n") * 20
    answer = exchange(daemon, POST + b"Transfer-Encoding: chunked\r\n\r\n" + chunks + b"0\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 413 ")
    assert answer.count(b"HTTP/1.1") == 1


def test_long_name_and_password_are_refused_by_name(visitor):
    assert "limits.name_bytes (256)" in visitor.whoami(basic("n" * 257, "x")).text
    assert "limits.password_bytes (1024)" in speak.trylogin(visitor, "bob", "p" * 1025).text
    assert "limits" not in visitor.whoami(basic("n" * 256, "p" * 1024)).text


@pytest.mark.parametrize("depth", [33, 20_000])
def test_deep_nesting_is_refused_by_name(visitor, depth):
    arrays = "<value><array><data>" * depth + "<value/>" + "</data></array></value>" * depth
    params = f"<params><param>{arrays}</param></params>"
    call = f"<methodCall><methodName>x</methodName>{params}</methodCall>"
    for path, body in (
        ("/api/json/", "[" * depth + "]" * depth),
        ("/api/xml/", "<xml>" + "<a>" * depth + "</a>" * depth + "</xml>"),
        ("/api/get/auth.version/json/", "a" + "[b]" * depth + "=1"),
        ("/interface/xmlrpc", call),
        ("/clarens/", call),
    ):
        assert "limits.nesting (32)" in visitor.post(path, body).text, path


@pytest.mark.parametrize(
    "header",
    ["Basic", "Basic !!!", "Basic Ym9i", "Basic /w==", b"Basic \xff\xfe", "Bearer x", "WSSE", ""],
)
def test_bad_authorization_fails_that_request_alone(visitor, header):
    assert visitor.whoami({"Authorization": header}).status == 401
    assert visitor.whoami(basic()).status == 200


def test_two_authorization_headers_are_refused(visitor):
    assert visitor.whoami([*basic().items(), *basic("ann", "x").items()]).status == 401
    assert "more than one Authorization" in visitor.audit[-1]["detail"]


@pytest.mark.parametrize(
    "data",
    [
        b"POST /authd/trylogin HTTP/1.0\r\nContent-Length: %d\r\n\r\n%b" % (len(FORM), FORM),
        b"POST http://x/authd/trylogin/ HTTP/1.0\r\nContent-Length: %d\r\n\r\n%b"
        % (len(FORM), FORM),
        POST
        + b"Transfer-Encoding: chunked\r\n\r\n3\r\nuse\r\n%x\r\n%b\r\n0\r\n\r\n"
        % (len(FORM) - 3, FORM[3:]),
        POST
        + b"Content-Type: multipart/form-data\r\nContent-Length: %d\r\n\r\n%b" % (len(FORM), FORM),
    ],
    ids=["HTTP/1.0", "absolute target", "chunked", "odd type"],
)
def test_request_as_old_clients_send_it_works(daemon, data):
    assert exchange(daemon, data).endswith(b"\r\n\r\nOK")


def test_client_that_shuts_its_side_down_gets_its_answer(daemon):
    connection = connect(daemon)
    connection.sendall(
        b"POST /authd/trylogin HTTP/1.1\r\nContent-Length: %d\r\n\r\n%b" % (len(FORM), FORM)
    )
    connection.shutdown(socket.SHUT_WR)
    assert read_all(connection).endswith(b"OK")


def test_pipelined_requests_are_answered_in_order_and_share_no_login(daemon):
    whoami = b"GET /authd/whoami HTTP/1.1\r\n"
    header = "Authorization: {Authorization}\r\n".format(**basic()).encode()
    answers = exchange(daemon, whoami + header + b"\r\n" + whoami + b"Connection: close\r\n\r\n")
    first, second = answers.split(b"HTTP/1.1 ")[1:]
    assert json.loads(first.partition(b"\r\n\r\n")[2])["user"] == "bob"
    assert second.startswith(b"401")


def test_client_that_leaves_early_harms_nothing(visitor):
    for data in (
        GET,
        POST + b"Content-Length: 9\r\n\r\nx",
        POST + b"Content-Length: %d\r\n\r\n%b" % (len(FORM), FORM),
    ):
        with connect(visitor.site) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
            connection.sendall(data)
    assert visitor.whoami(basic()).status == 200


@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (b"", b"header_seconds"),
        (GET, b"header_seconds"),
        (POST + b"Content-Length: 9\r\n\r\n", b"body_seconds"),
    ],
    ids=["silent", "headers", "body"],
)
def test_slow_client_is_sent_away(site, data, limit):
    site.configure(limits={"header_seconds": 1, "body_seconds": 1}).start()
    answer = exchange(site, data)
    assert answer.startswith(b"HTTP/1.1 408 ")
    assert limit in answer


def test_idle_connections_cannot_keep_a_client_out(site):
    site.configure(limits={"connections": 5, "header_seconds": 600}).start()
    idlers = [connect(site) for _ in range(20)]
    assert site.visitor().whoami(basic()).status == 200
    assert b"limits.connections (5)" in read_all(idlers[0])
    for idler in idlers:
        idler.close()


@pytest.mark.parametrize("path", ["/", "/authd", "/authd/whoami/x", "/api/", "//authd/whoami"])
def test_other_paths_get_404(visitor, path):
    assert visitor.get(path, basic()).status == 404
