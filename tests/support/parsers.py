"""Each parser that authd has, with a sample: for the property test, and for `make fuzz`.

A parser returns or raises `Malformed`. Where its result is written out again, that must read back
the same.
"""

import xmlrpc.client
from contextlib import suppress
from functools import partial
from ipaddress import ip_address, ip_network
from urllib.parse import parse_qsl

from twisted.internet.task import Clock
from twisted.web.http_headers import Headers

from authd.accounts import imported_hashes, lock_marks
from authd.accounts.keys import KeyMaker
from authd.accounts.policy import AccountPolicy
from authd.checkers import passwdfile
from authd.cli.transfer import key_files, user_files
from authd.cli.transfer.csvfiles import Options
from authd.daemon.plugins import scheme_plugins
from authd.errors import Malformed
from authd.formats import forms
from authd.formats import xmlrpc as rpc
from authd.model import text
from authd.model.limits import Limits
from authd.model.rule import RuleSettings
from authd.model.rules import Rules
from authd.model.targets import Target
from authd.pki import gridmap, namespaces
from authd.pki.crls import parse_crls
from authd.pki.files import parse_certificates
from authd.pki.names import DistinguishedName
from authd.schemes.certificate import wire as certificate_header
from authd.schemes.livejournal import forwarding
from authd.schemes.livejournal import wire as livejournal
from authd.schemes.pixelpost import transports
from authd.schemes.wsse import wire as wsse
from authd.web import headers, heads
from authd.web.address import Clients
from authd.web.cookies import cookie_values
from tests.support import channels, speak

CALL = xmlrpc.client.dumps(({"a": [1, 1.5, b"x", "y"], "b": {"c": True}},), "m", encoding="latin-1")
FAULT = xmlrpc.client.dumps(xmlrpc.client.Fault(1, "x"))
PEM = "-----BEGIN {0}-----\nMIIBAA==\n-----END {0}-----\n"
SHA = "{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g="


def xmlrpc_call(data):
    call = rpc.parse_call(data, 8)
    assert rpc.parse_call(rpc.dump_call(call.method, call.params), 8) == call


def xmlrpc_response(data):
    with suppress(rpc.Fault):
        rpc.parse_response(data, 8)


def forwarded_form(data):
    onward = parse_qsl(forwarding.flat_call(data, "postevent", "bob").decode(), True)
    assert [value for name, value in onward if name.lower() == "user"] == ["bob"]


def cookies(data):
    for value in cookie_values(Headers({b"Cookie": [data]}), ["ljsession"]):
        livejournal.Cookie.parse(value)


def forwarded_for(data):
    clients = Clients([ip_network("10.0.0.0/8")], allow_cleartext=False)
    proxy = clients.direct(ip_address("10.0.0.1"), False)
    ip_address(clients.identify(proxy, False, Headers({b"X-Forwarded-For": [data]})).address)


def distinguished_name(data):
    name = DistinguishedName.parse(text.decode(data))
    assert DistinguishedName.parse(str(name)) == name


def policy_file(parse, data):
    namespaces.allows(parse(data), DistinguishedName.parse("/O=a/CN=b c/Email=d@e"))


RULES = Rules([RuleSettings((), path="/a/b", strip_path=True), RuleSettings(())])


def url(data):
    target = Target.from_url(b"GET", data)
    again = Target.parse(b"GET", target.host.encode(), target.with_query(target.path))
    assert (again.host, again.path, again.segments) == (target.host, target.path, target.segments)
    for as_sent in (False, True):
        rule, uri = RULES.deciding(target, "::1", as_sent=as_sent)
        assert rule.holds_raw(uri.partition(b"?")[0])


def people(data):
    reading = user_files.read_people(data, None)
    assert all(error.isprintable() for error in reading.errors.values())


def keys(data):
    formats = {name: p.key_format for name, p in scheme_plugins().items() if p.key_format}
    maker = KeyMaker(formats, AccountPolicy(Limits()), Clock())
    reading = key_files.read_keys(data, None, maker, 0, Options())
    assert all(error.isprintable() for error in reading.errors.values())


def requests(data):
    cut = data[-1] % len(data) if data else 0
    channels.agree(data[:cut], data[cut:] + b"GET /next HTTP/1.1\r\n\r\n")


def response(data):
    with suppress(heads.BadHead):
        fields = heads.response_head(data + b"\r\n\r\n")[2]
        assert not any(
            b"\r" in value or b"\n" in value for each in fields.values() for value in each
        )


PARSERS = {
    "requests": (
        requests,
        "PUT /a HTTP/1.1\r\nA: b\r\n c\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx"
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1;a\r\nb\r\n0\r\nT: u\r\n\r\n",
    ),
    "response": (response, "HTTP/1.1 200 OK\r\nA: b\r\n c\nA: d"),
    "basic": (headers.basic_pair, speak.b64("bob:secret")),
    "wsse": (wsse.parse, speak.wsse(nonce="abcd", when="2003-12-15T14:43:07+01:00")["X-WSSE"]),
    "form": (partial(forms.parse_form, single=["a"]), "a=1&b=%ff+&a=1"),
    "forwarded-form": (forwarded_form, "user=ann&USER[]=ann&event=a;user=ann"),
    "xmlrpc-call": (xmlrpc_call, CALL),
    "xmlrpc-response": (xmlrpc_response, FAULT),
    "flat": (livejournal.parse_flat, "success\nOK\n"),
    "cookie": (cookies, "a=b; ljsession=v1%3Au1:s2:aX//1"),
    "json": (
        partial(transports.from_json, nesting=8),
        r'{"method":"m","request":{"a":[1e9,"\u00e9"]}}',
    ),
    "xml": (
        partial(transports.from_xml, nesting=8),
        "<xml><request><a><item>1</item></a></request></xml>",
    ),
    "php-form": (
        lambda data: transports.from_url(["m", "json"], data, b"", 8),
        "a.b=1&f[]=1&f[7][k]=2",
    ),
    "forwarded-for": (forwarded_for, "[::ffff:192.0.2.1%eth0]:80, unix:, 10.0.0.2:1"),
    "url": (url, "https://Example.org.:443/a/../%7eb;c//%C3%A9/?d#e"),
    "certificate": (parse_certificates, PEM.format("CERTIFICATE")),
    "crl": (parse_crls, PEM.format("X509 CRL")),
    "slash-name": (distinguished_name, r"/DC=a/CN=b\/c\xC3+UID=d"),
    "comma-name": (distinguished_name, r'CN="a,b",1.2.3=#160161,O=\C3'),
    "certificate header": (
        partial(certificate_header.parse, chain=b":MIIB:", limit=10),
        'By=a;Subject="b,\\"";Cert="-----BEGIN%20CERTIFICATE-----MIIB-----END%20CERTIFICATE-----"',
    ),
    "grid-mapfile": (partial(gridmap.parse, name="map"), '"/O=a/CN=b \\"c" bob,ann # d\n/O=e f\n'),
    "signing-policy": (
        partial(policy_file, namespaces.parse_signing_policy),
        "# a\naccess_id_CA X509 '/O=a'\npos_rights globus CA:sign\n"
        'cond_subjects globus \'"/O=a/*" "/O=\\xC3?"\'\n',
    ),
    "namespaces": (
        partial(policy_file, namespaces.parse_namespaces),
        'TO Issuer "/O=a" \\\n PERMIT Subject "/O=a/.*" # b\n'
        'TO Issuer SELF DENY Subject "^/O=(a|[^[:digit:]x-z]{1,2})+/E=\\w?$"\n',
    ),
    "hash": (lambda data: imported_hashes.verifier(text.decode(data)), "{SSHA256.hex}" + "ab" * 36),
    "htpasswd": (people, f"bob:{SHA}\r\n# a\nann:{{PLAIN}}x:1:1:Ann,,::nologin\ncy:!\n"),
    "shadow": (people, f"bob:{SHA}:19000:0:99999:7:3:20000:\nann:!*:0::::::\n"),
    "mark": (
        lambda data: lock_marks.is_suspect(text.decode(data)),
        "!pbkdf2_sha256$1$a$bcdefghijklmnopq",
    ),
    "csv": (people, f'Title\nName;Password;Hash;Groups\nbob;007;;"a;b"\nann;;{SHA};\n'),
    "keys": (
        keys,
        f"name,scheme,secret,md5,zone\nbob,wsse,'=x,,UTC\n#a,livejournal,,{'ab' * 16},\n",
    ),
    "groups": (passwdfile.parse_groups, 'authors: bob "ann b", cy\n'),
}


def check(name, data):
    try:
        PARSERS[name][0](data)
    except Malformed as error:
        complaint = str(error)
    else:
        complaint = ""
    assert complaint.isprintable()
