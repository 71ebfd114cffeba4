"""`authd report`."""

import gc
import os
import re
import select
import signal
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime, time, timedelta
from io import BufferedReader
from pathlib import Path

import click

from authd.cli.expiry import seconds_in
from authd.cli.output import json_option, moment, note, print_json, warn
from authd.cli.progress import progress
from authd.cli.report import findings
from authd.cli.report.inventory import Inventory, take_inventory
from authd.cli.report.logfiles import STDIN, LogFile, read_lines, with_rotated
from authd.cli.report.tally import Tally
from authd.cli.report.text import print_report
from authd.cli.running import on_site

_PIPE_SECONDS = 3


def parse_since(text: str, now: datetime) -> float:
    text = text.strip()
    if (seconds := seconds_in(text)) is not None:
        return max(0, now.timestamp() - seconds)
    with suppress(ValueError, OverflowError):
        if re.match(r"\d\d?:", text):
            clock = time.fromisoformat(re.sub(r"^\d:", r"0\g<0>", text.upper()))
            when = datetime.combine(now.date(), clock, clock.tzinfo or UTC)
            return (now - (now - when) % timedelta(days=1)).timestamp()
        when = datetime.fromisoformat(text.upper())
        return max(0, when.replace(tzinfo=when.tzinfo or UTC).astimezone(UTC).timestamp())
    raise click.UsageError("--since takes 2026-03-01, 2026-03-01T07:00, 07:00, 7d or 12h.")


@click.command()
@click.argument(
    "files", metavar="[FILE]...", nargs=-1, type=click.Path(exists=True, allow_dash=True)
)
@click.option(
    "--since",
    metavar="WHEN",
    help="A date or a time, in UTC unless it has an offset; or an age, such as 7d or 12h.",
)
@json_option
def report(files: Sequence[str], since: str | None, as_json: bool) -> None:
    """Show who logs in, who is refused and why, and what can be retired.

    Without a FILE, it reads what is piped to it, or else the site's audit log and its rotated
    files. A FILE may be compressed, and - is standard input.
    """
    start = None if since is None else parse_since(since, datetime.now(UTC))
    gc.disable()  # it would walk the tables again and again, and they hold no cycles
    inventory = on_site(take_inventory)(config=click.get_current_context().meta.get("config"))
    # The reactor has stopped, and has left handlers that only ask it to.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    logs = [LogFile(name) for name in files or _usual_files(inventory.audit_file)]
    tally = Tally(inventory, start)
    with progress("Thousands of lines read") as advance:
        read = 0
        for lines in read_lines(logs):
            tally.add(lines)
            thousands, read = divmod(read + len(lines), 1000)
            for _ in range(thousands):
                advance()
    tally.settle()
    for log in logs:
        if log.problem:
            warn(f"{log.name}: {log.problem}")
    (print_json if as_json else print_report)(_assemble(logs, tally, inventory, start))


def _usual_files(audit_file: Path | None) -> list[str]:
    if audit_file is None:
        if _is_redirected():
            return [STDIN]
        warn("audit.file is not set: for the logins, run `journalctl -u authd | authd report -`")
        return []
    # Under cron or ssh, standard input is a pipe that is empty, or that never ends.
    if _is_redirected() and isinstance(stdin := sys.stdin.buffer, BufferedReader):
        if not select.select([stdin], [], [], _PIPE_SECONDS)[0]:
            note("Nothing came on standard input, so this is the site's log. To wait, give -.")
        elif stdin.peek(1):
            return [STDIN]
    if not (found := with_rotated(audit_file)):
        warn(f"{audit_file} does not exist yet")
    return found


def _is_redirected() -> bool:
    return sys.stdin is not None and not stat.S_ISCHR(os.fstat(0).st_mode)


def _assemble(
    logs: list[LogFile], tally: Tally, inventory: Inventory, since: float | None
) -> findings.Item:
    tables = (tally.admitted, tally.not_admitted, tally.of_accounts, tally.of_others)
    error, counted = max(table.missed for table in tables), tally.totals.total()
    refusals = findings.refusals(tally, inventory)
    return {
        "files": [asdict(log) for log in logs],
        "lines": counted,
        "skipped": sum(log.skipped for log in logs),
        "since": moment(since),
        "earlier": tally.earlier,
        "first": moment(tally.first) if counted else None,
        "last": moment(tally.last) if counted else None,
        "totals": dict(tally.totals),
        "approximate": error > 0,
        "error_at_most": error,
        "logins": findings.logins(tally),
        "without_credentials": findings.without_credentials(tally),
        "refusals": refusals,
        "unused_keys": findings.unused_keys(tally, inventory, since, refusals),
        "password_keys": findings.password_keys(tally, inventory),
        "expiring_keys": findings.expiring_keys(tally, inventory),
        "second_factors": findings.second_factors(inventory),
        "weak_hashes": findings.weak_hashes(inventory),
    }
