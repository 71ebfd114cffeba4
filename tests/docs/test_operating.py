"""The operator's pages, each followed from top to bottom against a real daemon.

A new example is run with the rest of its page. One that cannot be run belongs in NOT_RUN. In the
output that a page shows, `...` stands for any text, and times, IDs and secrets may differ.
"""

import os
import re
import shlex
import shutil
import time
import tomllib
from contextlib import closing
from urllib.parse import urlsplit

import click
import pytest
import tomli_w

from authd.cli.main import authd
from tests.support import manual, needs, speak
from tests.support.providers import FaultyProvider
from tests.support.servers import free_port
from tests.support.site import BIN, Site
from tests.support.slapd import ANN
from tests.support.speak import basic

README = "../README.md"
NOT_RUN = {
    README: {"make test": "it would run this test"},
    "getting-started.md": {
        "python3 -m venv ~/authd-env": "the tests run in such an environment already",
        ". ~/authd-env/bin/activate": "the tests run in such an environment already",
        "pip install .": "it needs a package index; test_installing.py installs without one",
    },
    "operations.md": {
        "sudo apt install build-essential debhelper python3-dev python3-venv libldap-dev"
        " libsasl2-dev": "it changes the machine",
        "make deb": "it takes minutes; .ci/package builds the package",
        "sudo apt install ./dist/twisted-authd_*.deb": "it changes the machine",
        "sudo systemctl reload authd": "it needs systemd",
    },
    "upgrading.md": {"sudo apt install ./dist/twisted-authd_*.deb": "it changes the machine"},
}
PROGRAMS = {"authd", "cat", "chmod", "curl", "grep", "jq", "tail"}
VARYING = re.compile(
    r"(?P<time>\d{4}-\d\d-\d\dT[\d:]{8}Z)|(?P<id>\b[0-9a-f]{12}\b)|(?P<secret>(?<=secret: )\w+)"
    r"|(?P<any>(?m:^)\.\.\.\n|\.\.\.)|(?P<space>\s+)|(?P<itself>.)"
)


def match(shown, printed):
    """What the page's IDs and secrets are this time. None if other text was printed."""
    forms = {"time": r"[\d-]{10}T[\d:]{8}Z", "id": "([0-9a-f]{12})", "secret": r"(\S+)"}
    forms |= {"any": ".*?", "space": r"\s+"}
    pieces = list(VARYING.finditer(shown.strip()))
    pattern = "".join(forms.get(piece.lastgroup) or re.escape(piece[0]) for piece in pieces)
    printed = re.sub(r"(?m)^(Password|Repeat for confirmation): *\n", "", printed)
    found = re.fullmatch(pattern, printed.strip(), re.DOTALL)
    names = [piece[0] for piece in pieces if piece.lastgroup in ("id", "secret")]
    return found and dict(zip(names, found.groups(), strict=True))


class Reader:
    """Follows a page. `swaps` puts the test's paths and servers in place of the page's."""

    def __init__(self, site, home, page):
        self.site, self.home, self.page = site, home, page
        self.folder, self.secret = site.folder, speak.PASSWORD
        self.swaps = {"sudo ": "", "tcp:8443": "tcp:0:interface=127.0.0.1", "tcp:8080": "tcp:0"}
        self.instead = {}  # a command's function, where a shell would not do
        self.after = {}  # what else the page has its reader do, after a command
        self.not_run = NOT_RUN.get(page, {})

    def follow(self):
        skipped = set()
        for language, text in manual.blocks(self.page):
            assert language in ("sh", "console", "toml"), f"no way to run {text}"
            if language == "toml":
                self.load(text)
                continue
            for command, shown in manual.commands(language, text):
                if command in self.not_run:
                    skipped.add(command)
                elif command in self.instead:
                    self.instead.pop(command)()
                else:
                    self.run(command, shown)
                    self.after.pop(command, lambda: None)()
        assert skipped == self.not_run.keys()
        assert not self.instead | self.after, "the page no longer has these"

    def load(self, text):
        settings = tomllib.loads(manual.swapped(text, self.swaps))
        if name := re.match(r"# (\w+\.toml)\n", text):
            (self.site.folder / name[1]).write_text(tomli_w.dumps(settings))
            return
        self.site.configure(**settings)
        if self.site.process:
            log = self.site.reload()
            assert "Reloaded" in log
            if "needs a restart" in log:
                self.site.stop()
                self.site.start()

    def run(self, command, shown):
        if self.site.process:
            self.swaps["http://127.0.0.1:8080"] = self.site.url
        typed, shown = manual.swapped(command, self.swaps), manual.swapped(shown, self.swaps)
        self.require_harmless(typed)
        env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "HOME": str(self.home)}
        env.pop("AUTHD_CONFIG", None)
        status, printed = manual.at_terminal(typed, self.secret, cwd=self.folder, env=env)
        # This one is shown finding the names that exist.
        assert status == ("users.csv --dry-run" in command), f"{command}\n{printed}"
        values = match(shown or "...", printed)
        assert values is not None, f"{command} printed:\n{printed}"
        self.swaps |= values
        if secret := re.search(r"(?m)^secret: (.*)", printed):
            self.secret = secret[1]

    def require_harmless(self, typed):
        advice = f"give `{typed}` a swap, or list it in NOT_RUN with the reason"
        for part in re.split(r"[|;&]+", typed):
            program, *words = shlex.split(part)
            assert program in PROGRAMS, advice
            if program in ("curl", "jq"):
                needs.program(program, program)
            for word in words:
                assert not word.startswith("/") or word.startswith(str(self.home)), advice
                assert "://" not in word or urlsplit(word).hostname == "127.0.0.1", advice


@pytest.fixture
def empty(tmp_path):
    """A site that is not made yet."""
    site = Site(tmp_path / "site")
    yield site
    site.finish()


def test_readme(empty, tmp_path):
    empty.folder.mkdir()
    empty.env["PATH"] = f"{BIN}:{os.environ['PATH']}"
    demo = ["sh", manual.DOCS.parent / "examples/demo.sh", "demo", "0", "0"]
    reader = Reader(empty, tmp_path, README)
    reader.swaps[".venv/bin/"] = ""
    reader.instead["make run"] = lambda: empty.start(command=demo)  # all of it but the install
    reader.follow()


def test_getting_started(empty, tmp_path):
    def serve():
        anywhere = ["tcp:0:interface=127.0.0.1"]
        empty.configure(server={"listen": anywhere, "listen_tls": anywhere})
        empty.start(command=[BIN / "authd", "serve"])

    def enter():
        reader.folder = empty.folder
        shutil.copy(empty.folder / "tls.crt", tmp_path / "fullchain.pem")
        shutil.copy(empty.folder / "tls.key", tmp_path / "privkey.pem")

    reader = Reader(empty, tmp_path, "getting-started.md")
    reader.folder = reader.swaps["/etc/ssl/example.org"] = tmp_path
    reader.instead = {"cd ~/site": enter, "authd serve": serve}
    reader.follow()
    assert empty.visitor().over_tls().whoami(basic()).json["user"] == "bob"


def test_commands(site, tmp_path):
    Reader(site.start(), tmp_path, "commands.md").follow()
    assert {key["scheme"] for key in site.json("key", "list", "ann")} == {"wsse", "pixelpost"}


def test_settings(site, tmp_path):
    reader = Reader(site.start(), tmp_path, "settings.md")
    reader.swaps["/run/authd/"] = ""
    reader.follow()
    assert (site.folder / "http.sock").is_socket()
    photos = {"Host": "photos.example.org"}
    assert site.visitor().post("/api/json/", "{}", photos).status == 404
    assert site.visitor().post("/photos/api/json/", "{}", photos).json["status"] == "error"


def test_pages(site, tmp_path):
    assert site.start().visitor().get("/authd/sign-in").status == 200
    Reader(site, tmp_path, "pages.md").follow()
    assert site.visitor().get("/authd/sign-in").status == 404


def test_second_factors(site, tmp_path):
    Reader(site.start(), tmp_path, "second-factors.md").follow()
    assert site.json("user", "show", "ann")["has_password"] is False


def test_provider(site, tmp_path):
    (site.folder / "oidc.secret").touch(0o600)
    (site.folder / "oidc.secret").write_text("a secret")
    with closing(FaultyProvider(time.time)) as provider:
        reader = Reader(site.start(), tmp_path, "provider.md")
        reader.swaps["https://id.example.org"] = provider.issuer
        reader.follow()
    assert site.json("user", "show", "bob")["subject"] == f"{provider.issuer} 248289761001"


def test_passwords(site, tmp_path, slapd):
    file = tmp_path / "htpasswd"
    needs.output(needs.program("htpasswd", "apache2-utils"), "-cbB", file, "ann", ANN)
    reader = Reader(site.start(), tmp_path, "passwords.md")
    reader.secret = ANN
    reader.swaps |= {
        "/etc/nginx/htpasswd": file,
        '"ldap://ldap.example.org"': f'"ldap://127.0.0.1:{slapd.port}"\nca = "{slapd.ca}"',
        "cn=authd,dc=example,dc=org": "cn=reader,dc=test",
        "ou=people,dc=example,dc=org": "dc=test",
        "ou=groups,dc=example,dc=org": "dc=test",
        "PASSWORD": "the reader's password",
    }
    reader.follow()
    visitor = site.visitor()
    assert (visitor.whoami(basic("ann", ANN)).status, visitor.reason) == (401, "disabled")
    assert "ok: the checker people answers" in site.run("check").stdout


def test_security(site, tmp_path):
    def guess():
        site.stop()
        visitor = site.configure(throttle={"enabled": True}).start().visitor()
        visitor.address = "127.0.0.1"
        for number in range(10):
            visitor.whoami(basic("bob", f"guess {number}"))

    reader = Reader(site, tmp_path, "security.md")
    reader.after["authd check"] = guess
    reader.follow()
    assert site.json("ban", "list") == []


def test_operations(empty, tmp_path):
    def keep_a_nonce():
        key = empty.json("key", "add", "bob", "--scheme", "wsse")
        visitor = empty.visitor()
        visitor.address = "127.0.0.1"
        for age in range(3):
            token = speak.wsse("bob", key["secret"], "kept", speak.created(time.time() - age * 9))
            visitor.whoami({**token, "User-Agent": "GuzzleHttp/7"})
        (tmp_path / "audit.log").touch()

    reader = Reader(empty.init().start(), tmp_path, "operations.md")
    reader.after["sudo authd user add bob"] = keep_a_nonce
    reader.swaps |= {
        "/etc/authd": empty.folder,
        "/var/log/authd": empty.folder,
        "/var/backups": tmp_path,
        "/mnt/other-node": tmp_path,
        "$(date +%F)": "$(echo 2026-12-23)",  # or the test would fail at midnight
        "journalctl -u authd": "cat audit.log",
        ":9180": f":{free_port()}",
    }
    reader.follow()
    assert empty.visitor().whoami(basic()).status == 200
    text, _ = empty.metrics()
    listed = re.findall(r"(?m)^\| `(authd_\w+)`", (manual.DOCS / "operations.md").read_text())
    assert set(listed) == set(re.findall(r"# TYPE (authd_\w+)", text))


def test_scaling(site, tmp_path, postgres, redis):
    def stop_and_back_up():
        assert site.visitor().whoami(basic()).status == 200
        site.stop()
        reader.run("authd backup site.db", "")

    reader = Reader(site.start(), tmp_path, "scaling.md")
    reader.instead["authd backup site.db"] = stop_and_back_up
    reader.swaps |= {
        "postgresql://authd:PASSWORD@db.example.org/authd": postgres.url,
        "rediss://:PASSWORD@redis.example.org/0?ca=redis-ca.crt": redis.url,
    }
    reader.follow()
    (site.folder / "accounts.db").unlink()
    assert site.start().visitor().whoami(basic()).status == 200
    site.stop()  # before its stores


def test_upgrading(site, tmp_path):
    (site.folder / "users.csv").write_text("name,password\nann,NULL\n")
    site.add_user("ann", "NULL")
    Reader(site.start(), tmp_path, "upgrading.md").follow()


@pytest.mark.parametrize(
    "command", ["sudo apt install x", "authd check; make", "cat /etc/x", "curl http://example.org"]
)
def test_example_that_reaches_outside_the_test_must_be_listed(empty, tmp_path, command):
    with pytest.raises(AssertionError, match="NOT_RUN"):
        Reader(empty, tmp_path, README).require_harmless(command)


def test_other_output_than_a_page_shows_is_noticed():
    assert match("...\nid: 237cc2eb7a5a", "id:  0123456789ab") == {"237cc2eb7a5a": "0123456789ab"}
    for printed in ("Added bob.", "Added ann!", "Added ann.\nwarning: more", ""):
        assert match("Added ann.", printed) is None


def options_by_command(command, words=()):
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from options_by_command(command.get_command(None, name), (*words, name))
    else:
        options = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
        names = {name for option in options for name in (*option.opts, *option.secondary_opts)}
        yield " ".join(words), {name for name in names if name.startswith("--")}


def test_reference_has_every_command_and_option_and_no_other():
    text = (manual.DOCS / "commands.md").read_text()
    shared_by_try = set(re.findall(r"(?m)^\| `(--[\w-]+)", text))
    documented = {}
    for row in re.finditer(r"(?m)^\| `([a-z][a-z-]*(?: [a-z-]+)?)[ `].*", text):
        options = set(re.findall(r"--[\w-]+", re.sub("`twistd .*?`", "", row[0])))
        documented[row[1]] = options | shared_by_try if row[1].startswith("try ") else options
    assert documented == dict(options_by_command(authd))
