"""Whose account a certificate opens: CAs' namespaces, bindings and pools, on a running daemon."""

import sqlite3
from contextlib import closing

import pytest

from tests.support import grid
from tests.support.site import eventually
from tests.support.speak import Clarens

A, B, ISSUING = "CN=CA,O=A", "CN=CA,O=B", "CN=Issuing,O=A"
ANN, BEN = "CN=Ann,O=A", "CN=Ben,O=A"


@pytest.fixture
def folder(clocked):
    return clocked.folder / "trusted"


@pytest.fixture
def a(folder):
    authority = grid.own_root(A)
    authority.trusted_in(folder)
    return authority


@pytest.fixture
def b(folder):
    authority = grid.own_root(B)
    authority.trusted_in(folder)
    return authority


def client(visitor, holder):
    return Clarens(visitor, holder.pem, holder.key)


def who(visitor, holder):
    """The account and its groups, or the reason for the refusal."""
    session = client(visitor, holder)
    if isinstance(session.auth(), list) and (answer := visitor.whoami(session.pair)).status == 200:
        return " ".join([answer.json["user"], *answer.json["groups"]])
    return visitor.reason


def map_to(site, **entries):
    lines = "".join(f'"/O=A/CN={person}" {entry}\n' for person, entry in entries.items())
    (site.folder / "grid-mapfile").write_text(lines)
    site.advance(1)
    return site.configure(schemes={"clarens": {"grid_mapfile": "grid-mapfile"}})


@pytest.mark.parametrize("kind", ["signing_policy", "namespaces"])
def test_new_policy_ends_live_sessions_and_a_damaged_one_suspends_them(clocked, folder, a, b, kind):
    visitor = map_to(clocked, Ann="bob").start().visitor()
    true, false = (client(visitor, ca.issue(ANN)).login() for ca in (a, b))

    b.limit(folder, kind, "/O=B/")
    a.limit(folder, kind, "/O=A/").write_text("half a fi")
    clocked.advance(1)
    assert (visitor.whoami(false.pair).status, visitor.reason) == (401, "certificate-namespace")
    assert f"{b.stem(folder)}.{kind} does not let /O=B/CN=CA" in visitor.audit[-1]["detail"]
    assert (visitor.whoami(true.pair).status, visitor.reason) == (401, "certificate-policy")

    a.limit(folder, kind, "/O=A/")
    b.limit(folder, kind, "/O=")
    clocked.advance(1)
    assert [visitor.whoami(s.pair).status for s in (true, false)] == [200, 401]


def test_check_warns_only_where_names_are_matched_across_unlimited_cas(clocked, folder):
    def warnings():
        return [f["message"] for f in clocked.json("check") if "can sign another" in f["message"]]

    map_to(clocked, Ann="bob")
    assert warnings() == []
    a = grid.own_root(A)
    stem = a.trusted_in(folder).name
    assert [f"{stem}.signing_policy" in w for w in sorted(warnings())] == [True, False]
    a.limit(folder, "namespaces", "/O=A/")
    (own,) = warnings()
    assert "/O=authd/CN=authd CA" in own

    clocked.configure(schemes={"clarens": {"grid_mapfile": None, "unmapped": "dn"}})
    assert warnings() == [own]
    clocked.configure(schemes={"clarens": {"unmapped": None}})
    assert warnings() == []
    assert own in clocked.run("cert", "bind", "bob", "--dn", ANN).stderr
    assert own in clocked.run("cert", "list").stderr


def bind(site, holder, how):
    """`names` stores a row that has the two names and nothing beside it."""
    file = site.folder / "ann.crt"
    file.write_bytes(grid.pem(holder.certificate) if how == "leaf" else holder.pem)
    site.run("cert", "bind", "bob", "--file", file)
    if how == "names":
        with closing(sqlite3.connect(site.folder / "accounts.db")) as db, db:
            assert db.execute("DELETE FROM site WHERE name LIKE 'scheme clarens %'").rowcount == 1
            db.execute("UPDATE certificates SET name = replace(name, 'exact ', '')")
            query = "SELECT name FROM certificates WHERE name LIKE 'issued %'"
            assert (
                db.execute(query)
                .fetchone()[0]
                .startswith(
                    'issued [[["2.5.4.10", "a"]], [["2.5.4.3", "ann"]]] [[["2.5.4.10", "a"]], '
                )
            )
    return file


@pytest.mark.parametrize("how", ["chain", "names"])
def test_binding_follows_its_ca_to_a_new_key_and_never_to_a_namesake(clocked, folder, a, b, how):
    file = bind(clocked, a.issue(ANN), how)
    assert clocked.run("cert", "list").stderr == ""
    in_folder, next_root = b.sub(A), grid.own_root(A)
    in_folder.trusted_in(folder, slot=1)
    next_root.trusted_in(folder, slot=2)
    visitor = clocked.start().visitor()

    for false in (b.sub(A), b.sub(A).sub(A), in_folder):
        assert who(visitor, false.issue(ANN)) == "certificate-issuer"
    for true in (a, a.sub(A), next_root):
        assert who(visitor, true.issue(ANN).proxy()) == "bob authors"

    for slot in "012":
        a.stem(folder).with_suffix(f".{slot}").unlink()
    clocked.advance(1)
    assert who(visitor, b.sub(A).issue(ANN)) == "certificate-issuer"
    assert "no longer logs in" in clocked.run("cert", "unbind", "--file", file).stdout


@pytest.mark.parametrize("how", ["chain", "leaf", "names"])
def test_binding_holds_to_an_intermediate_that_is_not_in_the_folder(clocked, a, b, how):
    issuing = a.sub(ISSUING)
    file = bind(clocked, issuing.issue(ANN), how)
    visitor = clocked.start().visitor()
    false = [b.sub(ISSUING), a.sub("CN=Sibling,O=A").sub(ISSUING), b.sub(ISSUING).sub(ISSUING)]

    assert ("takes any CA" in clocked.run("cert", "list").stderr) == (how == "names")
    if how == "names":  # nothing tells them apart yet, but system.auth settles nothing
        assert isinstance(client(visitor, false[0].issue(ANN)).auth(), list)
    else:
        assert {who(visitor, ca.issue(ANN)) for ca in false} == {"certificate-issuer"}
    if how == "chain":
        assert who(visitor, a.sub(ISSUING).issue(ANN)) == "bob authors"
    assert who(visitor, issuing.issue(ANN)) == "bob authors"
    assert ("held to /O=A/CN=Issuing under /O=A/CN=CA" in clocked.log) == (how == "names")

    assert clocked.run("cert", "list").stderr == ""

    clocked.crash_and_restart()
    assert {who(visitor, ca.issue(ANN)) for ca in false} == {"certificate-issuer"}
    new_key, new_parent = a.sub(ISSUING), b.sub(ISSUING, key=issuing.key)
    assert {who(visitor, ca.issue(ANN)) for ca in (new_key, new_parent)} == {"bob authors"}
    clocked.run("cert", "unbind", "--file", file)
    clocked.advance(1)
    assert who(visitor, issuing.issue(ANN)) == "certificate-unmapped"


def test_binding_again_moves_to_another_ca_but_a_refused_one_moves_nothing(clocked, a, b):
    old, new = a.sub(ISSUING).issue(ANN), b.sub(ISSUING).issue(ANN)
    bind(clocked, old, "chain")
    file = bind(clocked, new, "chain")
    file.write_bytes(old.pem)
    clocked.run("user", "add", "eve")
    assert "is bound to bob" in clocked.run("cert", "bind", "eve", "--file", file, status=1).stderr

    visitor = clocked.start().visitor()
    assert [who(visitor, old), who(visitor, new)] == ["certificate-issuer", "bob authors"]


def test_certificate_can_be_bound_before_its_ca_is_trusted(clocked, folder):
    bind(clocked, grid.own_root(A).issue(ANN), "leaf")
    renewed = grid.own_root(A)
    renewed.trusted_in(folder)
    assert who(clocked.start().visitor(), renewed.issue(ANN)) == "bob authors"


def groups(site, person):
    return site.json("user", "show", f"/O=A/CN={person}")["groups"]


def test_each_person_in_a_pool_gets_an_account_at_the_first_login(clocked, a):
    visitor = map_to(clocked, Ann=".cms", Ben=".cms,bob", Cy=".", Di=".-").start().visitor()
    assert isinstance(client(visitor, a.issue(ANN)).auth(), list)
    assert [user["name"] for user in clocked.json("user", "list")] == ["bob"]

    assert who(visitor, a.issue(ANN).proxy()) == "/O=A/CN=Ann cms"
    assert who(visitor, a.issue("CN=ANN,O=A")) == "/O=A/CN=Ann cms"
    assert who(visitor, a.issue(BEN)) == "/O=A/CN=Ben cms"
    assert who(visitor, a.issue("CN=Cy,O=A")) == "/O=A/CN=Cy"
    assert who(visitor, a.issue("CN=Di,O=A")) == "certificate-unnamed"


def test_pools_group_follows_the_grid_mapfile_and_the_operators_groups_stay(clocked, a):
    visitor = map_to(clocked, Ann=".cms", Ben=".cms").start().visitor()
    ann = client(visitor, a.issue(ANN)).login()
    client(visitor, a.issue(BEN)).login()
    clocked.run("user", "set", "/O=A/CN=Ann", "--add-group", "admins")
    clocked.run("user", "set", "bob", "--add-group", "cms")

    map_to(clocked, Ann=".atlas")
    assert visitor.whoami(ann.pair).json["groups"] == ["admins", "atlas"]
    eventually(lambda: groups(clocked, "Ben") == [])  # who never came back

    map_to(clocked, Ben=".cms")
    assert (visitor.whoami(ann.pair).status, groups(clocked, "Ann")) == (401, ["admins"])
    assert who(visitor, a.issue(BEN)) == "/O=A/CN=Ben cms"
    assert clocked.json("user", "show", "bob")["groups"] == ["authors", "cms"]


def test_person_out_of_the_pool_logs_in_without_its_group(clocked, a):
    clocked.configure(schemes={"clarens": {"unmapped": "dn"}})
    visitor = map_to(clocked, Ann=".cms", Ben=".cms").start().visitor()
    ann, ben = (client(visitor, a.issue(name)).login() for name in (ANN, BEN))
    map_to(clocked, Ben=".cms")
    assert [visitor.whoami(s.pair).json["groups"] for s in (ann, ben)] == [[], ["cms"]]

    clocked.run("user", "set", "/O=A/CN=Ann", "--add-group", "cms")
    clocked.run("cert", "bind", "/O=A/CN=Ben", "--dn", BEN)
    map_to(clocked)
    eventually(lambda: visitor.whoami(ben.pair).json["groups"] == [])
    assert visitor.whoami(ann.pair).json["groups"] == ["cms"]


def test_disabled_person_stays_out_however_the_name_is_spaced(clocked, a):
    visitor = map_to(clocked, **{"Ann B": ".cms", "Ben": ".cms"}).start().visitor()
    live, pending = (client(visitor, a.issue("CN=Ann  B,O=A")) for _ in range(2))
    live.login()
    pending.auth()
    clocked.run("user", "disable", "/O=A/CN=Ann B")
    clocked.advance(1)

    assert [visitor.whoami(s.pair).status for s in (live, pending)] == [401, 401]
    for name in ("CN=Ann B,O=A", "CN=ann   b,O=A"):
        assert who(visitor, a.issue(name)) == "certificate-unmapped"
    assert who(visitor, a.issue(BEN)) == "/O=A/CN=Ben cms"


def test_account_named_like_the_pool_is_nobodys_but_still_shuts_it(clocked, a):
    clocked.run("user", "add", ".cms", "--group", "admins")
    visitor = map_to(clocked, Ann=".cms").start().visitor()
    assert who(visitor, a.issue(ANN)) == "/O=A/CN=Ann cms"
    assert clocked.log.count("let rules allow the group cms") == 1

    clocked.run("user", "disable", ".cms")
    clocked.advance(1)
    assert who(visitor, a.issue(ANN)) == "certificate-unmapped"


def test_person_in_a_pool_can_be_disabled_before_their_first_login_in_either_form(clocked, a):
    map_to(clocked, Ann=".cms", Ben=".cms", Cy="bob")
    for subject in ("/O=A/CN=Ann", BEN):
        clocked.run("user", "disable", subject)
    assert "the account bob" in clocked.run("user", "disable", "CN=Cy,O=A", status=1).stderr
    clocked.run("user", "enable", ANN)
    visitor = clocked.start().visitor()
    assert [who(visitor, a.issue(n)) for n in (ANN, BEN)] == [
        "/O=A/CN=Ann cms",
        "certificate-unmapped",
    ]
