import base64
import hashlib
import secrets
import socket
import ssl
import xmlrpc.client

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15

from tests.support import grid, speak
from tests.support.relay import serving
from tests.support.speak import Clarens, b64, basic, rpc

NAME = "CN=Ann,O=Grid,DC=org"
NONCE = "2HUNoUk61mp+TFKKGBckHFP7n5s="


@pytest.fixture(scope="module")
def root():
    return grid.root()


def grid_site(site, root, **settings):
    root.trusted_in(site.folder / "trusted")
    (site.folder / "grid-mapfile").write_text('"/DC=org/O=Grid/CN=Ann" bob,other\n')
    return site.configure(schemes={"clarens": {"grid_mapfile": "grid-mapfile", **settings}})


@pytest.fixture(scope="module")
def daemon(shared, root):
    return grid_site(shared, root).set_time(shared.now()).start()


def client(visitor, holder):
    return Clarens(visitor, holder.pem, holder.key)


def publish(site, authority, *crls):
    authority.trusted_in(site.folder / "trusted", *crls)
    site.advance(1)


@pytest.mark.parametrize("nonce", [NONCE, NONCE + "\n", NONCE + "\r\n", "a0" * 20])
def test_server_signs_the_nonce_exactly_as_received(visitor, nonce):
    session = Clarens(visitor, nonce=nonce)
    certificate, _, signature = session.auth()

    assert certificate == (visitor.site.folder / "clarens.crt").read_text()
    key = x509.load_pem_x509_certificate(certificate.encode()).public_key()
    assert (
        key.recover_data_from_signature(base64.b64decode(signature), PKCS1v15(), None)
        == nonce.encode()
    )
    assert visitor.audit == []
    assert visitor.whoami(session.pair).json["scheme"] == "clarens"


@pytest.mark.parametrize(
    "nonce",
    [
        bytes.fromhex("3031300d060960864801650304020105000420") + b"d" * 32,
        b"x" * 36,
        "",
        NONCE[:-1],
        NONCE + "\n\n",
        NONCE + "\r",
        "a0" * 20 + "\n",
        " " + NONCE,
    ],
)
def test_server_signs_nothing_but_a_nonce(visitor, nonce):
    headers = basic(nonce, (visitor.site.folder / "bob.crt").read_bytes())
    assert (
        "must be a nonce" in rpc(visitor, "/clarens/", "system.auth", headers=headers).faultString
    )


def test_somebody_elses_public_certificate_yields_no_session(visitor):
    thief = Clarens(visitor)
    reply = rpc(visitor, "/clarens/", "system.auth", headers=basic(thief.nonce, thief.certificate))
    guesses = [b64(hashlib.sha1(base64.b64decode(part)).digest()) for part in reply[1:]]
    for password in (*guesses, "", "BROWSER", thief.nonce, thief.certificate):
        thief.pair = basic(thief.nonce, password)
        assert thief.call("echo.echo", 1).faultCode in (400, 401)
        assert visitor.whoami(thief.pair).status == 401
    assert "ok" not in {line["outcome"] for line in visitor.audit}


def test_live_session_is_neither_replaced_nor_ended_by_a_stranger(visitor):
    session = Clarens(visitor).login()
    stranger = Clarens(visitor, nonce=session.nonce)
    assert "in use" in stranger.auth().faultString
    stranger.pair = basic(session.nonce, "wrong")
    assert stranger.call("system.logout").faultCode == 401
    assert session.call("echo.echo", 1) == 1


def test_pair_from_another_address_is_refused(visitor):
    pending, session, elsewhere = Clarens(visitor), Clarens(visitor).login(), visitor.site.visitor()
    pending.auth()
    for pair in (pending.pair, session.pair):
        assert elsewhere.whoami(pair).status == 401
        assert rpc(elsewhere, "/clarens/", "echo.echo", 1, headers=pair).faultCode == 401


def test_methods_and_a_second_logout(visitor):
    session = Clarens(visitor).login()
    nonce, _, password = base64.b64decode(session.pair["Authorization"][6:]).partition(b":")
    session.pair = basic(nonce.strip(), password + b"\n")
    assert session.call("echo.echo", {"a": [1, b"b"]}) == {"a": [1, b"b"]}
    assert {"system.auth", "system.auth2", "system.logout"} <= set(
        session.call("system.listMethods")
    )
    assert session.call("file.read").faultCode == 404
    assert [session.call("system.logout"), session.call("system.logout")] == [0, 0]
    assert session.call("echo.echo", 1).faultCode == 401


def test_proxy_file_logs_in_as_its_holder_and_its_key_draws_a_warning(visitor, root):
    proxy = root.authority("CN=Sub").issue(NAME).proxy()
    file = (
        b"From: me\n\n"
        + grid.pem(proxy.certificate)
        + proxy.key_pem()
        + proxy.pem.split(b"-----\n", 2)[2]
    )
    session = Clarens(visitor, file, proxy.key).login()
    assert visitor.whoami(session.pair).json["user"] == "bob"
    assert (visitor.audit[0]["outcome"], visitor.audit[0]["reason"]) == (
        "warning",
        "private-key-sent",
    )
    assert proxy.key_pem().splitlines()[1].decode() not in str(visitor.audit)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda ca: ca.issue(NAME, end=-0.5), "expired"),
        (lambda ca: ca.issue(NAME, start=1), "not-yet-valid"),
        (lambda ca: grid.root().issue(NAME), "untrusted"),
        (lambda ca: ca.issue(NAME).proxy(grid.INDEPENDENT), "proxy"),
        (lambda ca: ca.issue(NAME).issue(f"CN=proxy,{NAME}"), "legacy-proxy"),
        (lambda ca: ca.issue(NAME, key=grid.rsa_key(0, 1024)), "weak"),
        (lambda ca: ca.authority(NAME), "is-ca"),
        (lambda ca: ca.issue(f"CN=bob,{NAME}"), "unmapped"),
    ],
)
def test_refusal_names_the_certificate_and_the_cause(visitor, root, make, reason):
    holder = make(root)
    assert client(visitor, holder).auth().faultCode == 401
    assert visitor.reason == f"certificate-{reason}"
    assert "/DC=org/O=Grid/CN=Ann" in visitor.audit[-1]["detail"]
    assert f"(serial {holder.certificate.serial_number:X})" in visitor.audit[-1]["detail"]


def test_chain_of_ten_passes_and_of_eleven_does_not(visitor, root):
    holder = root.issue(NAME)
    for _ in range(9):
        holder = holder.proxy()
    client(visitor, holder).login()
    assert "limits.chain_certificates (10)" in client(visitor, holder.proxy()).auth().faultString


def test_new_ca_and_new_crl_take_effect_without_a_restart_on_live_sessions_too(visitor):
    authority = grid.root()
    revoked, spared = authority.issue(NAME), authority.issue(NAME)
    publish(visitor.site, authority, authority.crl())
    sessions = [client(visitor, holder).login() for holder in (revoked, revoked.proxy(), spared)]
    pending = client(visitor, revoked)
    pending.auth()

    publish(visitor.site, authority, authority.crl(revoked))

    assert [visitor.whoami(s.pair).status for s in (*sessions, pending)] == [401, 401, 200, 401]
    for holder in (revoked, revoked.proxy()):
        assert client(visitor, holder).auth().faultCode == 401
        assert visitor.reason == "certificate-revoked"


def test_late_crl_suspends_a_session_and_a_removed_ca_ends_it(visitor):
    authority = grid.root()
    publish(visitor.site, authority)
    session = client(visitor, authority.issue(NAME)).login()
    for end, status in ((-1, 401), (1, 200)):
        publish(visitor.site, authority, authority.crl(end=end))
        assert visitor.whoami(session.pair).status == status

    authority.trusted_in(visitor.site.folder / "trusted").with_suffix(".0").unlink()
    visitor.site.advance(1)
    assert (visitor.whoami(session.pair).status, visitor.reason) == (401, "certificate-untrusted")


def test_handshake_session_and_chain_each_run_out(clocked, root):
    visitor = grid_site(clocked, root, session_idle=7200).start().visitor()
    pending, idle = Clarens(visitor), Clarens(visitor).login()
    busy, brief = Clarens(visitor).login(), client(visitor, root.issue(NAME).proxy(end=0.1)).login()
    pending.auth()
    clocked.advance(6000)
    assert [visitor.whoami(s.pair).status for s in (pending, busy, brief)] == [401, 200, 200]
    clocked.advance(6000)
    assert [visitor.whoami(s.pair).status for s in (idle, busy, brief)] == [401, 200, 401]


def test_binding_by_file_holds_to_the_issuer_and_by_dn_does_not(clocked, root, tmp_path):
    other = grid.root()
    other.trusted_in(grid_site(clocked, root).folder / "trusted")
    clocked.run(
        "cert", "bind", "bob", "--file", root.issue("CN=Filed,O=x").proxy().files(tmp_path)[0]
    )
    clocked.run("cert", "bind", "bob", "--dn", "/o=X/cn=named")
    visitor = clocked.start().visitor()

    tried = [ca.issue(name) for name in ("CN=Filed,O=x", "CN=Named,O=x") for ca in (root, other)]
    assert [isinstance(client(visitor, h).auth(), list) for h in tried] == [True, False, True, True]


def test_changed_grid_mapfile_reaches_live_sessions(clocked, root):
    visitor = grid_site(clocked, root).start().visitor()
    session = client(visitor, root.issue(NAME)).login()
    (clocked.folder / "grid-mapfile").write_text("")
    clocked.advance(1)
    assert visitor.whoami(session.pair).status == 401


def test_unmapped_certificate_can_log_in_under_its_own_name_and_no_other(clocked, root):
    clocked.run("user", "add", "/CN=Taken")
    visitor = grid_site(clocked, root, unmapped="dn").start().visitor()
    session = client(visitor, root.issue("CN=bob,DC=org").proxy())
    session.auth()
    assert len(clocked.json("user", "list")) == 2

    assert visitor.whoami(session.pair).json == {
        "user": "/DC=org/CN=bob",
        "groups": [],
        "scheme": "clarens",
    }
    assert client(visitor, root.issue("")).auth().faultCode == 401
    taken = client(visitor, root.issue("CN=Taken"))
    taken.auth()
    assert visitor.whoami(taken.pair).status == 401


def by_tls(visitor, holder, tmp_path):
    return visitor.over_tls(*holder.files(tmp_path)), basic(secrets.token_hex(20), "BROWSER")


def test_tls_certificate_logs_in_by_auth2_or_by_itself(visitor, root, tmp_path):
    proxy = root.issue(NAME).proxy()
    secure, browser = by_tls(visitor, proxy, tmp_path)
    assert rpc(secure, "/clarens/", "echo.echo", "probe", headers=browser) == "probe"
    assert secure.whoami(browser).json["user"] == "bob"

    _, user, password = rpc(secure, "/xmlrpc/clarens_server.py", "system.auth2", headers=browser)

    assert user.encode() == grid.pem(proxy.certificate)
    nonce = base64.b64decode(browser["Authorization"][6:])[:40]
    assert visitor.whoami(basic(nonce, password)).json["scheme"] == "clarens"
    assert visitor.whoami(browser).status == visitor.over_tls().whoami(browser).status == 401


def test_untrusted_tls_certificate_is_refused_and_stops_no_other_scheme(visitor, tmp_path):
    secure, browser = by_tls(visitor, grid.root().issue(NAME), tmp_path)
    assert rpc(secure, "/clarens/", "system.auth2", headers=browser).faultCode == 401
    assert all(speak.logs_in(secure).values())


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_tls_session_is_never_resumed(visitor, root, tmp_path, version):
    secure, browser = by_tls(visitor, root.issue(NAME), tmp_path)
    secure.tls.maximum_version = version
    request = f"GET /authd/whoami HTTP/1.0\r\nAuthorization: {browser['Authorization']}\r\n\r\n"
    session = None
    for _ in range(2):
        plain = socket.create_connection(("127.0.0.1", visitor.site.tls_port))
        with secure.tls.wrap_socket(plain, server_hostname="localhost", session=session) as tls:
            tls.sendall(request.encode())
            assert b" 200 " in tls.recv(4096)
            assert not tls.session_reused
            session = tls.session


def test_no_number_of_refusals_bans_an_address(clocked, root):
    stale = grid.root()
    stale.trusted_in(clocked.folder / "trusted", stale.crl(end=-1))
    clocked.run("user", "add", "ann")
    clocked.run("cert", "bind", "ann", "--dn", "/CN=Off")
    visitor = grid_site(clocked, root).start().visitor()
    live, ended = Clarens(visitor).login(), Clarens(visitor).login()
    ended.call("system.logout")
    disabled = client(visitor, root.issue("CN=Off"))
    disabled.auth()
    clocked.run("user", "disable", "ann")
    clocked.advance(1)
    untrusted, late = client(visitor, grid.root().issue(NAME)), client(visitor, stale.issue(NAME))

    for reason, attempt in (
        ("certificate-untrusted", untrusted.auth),
        ("certificate-crl", late.auth),
        ("no-session", lambda: ended.call("echo.echo", 1)),
        ("no-session", lambda: visitor.whoami(ended.pair)),
        ("wrong-secret", lambda: visitor.whoami(basic(live.nonce, "wrong"))),
        ("disabled", lambda: disabled.call("echo.echo", 1)),
    ):
        for _ in range(105):
            attempt()
        assert visitor.reason == reason
        assert visitor.whoami(basic()).status == 200
    assert clocked.json("ban", "list") == []


def test_account_whose_name_and_password_look_like_a_pair_logs_in(visitor):
    visitor.site.add_user("ab" * 20, NONCE)
    visitor.site.advance(1)
    assert visitor.whoami(basic("ab" * 20, NONCE)).json["scheme"] == "basic"


def test_root_is_served_by_a_setting_and_the_applications_methods_are_listed(site):
    def call(method, *params, headers=None):
        body = xmlrpc.client.dumps(params, method)
        reply = visitor.post("/clarens/", body, session.pair if headers is None else headers)
        return xmlrpc.client.loads(reply.body)[0][0]

    def listing(seen):
        names = ["file.read", "echo.echo", *[f"of.{seen.headers['Remote-User']}"]]
        return xmlrpc.client.dumps((names,), methodresponse=True).encode()

    visitor = site.start().visitor()
    session = speak.Clarens(visitor).login()
    assert (call("echo.echo", "a"), call("echo.hostname")) == ("a", ["127.0.0.1", "127.0.0.1"])
    with serving(listing) as app:
        site.configure(schemes={"clarens": {"echo": "array", "upstream": app.url}}).reload()
        assert (call("echo.echo", "a"), len(call("echo.hostname"))) == (["a"], 2)
        assert call("system.listMethods")[-3:] == ["echo.hostname", "file.read", "of.bob"]
        assert [call("system.listMethods", headers={})[-1] for _ in range(3)] == ["of."] * 3
        assert len(app.seen) == 2
        app.answer = lambda seen: None
        assert call("system.listMethods")[-1] == "echo.hostname"
