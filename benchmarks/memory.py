"""One worker's memory, idle and on the way to a million logins of all kinds."""

import itertools
import time

from benchmarks import rig
from benchmarks.logins import logins

STEP, LOGINS = 250_000, 1_000_000


def run(folder):
    with rig.serving(rig.new_site(folder / "site")) as site:
        time.sleep(3)
        rows, done = [(0, f"{rig.memory(site):.0f} MiB")], 0
        kinds = itertools.cycle(logins(site).values())
        with (site.folder / "audit.log").open("rb") as audit:
            while done < LOGINS:
                next(kinds)()
                done += audit.read().count(b'"outcome": "ok"')
                if done >= STEP * len(rows):
                    rows.append((f"{done:,}", f"{rig.memory(site):.0f} MiB"))
    rig.show("Memory", ("Logins", "Resident"), rows)
