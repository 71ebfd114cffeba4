"""Tables for people and JSON for scripts. Notes go to standard error, so both stay clean."""

import json
from collections.abc import Mapping, Sequence

import click

from authd.text import printable, timestamp

Record = Mapping[str, object]

_UNWRAPPED = 10_000

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def say(text: str) -> None:
    click.echo(printable(text))


def note(text: str) -> None:
    click.echo(printable(text), err=True)


def warn(text: str) -> None:
    note(f"warning: {text}")


def print_json(value: object) -> None:
    click.echo(json.dumps(value))


def report(record: Record, text: str, as_json: bool) -> None:
    if as_json:
        print_json(record)
    else:
        say(text)


def moment(seconds: float | None) -> str | None:
    return None if seconds is None else timestamp(seconds)


def print_fields(record: Record) -> None:
    """Never wrapped or cut, since a value may be a secret to copy."""
    width = max(map(len, record)) + 1
    for name, value in record.items():
        say(f"{name.replace('_', ' ') + ':':{width}} {_cell(value)}")


def print_listing(records: Sequence[Record], as_json: bool, if_empty: str) -> None:
    if as_json:
        print_json(records)
    elif not records:
        note(if_empty)
    else:
        _print_table(records)


def _print_table(records: Sequence[Record]) -> None:
    from rich.console import Console  # slow to import, and most commands print no table
    from rich.table import Column, Table
    from rich.text import Text

    columns = [Column(name.replace("_", " ").upper(), overflow="fold") for name in records[0]]
    table = Table(*columns, box=None, pad_edge=False)
    for record in records:
        table.add_row(*(Text(printable(_cell(value))) for value in record.values()))
    console = Console()
    if console.is_terminal:
        console.print(table)
    else:  # one row a line, for grep
        for line in console.render_lines(
            table, console.options.update_width(_UNWRAPPED), pad=False
        ):
            click.echo("".join(segment.text for segment in line).rstrip())


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value)) or "-"
    return "-" if value in (None, "") else str(value)
