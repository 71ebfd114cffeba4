"""`authd user`."""

from collections.abc import Sequence

import click

from authd.cli.importing import import_
from authd.cli.key import key_record
from authd.cli.output import (
    Record,
    json_option,
    note,
    print_fields,
    print_json,
    print_listing,
    report,
    say,
)
from authd.cli.prompts import can_prompt, confirm, read_new_secret
from authd.cli.running import on_site
from authd.daemon.core import Core
from authd.daemon.plugins import checker_factories
from authd.login.passwords import STORE
from authd.records import Account
from authd.validation import refuse_unknown

_name = click.argument("name")
_password_stdin = click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input."
)
_password_for = click.option(
    "--password-for",
    metavar="SCHEMES",
    multiple=True,
    callback=lambda context, option, lists: [
        name.strip().lower() for names in lists for name in names.split(",") if name.strip()
    ],
    help="Let the password serve as the key for these schemes: wsse,livejournal.",
)


@click.group()
def user() -> None:
    """Manage accounts."""


user.add_command(import_)


@user.command()
@_name
@_password_stdin
@click.option("--no-password", is_flag=True, help="For an account with only keys or certificates.")
@_password_for
@click.option("--group", "groups", metavar="G", multiple=True, help="A group to join.")
@click.option("--full-name", metavar="S", default="", help="The name to display.")
@click.option("--email", metavar="S", default="", help="The e-mail address.")
@json_option
@on_site
async def add(
    core: Core,
    name: str,
    password_stdin: bool,
    no_password: bool,
    password_for: Sequence[str],
    groups: Sequence[str],
    full_name: str,
    email: str,
    as_json: bool,
) -> None:
    """Add an account."""
    if password_stdin and no_password:
        raise click.UsageError("Give --password-stdin or --no-password, not both.")
    # Standard input is read only on request: in a shell loop it holds the next names.
    wanted = password_stdin or (can_prompt() and not no_password)
    password = read_new_secret("Password", password_stdin) if wanted else None
    account = await core.accounts.add(
        name, password, full_name=full_name, email=email, groups=groups, password_for=password_for
    )
    report(_record(account), f"Added {account.name}.", as_json)
    if not wanted and not no_password:
        note(f"{account.name} has no password yet: run `authd user passwd {account.name}`")


@user.command("list")
@click.option("--group", metavar="G", help="Only the members of this group.")
@json_option
@on_site
async def list_(core: Core, group: str | None, as_json: bool) -> None:
    """List the accounts."""
    records = [_record(account) for account in await core.accounts.all(group)]
    print_listing(records, as_json, "There are no accounts: add one with `authd user add`.")


@user.command()
@_name
@json_option
@on_site
async def show(core: Core, name: str, as_json: bool) -> None:
    """Show an account, with its keys and certificates."""
    account = await core.accounts.require(name)
    record = {
        "id": account.id,
        **_record(account),
        "has_password": account.password_hash is not None,
        "certificates": await core.accounts.certificates(account),
    }
    if as_json:
        print_json({**record, "keys": [key_record(account, key) for key in account.keys]})
    else:
        print_fields({**record, "keys": [f"{key.id} ({key.scheme})" for key in account.keys]})


@user.command("set")
@_name
@click.option("--name", "new_name", metavar="S", help="A new name for the account.")
@click.option("--full-name", metavar="S", help="The name to display.")
@click.option("--email", metavar="S", help="The e-mail address.")
@click.option("--group", "--add-group", "join", metavar="G", multiple=True, help="A group to join.")
@click.option("--remove-group", "leave", metavar="G", multiple=True, help="A group to leave.")
@click.option("--source", metavar="S", help="Move it to `store` or a checker. Its password goes.")
@on_site
async def set_(
    core: Core,
    name: str,
    new_name: str | None,
    full_name: str | None,
    email: str | None,
    join: Sequence[str],
    leave: Sequence[str],
    source: str | None,
) -> None:
    """Change an account's names, e-mail address, groups or source."""
    if (new_name, full_name, email, source, join, leave) == (None, None, None, None, (), ()):
        raise click.UsageError("Say what to change.")
    if source is not None:  # a checker given by --auth is named for its type
        refuse_unknown(
            [source], [STORE, *core.settings.checkers, *checker_factories()], what="source"
        )
    account = await core.accounts.require(name)
    if strange := [group for group in leave if group.strip() not in account.groups]:
        note(f"{account.name} was not in {', '.join(strange)}.")
    await core.accounts.change(
        account,
        name=new_name,
        full_name=full_name,
        email=email,
        join=join,
        leave=leave,
        source=source,
    )
    say(f"Changed {account.name}.")


@user.command()
@_name
@_password_stdin
@_password_for
@on_site
async def passwd(core: Core, name: str, password_stdin: bool, password_for: Sequence[str]) -> None:
    """Set an account's password, and end its sessions."""
    account = await core.accounts.require(name)
    password = read_new_secret("Password", password_stdin)
    await core.accounts.change(account, password=password, password_for=password_for)
    say(f"Changed the password of {account.name}, and ended its sessions.")


@user.command()
@_name
@on_site
async def disable(core: Core, name: str) -> None:
    """Stop an account from logging in, and end its sessions."""
    account = await core.accounts.require(name)
    await core.accounts.change(account, enabled=False)
    say(f"Disabled {account.name}.")


@user.command()
@_name
@on_site
async def enable(core: Core, name: str) -> None:
    """Let a disabled account log in again."""
    account = await core.accounts.require(name)
    await core.accounts.change(account, enabled=True)
    say(f"Enabled {account.name}.")


@user.command()
@_name
@click.option("--yes", "-y", is_flag=True, help="Do not ask, even on a terminal.")
@on_site
async def delete(core: Core, name: str, yes: bool) -> None:
    """Delete an account, with its keys, certificate bindings and sessions."""
    account = await core.accounts.require(name)
    if can_prompt() and not yes:
        confirm(f"Delete {account.name} and its keys for good?")
    await core.accounts.delete(account)
    say(f"Deleted {account.name}.")


def _record(account: Account) -> Record:
    return {
        "name": account.name,
        "full_name": account.full_name,
        "email": account.email,
        "groups": account.groups,
        "enabled": account.enabled,
        "source": account.source,
    }
