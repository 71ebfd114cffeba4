"""`authd check`."""

import re
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click
from cryptography import x509

from authd.cli.cert import binding_warnings
from authd.cli.check_rules import rule_warnings
from authd.cli.output import json_option, print_json, say
from authd.cli.running import on_site
from authd.cli.trusting import trust_warnings
from authd.daemon.configuration import Configuration
from authd.daemon.listeners import endpoint
from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.errors import Refused, Unavailable
from authd.model.records import SESSION
from authd.pages.oidc.provider import Provider
from authd.pages.settings import ProviderSettings
from authd.passwords.directory_sync import DirectorySync
from authd.passwords.sources import Source
from authd.pki.names import describe
from authd.web.internals import require_internals

Finding = tuple[str, str]

_EXPIRY_NOTICE = timedelta(days=30)


@click.command()
@json_option
@on_site
async def check(site: SiteState, as_json: bool) -> int:
    """Try the settings, files, modes, certificates and back ends.

    An error ends with status 1, and a warning does not.
    """
    require_internals()
    settings = site.settings
    for description in (*settings.server.listen, *settings.server.listen_tls):
        if not description.startswith("systemd:"):  # those exist only under systemd
            endpoint(site.reactor, description, settings.folder)
    with closing(Configuration(site, settings)) as configuration:
        site.stores.verify()
        await site.stores.ping()
        await site.stores.try_writes()
        configuration.audit.require_room()
        findings = [
            ("ok", f"{settings.file} turns on {', '.join(configuration.schemes) or 'no scheme'}"),
            ("ok", "the stores answer, take writes, and open with the master key"),
            *[
                await _try(s, configuration.directories)
                for s in configuration.directories.sources.values()
            ],
            *([await _try_provider(site, settings.pages.oidc)] if settings.pages.oidc else ()),
            *(("error", error) for error in configuration.errors),
            *_modes(site),
            *_certificates(configuration.certificates),
            *_risks(settings),
        ]
        # A checker that is down would keep each name waiting.
        sound = all(level != "error" for level, _ in findings)
        warnings = [*site.stores.warnings, *configuration.warnings, *await binding_warnings(site)]
        warnings += await trust_warnings(site)
        warnings += await rule_warnings(site, configuration, ask_checkers=sound)
        findings += [("warning", warning) for warning in dict.fromkeys(warnings)]
    if as_json:
        print_json([{"level": level, "message": message} for level, message in findings])
    else:
        for level, message in findings:
            say(f"{level}: {message}")
    return int(any(level == "error" for level, _ in findings))


async def _try(source: Source, directories: DirectorySync) -> Finding:
    """Nobody's password is at hand, but a source that works refuses a made-up user."""
    name = f"authd-check-{secrets.token_hex(4)}"
    try:
        if source.is_directory:
            await source.look_up(name)
            if await directories.knows_nobody(source):
                return "error", f"the checker {source.name} knows none of its accounts any more"
        await source.vouch(name, secrets.token_hex(16).encode())
    except Refused:
        return "ok", f"the checker {source.name} answers"
    except Unavailable as error:
        return "error", str(error)
    return "error", f"the checker {source.name} accepts a made-up name and password"


async def _try_provider(site: SiteState, settings: ProviderSettings) -> Finding:
    try:
        await Provider(settings, site.reactor).keys.get()
    except Unavailable as error:
        return "error", str(error)
    return "ok", f"the provider {settings.issuer} answers"


def _modes(site: SiteState) -> Iterator[Finding]:
    settings = site.settings
    secret = [settings.store.master_key_file, *site.stores.files]
    if any(
        re.search(r":[^/@]+@|password=", url)
        for url in (settings.store.accounts, settings.store.ledger)
    ):
        secret.append(settings.file)
    for table in (settings.tls, settings.ca, *settings.schemes.values()):
        secret += [getattr(table, name, None) for name in ("key", "key_passphrase_file")]  # type: ignore[misc]
    if settings.pages.oidc:
        secret.append(settings.pages.oidc.client_secret_file)
    for path in dict.fromkeys(secret):
        if isinstance(path, Path) and path.exists() and path.stat().st_mode & stat.S_IRWXO:
            yield "error", f"{path} is open to every user: run `chmod o= {path}`"
    if settings.file.stat().st_mode & stat.S_IWOTH:
        yield "error", f"every user can change {settings.file}: run `chmod o-w {settings.file}`"


def _certificates(certificates: Mapping[str, x509.Certificate]) -> Iterator[Finding]:
    tls = certificates.get("tls")
    for use, certificate in certificates.items():
        yield _validity(use, certificate)
        if tls is not None and use != "tls" and certificate.public_key() == tls.public_key():
            yield "warning", f"{use} signs strangers' nonces with the TLS key: give it its own"


def _validity(use: str, certificate: x509.Certificate) -> Finding:
    now, end = datetime.now(UTC), certificate.not_valid_after_utc
    what = f"the {use} certificate {describe(certificate)}"
    if now < certificate.not_valid_before_utc:
        return "error", f"{what} is not valid yet: check the clock"
    if end < now:
        return "error", f"{what} expired on {end:%Y-%m-%d}: replace it"
    return "warning" if end - now < _EXPIRY_NOTICE else "ok", f"{what} lasts until {end:%Y-%m-%d}"


def _risks(settings: Settings) -> Iterator[Finding]:
    if settings.server.allow_cleartext:
        yield "warning", "server.allow_cleartext lets passwords cross the network unprotected"
    if not settings.throttle.enabled:
        yield "warning", "the throttle is off, so passwords can be guessed at full speed"
    if any(network.prefixlen == 0 for network in settings.server.proxy_networks()):
        yield "warning", "server.trusted_proxies lets every client choose its own address"
    if settings.pages.url and any(rule.host is None for rule in settings.rules):
        yield "warning", "with pages.url, a browser comes back only to a host that a rule names"
    for number, rule in enumerate(settings.rules if settings.pages.enabled else (), 1):
        by_browser = "anyone" not in rule.allow and SESSION in (rule.schemes or [SESSION])
        if by_browser and rule.host and settings.pages.site_for(rule.host.lower()) is None:
            remedy = "add its domain to pages.cookie_domain"
            yield "warning", f"no browser can sign in on the host of rule {number}: {remedy}"
