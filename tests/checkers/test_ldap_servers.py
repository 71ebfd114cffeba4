"""Directories that are half alive, limit their answers, or hold a password in other bytes."""

import base64
import re
import unicodedata
from pathlib import Path

import pytest

from tests.support import grid
from tests.support.site import eventually
from tests.support.slapd import ANN, Slapd
from tests.support.speak import basic, race


@pytest.fixture
def second(slapd, template, tmp_path):
    with Slapd(tmp_path / "second", template.folder) as server:
        yield server


def urls(*servers):
    return " ".join(f"ldap://127.0.0.1:{server.port}" for server in servers)


def serve(site, checker):
    """Each login then asks the directory."""
    site.configure(checkers={"people": checker}, throttle={"enabled": False})
    return site.configure(passwords={"cache_seconds": 0}).start().visitor()


def test_frozen_server_is_asked_last_until_it_answers_a_probe(site, slapd, second):
    second.start()
    visitor = serve(site, slapd.checker(url=urls(slapd, second), timeout=2))
    with slapd.frozen():
        assert set(race(30, lambda n: visitor.whoami(basic("ann", f"no {n}")).status)) == {401}
        assert "warning: the LDAP server ldap://" in site.run("check").stdout
        for _ in range(20):
            assert visitor.whoami(basic("ann", "no")).status == 401
    second.change_ann(pwdAccountLockedTime=[])

    def first_is_back():
        visitor.whoami(basic("ann", ANN))
        return "answers again" in site.log

    eventually(first_is_back)
    assert site.log.count("is asked last from now on: timed out") == 1
    assert slapd.log.count("ACCEPT") < 8 + 10  # the threads that it caught, and the probes
    second.close()
    assert visitor.whoami(basic("ann", ANN)).status == 200


def test_server_that_binds_but_cannot_search_is_passed_over(site, slapd, template, tmp_path):
    with Slapd(tmp_path / "broken", template.folder, "\nrestrict search") as broken:
        broken.start()
        visitor = serve(site, slapd.checker(url=urls(broken, slapd)))
        assert [visitor.whoami(basic("ann", ANN)).status for _ in range(3)] == [200] * 3
    assert "unwilling to perform" in site.log


@pytest.mark.parametrize("scheme", ["ldap", "ldaps"])
@pytest.mark.parametrize("first", ["closed", "frozen"])
def test_each_address_of_a_name_is_tried(site, slapd, second, tmp_path, scheme, first):
    if not list(Path("/usr/lib").glob("*/libnss_wrapper.so")):
        pytest.skip("needs the Debian package libnss-wrapper")
    (tmp_path / "hosts").write_text("127.0.0.2 localhost\n127.0.0.1 localhost\n")
    site.env |= {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(tmp_path / "hosts")}
    second.port, second.tls_port = slapd.port, slapd.tls_port
    second.start("127.0.0.2")
    url = f"{scheme}://localhost:{slapd.port if scheme == 'ldap' else slapd.tls_port}"
    visitor = serve(site, slapd.checker(url=url, timeout=1))
    with second.frozen():
        if first == "closed":
            second.process.kill()
        assert visitor.whoami(basic("ann", ANN)).status == 200
    assert f"{url} (127.0.0.2) is asked last" in site.log


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("elsewhere.test", "its certificate is for elsewhere.test, not 127.0.0.1"),
        ("*.0.0.1", "its certificate is for *.0.0.1, not 127.0.0.1"),
        ("127.0.0.1", "ok: the checker people answers"),
    ],
)
def test_certificate_is_judged_by_its_names(site, tmp_path, slapd, name, said):
    root = grid.root()
    root.issue(f"CN={name}").files(tmp_path, "tls")
    (tmp_path / "ca.crt").write_bytes(grid.pem(root.certificate))
    with Slapd(tmp_path / "named", tmp_path) as server:
        server.start()
        site.configure(checkers={"people": server.checker()})
        assert said in site.run("check", status=int("ok:" not in said)).stdout
    assert ("cn=reader" in server.log) == ("ok:" in said)


@pytest.mark.parametrize(
    "limits", ["", "size.prtotal=unlimited", "size.pr=20", "size.prtotal=disabled"]
)
def test_user_has_all_groups_whatever_the_servers_limit(site, slapd, template, tmp_path, limits):
    names = [f"group ({number})" for number in range(1100)]
    entry = "dn: cn={},dc=test\nobjectClass: groupOfNames\nmember: uid=Ann,dc=test\n\n"
    with Slapd(tmp_path / "many", template.folder, f"\nsizelimit size=500 {limits}") as server:
        server.start()
        server.run("ldapadd", input="".join(map(entry.format, names)).encode())
        answer = serve(site, server.checker()).whoami(basic("ann", ANN))
    assert sorted(answer.json["groups"]) == sorted([*names, "staff"])


WORD = "crème brûlée"
NFD = unicodedata.normalize("NFD", WORD)


@pytest.mark.parametrize(
    ("held", "sent", "first_binds"),
    [
        (WORD.encode(), WORD, 1),
        (NFD.encode(), NFD, 1),
        (WORD.encode("latin-1"), WORD, 2),
        (NFD.encode(), WORD, 3),
    ],
)
def test_password_in_other_bytes_costs_extra_binds_once(site, slapd, held, sent, first_binds):
    def hold(password):
        change = b"dn: uid=Ann,dc=test\nchangetype: modify\nreplace: userPassword\nuserPassword:: "
        slapd.run("ldapmodify", input=change + base64.b64encode(password))
        slapd.change_ann(pwdReset=[])

    def attempt(password):
        seen = len(slapd.log)
        status = visitor.whoami(basic("ann", password)).status
        return status, len(re.findall(r'BIND dn="uid=Ann,dc=test" method', slapd.log[seen:]))

    hold(held)
    visitor = serve(site, slapd.checker())
    assert attempt("plain and wrong") == (401, 1)
    assert attempt(sent) == (200, first_binds)
    assert [attempt(each) for each in (WORD, NFD, "café")] == [(200, 1), (200, 1), (401, 1)]

    slapd.delete("uid=Ann,dc=test")
    slapd.add_ann()
    hold("déjà vu".encode("latin-1"))
    assert attempt("déjà vu")[0] == 200
