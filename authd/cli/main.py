"""The `authd` command. It ends with 0 if done, 1 if refused or failed, and 2 on wrong usage."""

import sys
from io import TextIOWrapper
from typing import NoReturn

import click

from authd.cli import (
    attempt,
    backup,
    ban,
    cert,
    check,
    init,
    key,
    masterkey,
    plugins,
    rule,
    serve,
    session,
    user,
)
from authd.errors import AuthdError
from authd.text import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-c",
    "--config",
    metavar="FILE",
    type=click.Path(),
    help="The settings file. Default: $AUTHD_CONFIG, ./authd.toml, then /etc/authd/authd.toml.",
)
@click.version_option(package_name="authd", message="authd %(version)s")
def authd(config: str | None) -> None:
    """Serve old login protocols from one set of accounts."""


for command in (
    init.init,
    serve.serve,
    check.check,
    user.user,
    key.key,
    cert.cert,
    session.session,
    ban.ban,
    attempt.attempt,
    rule.rule,
    plugins.plugins,
    backup.backup,
    backup.restore,
    masterkey.master_key,
):
    authd.add_command(command)


def main() -> NoReturn:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    if any("\udc80" <= c <= "\udcff" for argument in sys.argv[1:] for c in argument):
        _fail("an argument is not text in this locale's encoding", 2)
    try:
        sys.exit(authd(prog_name="authd", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "authd"
        _fail(f"{' '.join(error.format_message().split())} See `{command} --help`.", 2)
    except click.Abort:
        _fail("interrupted", 1)
    except AuthdError as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"authd: {printable(message)}", err=True)
    sys.exit(status)
