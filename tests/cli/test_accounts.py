"""`authd user`, `key`, `cert` and `session`."""

import os
import pty
import re
import subprocess

import pytest

from tests.support import speak
from tests.support.site import BIN, eventually
from tests.support.speak import Clarens, Pixelpost, basic, lj_cookie


def test_account_is_shown_changed_and_listed(site):
    site.run("user", "set", "BOB", "--name", "Rob", "--email", "", "--group", "[bold]x")
    shown = site.json("user", "show", "rob")
    assert (shown["name"], shown["full_name"], shown["email"]) == ("Rob", "Bob Example", "")
    assert (shown["groups"], len(shown["keys"])) == (["[bold]x", "authors"], 4)
    assert re.search(
        r"Rob +Bob Example +- +\[bold\]x, authors +yes", site.run("user", "list").stdout
    )
    assert site.json("user", "list", "--group", "nobody") == []


@pytest.mark.parametrize(
    ("args", "stdin", "complaint"),
    [
        (["user", "add", "ＢＯＢ"], "", "the account bob already exists"),
        (["user", "add", "-"], "", "cannot be empty"),
        (["user", "add", "a\x1b[2Jb"], "", "control character"),
        (["user", "set", "bob", "--source", "ldpa"], "", "the nearest is ldap"),
        (["user", "add", "ann", "--password-stdin"], "\n", "is empty"),
        (["user", "add", "ann", "--password-stdin"], "p" * 1025, "limits.password_bytes"),
        (
            ["user", "add", "ann", "--password-stdin", "--password-for", "basic"],
            "p" * 12,
            "only for",
        ),
        (["user", "add", "ann", "--group", "a,b"], "", "comma"),
        (["user", "show", "ann"], "", "there is no account ann"),
        (["key", "add", "bob", "--scheme", "clarens"], "", "clarens has no keys"),
        (["key", "add", "bob", "--scheme", "wsse", "--grant", "read"], "", "no grants"),
        (
            ["key", "add", "bob", "--scheme", "pixelpost", "--public-key", speak.PUBLIC_KEY],
            "",
            "another",
        ),
        (["key", "revoke", "' OR 1=1 --"], "", "there is no key"),
        (["cert", "bind", "bob", "--dn", "bob"], "", "is not a name"),
        (["cert", "bind", "bob", "--file", "ca.crt"], "", "only a proxy or a CA"),
        (["cert", "bind", "bob", "--file", "bob.key"], "", "no certificate"),
        (["cert", "issue", "bob", "--out", "."], "", "never overwritten"),
        (["session", "revoke", "1"], "", "there is no session"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_refusal_is_one_line_and_changes_nothing(site, args, stdin, complaint):
    before = (site.folder / "accounts.db").read_bytes()
    (line,) = site.run(*args, stdin=stdin, status=1, cwd=site.folder).stderr.splitlines()
    assert complaint in line
    assert (site.folder / "accounts.db").read_bytes() == before


def test_short_password_draws_a_warning_and_only_one_line_end_is_dropped(visitor):
    done = visitor.site.run("user", "add", "short", "--password-stdin", stdin=" 007 \r\n")
    assert "warning: the password is short" in done.stderr
    assert visitor.whoami(basic("short", " 007 ")).status == 200


def test_password_is_asked_for_twice_on_a_terminal_and_not_echoed(visitor):
    ours, theirs = pty.openpty()
    command = [BIN / "authd", "-c", visitor.site.config, "user", "add", "typist"]
    seen = b""
    with subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, start_new_session=True
    ):
        for prompt in (b"Password:", b"confirmation:", b"Added typist."):
            while prompt not in seen:
                seen += os.read(ours, 1024)
            if prompt.endswith(b":"):
                os.write(ours, b"typed at a terminal\n")
    os.close(ours)
    os.close(theirs)
    assert b"typed" not in seen
    assert visitor.whoami(basic("typist", "typed at a terminal")).status == 200


def test_new_key_is_random_works_and_has_its_last_use_recorded(site):
    first, second = (site.json("key", "add", "bob", "--scheme", "wsse", "--label", n) for n in "ab")
    pair = site.json("key", "add", "bob", "--scheme", "pixelpost", "--grant", "read")
    assert list(first) == ["id", "scheme", "secret"]
    assert list(pair) == ["id", "scheme", "public_key", "private_key"]
    assert first["secret"] != second["secret"]

    visitor = site.start().visitor()
    assert visitor.whoami(speak.wsse("bob", second["secret"])).status == 200
    Pixelpost(visitor, pair["public_key"], pair["private_key"]).login()

    def used():
        return {key["id"] for key in site.json("key", "list") if key["last_used"]}

    eventually(lambda: used() == {second["id"], pair["id"]})
    assert second["secret"] not in site.run("key", "list").stdout


def test_sessions_are_listed_and_revoked(clocked):
    visitor = clocked.start().visitor()
    cookie, pixelpost, clarens = (
        lj_cookie(visitor),
        Pixelpost(visitor).login(),
        Clarens(visitor).login(),
    )
    listed = {s["scheme"]: s for s in clocked.json("session", "list", "bob")}
    assert set(listed) == {"livejournal", "pixelpost", "clarens"}
    assert {(s["user"], s["address"]) for s in listed.values()} == {("bob", visitor.address)}

    clocked.run("session", "revoke", listed["livejournal"]["id"])
    clocked.advance(1)
    assert (visitor.whoami(cookie).status, visitor.whoami(clarens.pair).status) == (401, 200)

    clocked.run("session", "revoke", "--user", "bob")
    clocked.advance(1)
    assert (pixelpost.call("auth.version"), visitor.whoami(clarens.pair).status) == (
        "bad_token",
        401,
    )


def test_unbinding_an_issued_certificate_revokes_it_alone(clocked, tmp_path):
    issued = clocked.json("cert", "issue", "bob", "--out", tmp_path / "second")
    assert (tmp_path / "second/bob.key").stat().st_mode & 0o777 == 0o600
    visitor = clocked.start().visitor()
    session = Clarens(visitor).login()

    clocked.run("cert", "unbind", "--file", clocked.folder / "bob.crt")
    clocked.advance(1)

    assert session.call("echo.echo", 1).faultCode == Clarens(visitor).auth().faultCode == 401
    assert [binding["id"] for binding in clocked.json("cert", "list")] == [issued["id"]]
