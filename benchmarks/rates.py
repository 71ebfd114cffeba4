"""Successes a second, on one core."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks import rig, rivals
from benchmarks.logins import logins
from tests.support import speak

ROUNDS = 9
EMPTY = "empty twisted.web"
OTHERS = (EMPTY, "nginx on bcrypt", "Caddy on bcrypt")
CHART = Path("build/rates.svg")


def run(folder):
    entries = rivals.bcrypt_file(folder)
    with ExitStack() as stack:
        start = stack.enter_context
        rule = {"allow": ["authenticated"], "upstream": start(rivals.application(folder))}
        site = start(rig.serving(rig.new_site(folder / "site")))
        gate = rig.new_site(folder / "gate")
        start(rig.serving(gate.configure(server={"trusted_proxies": ["127.0.0.1"]}, rules=[rule])))
        outside = rig.blank_site(folder / "outside")
        start(rig.serving(outside.configure(checkers={"old": f"htpasswd:{entries}"})))
        empty, nginx = start(rivals.empty(folder)), start(rivals.nginx(folder, entries))
        caddy = start(rivals.caddy(folder, entries))

        def basic(url, text, headers=(), **options):
            headers = speak.basic() | dict(headers)
            return partial(rig.wrk, url, "same", text, headers=headers, **options)

        asked = {"X-Forwarded-Method": "GET", "X-Forwarded-Host": "a.test", "X-Forwarded-Uri": "/a"}
        basic(caddy, "OK", connections=1)()  # to fill its cache, or it hashes for each connection
        measures = {
            EMPTY: partial(rig.wrk, empty, "same", "OK"),
            **logins(site),
            "forward-auth, Basic": basic(f"{gate.url}/authd/check/forward", "", asked),
            "proxy, Basic": basic(f"{gate.url}/a", "OK"),
            "Basic on bcrypt": basic(f"{outside.url}/authd/whoami", "bob"),
            "nginx on bcrypt": basic(nginx, "OK", connections=1),  # more would outlast the run
            "Caddy on bcrypt": basic(caddy, "OK"),
        }
        rates = rig.medians(measures, ROUNDS)
    rows = [(name, f"{rate:,.0f}", f"{rate / rates[EMPTY]:.2f}") for name, rate in rates.items()]
    rig.show("Rates", ("Request", "A second", "Share of empty"), rows)
    times = rates["Basic on bcrypt"] / rates["nginx on bcrypt"]
    print(f"\nOn the same bcrypt entry, authd is {times:.0f} times nginx. The chart is {CHART}.")
    draw(rates)


def draw(rates):
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    names = sorted(rates, key=rates.get)
    colours = ["#9aa0a6" if name in OTHERS else "#2f6fb0" for name in names]
    axes.bar_label(
        axes.barh(names, [rates[n] for n in names], color=colours), fmt="{:,.0f}", padding=3
    )
    axes.set_xlabel("successes a second, on one core (authd in blue)")
    axes.margins(x=0.1, y=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(CHART, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
