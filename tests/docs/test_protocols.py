"""The pages on the gate, the client, importing and each protocol, followed from top to bottom.

In a `console` example, `...` stands for any lines, and a word such as THE_KEY for a value that a
command prints and later examples use. A `python` example says what it prints, after `# prints:`.
"""

import os
import re
import sys
import tomllib
from dataclasses import dataclass
from urllib.parse import parse_qs

import pytest

from tests.support import grid, manual, needs, speak
from tests.support.relay import serving
from tests.support.servers import free_port, running
from tests.support.site import BIN, Site, Visitor, eventually
from tests.support.speak import basic, wsse

PAGES = ["gate.md", "certificates.md", "client.md", "importing.md"]
PAGES += sorted(f"protocols/{page.name}" for page in manual.DOCS.glob("protocols/*.md"))

# The examples that need a real proxy, by their section of gate.md, and the tests that run them.
ELSEWHERE = {
    "Behind a proxy": (["nginx", "caddyfile", "yaml", "yaml"], "gate/test_certificates.py"),
    "Forward-auth": (["nginx"], "gate/proxies.py"),
    "An application with its own name for the header": (
        ["nginx", "caddyfile", "yaml"],
        "gate/test_applications.py",
    ),
    "nginx": (["nginx", "nginx"], "gate/test_nginx_locations.py"),
    "Caddy": (["caddyfile"], "gate/test_second_application.py"),
    "Traefik": (["yaml"], "gate/test_second_application.py"),
    "Envoy": (["yaml", "yaml"], "gate/test_second_application.py"),
}
PROXY_LANGUAGES = {"nginx", "caddyfile", "yaml"}
# What the reader types at each prompt.
PROMPTS = {
    "Enter host password for user 'bob':": "THE_PASSWORD",
    "Key:": "THE_KEY",
    "Private key:": "THE_PRIVATE_KEY",
}


@dataclass
class Example:
    heading: str
    language: str
    text: str


def examples(page):
    found, heading = [], None
    parts = r"(?ms)^#+ ([^\n]*)|^ *```(\w*)\n(.*?)^ *```"
    for title, language, text in re.findall(parts, (manual.DOCS / page).read_text()):
        heading = title or heading
        if not title:
            found.append(Example(heading, language, text))
    return found


class Reader:
    """Takes a page's examples in order. `unread` is what no test has yet run."""

    def __init__(self, site, page):
        self.site = site
        self.unread = [each for each in examples(page) if each.language not in PROXY_LANGUAGES]
        self.swaps = {"127.0.0.1:8080": f"127.0.0.1:{site.port}", "THE_PASSWORD": speak.PASSWORD}
        self.env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}

    def take(self, heading, language):
        example = self.unread.pop(0)
        assert (example.heading, example.language) == (heading, language), "an example is not run"
        return manual.swapped(example.text, self.swaps)

    def shell(self, script, typed=""):
        # In a session of its own, curl has no terminal and asks on standard input.
        options = {"cwd": self.site.folder, "env": self.env, "start_new_session": True}
        return needs.output("sh", "-ec", script, input=typed.encode(), **options)

    def sh(self, heading):
        return self.shell(self.take(heading, "sh"))

    def console(self, heading):
        steps = re.findall(
            r"(?m)^\$ ((?:.*\\\n)*.*)\n((?:[^$].*\n)*)", self.take(heading, "console")
        )
        assert steps
        for command, shown in steps:
            lines = manual.swapped(shown, self.swaps).splitlines()
            typed = "".join(f"{self.swaps[PROMPTS[line]]}\n" for line in lines if line in PROMPTS)
            pattern = "".join(
                r"(?:.*\n)*" if line == "..." else re.escape(line) + r"\n"
                for line in lines
                if line not in PROMPTS
            )
            printed = self.shell(manual.swapped(command, self.swaps), typed)
            printed = "".join(f"{line}\n" for line in printed.splitlines())
            match = re.fullmatch(re.sub(r"THE_[A-Z_]+", r"(?P<\g<0>>\\S+)", pattern), printed)
            assert match, f"{command} printed:\n{printed}"
            self.swaps |= match.groupdict()

    def python(self, heading):
        program = self.take(heading, "python")
        printed = needs.output(sys.executable, "-c", program, cwd=self.site.folder)
        assert printed.splitlines() == re.findall(r"# prints: (.*)", program) != []

    def toml(self, heading):
        self.site.configure(**tomllib.loads(self.take(heading, "toml")))
        assert "Reloaded" in (logged := self.site.reload()), logged


@pytest.fixture(scope="module")
def getting_started(tmp_path_factory):
    """The site that the pages start from: bob, an author, has a password and nothing else."""
    site = Site(tmp_path_factory.mktemp("started") / "site").init()
    site.add_user("bob", speak.PASSWORD, "--group", "authors")
    return site


@pytest.fixture
def site(getting_started, tmp_path):
    needs.program("curl", "curl")
    site = getting_started.copy(tmp_path / "site").start()
    yield site
    site.finish()


FOLLOWED = []


def follows(page):
    """Give the test a reader of the page, and fail it if it leaves an example unread."""
    FOLLOWED.append(page)

    def decorate(steps):
        def test(site):
            reader = Reader(site, page)
            steps(reader, site)
            assert not reader.unread, "these examples are not run"

        return test

    return decorate


def test_every_page_is_followed():
    assert sorted(FOLLOWED) == sorted(PAGES)


def test_each_proxy_example_is_run_by_another_test():
    found = [
        (each.heading, each.language)
        for page in PAGES
        for each in examples(page)
        if each.language in PROXY_LANGUAGES
    ]
    listed = [(title, kind) for title, (kinds, _) in ELSEWHERE.items() for kind in kinds]
    assert sorted(found) == sorted(listed)
    for heading, (_, file) in ELSEWHERE.items():
        assert f'"{heading}"' in (manual.DOCS.parent / "tests" / file).read_text()


@follows("gate.md")
def test_gate(reader, site):
    port, visitor = free_port(), site.visitor()
    reader.swaps |= {" 9000": f" {port}", ":9000": f":{port}", "/tmp/app": site.folder / "app"}
    prepare, serve = reader.take("The gate", "sh").splitlines()
    reader.shell(prepare)
    with running(serve.split(), port, site.folder / "app.log", env=reader.env):
        reader.toml("The reverse proxy")
        reader.console("The reverse proxy")
        reader.toml("Uploads, streams and WebSockets")
        assert visitor.get("/", basic()).text == "hello\n"

    def check(method, path, client="192.0.2.1", headers=None):
        asked = {"Method": method, "Uri": path, "Host": "blog.example.org", "For": client}
        sent = {
            f"X-Forwarded-{name}": value for name, value in (asked | {"Proto": "https"}).items()
        }
        proxy = Visitor(site, "127.0.0.1")
        return proxy.get("/authd/check/forward", sent | (basic() if headers is None else headers))

    reader.toml("Forward-auth")
    assert check("GET", "/").headers["Remote-User"] == "bob"
    assert check("GET", "/", headers={}).status == 401

    reader.toml("Rules")
    reader.console("Rules")
    assert [check("POST", path).status for path in ("/atom/1", "/atomic")] == [200, 403]
    assert check("POST", "/atom", "198.51.100.1").status == 403

    site.configure(gate={"placeholder": "-"})
    reader.toml("What the application gets")
    assert check("GET", "/").headers.get("Remote-Email", "") == ""

    reader.toml("An application with its own name for the header")
    assert check("GET", "/").headers["X-WEBAUTH-USER"] == "bob"
    reader.toml("A public page that knows who is there")
    assert check("GET", "/news", headers={}).status == 200
    site.configure(rules=[{"allow": ["authenticated"]}]).reload()

    outer = basic() | {"Tailscale-User-Login": "bob@example.org"}
    with serving(lambda seen: b"success\nOK\n") as app:
        reader.swaps[":9000"] = f":{app.server_port}"
        site.configure(rules=[{"allow": ["authenticated"], "upstream": app.url}])
        reader.toml("Headers that a client cannot send")
        for sender in (Visitor(site, "127.0.0.1"), visitor):
            assert sender.get("/", outer).status == 200
        assert [seen.headers["Tailscale-User-Login"] for seen in app.seen] == [
            "bob@example.org",
            None,
        ]

        reader.toml("Rehearsing")
        assert visitor.get("/").status == 200
        eventually(lambda: visitor.reason == "no-credentials")
        assert visitor.audit[-1]["observed"] is True

        reader.toml("Protocol upstreams")
        speak.flat(visitor, "getevents", user="bob", password=speak.PASSWORD)
        assert app.seen[-1].headers["Remote-User"] == "bob"
        assert parse_qs(app.seen[-1].body)[b"mode"] == [b"getevents"]


@follows("client.md")
def test_client(reader, site):
    reader.console("The client")
    reader.python("The client")


@follows("importing.md")
def test_importing(reader, site):
    reader.console("Importing and exporting")
    reader.console("Importing again")
    reader.console("Exporting")
    new = Site(site.folder.with_name("new")).init()
    new.run("user", "import", site.folder / "all-users.csv")
    new.run("key", "import", site.folder / "all-keys.csv")
    try:
        for each in (site, new.start()):
            for login in (basic("ann", "her old password"), wsse("ann", "her old secret")):
                assert each.visitor().whoami(login).json["groups"] == ["editors"]
    finally:
        new.finish()


@follows("protocols/wsse.md")
def test_wsse(reader, site):
    reader.console("WSSE")
    reader.python("WSSE")
    assert re.search(r"bob +wsse .* Asia/Tokyo +nonce\n", reader.sh("Clients with faults"))
    assert "Asia/Tokyo" not in site.run("key", "list").stdout


@follows("protocols/trylogin.md")
def test_trylogin(reader, site):
    reader.console("tryLogin")
    reader.toml("Callers")
    assert speak.trylogin(site.visitor()).status == 401
    reader.console("Callers")
    reader.console("Callers")
    reader.console("Asking about groups")


@follows("protocols/pixelpost.md")
def test_pixelpost(reader, site):
    reader.console("Pixelpost")


@follows("protocols/livejournal.md")
def test_livejournal(reader, site):
    reader.console("LiveJournal")
    reader.console("LiveJournal")
    reader.console("Sessions")
    with serving(
        lambda seen: f"{seen.target} for <{seen.headers['Remote-User']}>\n".encode()
    ) as app:
        reader.swaps["127.0.0.1:9000"] = f"127.0.0.1:{app.server_port}"
        reader.toml("Exports")
        assert reader.sh("Exports").splitlines() == [
            "/export_comments.bml?get=comment_meta&startid=0 for <bob>",
            "/export_do.bml for <bob>",
        ]

        reader.toml("Exports and the gate's rules")
        cookie = {"Cookie": f"ljsession={reader.swaps['THE_COOKIE']}"}
        paths = ("/export_do.bml", "/export_do", "/export_comments")
        assert [site.visitor().get(path, cookie).status for path in paths] == [404, 404, 200]

        app.answer = lambda seen: b"events_count\n0\nsuccess\nOK\n"
        reader.toml("Anonymous calls")
        assert reader.sh("Anonymous calls") == "events_count\n0\nsuccess\nOK\n"
        assert not app.seen[-1].headers["Remote-User"]
        assert parse_qs(app.seen[-1].body)[b"auth_method"] == [b"noauth"]


@follows("protocols/clarens.md")
def test_clarens(reader, site):
    reader.console("Clarens")
    join_a_grid(reader, site)


def join_a_grid(reader, site):
    security = site.folder / "grid-security"
    (security / "certificates").mkdir(parents=True)
    (security / "grid-mapfile").touch()
    authority = grid.root("CN=Example CA,DC=example,DC=org")
    stem = authority.trusted_in(security / "certificates", authority.crl())
    reader.swaps["/etc/grid-security"] = security
    reader.toml("Using a grid's certificates")
    return security, authority, stem


@follows("certificates.md")
def test_certificates(reader, site):
    reader.swaps["127.0.0.1:8443"] = f"127.0.0.1:{site.tls_port}"
    reader.toml("Certificates")
    reader.console("Certificates")
    reader.toml("Who is asked for one")
    bob = site.visitor().over_tls(site.folder / "bob.crt", site.folder / "bob.key")
    assert bob.whoami().status == 401
    reader.toml("Behind a proxy")

    clarens = Reader(site, "protocols/clarens.md")
    clarens.take("Clarens", "console")
    security, authority, stem = join_a_grid(clarens, site)

    def account(holder):
        """Who the certificate logs in as, or why it does not."""
        visitor = site.visitor()
        client = speak.Clarens(visitor, holder.pem, holder.key)
        if isinstance(client.auth(), list):
            client.call("echo.echo", "hello")
        last = visitor.audit[-1]
        return last["account"] if last["outcome"] == "ok" else last["reason"]

    ann = authority.issue("CN=Ann,DC=example,DC=org")
    ann.files(site.folder, "ann")
    assert "/DC=org/DC=example/CN=Ann" in reader.sh("From certificate to account")
    assert account(ann) == "ann"

    (security / "grid-mapfile").write_text(reader.take("Pool accounts", "text"))
    ben, name = authority.issue("CN=Ben Roy,DC=example,DC=org"), "/DC=org/DC=example/CN=Ben Roy"
    eventually(lambda: account(ben) == name)
    assert site.json("user", "show", name)["groups"] == ["cms"]

    for kind, subject in (
        ("signing_policy", "CN=Eve,O=Elsewhere"),
        ("namespaces", "CN=Guest,OU=Guests,DC=example,DC=org"),
    ):
        outsider = authority.issue(subject)
        assert account(outsider) != "certificate-namespace"
        stem.with_suffix(f".{kind}").write_text(reader.take("Which names a CA may sign", "text"))
        eventually(lambda outsider=outsider: account(outsider) == "certificate-namespace")
        assert account(ben) == name
