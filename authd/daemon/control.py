"""The line between the daemon and a worker: one JSON object a line, on a pair of pipes."""

import json
from collections.abc import Iterator
from typing import Any

ORDERS_FD, REPORTS_FD, FIRST_LISTENER_FD = 3, 4, 5


def encode(**message: Any) -> bytes:
    return json.dumps(message).encode() + b"\n"


class Decoder:
    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> Iterator[dict[str, Any]]:
        *lines, self._rest = (self._rest + data).split(b"\n")
        return map(json.loads, lines)
