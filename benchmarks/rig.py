"""The servers on one core, and the load on another."""

import os
import re
import statistics
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support.servers import running
from tests.support.site import Site, authd

HERE = Path(__file__).parent
*_, LOAD_CORE, SERVER_CORE = sorted(os.sched_getaffinity(0))
PATH = f"/usr/bin:/usr/sbin:{os.environ['PATH']}"
CONNECTIONS = 64
SECONDS = 3


def on_server_core():
    os.sched_setaffinity(0, {SERVER_CORE})


def on_load_core():
    os.sched_setaffinity(0, {LOAD_CORE})


@contextmanager
def as_load():
    """For the benchmarks in which this process is the client."""
    on_load_core()
    try:
        yield
    finally:
        os.sched_setaffinity(0, {LOAD_CORE, SERVER_CORE})


def blank_site(folder):
    """Default settings, with the audit log on."""
    authd("init", folder, "--port", 0, "--tls-port", 0)
    return Site(folder)


def new_site(folder):
    return blank_site(folder).add_bob()


@contextmanager
def serving(site):
    try:
        yield site.start(preexec_fn=on_server_core)
    finally:
        site.stop()


def other_server(command, port, folder, pinned=on_server_core):
    env = {"PATH": PATH, "HOME": str(folder)}
    return running(command, port, folder / f"{port}.log", cwd=folder, env=env, preexec_fn=pinned)


def memory(site, kind="VmRSS"):
    """In MiB."""
    status = Path(f"/proc/{site.process.pid}/status").read_text()
    return int(re.search(rf"{kind}:\s+(\d+)", status)[1]) / 1024


def wrk(url, *script, headers=None, seconds=SECONDS, connections=CONNECTIONS):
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


def medians(measures, rounds):
    """Rates swing, so each round runs every measure once."""
    runs = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return {name: statistics.median(run[name] for run in runs) for name in measures}


def show(title, columns, rows):
    print(f"\n{title}\n")
    for row in (columns, ["---"] * len(columns), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
