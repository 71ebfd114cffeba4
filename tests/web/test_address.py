"""The client's address, and the cleartext rule that rests on it."""

from ipaddress import ip_network

import pytest
from twisted.web.http_headers import Headers

from authd.errors import Malformed
from authd.web.address import Clients, parse_address
from tests.support import speak
from tests.support.speak import basic, flat

REMOTE = {"X-Forwarded-For": "192.0.2.7"}


def identify(peer, tls=False, **headers):
    clients = Clients([ip_network("10.0.0.0/8")], allow_cleartext=False)
    given = Headers({f"X-Forwarded-{name}": value.split("|") for name, value in headers.items()})
    return clients.identify(clients.direct(parse_address(peer), tls), tls, given)


@pytest.mark.parametrize(
    ("peer", "forwarded", "address"),
    [
        ("192.0.2.1", "203.0.113.9", "192.0.2.1"),
        ("10.0.0.1", "203.0.113.9", "203.0.113.9"),
        ("10.0.0.1", "127.0.0.1, 203.0.113.9, 10.0.0.2", "203.0.113.9"),
        ("10.0.0.1", "127.0.0.1|203.0.113.9", "203.0.113.9"),
        ("10.0.0.1", "junk, 203.0.113.9:4711", "203.0.113.9"),
        ("10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
        ("10.0.0.1", "", "10.0.0.1"),
        ("::ffff:10.0.0.1", "[2001:db8::1]:443", "2001:db8::1"),
    ],
)
def test_address_is_the_rightmost_untrusted_entry(peer, forwarded, address):
    assert identify(peer, For=forwarded).address == address


def test_trusted_proxy_that_sends_no_address_is_an_error():
    with pytest.raises(Malformed):
        identify("10.0.0.1", For="127.0.0.1, unknown")


@pytest.mark.parametrize(
    ("peer", "tls", "headers", "allowed"),
    [
        ("127.0.0.1", False, {}, True),
        ("::1", False, {}, True),
        ("192.0.2.1", False, {}, False),
        ("192.0.2.1", True, {}, True),
        ("192.0.2.1", False, {"Proto": "https"}, False),
        ("127.0.0.1", False, {"For": "127.0.0.1"}, False),
        ("10.0.0.1", False, {"For": "192.0.2.1", "Proto": "https"}, True),
        ("10.0.0.1", False, {"For": "192.0.2.1", "Proto": "https, http"}, False),
        ("10.0.0.1", True, {"For": "192.0.2.1", "Proto": "http"}, False),
        ("10.0.0.1", False, {"For": "127.0.0.1"}, True),
    ],
)
def test_cleartext_rule(peer, tls, headers, allowed):
    assert identify(peer, tls, **headers).may_send_secrets is allowed


def test_forgotten_proxy_gets_no_passwords_through_and_the_log_says_why(visitor):
    refusal = visitor.whoami(basic() | REMOTE)
    assert (refusal.status, visitor.reason) == (401, "cleartext")
    assert [c.split()[0] for c in refusal.headers.get_all("WWW-Authenticate")] == ["WSSE"]
    assert speak.trylogin(visitor, headers=REMOTE).status == 403
    for secret in ({"password": speak.PASSWORD}, {"hpassword": speak.md5(speak.LJ_KEY)}):
        assert "only over TLS" in flat(visitor, "login", REMOTE, user="bob", **secret)["errmsg"]
    assert f"{visitor.address} sends forwarding headers" in visitor.site.log

    assert visitor.over_tls().whoami(basic() | REMOTE).status == 200


def test_handshakes_and_their_sessions_need_no_tls(visitor):
    for header in (speak.wsse(), speak.lj_cookie(visitor), speak.Clarens(visitor).login().pair):
        assert visitor.whoami(header | REMOTE).status == 200


def test_allow_cleartext_lifts_the_rule(site):
    visitor = site.configure(server={"allow_cleartext": True}).start().visitor()
    assert visitor.whoami(basic() | REMOTE).status == 200


def test_audit_line_has_the_forwarded_address(site):
    proxy = site.configure(server={"trusted_proxies": ["127.1.0.0/16"]}).start().visitor()
    assert proxy.whoami(basic() | REMOTE | {"X-Forwarded-Proto": "https"}).status == 200
    assert site.audit[-1]["address"] == "192.0.2.7"
