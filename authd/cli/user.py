"""`authd user`."""

from collections.abc import Sequence

import click

from authd.accounts.policy import COLON_PROBLEM
from authd.accounts.refusals import command
from authd.cli import user_access, user_sign_in
from authd.cli.audit import describe, record_change
from authd.cli.expiry import parse_expiry
from authd.cli.key import key_record
from authd.cli.output import (
    Record,
    json_option,
    moment,
    note,
    print_fields,
    print_json,
    print_listing,
    report,
    say,
    warn,
)
from authd.cli.prompts import can_prompt, password_for_option, read_new_secret
from authd.cli.running import on_site
from authd.cli.transfer import export
from authd.cli.transfer.user_import import import_
from authd.daemon.plugins import checker_factories
from authd.daemon.state import SiteState
from authd.model.records import STORE, Account
from authd.pages.settings import PROVIDER
from authd.runtime.validation import refuse_unknown
from authd.store import outside_accounts

_name = click.argument("name")
_password_stdin = click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input."
)


@click.group()
def user() -> None:
    """Manage accounts."""


for each in (
    import_,
    export.users,
    user_access.disable,
    user_access.enable,
    user_access.delete,
    user_sign_in.invite,
    user_sign_in.reset_factors,
):
    user.add_command(each)


@user.command()
@_name
@_password_stdin
@click.option("--no-password", is_flag=True, help="For an account with only keys or certificates.")
@password_for_option
@click.option("--group", "groups", metavar="G", multiple=True, help="A group to join.")
@click.option("--full-name", metavar="S", default="", help="The name to display.")
@click.option("--email", metavar="S", default="", help="The e-mail address.")
@json_option
@on_site
async def add(
    site: SiteState,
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
    account = await site.accounts.add(
        name, password, full_name=full_name, email=email, groups=groups, password_for=password_for
    )
    record_change(site, account.name, describe(groups=groups, password_for=password_for))
    if ":" in account.name:
        warn(COLON_PROBLEM)
    report(_record(site, account), f"Added {account.name}.", as_json)
    if not wanted and not no_password:
        note(f"{account.name} has no password yet: run `authd user passwd {account.name}`")


@user.command("list")
@click.option("--group", metavar="G", help="Only the members of this group.")
@json_option
@on_site
async def list_(site: SiteState, group: str | None, as_json: bool) -> None:
    """List the accounts."""
    accounts = await site.stores.accounts.all(group, keys=False)
    records = [_record(site, account) for account in accounts]
    print_listing(records, as_json, "There are no accounts: add one with `authd user add`.")
    if aside := await site.stores.accounts.read(outside_accounts.select_set_aside):
        note(
            "Someone else has these names now, and the earlier accounts are suspended, with their"
            f" keys, until passwords.forget_days pass: {', '.join(aside)}"
        )


@user.command()
@_name
@json_option
@on_site
async def show(site: SiteState, name: str, as_json: bool) -> None:
    """Show an account, with its keys and certificates."""
    account = await site.accounts.require(name)
    record = {
        "id": account.id,
        **_record(site, account),
        "has_password": account.password_hash is not None,
        **user_sign_in.factor_record(await site.accounts.factors.of(account)),
        "expires": moment(account.expires),
        "earlier_accounts": len(
            await site.stores.accounts.read(outside_accounts.select_earlier, account.id)
        ),
        "certificates": await site.accounts.certificates(account),
    }
    if account.source == PROVIDER:
        record |= {"subject": account.source_id, "signed_in": moment(account.signed_in)}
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
@click.option("--subject", metavar="S", help="Move it to the provider, where this is its `sub`.")
@click.option(
    "--expires", metavar="WHEN", help="When it stops working: 2030-12-31, 90d, or `never`."
)
@on_site
async def set_(
    site: SiteState,
    name: str,
    new_name: str | None,
    full_name: str | None,
    email: str | None,
    join: Sequence[str],
    leave: Sequence[str],
    source: str | None,
    subject: str | None,
    expires: str | None,
) -> None:
    """Change an account's names, e-mail address, groups, source or expiry."""
    names = {"name": new_name, "full_name": full_name, "email": email, "source": source}
    if not (changes := describe(**names, join=join, leave=leave, subject=subject, expires=expires)):
        raise click.UsageError("Say what to change.")
    end = parse_expiry(expires or "never", site.reactor.seconds())
    source_id = None
    if subject is not None or (source == PROVIDER and site.settings.pages.oidc):
        source, source_id = PROVIDER, _at_provider(site, source, subject)
    elif source is not None:  # a checker given by --auth is named for its type
        refuse_unknown(
            [source], [STORE, *site.settings.checkers, *checker_factories()], what="source"
        )
    account = await site.accounts.require(name)
    if strange := [group for group in leave if group.strip() not in account.groups]:
        note(f"{account.name} was not in {', '.join(strange)}.")
    await site.accounts.change(
        account,
        name=new_name,
        full_name=full_name,
        email=email,
        join=join,
        leave=leave,
        source=source,
        source_id=source_id,
    )
    if expires is not None:
        await site.accounts.set_expiry(account, end)
    record_change(site, account.name, changes)
    if ":" in (new_name or ""):
        warn(COLON_PROBLEM)
    say(f"Changed {account.name}.")


@user.command()
@_name
@_password_stdin
@click.option("--no-password", is_flag=True, help="Remove the password, and the keys made from it.")
@password_for_option
@on_site
async def passwd(
    site: SiteState, name: str, password_stdin: bool, no_password: bool, password_for: Sequence[str]
) -> None:
    """Set an account's password, end its sessions, and lift its waits."""
    if no_password and (password_stdin or password_for):
        raise click.UsageError("--no-password stands alone.")
    account = await site.accounts.require(name)
    if no_password:
        await site.accounts.remove_password(account)
        record_change(site, account.name, "no password")
        say(f"Removed the password of {account.name}, and ended its sessions.")
        return
    password = read_new_secret("Password", password_stdin)
    await site.accounts.change(account, password=password, password_for=password_for)
    record_change(site, account.name, describe(password_for=password_for))
    say(f"Changed the password of {account.name}, and ended its sessions.")
    if account.has_second_factor:
        note(
            "Its second factors stay, and a passkey signs in alone. If a thief may have added one,"
            f" run `{command('user reset-factors', account.name)}`"
        )
    if password_for and account.has_second_factor:
        warn(f"{account.name} has a second factor, so the password works in no client: use a key")


def _at_provider(site: SiteState, source: str | None, subject: str | None) -> str:
    provider = site.settings.pages.oidc
    if provider is None or source not in (None, PROVIDER):
        raise click.UsageError("--subject is for the provider in [pages.oidc].")
    if not subject or not subject.isprintable():
        raise click.UsageError("Give --subject: a provider's names are no proof of who is who.")
    return provider.person(subject)


def _record(site: SiteState, account: Account) -> Record:
    return {
        "name": account.name,
        "full_name": account.full_name,
        "email": account.email,
        "groups": account.groups,
        "enabled": account.enabled,
        "source": account.source,
        "suspended": _suspension(site, account),
    }


def _suspension(site: SiteState, account: Account) -> str | None:
    if account.suspended == outside_accounts.LOCKED:
        return f"locked in {account.source}"
    if account.suspended:
        days, since = site.settings.passwords.forget_days, account.gone_since
        kept = "" if since is None else f", kept until {moment(since + days * 24 * 3600)}"
        if account.suspended == outside_accounts.MISSING:
            return f"missing from {account.source}, as all its users are{kept}"
        return f"removed from {account.source}{kept}"
    if account.expires is not None and account.expires <= site.reactor.seconds():
        return f"expired at {moment(account.expires)}"
    if account.held:
        return "may be someone else now: keys, certificates and groups wait for `user enable`"
    return None
