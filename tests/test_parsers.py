"""For any bytes, each parser returns a value or raises the protocol error."""

import xmlrpc.client
from contextlib import suppress
from functools import partial
from urllib.parse import urlencode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.web.http_headers import Headers

from authd import text
from authd.errors import Malformed
from authd.pki.files import parse_certificates, parse_crls
from authd.pki.names import DistinguishedName
from authd.schemes.livejournal import wire as livejournal
from authd.schemes.pixelpost import transports
from authd.schemes.wsse import wire as wsse
from authd.web import forms, headers
from authd.web import xmlrpc as rpc
from authd.web.cookies import cookie_values
from tests.support import speak

CALL = xmlrpc.client.dumps(({"a": [1, 1.5, b"x", "y"], "b": {"c": True}},), "m", encoding="latin-1")
FAULT = xmlrpc.client.dumps(xmlrpc.client.Fault(1, "x"))
PEM = "-----BEGIN {0}-----\nMIIBAA==\n-----END {0}-----\n"


def parse_response(body):
    with suppress(rpc.Fault):
        rpc.parse_response(body, 8)


PARSERS = {
    "basic": (headers.basic_pair, speak.b64("bob:secret")),
    "wsse": (wsse.parse, speak.wsse(nonce="abcd", when="2003-12-15T14:43:07+01:00")["X-WSSE"]),
    "form": (partial(forms.parse_form, single=["a"]), "a=1&b=%ff+&a=1"),
    "xmlrpc call": (partial(rpc.parse_call, nesting=8), CALL),
    "xmlrpc response": (parse_response, FAULT),
    "flat": (livejournal.parse_flat, "success\nOK\n"),
    "cookie": (
        lambda data: [
            livejournal.Cookie.parse(v)
            for v in cookie_values(Headers({b"Cookie": [data]}), ["ljsession"])
        ],
        "a=b; ljsession=v1%3Au1:s2:aX//1",
    ),
    "json": (
        partial(transports.from_json, nesting=8),
        r'{"method":"m","request":{"a":[1e9,"\u00e9"]}}',
    ),
    "xml": (
        partial(transports.from_xml, nesting=8),
        "<xml><request><a><item>1</item></a></request></xml>",
    ),
    "php form": (
        lambda data: transports.from_url(["m", "json"], data, b"", 8),
        "a.b=1&f[]=1&f[7][k]=2",
    ),
    "certificate": (parse_certificates, PEM.format("CERTIFICATE")),
    "crl": (parse_crls, PEM.format("X509 CRL")),
    "slash name": (
        lambda data: str(DistinguishedName.parse(text.decode(data))),
        r"/DC=a/CN=b\/c\xC3+UID=d",
    ),
    "comma name": (
        lambda data: str(DistinguishedName.parse(text.decode(data))),
        r'CN="a,b",1.2.3=#160161,O=\C3',
    ),
}
MARKS = [
    b"\xff\xfe",
    b"\xfe\xff",
    b"\xef\xbb\xbf",
    b"\0",
    b"\\ud800",
    b"9" * 5000,
    b"&#0;",
    b"0000",
]
PIECES = (
    st.binary(max_size=4)
    | st.sampled_from(MARKS)
    | st.text("<>/[]{}\"'=&%\\,+:", max_size=3).map(str.encode)
)
EDITS = st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 8), PIECES), max_size=4)


@pytest.mark.parametrize("name", PARSERS)
def test_parser_returns_a_value_or_a_printable_protocol_error(name):
    parse, sample = PARSERS[name]

    def complaint(data):
        try:
            parse(data)
        except Malformed as error:
            return str(error)
        return ""

    # Nested, because pytest-twisted cannot run a property that is also parametrised.
    @settings(max_examples=300)
    @given(edits=EDITS, noise=st.binary(max_size=60))
    def holds(edits, noise):
        data = speak.raw(sample)
        for position, length, piece in edits:
            position %= len(data) + 1
            data = data[:position] + piece + data[position + length :]
        assert complaint(data).isprintable()
        assert complaint(noise).isprintable()

    holds()


@settings(max_examples=60)
@given(body=st.binary(max_size=40), credentials=st.binary(max_size=40))
def test_no_route_answers_noise_with_a_server_error(daemon, body, credentials):
    visitor = daemon.visitor()
    header = {"Authorization": "Basic " + speak.b64(credentials + b":" + body)}
    for path in (
        "interface/flat",
        "interface/xmlrpc",
        "clarens",
        "api/json",
        "api/xml",
        "api/get/auth.request/xml",
        "authd/trylogin",
        "authd/whoami",
    ):
        assert visitor.post(f"/{path}", body, header).status < 500
    assert "Unexpected" not in daemon.log


@given(st.dictionaries(st.text(min_size=1), st.text()))
def test_form_reads_back_what_the_standard_library_wrote(fields):
    assert forms.parse_form(urlencode(fields).encode(), single=fields) == fields


@given(st.text())
def test_folding_a_name_twice_changes_nothing(name):
    assert text.fold_name(text.fold_name(name)) == text.fold_name(name)


@given(st.text(st.characters(codec="utf-8")))
def test_users_text_stays_text_in_every_format(value):
    assert text.printable(value).isprintable()
    assert text.comma_list([value, value]).count(",") == 1
    assert list(livejournal.parse_flat(livejournal.dump_flat({"name": value}))) == ["name"]
    (sent,), _ = xmlrpc.client.loads(rpc.result_reply(value).body)
    assert len(sent) == len(value)
    assert all(got in (meant, "\ufffd") for got, meant in zip(sent, value, strict=True))
