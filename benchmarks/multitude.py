"""The crowd, with 25 times as many people."""

from benchmarks import crowd, rig

ROUNDS = 5
SECONDS = 10  # so that the rounds span a minute, in which each key's use is written once
KINDS = {"basic": "Basic", "cookie": "browser cookie"}


def run(folder):
    sites = {n: crowd.filled(folder / str(n), n) for n in (crowd.PEOPLE, crowd.MANY)}
    rows = []
    for kind, title in KINDS.items():
        with (
            crowd.serving(sites[crowd.PEOPLE]) as few,
            crowd.serving(sites[crowd.MANY], crowd.MANY) as many,
        ):
            large, small = many.warmed(kind), few.warmed(kind)
            measures = {"small": lambda m=small: m(), "large": lambda m=large: m(seconds=SECONDS)}
            rates, peak = rig.medians(measures, ROUNDS), rig.memory(many.site, "VmRSS")
        ratio = rates["large"] / rates["small"]
        rows.append(
            (title, *(f"{r:,.0f}" for r in rates.values()), f"{ratio:.2f}", f"{peak:.0f} MiB")
        )
    columns = ("Login", f"{crowd.PEOPLE:,}", f"{crowd.MANY:,}", "Ratio", "Memory of the larger")
    rig.show("Many active people", columns, rows)
