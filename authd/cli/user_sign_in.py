"""`authd user invite` and `reset-factors`: the operator's ways to let a person in."""

import re
from collections.abc import Sequence
from contextlib import closing

import click

from authd.accounts.factors import has_no_password
from authd.accounts.refusals import command
from authd.cli.audit import record_change
from authd.cli.expiry import parse_expiry
from authd.cli.output import Record, json_option, moment, note, report, say, warn
from authd.cli.running import on_site
from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.errors import Misconfigured, Rejected
from authd.model.records import STORE, Account
from authd.pages.settings import SIGN_IN
from authd.store.factors import Factor


@click.command()
@click.argument("name")
@click.option(
    "--expires", metavar="WHEN", default="7d", show_default=True, help="A date, or a time."
)
@json_option
@on_site
async def invite(site: SiteState, name: str, expires: str, as_json: bool) -> None:
    """Print a link at which someone sets a password or a passkey, once.

    It serves for a new name, and for a forgotten password. A second factor stays in place.
    """
    now = site.reactor.seconds()
    if (until := parse_expiry(expires, now)) is None or until <= now:
        raise click.UsageError("An invitation must expire, and in the future.")
    if not site.settings.pages.enabled:
        raise Misconfigured("an invitation is opened on the pages, and pages.enabled is false")
    account = await site.accounts.named(name) or await _new_account(site, name)
    if account.source != STORE:
        raise Rejected(f"the password of {account.name} belongs to {account.source or 'a checker'}")
    if not account.is_active(now):
        raise Rejected(f"{account.name} is disabled or expired: see `authd user show`")
    token = await site.accounts.invitations.make(account, until)
    record_change(site, account.name, f"expires={moment(until)}")
    link = f"{_origin(site.settings)}{SIGN_IN}?invitation={token}"
    report({"name": account.name, "link": link, "expires": moment(until)}, link, as_json)
    note(f"It works once, until {moment(until)}, and replaces any earlier link for {account.name}.")
    if account.has_second_factor:
        note("They will still need their second factor, or a recovery code.")
    if site.settings.pages.url is None:
        warn("pages.url is not set: put the address that people use at the start of the link")


@click.command("reset-factors")
@click.argument("name")
@on_site
async def reset_factors(site: SiteState, name: str) -> None:
    """Remove someone's second factors and recovery codes, and end their sessions.

    Their password alone then works again, so be sure of who is asking.
    """
    account = await site.accounts.require(name)
    if not account.has_second_factor:
        say(f"{account.name} has no second factor.")
        return
    await site.accounts.factors.reset(account)
    await site.lift_waits(account.name)
    record_change(site, account.name)
    say(f"Removed the second factors of {account.name}, and ended its sessions.")
    if has_no_password(account):
        note(f"{account.name} has no password: run `{command('user invite', account.name)}`")


def factor_record(factors: Sequence[Factor]) -> Record:
    return {
        "passkeys": [factor.label for factor in factors if factor.kind == "passkey"],
        "totp": any(factor.kind == "totp" for factor in factors),
        "recovery_codes": sum(factor.kind == "recovery" for factor in factors),
    }


async def _new_account(site: SiteState, name: str) -> Account:
    with closing(site.directories(site.settings)) as sources:
        if source := await sources.claimant(name):
            remedy = (
                f"if this is someone else, run `{command('user add', name, '--no-password')}` first"
            )
            raise Rejected(
                f"there is no account {name}, but {source.name} may have that name: {remedy}"
            )
    account = await site.accounts.add(name, None)
    note(f"Added {account.name}.")
    return account


def _origin(settings: Settings) -> str:
    if settings.pages.url:
        return settings.pages.url.rstrip("/")
    ports = re.findall(r"\btcp6?:(?:port=)?([0-9]+)", " ".join(settings.server.listen))
    return f"http://127.0.0.1:{ports[0]}" if ports else "https://localhost"
