"""`authd key`."""

from collections.abc import Sequence
from dataclasses import replace

import click

from authd.accounts.keys import parse_md5
from authd.cli.audit import describe, record_change
from authd.cli.expiry import parse_expiry
from authd.cli.output import (
    Record,
    json_option,
    moment,
    note,
    print_fields,
    print_json,
    print_listing,
    say,
    warn,
)
from authd.cli.prompts import read_new_secret, read_secret
from authd.cli.running import on_site
from authd.cli.transfer import export, key_import
from authd.daemon.checker_scheme import CHECKER
from authd.daemon.state import SiteState
from authd.model.records import Account, Key

_SELDOM_SET = ("zone", "reuse", "expires", "networks")
_expires = click.option(
    "--expires", metavar="WHEN", help="When it stops working: 2030-12-31, 90d, or `never`."
)
_networks = click.option(
    "--network", "networks", metavar="CIDR", multiple=True, help="Where it works from; or `any`."
)


@click.group()
def key() -> None:
    """Manage keys: secrets for one account and one scheme."""


key.add_command(key_import.import_)
key.add_command(export.keys)


@key.command()
@click.argument("name")
@click.option("--scheme", metavar="S", required=True, help="basic, wsse, livejournal, pixelpost.")
@click.option("--label", metavar="L", default="", help="What the key is for.")
@click.option("--secret-stdin", is_flag=True, help="Read a chosen secret from standard input.")
@click.option(
    "--md5",
    metavar="[HEX]",
    is_flag=False,
    flag_value="-",
    help="Only the secret's MD5 is known, for livejournal. Without HEX, it is read as a secret is.",
)
@click.option("--public-key", metavar="HEX", help="A chosen public key, for pixelpost.")
@click.option("--grant", "grants", metavar="G", multiple=True, help="A right, for pixelpost.")
@_expires
@_networks
@json_option
@on_site
async def add(
    site: SiteState,
    name: str,
    scheme: str,
    label: str,
    secret_stdin: bool,
    md5: str | None,
    public_key: str | None,
    grants: Sequence[str],
    expires: str | None,
    networks: Sequence[str],
    as_json: bool,
) -> None:
    """Make a key, and show it this once."""
    end = parse_expiry("never" if expires is None else expires, site.reactor.seconds())
    if end is not None and end <= site.reactor.seconds():
        raise click.UsageError("--expires is in the past, so the key would never work.")
    account = await site.accounts.require(name)
    secret = digest = None
    if md5 is not None:
        digest = parse_md5(read_secret("MD5", secret_stdin) if md5 == "-" else md5)
        if md5 != "-":
            warn("an MD5 logs in as its secret does, and this one is now in your shell's history")
    elif secret_stdin:
        secret = read_new_secret("Secret", from_stdin=True)
    made, shown = await site.accounts.add_key(
        account,
        scheme.lower(),
        label=label,
        secret=secret,
        digest=digest,
        public_id=public_key,
        grants=grants,
        expires=end,
        networks=_unless_any(networks),
    )
    limits: dict[str, str | Sequence[str] | None] = {
        "expires": moment(end),
        "networks": made.networks,
    }
    changes = describe(key=made.id, scheme=made.scheme, grants=grants, **limits)
    record_change(site, account.name, changes)
    record = {
        "id": made.id,
        "scheme": made.scheme,
        **shown,
        **{k: v for k, v in limits.items() if v},
    }
    if as_json:
        print_json(record)
    else:
        print_fields(record)
        if shown:
            note("Copy it now: it is not shown again.")
    if made.scheme == CHECKER and made.networks:
        warn("the `authd:` checker is told no address, so it refuses a key that has networks")
    if made.scheme not in (CHECKER, *site.settings.schemes) and not (
        made.scheme == "basic" and account.has_second_factor
    ):
        warn(f"the scheme is off: add [schemes.{made.scheme}] to {site.settings.file}")


@key.command("list")
@click.argument("name", required=False)
@json_option
@on_site
async def list_(site: SiteState, name: str | None, as_json: bool) -> None:
    """List the keys of one account, or of all. No secret is shown."""
    accounts = [await site.accounts.require(name)] if name else await site.accounts.all()
    records = [key_record(account, key) for account in accounts for key in account.keys]
    if not as_json:  # the table is wide enough without them
        unused = [name for name in _SELDOM_SET if not any(record[name] for record in records)]
        records = [{n: v for n, v in record.items() if n not in unused} for record in records]
    print_listing(records, as_json, "There are no keys: make one with `authd key add`.")


@key.command("set")
@click.argument("key_id", metavar="ID")
@click.option("--label", metavar="L", help="What the key is for.")
@click.option(
    "--zone", metavar="ZONE", help="Read the client's times in this zone, as Asia/Tokyo; or `off`."
)
@click.option(
    "--reuse",
    type=click.Choice(["nonce", "token", "off"]),
    help="Let the client use a nonce again, or a whole token while it is fresh.",
)
@_expires
@_networks
@on_site
async def set_(
    site: SiteState,
    key_id: str,
    label: str | None,
    zone: str | None,
    reuse: str | None,
    expires: str | None,
    networks: Sequence[str],
) -> None:
    """Change a key's label, expiry or networks, or make an allowance for its WSSE client."""
    changes = describe(label=label, zone=zone, reuse=reuse, expires=expires, networks=networks)
    if not changes:
        raise click.UsageError("Say what to change.")
    owner, found = await site.accounts.require_key(key_id)
    wanted = replace(
        site.accounts.keys.with_allowances(found, zone, reuse),
        label=found.label if label is None else label,
        expires=found.expires if expires is None else parse_expiry(expires, site.reactor.seconds()),
        networks=_unless_any(networks) if networks else found.networks,
    )
    await site.accounts.set_key(owner, found, wanted)
    record_change(site, owner.name, f"key={found.id} {changes}")
    say(f"Changed the key {found.id}.")


@key.command()
@click.argument("key_id", metavar="ID")
@on_site
async def revoke(site: SiteState, key_id: str) -> None:
    """Revoke a key, and end the sessions made with it."""
    owner, found = await site.accounts.require_key(key_id)
    await site.accounts.revoke_key(found.id)
    record_change(site, owner.name, describe(key=found.id, scheme=found.scheme))
    say(f"Revoked the key {key_id}.")


def key_record(account: Account, key: Key) -> Record:
    return {
        "id": key.id,
        "user": account.name,
        "scheme": key.scheme,
        "label": key.label,
        "public_key": key.public_id,
        "grants": sorted(key.grants),
        "created": moment(key.created),
        "last_used": moment(key.last_used),
        "last_address": key.last_address,
        "random": key.random,
        "held": key.held,
        "zone": key.zone,
        "reuse": key.reuse,
        "expires": moment(key.expires),
        "networks": key.networks,
    }


def _unless_any(networks: Sequence[str]) -> tuple[str, ...]:
    given = tuple(network.strip() for each in networks for network in each.split(","))
    return () if given == ("any",) else given
