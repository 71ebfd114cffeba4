"""From a chain of certificates to the account of its holder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from twisted.logger import Logger

from authd.concurrency import Merged, Recent
from authd.errors import Rejected
from authd.interfaces import Account, ISchemeContext
from authd.pki import names
from authd.pki.files import parse_certificates, to_der
from authd.pki.profile import BadCertificate, Use, end_entity
from authd.pki.trust import Policy, Trust
from authd.schemes.clarens.gridmap import GridMap, read_gridmap
from authd.watched import Watched

SCHEME = "clarens"

_VERIFIED_SECONDS = 30  # how long a chain may outlive its CRL's going stale


@dataclass(frozen=True)
class Verified:
    """A chain that is good now. `der` is what to keep in order to verify it again."""

    leaf: x509.Certificate
    holder: x509.Certificate
    der: tuple[bytes, ...]
    expires: float
    binding_names: tuple[str, ...]


class Holders:
    _log = Logger()

    def __init__(
        self,
        context: ISchemeContext,
        ca_directory: Path,
        policy: Policy,
        grid_mapfile: Path | None,
        adopt_unmapped: bool,
    ) -> None:
        self._context = context
        self._adopt_unmapped = adopt_unmapped
        clock, in_thread = context.clock, context.in_thread
        self._trust = Watched(ca_directory, lambda path: Trust(path, policy), clock, in_thread)
        self._gridmap = grid_mapfile and Watched(grid_mapfile, read_gridmap, clock, in_thread)
        self._verified: Recent[Verified] = Recent(clock, _VERIFIED_SECONDS, size=2000)
        self._verifying: Merged[Verified] = Merged()
        self._reported: tuple[Trust | None, GridMap | None] = self._files()

    @property
    def problems(self) -> list[str]:
        return [problem for source in self._files() if source for problem in source.problems]

    async def verify(self, der: tuple[bytes, ...], use: Use) -> Verified:
        """Against the CAs and CRLs as they are now, so a new CRL reaches live sessions."""
        trust = await self._trust.current()
        self._report()
        question = (trust.version, der, use)
        verified = self._verified.get(question)
        if verified is None or verified.expires <= self._context.clock.seconds():
            verified = await self._verifying.run(question, lambda: self._verify(trust, der, use))
            self._verified.put(question, verified)
        return verified

    async def screen(self, verified: Verified) -> None:
        """Refuse a holder who could not log in, without making an account for one who could."""
        account = await self._mapped(verified)
        if account is not None and not account.enabled:
            raise BadCertificate("unmapped", verified.holder, f"{account.name} is disabled")

    async def account(self, verified: Verified) -> Account:
        if account := await self._mapped(verified):
            return account
        holder = verified.holder
        try:
            account = await self._context.accounts.adopt(str(names.subject(holder)), SCHEME)
        except Rejected as error:
            raise BadCertificate("unnamed", holder, str(error)) from None
        if account is None:
            raise BadCertificate("unmapped", holder, "another account has its subject as a name")
        return account

    async def _verify(self, trust: Trust, der: Sequence[bytes], use: Use) -> Verified:
        def job() -> Verified:
            chain = trust.verify([parse_certificates(link)[0] for link in der], use)
            holder = end_entity(chain)
            expires = min(link.not_valid_after_utc for link in chain).timestamp()
            kept = tuple(map(to_der, chain[:-1]))
            return Verified(chain[0], holder, kept, expires, names.binding_names(holder))

        return await self._context.in_thread(job)

    async def _mapped(self, verified: Verified) -> Account | None:
        """None if the holder is to log in under the certificate's own name."""
        accounts, holder = self._context.accounts, verified.holder
        if account := await accounts.bound_to(*verified.binding_names):
            return account
        mapped = (await self._gridmap.current()).accounts if self._gridmap else {}
        if name := mapped.get(names.subject(holder)):
            if account := await accounts.named(name):
                return account
            problem = f"the grid-mapfile maps it to {name}: run `authd user add {name}`"
            raise BadCertificate("unmapped", holder, problem)
        if self._adopt_unmapped:
            return None
        raise BadCertificate("unmapped", holder, "it has no account: run `authd cert bind`")

    def _files(self) -> tuple[Trust, GridMap | None]:
        return self._trust.value, self._gridmap.value if self._gridmap else None

    def _report(self) -> None:
        files = self._files()
        if any(now is not before for now, before in zip(files, self._reported, strict=True)):
            self._reported = files
            for problem in self.problems:
                self._log.warn("{problem}", problem=problem)
