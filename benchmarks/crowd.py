"""Forward-auth for many people, each with an address of their own, in random order."""

import secrets
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import bcrypt

from benchmarks import chart, rig, rivals
from tests.support.site import Site, Visitor
from tests.support.speak import basic

PEOPLE, MANY, CADDYS = 2000, 50_000, 900
ROUNDS, SECONDS = 21, 1  # short, so that a swing of the machine falls on every row alike
EMPTY = "an empty twisted.web resource"
FORWARD, NGINX = "/authd/check/forward", "/authd/check/nginx?cleaned=yes"


@dataclass
class Crowd:
    url: str
    people: int = PEOPLE
    site: Site | None = None

    def rate(self, kind, path=FORWARD, seconds=rig.SECONDS, first=0, **options):
        """From `first` on they come in turn, and otherwise at random."""
        script = ("crowd", kind, str(self.people), path, secrets.token_hex(8), str(first))
        return rig.wrk(self.url, *script, seconds=seconds, **options)

    def warmed(self, kind, path=FORWARD, **options):
        """A measure, once everyone has been twice: a key's first use is a change to its account."""
        first = 1
        while first <= 2 * self.people:
            first += int(0.9 * self.rate(kind, path, 1, first, **options))
        return partial(self.rate, kind, path)


def rules(count=20, **more):
    """The last one matches. Half of the others are for its host."""
    others = [
        {
            "host": f"app{n % 2 * n}.example.org",
            "path": f"/part{n}",
            "allow": [f"group:team{n % 50}"],
        }
        for n in range(1, count)
    ]
    if others:
        others[0] |= {"methods": ["DELETE"], "networks": ["192.0.2.0/24"], "path": "/a/deep/part"}
    return [
        *others,
        {"host": "app0.example.org", "path": "/wiki", "allow": ["group:staff"], **more},
    ]


def filled(folder, people=PEOPLE, **tables):
    site = rig.blank_site(folder)
    site.configure(server={"trusted_proxies": ["127.0.0.1"]}, **{"rules": rules(), **tables})
    subprocess.run(
        [sys.executable, "-m", "benchmarks.people", site.config, str(people)], check=True
    )
    return site


@contextmanager
def serving(site, people=PEOPLE):
    with rig.serving(site):
        for number in range(20):  # a real site always has some failures to count
            Visitor(site, f"127.2.0.{number + 1}").whoami(basic(f"stranger{number}", "a guess"))
        yield Crowd(site.url, people, site)


def hashes(folder):
    """bcrypt's lowest cost, since each server remembers a password that it has checked."""
    found = {
        f"user{n}": bcrypt.hashpw(b"secret%022d" % n, bcrypt.gensalt(4)).decode()
        for n in range(1, PEOPLE + 1)
    }
    (folder / "users").write_text("".join(f"{name}:{hashed}\n" for name, hashed in found.items()))
    (folder / "groups").write_text(f"staff: {' '.join(found)}\n")
    return found


def run(folder):
    passwords = hashes(folder)
    with ExitStack() as stack:
        start = stack.enter_context
        site = filled(folder / "site", rules=rules(upstream=start(rivals.application(folder))))
        one, thousand = (
            start(serving(site.copy(folder / str(n)).configure(rules=rules(n)))) for n in (1, 1000)
        )
        outside = rig.blank_site(folder / "outside").configure(
            server={"trusted_proxies": ["127.0.0.1"]},
            checkers={"old": f"htpasswd:{folder}/users:{folder}/groups"},
            rules=rules(),
        )
        crowd, empty = start(serving(site)), start(rivals.empty(folder))
        caddy = rivals.caddy(folder, dict(list(passwords.items())[:CADDYS]))
        measures = {
            EMPTY: Crowd(empty).warmed("basic"),
            "the same, asked with no header but Host": partial(rig.wrk, empty, "same", "OK"),
            "Basic, a key": crowd.warmed("basic"),
            "Basic, a password in htpasswd": start(serving(outside)).warmed("basic", connections=8),
            "browser cookie": crowd.warmed("cookie"),
            "browser cookie, as nginx asks": crowd.warmed("cookie", NGINX),
            "WSSE, fresh and durably spent": crowd.warmed("wsse"),
            "the built-in proxy, Basic": crowd.warmed("basic", "proxy"),
            "Basic, one rule": one.warmed("basic"),
            "Basic, 1,000 rules": thousand.warmed("basic"),
            f"Caddy's basicauth, {CADDYS} users": Crowd(start(caddy), CADDYS).warmed("basic"),
        }
        short = {name: partial(measure, seconds=SECONDS) for name, measure in measures.items()}
        rates = rig.medians(short, ROUNDS)
    rows = [(name, f"{rate:,.0f}", f"{rate / rates[EMPTY]:.2f}") for name, rate in rates.items()]
    rig.show(f"A crowd of {PEOPLE:,}", ("Request", "A second", "Share of empty"), rows)
    chart.draw(
        rates, others=[name for name in rates if name.startswith(("an ", "the same", "Caddy"))]
    )
