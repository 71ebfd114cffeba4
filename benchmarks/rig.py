"""The servers on one core, and the load on another."""

import os
import re
import secrets
import statistics
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support import speak
from tests.support.servers import running
from tests.support.site import Site, Visitor, authd

HERE = Path(__file__).parent
*_, LOAD_CORE, SERVER_CORE = sorted(os.sched_getaffinity(0))
CONNECTIONS = 64


def on_server_core():
    os.sched_setaffinity(0, {SERVER_CORE})


def on_load_core():
    os.sched_setaffinity(0, {LOAD_CORE})


def new_site(folder):
    """Default settings, with the audit log on, and bob as the tests know him."""
    authd("init", folder, "--port", 0, "--tls-port", 0)
    return Site(folder).add_bob()


@contextmanager
def serving(site):
    try:
        yield site.start(preexec_fn=on_server_core)
    finally:
        site.stop()


def other_server(command, port, folder, pinned=on_server_core):
    env = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    return running(command, port, folder / f"{port}.log", cwd=folder, env=env, preexec_fn=pinned)


def memory(site, kind="VmRSS"):
    """In MiB."""
    status = Path(f"/proc/{site.process.pid}/status").read_text()
    return int(re.search(rf"{kind}:\s+(\d+)", status)[1]) / 1024


def wrk(url, *script, headers=None, seconds=4, connections=CONNECTIONS):
    """Successes a second. It is an error if more than a few requests fail."""
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s"]
    command += [f"-H{name}: {value}" for name, value in (headers or {}).items()]
    command += ["-s", HERE / "load.lua", url, "--", *script]
    done = subprocess.run(
        command, capture_output=True, text=True, check=True, preexec_fn=on_load_core
    )
    successes, requests, microseconds = map(int, re.search(r"result (.*)", done.stdout)[1].split())
    if not successes or successes < 0.98 * requests:
        raise RuntimeError(f"{url}: only {successes} of {requests} requests succeeded")
    return successes / microseconds * 1e6


def logins(site):
    """For each kind of login, a function that measures its rate."""
    local, whoami = Visitor(site, "127.0.0.1"), f"{site.url}/authd/whoami"
    clarens = speak.Clarens(local).login().pair
    cookie = speak.lj_cookie(local)
    local.whoami(speak.basic())

    def pixelpost(**options):
        # A run must not straddle the end of a token's window.
        seconds = options.get("seconds", 4)
        while site.now() % 300 > 300 - seconds - 4 or site.now() % 300 < 1:
            time.sleep(0.5)
        sessions = [speak.Pixelpost(local, session=str(n)).login() for n in range(CONNECTIONS + 8)]
        chains = [value for session in sessions for value in (session.token, session.nonce)]
        return wrk(f"{site.url}/api/json/", "pixelpost", sessions[0].secret, *chains, **options)

    form = f"user=bob&passwd={speak.PASSWORD}"
    return {
        "Basic": lambda **o: wrk(whoami, "same", "bob", headers=speak.basic(), **o),
        "cookie": lambda **o: wrk(whoami, "same", "bob", headers=cookie, **o),
        "tryLogin": lambda **o: wrk(f"{site.url}/authd/trylogin", "same", "OK", form, **o),
        "Clarens session": lambda **o: wrk(whoami, "same", "bob", headers=clarens, **o),
        "WSSE": lambda **o: wrk(whoami, "wsse", secrets.token_hex(8), speak.WSSE_KEY, "bob", **o),
        "LiveJournal challenge": lambda **o: wrk(
            f"{site.url}/interface/flat", "livejournal", "bob", speak.LJ_KEY, **o
        ),
        "Pixelpost call": pixelpost,
    }


def medians(measures, rounds):
    """Rates swing, so each round runs every measure once."""
    runs = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return {name: statistics.median(run[name] for run in runs) for name in measures}
