"""`authd user disable`, `enable` and `delete`, which must reckon with the outside sources."""

import shlex
from contextlib import closing, suppress

import click

from authd.cli.audit import record_change
from authd.cli.output import note, say
from authd.cli.prompts import can_prompt, confirm
from authd.cli.running import on_site
from authd.cli.trusting import trusting
from authd.daemon.state import SiteState
from authd.errors import Malformed, Misconfigured, NotFound, Rejected, Unavailable
from authd.model.records import STORE, Account
from authd.pki.gridmap import pool_group, read_gridmap
from authd.pki.mapping import make_own_account, own_account
from authd.pki.names import DistinguishedName
from authd.store import outside_accounts
from authd.store.outside_accounts import UNCLAIMED

_name = click.argument("name")


@click.command()
@_name
@click.option("--force", is_flag=True, help="Bar the name even if no checker is known to have it.")
@on_site
async def disable(site: SiteState, name: str, force: bool) -> None:
    """Stop someone from logging in, and end their sessions. They need not have an account yet."""
    account = (
        await site.accounts.named(name)
        or await _certificate_holder(site, name, force)
        or await _first_account(site, name, force)
    )
    await site.accounts.change(account, enabled=False)
    record_change(site, account.name)
    say(f"Disabled {account.name}.")


@click.command()
@_name
@click.option(
    "--reclaim",
    is_flag=True,
    help="The source has made this person anew: give them back their earlier account.",
)
@on_site
async def enable(site: SiteState, name: str, reclaim: bool) -> None:
    """Let a disabled or expired account log in again, and release its held keys."""
    account = (
        await site.accounts.named(name)
        or await _certificate_holder(site, name, force=False)
        or await _under_another_name(site, name)
    )
    if reclaim:
        await site.stores.accounts.write(
            outside_accounts.reclaim, account.id, site.reactor.seconds()
        )
        account = await site.accounts.require(name)
    elif (
        account.suspended in outside_accounts.GONE
    ):  # so that a hold is placed now, and not just after
        with (
            suppress(Misconfigured, Unavailable),
            closing(site.directories(site.settings)) as sources,
        ):
            await sources.current(account)
        account = await site.accounts.require(name)
    await site.accounts.enable(account)
    record_change(site, account.name, "reclaimed" * reclaim)
    released = ", and released what was held" * account.held
    expired = account.expires is not None and account.expires <= site.reactor.seconds()
    say(f"Enabled {account.name}{released}{', with no expiry' * expired}.")
    if account.suspended:
        note(f"{account.name} stays suspended while {account.suspended} in {account.source}.")


@click.command()
@_name
@click.option("--yes", "-y", is_flag=True, help="Do not ask, even on a terminal.")
@on_site
async def delete(site: SiteState, name: str, yes: bool) -> None:
    """Delete an account, with its keys, certificate bindings and sessions.

    If it is disabled and a checker could let the person in again, the name stays disabled.
    """
    account = await site.accounts.require(name)
    if can_prompt() and not yes:
        confirm(f"Delete {account.name} and its keys for good?")
    source = await _who_could_bring_back(site, account)
    outsider = account.source not in (STORE, UNCLAIMED)  # who may be missing for just a moment
    await site.accounts.remove(account, name_may_return=outsider or source is not None)
    record_change(site, account.name)
    quoted = shlex.quote(account.name)
    if await site.accounts.named(name):
        say(f"Deleted all that {account.name} had.")
        note(
            f"The name stays disabled, or {source or account.source} could let it in again."
            f" To free it, run `authd user enable {quoted}` and delete it once more."
        )
        return
    say(f"Deleted {account.name}.")
    if source is not None:
        note(
            f"While {source} has {account.name}, the account will come back, empty, at their next"
            f" login. To keep them out, run `authd user disable {quoted} --force`."
        )


async def _certificate_holder(site: SiteState, name: str, force: bool) -> Account | None:
    """The account that this subject has or would get, in whichever form it is written."""
    if not (schemes := trusting(site.settings).values()) or "=" not in name:
        return None
    try:
        subject = DistinguishedName.parse(name)
    except Malformed:
        return None
    if account := await own_account(site.accounts, subject):
        return account
    files = (each.grid_mapfile for each in schemes if each.grid_mapfile)
    entry = next(filter(None, (read_gridmap(file).entry(subject) for file in files)), None)
    if entry and pool_group(entry) is None:
        raise Rejected(f"the grid-mapfile maps that subject to the account {entry}: name that")
    if entry or force or any(each.unmapped == "dn" for each in schemes):
        return await make_own_account(site.accounts, subject)
    return None


async def _under_another_name(site: SiteState, name: str) -> Account:
    with suppress(Misconfigured, Unavailable), closing(site.directories(site.settings)) as sources:
        source = await sources.claimant(name)
        if source and source.is_directory and (found := await sources.account_for(source, name)):
            return found
    return await site.accounts.require(name)


async def _first_account(site: SiteState, name: str, force: bool) -> Account:
    try:
        with closing(site.directories(site.settings)) as sources:
            source = await sources.claimant(name)
            if source is None and not force:
                raise NotFound(
                    f"there is no account {name}, and no checker has that name: see"
                    " `authd user list`, or bar the name with --force"
                )
            if (
                source
                and source.is_directory
                and (found := await sources.account_for(source, name))
            ):
                return found
    except (Misconfigured, Unavailable) as error:
        note(f"A checker could not be asked: {error}")
    if (barred := await site.accounts.adopt(name, UNCLAIMED)) is None:
        raise Rejected(f"{name} has just got an account: run this again")
    note(f"No checker could confirm the name {name}, so check its spelling. It is barred in all.")
    return barred


async def _who_could_bring_back(site: SiteState, account: Account) -> str | None:
    if account.source not in (STORE, UNCLAIMED, *site.settings.checkers):
        return account.source  # a scheme, or a checker that only the daemon was told of
    try:
        with closing(site.directories(site.settings)) as sources:
            source = await sources.claimant(account.name)
    except Misconfigured:
        return "a checker"
    return source.name if source else None
