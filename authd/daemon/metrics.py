"""`/metrics`, on a listener of its own."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from authd.errors import AuthdError
from authd.model.records import Reply
from authd.runtime.counters import BUCKETS, Sample
from authd.web.replies import plain
from authd.web.request import Request
from authd.web.resources import Endpoint

COUNTERS = {
    "logins": ("Logins, and handshakes that were refused.", ("scheme", "outcome", "reason")),
    "throttled": ("Attempts that the throttle turned away.", ("counter",)),
    "password_cache": ("Passwords looked for in the cache.", ("result",)),
    "backend_errors": ("Failures of a store, a checker or an upstream.", ("backend",)),
    "reloads": ("Reloads of the settings.", ("result",)),
}
_GAUGES = {
    "hashing_queue": ("Password hashes running or waiting.", ()),
    "connections": ("Open connections.", ()),
    "workers": ("Processes that are serving.", ()),
    "certificate_expiry_timestamp_seconds": ("When each of authd's certificates ends.", ("use",)),
    "ca_expiry_timestamp_seconds": ("When the first of the trusted CAs ends.", ("scheme",)),
    "crl_expiry_timestamp_seconds": ("When the first of their CRLs goes stale.", ("scheme",)),
}

Totals = Mapping[str, Mapping[tuple[str, ...], float]]


class Metrics(Endpoint):
    def __init__(self, measure: Callable[[], Awaitable[Iterable[Sample]]]) -> None:
        super().__init__()
        self._measure = measure

    async def respond(self, request: Request) -> Reply:
        totals: Any = defaultdict(lambda: defaultdict(float))
        for name, labels, value in await self._measure():
            totals[name][tuple(labels)] += value
        return Reply(200, generate_latest(_Families(totals)), CONTENT_TYPE_LATEST)

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return plain(503, "the metrics could not be gathered")


class _Families:
    def __init__(self, totals: Totals) -> None:
        self._totals = totals

    def collect(self) -> Iterator[Metric]:
        for kind, table in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for name, (meaning, labels) in table.items():
                family = kind(f"authd_{name}", meaning, labels=labels)
                for values, number in sorted(self._totals[name].items()):
                    family.add_metric(values, number)
                yield family
        latency = HistogramMetricFamily(
            "authd_login_seconds", "Time to decide a login.", labels=["scheme"]
        )
        bounds = [*map(str, BUCKETS), "+Inf"]
        for (scheme,), seconds in sorted(self._totals["login_sum"].items()):
            counts = (self._totals["login_bucket"][scheme, str(n)] for n in range(len(bounds)))
            latency.add_metric(
                [scheme], list(zip(bounds, accumulate(counts), strict=True)), seconds
            )
        yield latency
