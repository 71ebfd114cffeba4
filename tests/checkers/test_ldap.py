import socket

import pytest
from twisted.cred.strcred import makeChecker

from authd.testing import CheckerContract
from tests.support import grid, speak
from tests.support.servers import free_port
from tests.support.slapd import ANN
from tests.support.speak import basic, wsse


class TestContract(CheckerContract):
    name = "Ann"

    @pytest.fixture
    def checker(self, slapd):
        checker = makeChecker(slapd.checker())
        yield checker
        checker.close()


@pytest.mark.parametrize("transport", ["StartTLS", "ldaps", "second server"])
def test_one_user_logs_in_by_trylogin_basic_and_livejournal(site, slapd, transport):
    url = {
        "StartTLS": f"ldap://127.0.0.1:{slapd.port}",
        "ldaps": f"ldaps://127.0.0.1:{slapd.tls_port}",
        "second server": f"ldap://127.0.0.1:{free_port()} ldap://127.0.0.1:{slapd.port}",
    }[transport]
    visitor = site.configure(checkers={"people": slapd.checker(url=url)}).start().visitor()

    assert speak.trylogin(visitor, "ann", ANN).text == "OK"
    assert visitor.whoami(basic("ANN", ANN)).json == {
        "user": "Ann",
        "groups": ["staff"],
        "scheme": "basic",
    }
    assert speak.flat(visitor, "login", user="ann", password=ANN)["name"] == "Ann Example"
    for pair in (("ann", "no"), ("ann", ""), ("a*", ANN), ("*", ANN), ("ann)(uid=*", ANN)):
        assert visitor.whoami(basic(*pair)).status == 401
    assert "ok: the checker people answers" in site.run("check").stdout


def test_server_that_cannot_be_verified_or_searched_is_unavailable(site, slapd):
    (site.folder / "other.crt").write_bytes(grid.pem(grid.root().certificate))
    other = str(site.folder / "other.crt")
    for changes in (
        {"ca": other},
        {"ca": other, "url": f"ldaps://127.0.0.1:{slapd.tls_port}"},
        {"bind_password": "wrong"},
        {"base": "dc=elsewhere"},
    ):
        site.configure(checkers={"people": slapd.checker(**changes)})
        site.env["LDAPTLS_REQCERT"] = "never"
        assert "error: the checker people: ldap" in site.run("check", status=1).stdout
    site.configure(checkers={"people": slapd.checker(url="ldap://ldap.invalid", starttls=False)})
    assert "in the clear" in site.run("check", status=1).stderr


@pytest.mark.parametrize("scheme", ["ldap", "ldaps"])
def test_silent_server_times_out(site, slapd, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        checker = slapd.checker(url=f"{scheme}://127.0.0.1:{silent.getsockname()[1]}", timeout=1)
        findings = site.configure(checkers={"people": checker}).run("check", status=1).stdout
    assert f"error: the checker people: {scheme}://" in findings


def test_outage_suspends_its_own_users_and_removal_ends_keys_within_a_minute(clocked, slapd):
    visitor = clocked.configure(checkers={"people": slapd.checker()}).start().visitor()
    assert visitor.whoami(basic("ann", ANN)).status == 200
    key = clocked.json("key", "add", "ann", "--scheme", "wsse")["secret"]

    def statuses():
        clocked.advance(59)
        token = wsse("ann", key, when=speak.created(clocked.now()))
        return [visitor.whoami(headers).status for headers in (token, basic("ann", ANN), basic())]

    assert statuses() == [200, 200, 200]
    slapd.close()
    assert statuses() == [503, 503, 200]
    slapd.start()
    assert statuses() == [200, 200, 200]
    slapd.delete("uid=Ann,dc=test")
    assert statuses() == [401, 401, 200]
