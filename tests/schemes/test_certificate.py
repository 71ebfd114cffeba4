"""The certificate scheme, by TLS to authd itself and from a proxy's header."""

import base64
import http.client
import re
import sqlite3
import subprocess
from contextlib import closing
from urllib.parse import quote, quote_plus

import pytest

from authd.pki.files import to_der
from tests.support import grid, needs, sockets, speak
from tests.support.browser import Browser
from tests.support.relay import serving
from tests.support.site import Visitor, eventually
from tests.support.speak import basic

ANN = "CN=Ann,O=Grid"
SETTINGS = {"grid_mapfile": "map", "header": "X-Client-Cert"}


@pytest.fixture(scope="module")
def app():
    with serving(sockets.echoing) as app:
        yield app


@pytest.fixture(scope="module")
def root():
    return grid.root("CN=Grid Root,O=Grid")


def set_up(site, root, app, **tables):
    root.trusted_in(site.folder / "trusted", root.crl())
    (site.folder / "map").write_text('"/O=Grid/CN=Ann" bob\n')
    rules = [{"host": "friend.test", "allow": []}, {"allow": ["user:bob"], "upstream": app.url}]
    site.configure(rules=rules, server={"trusted_proxies": ["127.1.0.0/16"]})
    return site.configure(schemes={"certificate": SETTINGS}).configure(**tables).start()


@pytest.fixture(scope="module")
def daemon(shared, root, app):
    return set_up(shared, root, app)


def holding(site, holder, tmp_path):
    return site.visitor().over_tls(*holder.files(tmp_path))


def test_curl_needs_nothing_but_the_certificate(daemon):
    curl = [needs.program("curl", "curl"), "-sf", "--cacert", "ca.crt", "--cert", "bob.crt"]
    said = needs.output(
        *curl, "--key", "bob.key", f"{daemon.tls_url}/authd/whoami", cwd=daemon.folder
    )
    assert said == '{"user": "bob", "groups": ["authors"], "scheme": "certificate"}\n'


def test_grid_proxy_passes_the_gate_and_other_credentials_come_first(daemon, root, app, tmp_path):
    visitor = holding(daemon, root.authority("CN=Sub").issue(ANN).proxy(), tmp_path)
    assert visitor.get("/", {"Cookie": "authd_session=stale"}).status == 200
    assert app.seen[-1].headers["Remote-Scheme"] == "certificate"
    assert visitor.whoami(basic()).json["scheme"] == "basic"
    assert visitor.whoami({"X-Forwarded-For": "192.0.2.1"}).status == 401


def test_person_with_a_useless_certificate_can_still_sign_in(daemon, tmp_path):
    browser = Browser(holding(daemon, grid.root().issue(ANN), tmp_path))
    page = browser.open("/").submit("Sign in", name="bob", password=speak.PASSWORD)
    assert page.text == "no upgrade"


@pytest.mark.parametrize(
    ("make", "told"),
    [
        (lambda ca: ca.issue(ANN).proxy(end=-0.5), "the proxy .* expired at .*: make a new one"),
        (lambda ca: ca.issue(ANN).proxy(grid.LIMITED), "it is a limited proxy"),
        (lambda ca: grid.root("CN=Other").issue(ANN), "unknown CA, /CN=Other"),
        (lambda ca: ca.issue("CN=Nobody"), "^the certificate is not accepted$"),
    ],
    ids=["expired", "limited", "unknown", "unmapped"],
)
def test_holder_is_told_what_is_wrong_with_their_own_chain(daemon, root, tmp_path, make, told):
    refusal = holding(daemon, make(root), tmp_path).whoami()
    assert refusal.status == 401
    assert re.search(told, refusal.text.strip())


def b64(certificate):
    return base64.b64encode(to_der(certificate)).decode()


FORMS = {
    "nginx": lambda h: {"X-Client-Cert": quote(h.pem, safe="")},
    "Apache": lambda h: {"X-Client-Cert": h.pem.decode().replace("\n", " ").strip()},
    "DER": lambda h: {"X-Client-Cert": ",".join(map(b64, h.chain))},
    "Traefik 2": lambda h: {"X-Client-Cert": quote_plus(",".join(map(b64, h.chain)))},
    "Envoy": lambda h: {
        "X-Client-Cert": f'By=a;Cert="{quote(grid.pem(h.chain[1]))}",Hash=0f;Subject="CN=a,O=\\"b";'
        f'Cert="{quote(grid.pem(h.certificate))}";Chain="{quote(h.pem)}"'
    },
    "RFC 9440": lambda h: {
        "X-Client-Cert": f":{b64(h.certificate)}:",
        "X-Client-Cert-Chain": ", ".join(f":{b64(link)}:" for link in h.above),
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_header_counts_only_from_a_trusted_proxy_and_is_validated(daemon, root, form):
    good, bad = (FORMS[form](ca.authority("CN=Sub").issue(ANN)) for ca in (root, grid.root()))
    proxy, stranger = daemon.visitor(), Visitor(daemon, "127.2.0.1")
    assert proxy.whoami(good).json["user"] == "bob"
    assert (proxy.whoami(bad).status, proxy.reason) == (401, "certificate-untrusted")
    assert (stranger.whoami(good).text, stranger.audit) == ("no credentials were sent\n", [])


def test_only_the_first_certificate_of_the_nearest_proxy_is_the_clients(visitor, root):
    own, anns = grid.root().issue("CN=Eve").certificate, root.issue(ANN).certificate
    for header in (
        f"{b64(own)},{b64(anns)}",
        f":{b64(anns)}:, :{b64(own)}:",
        f'Cert="{quote(grid.pem(anns))}",Hash=0f',
        f'Cert="{quote(grid.pem(own))}";Cert="{quote(grid.pem(anns))}"',
        *("junk", "MIIB", "-----BEGIN", "(null)", "", ",".join([b64(anns)] * 11)),
    ):
        assert visitor.whoami({"X-Client-Cert": header}).status == 401, header
    assert visitor.whoami([("X-Client-Cert", b64(each)) for each in (anns, own)]).status == 401


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Origin": "https://127.0.0.1", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Origin": "https://friend.test", "Sec-Fetch-Site": "cross-site"}, 200),
        ({"Origin": "https://evil.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Referer": "https://evil.test/a"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ],
    ids=str,
)
def test_another_site_cannot_use_it_for_an_unsafe_method(daemon, root, tmp_path, headers, status):
    visitor = holding(daemon, root.issue(ANN), tmp_path)
    assert (visitor.post("/", "", headers).status, visitor.get("/", headers).status) == (
        status,
        200,
    )
    asking = {"X-Forwarded-Method": "PUT", "X-Forwarded-Host": "127.0.0.1", "X-Forwarded-Uri": "/"}
    asking |= FORMS["DER"](root.issue(ANN))
    assert daemon.visitor().get("/authd/check/forward", asking | headers).status == status


def test_connection_and_socket_do_not_outlive_a_revocation(site, root, app, tmp_path):
    ann = root.issue(ANN)
    context = holding(set_up(site, root, app), ann, tmp_path).tls
    kept, upgraded = (
        http.client.HTTPSConnection("127.0.0.1", site.tls_port, context=context, timeout=60)
        for _ in range(2)
    )

    def status():
        kept.request("GET", "/authd/whoami")
        response = kept.getresponse()
        return response.read() and response.status

    upgraded.request("GET", "/", headers=sockets.HANDSHAKE)
    assert (status(), sockets.read_head(upgraded.sock).split()[1]) == (200, b"101")
    first = kept.sock
    root.trusted_in(site.folder / "trusted", root.crl(ann))
    assert sockets.until_closed(upgraded.sock) == b"hello"
    assert (status(), kept.sock) == (401, first)
    kept.close()
    upgraded.close()


def named_authorities(site, server_name="localhost"):
    """None if no certificate is asked for."""
    command = [needs.program("openssl", "openssl"), "s_client", "-msg", "-servername", server_name]
    command += ["-connect", f"127.0.0.1:{site.tls_port}"]
    said = subprocess.run(command, input=b"", capture_output=True, timeout=60).stdout.decode()
    listed = said.partition("Acceptable client certificate CA names\n")[2].partition("Request")[0]
    return sorted(re.findall(r"CN ?= ?(.*)", listed)) if "CertificateRequest" in said else None


def test_request_names_the_cas_as_they_are_now_and_only_where_it_is_wanted(site, root, app):
    (own,) = named_authorities(site.start())
    root.trusted_in(site.folder / "trusted")
    eventually(lambda: named_authorities(site) == sorted([own, "Grid Root"]))
    site.configure(tls={"client_certificates": ["*.grid.test"]}).reload()
    assert (named_authorities(site), len(named_authorities(site, "A.grid.test"))) == (None, 2)
    site.configure(tls={"client_certificates": "off"}).reload()
    assert named_authorities(site, "a.grid.test") is None


def test_account_made_by_one_scheme_is_the_others_too(site, root, app, tmp_path):
    adopting = {"unmapped": "dn"}
    set_up(site, root, app, schemes={"certificate": adopting, "clarens": adopting})
    people = [root.issue(f"CN={name},O=Grid") for name in ("Strauß", "Strauss", "STRAUSS")]
    names = [holding(site, each, tmp_path).whoami().json["user"] for each in people]
    assert names == ["/O=Grid/CN=Strauß", *[r"/O=\x47rid/CN=Strauss"] * 2]
    by_clarens = holding(site, people[0], tmp_path).whoami(basic("0f" * 20, "BROWSER")).json
    assert (by_clarens["user"], by_clarens["scheme"]) == (names[0], "clarens")
    site.configure(schemes={"clarens": None}).reload()
    assert holding(site, people[0], tmp_path).whoami().json["user"] == names[0]


def test_bindings_from_format_1_survive_and_take_no_look_alike(site, root, app, tmp_path):
    stored = {
        'subject [[["2.5.4.3", "strauss"]]]': "/CN=Strauß from any trusted CA",
        'subject [[["2.5.4.3", "cy"]]]': "/CN=Cy from any trusted CA",
    }
    with closing(sqlite3.connect(site.folder / "accounts.db")) as db, db:
        db.executemany("INSERT INTO certificates SELECT ?, id, ?, 0 FROM accounts", stored.items())
    set_up(site, root, app)

    def status(name):
        return holding(site, root.issue(f"CN={name}"), tmp_path).whoami().status

    assert [status(name) for name in ("Strauss", "STRAUß", "Ｃy", "Cy")] == [401, 200, 200, 401]
    site.add_user("other", speak.PASSWORD)
    assert (
        "bound to bob" in site.run("cert", "bind", "other", "--dn", "/CN=Strauß", status=1).stderr
    )
    site.run("cert", "bind", "other", "--dn", "/CN=Strauss")
    site.run("cert", "unbind", "--dn", "/CN=Strauß")
    eventually(lambda: (status("Strauss"), status("Strauß")) == (200, 401))
