"""`authd serve`."""

import click
from twisted.scripts import twistd

from authd.cli.running import settings_file


@click.command()
def serve() -> None:
    """Run the daemon in the foreground, as `twistd -n --pidfile= authd` does."""
    options = twistd.ServerOptions()  # type: ignore[attr-defined]
    options.parseOptions(["--nodaemon", "--pidfile=", "authd", "--config", str(settings_file())])
    twistd.runApp(options)
