"""The schemes that take certificates, and what `authd check` finds in their files."""

import time
from collections.abc import Iterator
from contextlib import suppress

from cryptography import x509

from authd.daemon.settings import Settings
from authd.daemon.state import SiteState
from authd.errors import Malformed, Misconfigured
from authd.model.text import fold_name, timestamp
from authd.pki.crls import CRL
from authd.pki.files import read_certificates
from authd.pki.gridmap import account_names, pool_group, read_gridmap
from authd.pki.holders import TrustSettings
from authd.pki.names import DistinguishedName, subject
from authd.pki.profile import BadCertificate, is_authority
from authd.pki.revocation import fault_of
from authd.pki.trust import Policy, Trust

_DAY = 24 * 3600
_MOST_NAMED = 50


def trusting(settings: Settings) -> dict[str, TrustSettings]:
    return {n: each for n, each in settings.schemes.items() if isinstance(each, TrustSettings)}


def trust_of(settings: TrustSettings) -> Trust:
    policy = Policy(settings.require_crl, settings.allow_limited_proxies)
    return Trust(settings.ca_directory, policy)


async def trust_warnings(site: SiteState) -> list[str]:
    warnings: list[str] = []
    own = None
    with suppress(Misconfigured):
        own = read_certificates(site.settings.ca.certificate)[0]
    for name, settings in trusting(site.settings).items():
        trust = trust_of(settings)
        for authority in trust.authorities:
            warnings += _of_authority(trust, authority)
            # The site's own CA makes none: its certificates are revoked by unbinding them.
            if is_authority(authority) and (authority != own or settings.require_crl):
                warnings += _of_missing_crl(trust, authority, settings.require_crl)
        warnings += [warning for crl in trust.revocations.all for warning in _of_crl(trust, crl)]
        warnings += await _of_mapped_accounts(site, settings)
        warnings += _of_ways_in(site.settings, name, settings)
    return warnings


def _of_authority(trust: Trust, authority: x509.Certificate) -> Iterator[str]:
    name, end = subject(authority), authority.not_valid_after_utc.timestamp()
    if end < time.time():
        yield f"the CA {name} expired at {timestamp(end)}, so its users are refused"
        return
    if end - time.time() < 30 * _DAY:
        yield f"the CA {name} expires at {timestamp(end)}"
    try:
        trust.path([authority])
    except (BadCertificate, Malformed) as error:
        issuer = DistinguishedName.of(authority.issuer)
        why = str(error) if issuer in trust.issuers.names else f"its root, {issuer}, is missing"
        yield f"the CA {name} leads to no trusted root, so its users are refused: {why}"


def _of_missing_crl(trust: Trust, authority: x509.Certificate, required: bool) -> Iterator[str]:
    if not trust.revocations.by(name := subject(authority)):
        effect = "its users are refused" if required else "what it revokes still logs in"
        yield f"the CRL of the CA {name} is missing, so {effect}: fetch it, as with fetch-crl"


def _of_crl(trust: Trust, crl: CRL) -> Iterator[str]:
    left, life = crl.expires - time.time(), crl.expires - crl.issued
    if left < 0:
        yield f"{fault_of(crl)}, and while it is stale its CA's users are refused: fetch a new one"
    elif fault := fault_of(crl):
        yield f"{fault}, and meanwhile its CA's users are refused"
    elif crl.issuer in trust.issuers.names and not trust.signers_of(crl):
        yield f"the CRL of {crl.issuer} is not signed by that CA, whose users may be refused"
    elif left < max(_DAY, min(3 * _DAY, life / 4)):
        yield f"the CRL of {crl.issuer} is about to expire, at {timestamp(crl.expires)}"


async def _of_mapped_accounts(site: SiteState, settings: TrustSettings) -> list[str]:
    if settings.grid_mapfile is None:
        return []
    existing = {fold_name(each.name) for each in await site.stores.accounts.all(keys=False)}
    missing = dict.fromkeys(
        account_names(entry)[-1]
        for entry in read_gridmap(settings.grid_mapfile).entries.values()
        if pool_group(entry) is None and existing.isdisjoint(map(fold_name, account_names(entry)))
    )
    warnings = [
        f"{settings.grid_mapfile} maps to the account {name}, which does not exist"
        for name in list(missing)[:_MOST_NAMED]
    ]
    if (more := len(missing) - _MOST_NAMED) > 0:
        warnings.append(f"{settings.grid_mapfile} maps to {more} more that do not exist")
    return warnings


def _of_ways_in(settings: Settings, name: str, own: TrustSettings) -> Iterator[str]:
    if not hasattr(own, "header"):
        return
    asks = settings.server.listen_tls and settings.tls.client_certificates not in ("off", ())
    if own.header and not settings.server.trusted_proxies:
        yield f"schemes.{name}.header counts only from server.trusted_proxies, which is empty"
    elif not own.header and not asks:
        yield f"no certificate can reach schemes.{name}: it has no header, and TLS asks for none"
