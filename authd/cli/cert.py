"""`authd cert`."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa

from authd.cli.audit import record_change
from authd.cli.cert_explain import explain
from authd.cli.files import new_files
from authd.cli.output import Record, json_option, print_listing, report, say, warn
from authd.cli.running import on_site
from authd.cli.trusting import trust_of, trusting
from authd.daemon.state import SiteState
from authd.errors import Malformed, Misconfigured, NotFound, Rejected
from authd.model.records import Account
from authd.pki import bindings, names
from authd.pki.authority import CLIENT, KeyPair
from authd.pki.files import read_certificates, read_identity
from authd.pki.holders import unlimited_authorities
from authd.pki.mapping import SOURCE
from authd.pki.names import DistinguishedName
from authd.pki.pins import Pin, place_of
from authd.pki.profile import BadCertificate, end_entity, is_authority, is_proxy
from authd.pki.trust import Trust
from authd.store import tables
from authd.store.database import Connection
from authd.store.site_values import get_value, put_value
from authd.store.tables import Binding


def _file_or_dn(command: Callable[..., Any]) -> Callable[..., Any]:
    file = click.option(
        "--file", metavar="PEM", type=click.Path(path_type=Path), help="A certificate file."
    )
    dn = click.option("--dn", metavar="DN", help="A subject, as /O=x/CN=y or CN=y,O=x.")
    return file(dn(command))


@click.group()
def cert() -> None:
    """Manage the certificates that log in as an account."""


cert.add_command(explain)


@cert.command()
@click.argument("name")
@_file_or_dn
@json_option
@on_site
async def bind(
    site: SiteState, name: str, file: Path | None, dn: str | None, as_json: bool
) -> None:
    """Let a certificate log in as NAME.

    --file binds the subject and the CA that issued it, so a renewed certificate works too. --dn
    binds the subject alone, from any trusted CA that may sign it.
    """
    if (file is None) == (dn is None):
        raise click.UsageError("Give either --file or --dn.")
    account = await site.accounts.require(name)
    pin = None
    if file is None:
        subject = DistinguishedName.parse(dn or "")
        (bound_name, wide), description = (
            bindings.by_subject(subject),
            f"{subject} from any trusted CA",
        )
    else:
        given = read_certificates(file)
        holder = end_entity(given)
        if is_proxy(holder) or is_authority(holder):
            raise Rejected(f"{file} holds only a proxy or a CA: bind the user's own certificate")
        subject, issuer = names.subject(holder), DistinguishedName.of(holder.issuer)
        known_as, description = bindings.Names.of(holder), f"{subject} from {issuer}"
        bound_name, wide = known_as.issued, known_as.issued_wide
        pin = _pin(site, [holder, *given])
    if subject.is_blank:
        raise Rejected("the subject is empty")
    earlier = _matching(await site.stores.accounts.read(tables.select_bindings), [wide], subject)
    if others := [each.account for each in earlier if each.account != account.name]:
        raise Rejected(f"{description} is bound to {others[0]}: run `authd cert unbind` first")
    record = await _bind(site, account, bound_name, description, pin)
    await site.stores.accounts.write(tables.unbind, [each.name for each in earlier])
    report(record, f"{description} now logs in as {account.name}.", as_json)
    if file is None and (trust := _trust(site)):
        for warning in unlimited_authorities(trust):
            warn(warning)


@cert.command()
@click.argument("name")
@click.option(
    "--out",
    metavar="DIR",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Where to write NAME.crt and NAME.key.",
)
@click.option("--days", type=click.IntRange(1, 3650), default=365, show_default=True)
@json_option
@on_site
async def issue(site: SiteState, name: str, out: Path, days: int, as_json: bool) -> None:
    """Make a certificate with the site's CA. It is bound by fingerprint, so unbind revokes it."""
    account = await site.accounts.require(name)
    chain, key = read_identity(site.settings.ca.certificate, site.settings.ca.key)
    if not isinstance(key, rsa.RSAPrivateKey):
        raise Misconfigured(f"ca.key: {site.settings.ca.key} must be an RSA key")
    pair = KeyPair(chain[0], key).issue(account.name, CLIENT, days)
    stem = account.name.replace("/", "_")
    certificate_file, key_file = out / f"{stem}.crt", out / f"{stem}.key"
    with new_files({certificate_file: pair.certificate_pem, key_file: pair.key_pem}):
        bound_name = bindings.Names.of(pair.certificate).fingerprint
        record = await _bind(site, account, bound_name, names.describe(pair.certificate))
    record = {**record, "certificate": str(certificate_file), "key": str(key_file)}
    report(record, f"Wrote {certificate_file} and {key_file}, good for {days} days.", as_json)


@cert.command()
@click.argument("target", metavar="[NAME|ID]", required=False)
@_file_or_dn
@on_site
async def unbind(site: SiteState, target: str | None, file: Path | None, dn: str | None) -> None:
    """Remove the binding with this ID, or those that match NAME, --file and --dn.

    Sessions that rest on them end.
    """
    if target is None and file is None and dn is None:
        raise click.UsageError("Give an account's name, a binding's ID, --file or --dn.")
    found = await site.stores.accounts.read(tables.select_bindings)
    if target is not None:
        account = await site.accounts.named(target)
        found = [b for b in found if _id(b) == target or (account and b.account == account.name)]
    if file is not None:
        holder = end_entity(read_certificates(file))
        found = _matching(found, bindings.Names.of(holder), names.subject(holder))
    if dn is not None:
        subject = DistinguishedName.parse(dn)
        found = _matching(found, bindings.by_subject(subject), subject)
    if not found:
        raise NotFound("no binding matches: see `authd cert list`")
    await site.stores.accounts.write(tables.unbind, [binding.name for binding in found])
    for binding in found:
        record_change(site, binding.account, binding.description)
        say(f"{binding.description} no longer logs in as {binding.account}.")


@cert.command("list")
@click.argument("name", required=False)
@json_option
@on_site
async def list_(site: SiteState, name: str | None, as_json: bool) -> None:
    """List the bindings of one account, or of all."""
    owner = (await site.accounts.require(name)).name if name else None
    found = await site.stores.accounts.read(tables.select_bindings)
    records = [_record(binding) for binding in found if owner in (None, binding.account)]
    print_listing(records, as_json, "No certificate is bound: see `authd cert bind` and `issue`.")
    for warning in await binding_warnings(site):
        warn(warning)


async def binding_warnings(site: SiteState) -> list[str]:
    """What the scheme's own warnings cannot say, since it is built without reading the store."""
    found = await site.stores.accounts.read(tables.select_bindings)
    by_subject = any(bindings.is_by_subject(binding.name) for binding in found)
    unpinned = await site.stores.accounts.read(_unpinned, found)
    if not (by_subject or unpinned) or (trust := _trust(site)) is None:
        return []
    warnings = unlimited_authorities(trust) if by_subject else []
    return warnings + [
        f"the binding of {binding.account}, {binding.description}, takes any CA of that name until"
        " its first login: put the CA in ca_directory, or run `authd cert bind --file` again"
        for binding in unpinned
        if not any(bindings.is_from(binding.name, held) for held in trust.issuers.names)
    ]


def _matching(
    found: list[Binding], wanted: Sequence[str], subject: DistinguishedName
) -> list[Binding]:
    return [
        each
        for each in found
        if each.name in wanted
        and (not bindings.is_wide(each.name) or bindings.describes([each.description], subject))
    ]


def _unpinned(db: Connection, found: list[Binding]) -> list[Binding]:
    return [
        b for b in found if bindings.is_by_issuer(b.name) and not get_value(db, pin_place(b.name))
    ]


def pin_place(bound_name: str) -> str:
    """Where the scheme's `context.recall` looks for the binding's pin."""
    return f"scheme {SOURCE} {place_of(bound_name)}"


def _trust(site: SiteState) -> Trust | None:
    folders = (each for each in trusting(site.settings).values() if each.ca_directory.is_dir())
    return next(map(trust_of, folders), None)


def _pin(site: SiteState, given: list[x509.Certificate]) -> Pin:
    """A certificate may be bound before its CA is trusted, or without its intermediates."""
    if trust := _trust(site):
        with suppress(BadCertificate, Malformed):
            if len(chain := trust.path(given)) > 1:
                return Pin.of_chain(chain)
    return Pin.of_certificate(given[0])


async def _bind(
    site: SiteState, account: Account, bound_name: str, description: str, pin: Pin | None = None
) -> Record:
    encoded = pin.encode() if pin else b""
    await site.stores.accounts.write(bind_with_pin, account.id, bound_name, description, encoded)
    record_change(site, account.name, description)
    return _record(Binding(bound_name, account.name, description))


def bind_with_pin(db: Connection, account_id: int, name: str, description: str, pin: bytes) -> None:
    tables.bind(db, account_id, name, description)
    if pin:
        put_value(db, pin_place(name), pin)


def _id(binding: Binding) -> str:
    return hashlib.sha256(binding.name.encode()).hexdigest()[:12]


def _record(binding: Binding) -> Record:
    return {"id": _id(binding), "user": binding.account, "matches": binding.description}
