"""`authd plugins`."""

import click

from authd.cli.output import json_option, print_listing
from authd.daemon.plugins import checker_factories, scheme_plugins


@click.command()
@json_option
def plugins(as_json: bool) -> None:
    """List the installed plugins."""
    records = [
        {"kind": "scheme", "name": name, "description": plugin.description}
        for name, plugin in scheme_plugins().items()
    ]
    records += [
        {"kind": "checker", "name": name, "description": _first_sentence(factory.authHelp)}
        for name, factory in checker_factories().items()
    ]
    print_listing(records, as_json, "No plugin was found: authd is not installed whole.")


def _first_sentence(text: str) -> str:
    return " ".join(text.split()).partition(". ")[0].removesuffix(".")
