import hashlib

import argon2
import pytest

from authd.checkers.htpasswd import HtpasswdChecker
from authd.checkers.passwdfile import parse_line
from authd.errors import Malformed
from authd.login import foreign
from authd.testing import CheckerContract
from tests.support import needs, speak
from tests.support.site import eventually
from tests.support.speak import basic, lj_cookie, wsse

ANN = CheckerContract.password


def htpasswd(*args):
    return needs.output(needs.program("htpasswd", "apache2-utils"), *args)


class TestContract(CheckerContract):
    @pytest.fixture
    def checker(self, tmp_path):
        htpasswd("-cbB", tmp_path / "users", self.name, self.password)
        checker = HtpasswdChecker(str(tmp_path / "users"))
        yield checker
        checker.close()


@pytest.mark.parametrize("options", ["-m", "-B", "-s", "-d", "-2", "-5", "-5 -r 1234"])
@pytest.mark.parametrize("password", ["pässwört", "pässwört".encode("latin-1"), "long" * 30])
def test_every_hash_that_apache_writes(options, password):
    raw = speak.raw(password)
    argument = raw.decode(errors="surrogateescape")
    hashed = htpasswd("-nb", *options.split(), "ann", argument).strip().partition(":")[2]
    typed = password if isinstance(password, str) else password.decode("latin-1")
    assert foreign.matches(hashed, typed)
    assert not foreign.matches(hashed, "x" + typed)
    assert not foreign.matches(hashed, hashed)


def salted(algorithm):
    return hashlib.new(algorithm, b"secretsalt").digest() + b"salt"


@pytest.mark.parametrize(
    "hashed",
    [
        "{PLAIN}secret",
        "{plain.b64}c2VjcmV0",
        "{PLAIN-MD5}5ebe2294ecd0e0f08eab7690d2a6ee69",
        "{MD5}Xr4ilOzQ4PCOq3aQ0qbuaQ==",
        "{SHA256}" + speak.b64(hashlib.sha256(b"secret").digest()),
        "{SHA512.HEX}" + hashlib.sha512(b"secret").hexdigest(),
        "{SSHA}" + speak.b64(salted("sha1")),
        "{SMD5}" + speak.b64(salted("md5")),
        "{SSHA256.hex}" + salted("sha256").hex(),
        "{SSHA512}" + speak.b64(salted("sha512")),
        "{PBKDF2}$1$salt$50$" + hashlib.pbkdf2_hmac("sha1", b"secret", b"salt", 50).hex(),
        "{ARGON2ID}" + argon2.PasswordHasher(1, 8, 1).hash("secret", salt=b"saltsalt"),
    ],
    ids=lambda hashed: hashed.partition("}")[0],
)
def test_dovecots_schemes(hashed):
    assert foreign.matches(hashed, "secret")
    assert not foreign.matches(hashed, "secret!")


@pytest.mark.parametrize(
    ("scheme", "option"), [("MD5-CRYPT", "-1"), ("SHA512-CRYPT", "-6"), ("CRYPT", "-5")]
)
def test_dovecots_crypt_schemes(scheme, option):
    hashed = needs.output(needs.program("openssl", "openssl"), "passwd", option, "secret").strip()
    assert foreign.matches(f"{{{scheme}}}{hashed}", "secret")


@pytest.mark.parametrize(
    "text", ["secret", "{NEW}secret", "$y$j9T$a$b", "{SHA}", "{PLAIN}", "$2y$05$cut"]
)
def test_what_is_no_known_hash_is_never_a_password(text):
    with pytest.raises(Malformed):
        foreign.verifier(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_file_as_people_save_it(site, encoding):
    sha = speak.b64(hashlib.sha1(b"007").digest())
    lines = ["# users", "", f"Œdipe:{{SHA}}{sha} ", "dove:{PLAIN}pä ss:1:1:Dove Cot,room 1", "bad"]
    (site.folder / "users").write_bytes("\r\n".join(lines).encode(encoding))
    (site.folder / "groups").write_bytes('kings: œdipe "dove"\r\nbirds: dove'.encode(encoding))
    visitor = site.configure(checkers={"old": "htpasswd:users:groups"}).start().visitor()

    assert visitor.whoami(basic("œdipe", "007")).json == {
        "user": "Œdipe",
        "groups": ["kings"],
        "scheme": "basic",
    }
    assert visitor.whoami(basic("dove", "pä ss")).json["groups"] == ["birds", "kings"]
    assert speak.flat(visitor, "login", user="dove", password="pä ss")["name"] == "Dove Cot"
    assert "users, line 5: expected NAME:HASH" in site.log


@pytest.fixture
def ann(site):
    """A visitor to a site where ann comes from a file, has logged in, and has keys."""
    htpasswd("-cbB", site.folder / "users", "ann", ANN)
    (site.folder / "groups").write_text("staff: ann")
    visitor = site.configure(checkers={"old": "htpasswd:users:groups"}).start().visitor()
    assert visitor.whoami(basic("ann", ANN)).status == 200
    for scheme in ("wsse", "livejournal"):
        site.run("key", "add", "ann", "--scheme", scheme, "--secret-stdin", stdin="the key of ann")
    visitor.cookie = lj_cookie(visitor, "ann", "the key of ann")
    visitor.statuses = lambda: [
        site.visitor().whoami(h).status
        for h in (basic("ann", ANN), wsse("ann", "the key of ann"), visitor.cookie)
    ]
    assert visitor.statuses() == [200] * 3
    return visitor


def test_removed_user_loses_keys_and_sessions_for_good(site, ann):
    htpasswd("-D", site.folder / "users", "ann")
    eventually(lambda: ann.statuses() == [401] * 3)
    assert site.json("key", "list", "ann") == []

    htpasswd("-bB", site.folder / "users", "ann", ANN)
    eventually(lambda: ann.statuses() == [200, 401, 401])


def test_new_password_in_the_file_ends_the_old_one_and_sessions_but_not_keys(site, ann):
    htpasswd("-bB", site.folder / "users", "ann", "a new password")
    eventually(lambda: ann.statuses() == [401, 200, 401])
    assert ann.whoami(basic("ann", "a new password")).status == 200


def test_locked_line_and_missing_file_suspend_keys_and_destroy_none(site, ann):
    users = site.folder / "users"
    line = users.read_text()
    users.unlink()
    eventually(lambda: ann.statuses() == [503] * 3)
    assert ann.whoami(basic()).status == 200
    users.write_text(line.replace(":", ":!"))
    eventually(lambda: ann.statuses() == [401] * 3)
    users.write_text(line)
    eventually(lambda: ann.statuses()[:2] == [200, 200])


def test_groups_follow_the_file_into_live_sessions_and_the_operators_stay(site, ann):
    site.run("user", "set", "ann", "--group", "local")
    (site.folder / "groups").write_text("other: ann")
    eventually(lambda: ann.whoami(ann.cookie).json["groups"] == ["local", "other"])
    assert (
        "change it there"
        in site.run("user", "set", "ann", "--remove-group", "other", status=1).stderr
    )
    assert "belong to old" in site.run("user", "passwd", "ann", stdin="x" * 12, status=1).stderr


def test_user_who_is_removed_and_never_returns_is_noticed_within_a_minute(clocked):
    htpasswd("-cbB", clocked.folder / "users", "ann", ANN)
    visitor = clocked.configure(checkers={"old": "htpasswd:users"}).start().visitor()
    visitor.whoami(basic("ann", ANN))
    clocked.run("key", "add", "ann", "--scheme", "wsse")

    htpasswd("-D", clocked.folder / "users", "ann")
    clocked.advance(59)

    eventually(lambda: "ann is no longer in old" in clocked.log)
    assert clocked.json("key", "list", "ann") == []


def test_file_that_has_lost_everyone_suspends_them_and_destroys_no_key(site, ann):
    users = site.folder / "users"
    htpasswd("-bB", users, "cy", ANN)
    eventually(lambda: site.visitor().whoami(basic("cy", ANN)).status == 200)
    whole = users.read_text()

    users.write_text("")
    eventually(lambda: ann.statuses() == [401] * 3)
    assert "knows none of its accounts" in site.run("check", status=1).stdout

    users.write_text(whole)
    eventually(lambda: ann.statuses()[:2] == [200, 200])


@pytest.mark.parametrize("extra", ["nologin", "userdb_x=1 allow_nets=192.0.2.0/24"])
def test_dovecots_restrictions_are_not_silently_dropped(extra):
    with pytest.raises(Malformed, match="cannot honour"):
        parse_line(f"ann:{{PLAIN}}secret:1:1::/home::{extra}")
