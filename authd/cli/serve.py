"""`authd serve`."""

import click
from twisted.scripts import twistd

from authd.cli.running import settings_file


@click.command()
@click.option("--auth", metavar="TYPE:ARG", multiple=True, help="A further source of passwords.")
def serve(auth: tuple[str, ...]) -> None:
    """Run the daemon in the foreground, as `twistd -n --pidfile= authd` does."""
    options = twistd.ServerOptions()  # type: ignore[attr-defined]
    ours = ["--config", str(settings_file()), *(f"--auth={checker}" for checker in auth)]
    options.parseOptions(["--nodaemon", "--pidfile=", "authd", *ours])
    twistd.runApp(options)
