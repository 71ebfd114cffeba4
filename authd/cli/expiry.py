"""The option `--expires`."""

import re
from contextlib import suppress

import click

from authd.cli.transfer.standing import NEVER, moment_in
from authd.errors import Malformed

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 24 * 3600, "w": 7 * 24 * 3600}


def seconds_in(text: str) -> int | None:
    """Of a time such as `90d`. None if it is no such time."""
    found = re.fullmatch(r"([0-9]{1,9}) ?([smhdw])", text)
    return int(found[1]) * _UNITS[found[2]] if found else None


def parse_expiry(text: str, now: float) -> float | None:
    """None for `never`. A date is its first moment, in UTC."""
    if (seconds := seconds_in(text := text.strip())) is not None:
        moment = now + seconds
        return moment if moment < NEVER else None
    if text.lower() == "never":
        return None
    if re.match(r"[1-9][0-9]{3}-?[0-9]{2}", text):
        with suppress(Malformed):
            return moment_in({"expires": text}, "expires")
    raise click.UsageError(
        "--expires takes a date such as 2030-12-31, a time such as 90d, or `never`."
    )
