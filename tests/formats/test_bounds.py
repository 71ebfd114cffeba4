"""The limits on fields, elements and chunks: what they refuse, and whom they let through."""

import hashlib
import json
import socket
import unicodedata
import xmlrpc.client
from ipaddress import ip_address, ip_network
from urllib.parse import parse_qsl, unquote_to_bytes

import pytest
from hypothesis import given
from hypothesis import strategies as st
from twisted.web.http_headers import Headers

from authd.errors import Malformed, TooLarge
from authd.formats import forms
from authd.formats.bounds import Bounds
from authd.formats.xmldoc import parse_xml
from authd.model import text
from authd.model.limits import Limits
from authd.model.rule import RuleSettings
from authd.model.rules import Rules
from authd.model.targets import Target
from authd.schemes.pixelpost import transports, wire
from authd.web import address
from authd.web.cookies import cookie_values
from tests.support import speak
from tests.support.relay import serving
from tests.web.test_limits import FORM, GET, POST, connect, exchange, read_all

MIB = 1024 * 1024
RULES = [
    {"path": "/app", "methods": ["DELETE"], "allow": []},
    {"path": "/app", "allow": ["authenticated"]},
    {"path": "/open", "allow": ["anyone"]},
]
JSON = st.recursive(
    st.none() | st.integers() | st.text('a,[]{}"\\ '),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('a,[{"\\'), inner),
)


@pytest.fixture(scope="module")
def app():
    with serving(None) as app:
        yield app


@pytest.fixture(scope="module")
def daemon(shared, app):
    schemes = {name: {"upstream": app.url} for name in ("livejournal", "pixelpost", "clarens")}
    rules = [rule | {"upstream": app.url} for rule in RULES]
    return shared.configure(schemes=schemes, rules=rules).start()


def values_in(value):
    members = value.values() if isinstance(value, dict) else value
    return 1 + (sum(map(values_in, members)) if isinstance(value, dict | list) else 0)


@given(JSON, st.sampled_from([None, 1]))
def test_json_values_are_counted_exactly_whatever_their_strings_hold(value, indent):
    body, count = json.dumps([value], indent=indent).encode(), values_in([value])
    assert wire.parse_json(body, 128, Bounds(elements=count)) == [value]
    with pytest.raises(TooLarge, match=r"limits\.elements"):
        wire.parse_json(body, 128, Bounds(elements=count - 1))


@pytest.mark.parametrize(
    "parse",
    [
        lambda n, bounds: forms.parse_form(b"&&a=1&" * n, (), bounds),
        lambda n, bounds: transports.parse_php_form(b"a" + b"[]" * (n - 1), 32, bounds),
        lambda n, bounds: parse_xml(b"<a>" + b"<b/>" * (n - 1) + b"</a>", 32, None, bounds),
        lambda n, bounds: parse_xml(
            b"<a" + b"".join(b' b%d=""' % i for i in range(n - 1)) + b"/>", 32, None, bounds
        ),
    ],
    ids=["fields", "keys", "elements", "attributes"],
)
def test_limit_is_reached_and_not_passed(parse):
    bounds = Bounds(fields=10, elements=10)
    parse(10, bounds)
    with pytest.raises(TooLarge, match=r"limits\.\w+ \(10\)"):
        parse(11, bounds)


@pytest.mark.parametrize("markup", [b"<b c='%b'/>", b"<!--%b-->", b"<?p %b?>"])
def test_endless_xml_markup_is_refused_and_endless_text_is_not(markup):
    with pytest.raises(TooLarge, match="tag or comment"):
        parse_xml(b"<a>" + markup % (b"x" * MIB) + b"</a>", 32)
    long = "<é=" * MIB
    assert parse_xml(f"<a><![CDATA[{long}]]></a>".encode(), 32).text == long


@given(st.text("%=aF0g_ \r\n\té", max_size=12), st.integers(0, 12))
def test_escapes_are_read_as_the_standard_library_reads_them_across_pieces(tail, shift):
    for data in (tail.encode(), b"x" * (65536 - shift) + tail.encode()):
        assert text.unescape(data) == unquote_to_bytes(data)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_long_document_keeps_its_text_in_each_encoding(encoding):
    document = "a" + "é" * 100_000
    assert text.document_as_utf8(document.encode(encoding)) == document.encode()


@pytest.mark.parametrize("marks", ["\u0315\u0316", "\u0315\uff9e", "\u0f73"])
def test_normalising_never_sorts_a_long_run_of_marks(marks):
    def longest_run(normal):
        classes = "".join("m" if unicodedata.combining(c) else " " for c in normal)
        return max(map(len, classes.split()))

    assert longest_run(text.fold_name("a" + marks * 2000)) <= 64
    assert longest_run(text.secret_bytes("a" + marks * 2000).decode()) <= 64
    usual = "a" + marks * 100
    assert text.secret_bytes(usual).decode() == unicodedata.normalize("NFC", usual)


def test_what_is_too_long_for_any_use_is_not_kept():
    bounds, long = Bounds.of(Limits()), b"x" * MIB
    assert forms.parse_form(b"a=" + long, (), bounds) == {"a": "x" * 16384}
    assert cookie_values(Headers({b"Cookie": [b"a=" + long]}), ["a"]) == ["x" * 512]
    assert len(transports.from_json(b'{"token":"%b"}' % long, 8).token) == 1024
    clients = address.Clients([ip_network("10.0.0.0/8")], False)
    proxy = clients.direct(ip_address("10.0.0.1"), False)
    address.parse_address.cache_clear()
    for end in (b"1", b"2"):
        clients.identify(proxy, False, Headers({b"X-Forwarded-For": [b"[::1]" + long + end]}))
    assert address.parse_address.cache_info().currsize == 1  # for the two


def test_any_number_of_method_overrides_is_judged_by_the_few_that_rules_name():
    rules = Rules([RuleSettings((), methods=("DELETE",)), RuleSettings(("anyone",))])
    target, client = Target.parse(b"GET", b"a", b"/"), ip_address("192.0.2.1")
    many = [f"M{number}" for number in range(1000)]
    assert rules.deciding(target, client, as_sent=True, overrides=many)[0] is rules.all[1]
    with pytest.raises(Malformed, match="override"):
        rules.deciding(target, client, as_sent=True, overrides=[*many, "DELETE"])
    with pytest.raises(Malformed, match="override"):
        rules.deciding(Target.parse(b"DELETE", b"a", b"/"), client, as_sent=True, overrides=many)


@pytest.mark.parametrize(
    ("path", "body", "limit"),
    [
        ("/authd/trylogin", "a=&" * 10_001, "limits.fields (10000)"),
        ("/authd/trylogin?" + "a=;" * 10_001, "", "limits.fields (10000)"),
        ("/authd/sign-in", "a=&" * 10_001, "limits.fields (10000)"),
        ("/interface/flat", "a=&" * 10_001, "limits.fields (10000)"),
        ("/api/get/m/json/?" + "a=&" * 10_001, "", "limits.fields (10000)"),
        ("/api/get/m/json/", ("a" + "[]" * 30 + "&") * 9000, "limits.upstream_elements (250000)"),
        ("/api/json/", "[" + "1," * 250_000 + "1]", "limits.upstream_elements (250000)"),
        ("/api/xml/", "<xml>" + "<a/>" * 250_000, "limits.upstream_elements (250000)"),
        ("/interface/xmlrpc", "<a>" + "<a/>" * 250_000, "limits.upstream_elements (250000)"),
        ("/clarens/", "<a>" + "<a/>" * 250_000, "limits.upstream_elements (250000)"),
        ("/api/get/m/json/", "a" * 20_000, "name is longer than 16384"),
        ("/api/json/", '{"method":"%s"}' % ("m" * 2000), "method is longer than 1024"),
        ("/clarens/", xmlrpc.client.dumps((), "m" * 2000), "methodName is longer than 1024"),
        ("/interface/flat", "user=bob&mode=" + "m" * 2000, "Unknown mode"),
    ],
    ids=lambda value: value[:20],
)
def test_each_route_names_the_limit(visitor, path, body, limit):
    assert limit in visitor.post(path, body).text


def test_headers_past_the_fixed_limits_are_refused(visitor):
    answer = exchange(visitor.site, GET + b"Connection: close\r\n" + b"A" * 257 + b": b\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 431 ")
    assert b"name is longer than 256" in answer
    assert "more than 64 attributes" in visitor.whoami({"X-WSSE": "a=," * 65}).text


def chunks(data, size):
    parts = (data[start : start + size] for start in range(0, len(data), size))
    body = b"".join(b"%x\r\n%b\r\n" % (len(part), part) for part in parts)
    return b"Transfer-Encoding: chunked\r\n\r\n" + body + b"0\r\n\r\n"


def test_strangers_tiny_chunks_are_refused_by_name(daemon):
    assert exchange(daemon, POST + chunks(FORM + b"&" * 19_000, 1)).endswith(b"\r\n\r\nOK")
    answer = exchange(daemon, POST + chunks(FORM + b"&" * 30_000, 1))
    assert answer.startswith(b"HTTP/1.1 413 ")
    assert b"limits.chunks (20000)" in answer


@pytest.mark.parametrize(
    ("path", "size", "chunk"),
    [("/open", 100 * MIB, 4096), ("/app", 100 * MIB, 4096), ("/app", 100_000, 1)],
)
def test_chunked_upload_arrives_whole_through_the_proxy(daemon, app, path, size, chunk):
    app.answer = lambda seen: hashlib.md5(seen.body).hexdigest().encode()
    data = (bytes(range(251)) * (size // 251 + 1))[:size]
    head = "PUT {} HTTP/1.1\r\nConnection: close\r\nAuthorization: {Authorization}\r\n"
    connection = connect(daemon)
    connection.sendall(head.format(path, **speak.basic()).encode() + chunks(data, chunk))
    assert read_all(connection).endswith(hashlib.md5(data).hexdigest().encode())
    app.seen.clear()


def test_applications_query_may_have_any_number_of_fields_and_hides_no_override(visitor, app):
    app.answer = lambda seen: b"the application"
    query = "a=&" * 20_000
    assert visitor.get(f"/app?{query}x_method=DELETE", speak.basic()).status == 200
    for override in ("_method=DELETE", "%5f%6De%74hod=+%64elete&a"):
        assert visitor.get(f"/app?{query}{override}", speak.basic()).status == 400


def test_large_livejournal_entry_reaches_the_application_whole(visitor, app):
    entry = "Ünïcode & more \U0001f600\n" * 100_000
    app.answer = lambda seen: b"success\nOK\n"
    speak.flat(visitor, "postevent", user="bob", password=speak.LJ_KEY, event=entry)
    assert dict(parse_qsl(app.seen.pop().body.decode()))["event"] == entry

    app.answer = lambda seen: xmlrpc.client.dumps((1,), methodresponse=True).encode()
    speak.lj_rpc(visitor, "postevent", username="bob", password=speak.LJ_KEY, event=entry)
    assert xmlrpc.client.loads(app.seen.pop().body)[0][0]["event"] == entry


def test_large_pixelpost_call_goes_through_and_a_larger_reply_comes_back(visitor, app):
    request = {"photo": "é" * (2 * MIB), "ids": list(range(100_000))}
    response = list(range(300_000))
    app.answer = lambda seen: json.dumps({"status": "valid", "response": response}).encode()
    assert speak.Pixelpost(visitor).login().call("photo.add", **request) == response
    assert json.loads(app.seen.pop().body)["request"] == request


def test_large_clarens_call_goes_through(visitor, app):
    app.answer = lambda seen: xmlrpc.client.dumps((1,), methodresponse=True).encode()
    params = (list(range(100_000)), bytes(8 * MIB))
    assert speak.Clarens(visitor).login().call("file.write", *params) == 1
    assert xmlrpc.client.loads(app.seen.pop().body, use_builtin_types=True)[0] == params


def test_client_that_leaves_while_its_body_waits_holds_up_nobody(visitor):
    body = b"[" + b"1e9," * 200_000 + b"1]"
    head = b"POST /api/json/ HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % len(body)
    leavers = [connect(visitor.site) for _ in range(3)]
    for connection in leavers:
        connection.sendall(head + body)
    smaller = visitor.post("/api/json/", b" " * 100_000)
    for connection in leavers:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        connection.close()
    assert smaller.json["code"] == "no_request"
    assert visitor.post("/api/json/", b" " * 4 * MIB).json["code"] == "no_request"
    assert "Unexpected" not in visitor.site.log
