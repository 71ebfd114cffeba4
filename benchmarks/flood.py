"""A known user's wait, while wrong passwords pour in from many addresses."""

import asyncio
import itertools
import multiprocessing
import os
import re
import secrets
import statistics
import time
from collections import Counter
from contextlib import closing

from benchmarks import rig
from tests.support import speak
from tests.support.site import Visitor

RATE, SECONDS = 200, 20
CONNECTIONS, GUESSES_AN_ADDRESS = 800, 20
KINDS = {"Basic": speak.basic, "WSSE": speak.wsse}


async def status_of(connection, headers):
    reader, writer = connection
    lines = [speak.raw(name) + b": " + speak.raw(value) for name, value in headers.items()]
    writer.write(b"\r\n".join([b"GET /authd/whoami HTTP/1.1", b"Host: a", *lines, b"", b""]))
    head = await reader.readuntil(b"\r\n\r\n")
    await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
    return int(head.split()[1])


def flood(port, seconds):
    """A quarter of the connections guess at bob, and the rest at names that do not exist."""
    addresses = (f"127.2.{n // 250 % 250}.{n % 250 + 1}" for n in itertools.count())
    end = time.monotonic() + seconds

    async def guess(at_bob):
        while time.monotonic() < end:
            source = (next(addresses), 0)
            connection = await asyncio.open_connection("127.0.0.1", port, local_addr=source)
            with closing(connection[1]):
                for _ in range(GUESSES_AN_ADDRESS):
                    name = "bob" if at_bob else secrets.token_hex(6)
                    await status_of(connection, speak.basic(name, secrets.token_hex(6)))

    async def guess_at_once():
        await asyncio.wait(
            [asyncio.create_task(guess(n % 4 == 0)) for n in range(CONNECTIONS)], timeout=seconds
        )

    os.nice(10)  # it shares its core with the measuring client
    asyncio.run(guess_at_once())


async def waits(port, credentials):
    """Counted from when each login was due, whether or not the one before had been answered."""
    idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(32)]

    async def log_in(due):
        connection = idle.pop(0) if idle else await asyncio.open_connection("127.0.0.1", port)
        if (status := await status_of(connection, credentials())) != 200:
            raise RuntimeError(f"the known user got {status}")
        idle.append(connection)
        return (time.monotonic() - due) * 1000

    start, logins = time.monotonic(), []
    for number in range(RATE * SECONDS):
        await asyncio.sleep(start + number / RATE - time.monotonic())
        logins.append(asyncio.create_task(log_in(start + number / RATE)))
    return await asyncio.gather(*logins)


def measure(folder, credentials):
    with rig.serving(rig.new_site(folder)) as site:
        Visitor(site, "127.0.0.1").whoami(credentials())
        flooding = multiprocessing.Process(target=flood, args=(site.port, SECONDS + 3))
        flooding.start()
        time.sleep(2)
        found = statistics.quantiles(asyncio.run(waits(site.port, credentials)), n=100)
        flooding.join()
        outcomes = Counter(line["outcome"] for line in site.audit)
    guesses = (outcomes.total() - outcomes["ok"]) / (SECONDS + 3)
    return guesses, found[49], found[98]


def run(folder):
    rows = []
    with rig.as_load():
        for kind, credentials in KINDS.items():
            runs = [measure(folder / f"{kind}{number}", credentials) for number in range(3)]
            guesses, median, p99 = map(statistics.median, zip(*runs, strict=True))
            rows.append((kind, f"{guesses:,.0f}", f"{median:.0f} ms", f"{p99:.0f} ms"))
    rig.show("Under a flood", ("Known user", "Guesses a second", "Median", "p99"), rows)
