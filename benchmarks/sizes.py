"""The time that the costliest bodies take, up to the limit and at ten times it."""

import statistics
import time

from benchmarks import rig
from tests.test_floods import COSTLIEST, MIB

SIZES = {"64 KiB": MIB // 16, "256 KiB": MIB // 4, "1 MiB": MIB, "10 MiB, refused": 10 * MIB}


def milliseconds(site, path, body):
    began = time.perf_counter()
    site.visitor().post(path, body)
    return (time.perf_counter() - began) * 1000


def run(folder):
    rows = []
    with rig.as_load(), rig.serving(rig.new_site(folder / "site")) as site:
        for path, start, unit, end in COSTLIEST:
            bodies = [start + unit * ((size - 100) // len(unit)) + end for size in SIZES.values()]
            times = [[milliseconds(site, path, body) for _ in range(5)] for body in bodies]
            rows.append((f"`{path}`", *(f"{statistics.median(each):.0f} ms" for each in times)))
    rig.show("Cost by size", ("Route", *SIZES), rows)
