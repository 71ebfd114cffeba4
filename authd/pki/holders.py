"""From a chain of certificates to the account of its holder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cryptography import x509
from twisted.logger import Logger
from zope.interface import implementer

from authd.interfaces import Account, IAuthorities, ISchemeContext
from authd.pki import names
from authd.pki.bindings import Names
from authd.pki.files import parse_certificates, to_der
from authd.pki.gridmap import read_gridmap
from authd.pki.mapping import Mapper, Verified
from authd.pki.pins import Origin
from authd.pki.profile import BadCertificate, Use, end_entity
from authd.pki.trust import Policy, Signers, Trust
from authd.runtime.concurrency import Merged, Recent
from authd.runtime.faults import marked
from authd.runtime.followed import Followed

_VERIFIED_SECONDS = 30  # how long a chain may outlive its CRL's going stale
_REFUSED_SECONDS = 1


@dataclass(frozen=True)
class TrustSettings:
    """What every scheme that takes certificates has among its settings."""

    ca_directory: Path = Path("trusted")
    require_crl: bool = False
    allow_limited_proxies: bool = False
    grid_mapfile: Path | None = None
    unmapped: Literal["refuse", "dn"] = "refuse"


def unlimited_authorities(trust: Trust) -> list[str]:
    """The warnings for a site that matches subjects whichever CA signed them."""
    return [
        f"the CA {name} can sign another CA's subjects, and log in as its users:"
        f" give it a {stem}.signing_policy or {stem}.namespaces file"
        for name, stem in trust.issuers.unlimited()
    ]


@implementer(IAuthorities)
class Holders:
    """Verifies chains, and finds their accounts, for the scheme of this name."""

    _log = Logger()

    def __init__(self, context: ISchemeContext, settings: TrustSettings, scheme: str) -> None:
        self._context = context
        self._any_issuer = settings.grid_mapfile is not None or settings.unmapped == "dn"
        clock, policy = context.clock, Policy(settings.require_crl, settings.allow_limited_proxies)
        self._trust: Followed[Trust] = Followed(
            settings.ca_directory, lambda path, before: Trust(path, policy), clock
        )
        mapfile = settings.grid_mapfile
        self._gridmap = None if mapfile is None else Followed(mapfile, read_gridmap, clock)
        self._mapper = Mapper(context, self._gridmap, settings.unmapped == "dn", scheme)
        self._verified: Recent[Verified] = Recent(clock, _VERIFIED_SECONDS, size=2000)
        self._refused: Recent[BadCertificate] = Recent(clock, _REFUSED_SECONDS, size=200)
        self._verifying: Merged[Verified] = Merged()
        self._reported, self._logged = self._files(), set(self.problems)

    @property
    def problems(self) -> list[str]:
        problems = [*self._trust.value.problems]
        problems += self._gridmap.value.problems if self._gridmap else []
        return problems + (unlimited_authorities(self._trust.value) if self._any_issuer else [])

    @property
    def certificates(self) -> Sequence[x509.Certificate]:
        return self._trust.value.authorities

    def look(self) -> None:
        self._trust.look()
        self._mapper.look()
        if (files := self._files()) != self._reported:
            self._reported, before, self._logged = files, self._logged, set(self.problems)
            for problem in sorted(self._logged - before):
                self._log.warn("{problem}", problem=problem)

    async def expiries(self) -> Mapping[str, float]:
        trust = await self._trust.current()
        ends = {
            "ca": [each.not_valid_after_utc.timestamp() for each in trust.authorities],
            "crl": [crl.expires for crl in trust.revocations.all],
        }
        return {kind: min(moments) for kind, moments in ends.items() if moments}

    async def verify(self, der: tuple[bytes, ...], use: Use) -> Verified:
        """Against the CAs and CRLs as they are now, so a new CRL reaches live sessions."""
        trust = await self._trust.current()
        question = (trust.version, der, use)
        verified = self._verified.get(question)
        if verified is not None and self._context.clock.seconds() < verified.expires:
            return verified
        if (
            refusal := self._refused.get(question)
        ) is not None:  # a browser sends it for each picture
            raise marked(refusal)
        try:
            verified = await self._verifying.run(question, lambda: self._verify(trust, der, use))
        except BadCertificate as error:
            self._refused.put(question, marked(error))
            raise
        self._verified.put(question, verified)
        return verified

    async def screen(self, verified: Verified) -> Account | None:
        """Refuse a holder who could not log in. Anyone can ask, so nothing is made or given.

        None if the account would be made at the first login.
        """
        return await self._mapper.screen(verified)

    async def account(self, verified: Verified) -> Account:
        """For a holder who has proved the key."""
        return await self._mapper.account(verified)

    async def _verify(self, trust: Trust, der: Sequence[bytes], use: Use) -> Verified:
        def job() -> Verified:
            signers = Signers([parse_certificates(link)[0] for link in der])
            return as_verified(trust, trust.verify(signers.spare, use, signers), signers)

        return await self._context.in_thread(job)

    def _files(self) -> tuple[object, int]:
        return self._trust.value.version, id(self._gridmap and self._gridmap.value)


def as_verified(trust: Trust, chain: Sequence[x509.Certificate], signers: Signers) -> Verified:
    holder = end_entity(chain)
    needed = signers.spare if any(signers.tried.values()) else ()
    return Verified(
        leaf=chain[0],
        holder=holder,
        der=tuple(map(to_der, dict.fromkeys((*chain[:-1], *needed)))),
        expires=min(link.not_valid_after_utc for link in chain).timestamp(),
        subject=names.subject(holder),
        bound_as=Names.of(holder),
        origin=Origin.of(chain, trust.issuers),
    )
