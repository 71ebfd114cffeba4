"""A folder of CAs and CRLs as it was at one moment, and path validation against it.

OpenSSL builds the path, and checks its signatures, dates and constraints on names and length. The
rest is done over the path that it has verified. All of it is slow, and safe on any thread.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from cryptography import x509
from OpenSSL.crypto import X509, X509Store, X509StoreContext, X509StoreContextError
from OpenSSL.crypto import Error as OpenSSLError
from OpenSSL.crypto import X509StoreFlags as Flags

from authd.errors import Malformed, Misconfigured
from authd.model.text import timestamp
from authd.pki import profile
from authd.pki.authority import subject_hash
from authd.pki.crls import CRL
from authd.pki.files import UNREADABLE, parse_certificates
from authd.pki.folder import Folder
from authd.pki.issuers import Issuers
from authd.pki.names import DistinguishedName, subject
from authd.pki.policies import check_policies
from authd.pki.profile import BadCertificate, Use, extension
from authd.pki.revocation import Revocations

Chain = Sequence[x509.Certificate]

# By X509_V_ERR number.
_NOT_YET_VALID, _EXPIRED = 9, 10
_NO_ISSUER = (2, 18, 19, 20, 21)
_MOST_SIGNERS = 8


@dataclass(frozen=True)
class Policy:
    require_crl: bool = False
    allow_limited_proxies: bool = False


@dataclass
class Signers:
    """Those of CRLs, for one client. `spare` is all that it sent, and `tried` has the verdicts."""

    spare: Chain = ()
    tried: dict[x509.Certificate, bool] = field(default_factory=dict)


class Trust:
    def __init__(self, folder: Path, policy: Policy) -> None:
        self.version = object()  # to remember results by, without keeping the CRLs alive
        self._policy = policy
        self._folder = Folder(folder)
        self.authorities = list(self._folder.authorities)
        self.issuers = Issuers(folder, self._folder.authorities)
        self.revocations = Revocations(self._folder.crls)
        self.problems = self._folder.problems + self.issuers.problems
        self._paths = _store(self.authorities, Flags.ALLOW_PROXY_CERTS)
        self._named: defaultdict[DistinguishedName, list[x509.Certificate]] = defaultdict(list)
        for authority in self.authorities:
            self._named[subject(authority)].append(authority)

    def verify(
        self, given: Chain, use: Use, signers: Signers | None = None
    ) -> list[x509.Certificate]:
        """The verified chain from `given[0]` to its anchor. The rest are only ever untrusted."""
        chain = self.path(given)
        for _, check in self.checks(chain, use, signers or Signers(given)):
            check()
        return chain

    def path(self, given: Chain) -> list[x509.Certificate]:
        """Who signed whom, up to an anchor. That is not enough for a login: see `verify`."""
        with _undamaged():
            for certificate in given:
                profile.refuse_legacy_proxy(certificate)
            return _validate(self._paths, given)

    def checks(
        self, chain: Chain, use: Use, signers: Signers
    ) -> Iterator[tuple[str, Callable[[], object]]]:
        """What else a path must pass, each with its title. They raise `BadCertificate`."""
        allow_limited = self._policy.allow_limited_proxies
        lasting = [link for link in chain if not profile.is_proxy(link)]
        checks: Sequence[tuple[str, Callable[[], object]]] = (
            (
                "keys, digests, uses and proxies",
                partial(profile.check_chain, chain, use, allow_limited),
            ),
            ("certificate policies", partial(check_policies, lasting[:-1])),
            ("the names that each CA may sign", partial(self.issuers.check, chain)),
            *(
                (f"revocation of {subject(link)}", partial(self._check_link, lasting[n:], signers))
                for n, link in enumerate(lasting[:-1])
            ),
        )
        for title, check in checks:
            yield title, _undamaged()(check)

    def signers_of(self, crl: CRL) -> list[x509.Certificate]:
        """Those in the folder that have signed it."""
        return [each for each in self._named.get(crl.issuer, ()) if _has_signed(each, crl)]

    def _check_link(self, chain: Chain, signers: Signers) -> bool:
        certificate, issuer = chain[:2]
        for stem in {subject_hash(issuer), *self._folder.authorities.get(issuer, ())}:
            if stem in self._folder.unreadable_crls:
                raise BadCertificate("crl", certificate, self._folder.unreadable_crls[stem])
        is_authentic = partial(self._is_authentic, chain[1:], signers)
        return self.revocations.check(certificate, is_authentic, self._policy.require_crl)

    def _is_authentic(self, above: Chain, signers: Signers, crl: CRL) -> bool:
        """The CAs `above` are checked in their own turn. Any other signer is validated here."""
        if any(subject(link) == crl.issuer and _has_signed(link, crl) for link in above):
            return True
        spare = (s for s in signers.spare if subject(s) == crl.issuer and _has_signed(s, crl))
        return any(self._may_sign(s, above, signers) for s in (*self.signers_of(crl), *spare))

    def _may_sign(self, signer: x509.Certificate, above: Chain, signers: Signers) -> bool:
        """It needs a path to the same anchor, and if it has the issuer's name, by the same CAs."""
        if signer not in signers.tried and len(signers.tried) < _MOST_SIGNERS:
            signers.tried[signer] = False  # so that it cannot vouch for itself
            with suppress(BadCertificate):
                path = _validate(self._paths, [signer, *above, *signers.spare])
                is_namesake = subject(signer) == subject(above[0])
                if path[-1] != above[-1] or (is_namesake and _names(path) != _names(above)):
                    return False
                profile.check_strength(path)
                check_policies(path[:-1])
                for position in range(len(path) - 1):
                    self._check_link(path[position:], signers)
                signers.tried[signer] = True
        return signers.tried.get(signer, False)


def verify_server(given: Chain, authorities: Iterable[x509.Certificate]) -> None:
    """Path validation alone, for a client to hold a server's chain to."""
    _validate(_store(authorities, 0), given)


def read_authorities(path: Path) -> list[x509.Certificate]:
    """The CAs in a file, or in a hashed folder."""
    try:
        if path.is_dir():
            return list(Folder(path).authorities)
        return parse_certificates(path.read_bytes())
    except (OSError, Malformed) as error:
        raise Misconfigured(f"{path}: {getattr(error, 'strerror', error)}") from None


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except (*UNREADABLE, OpenSSLError):
        raise Malformed("a certificate of the chain, or a CRL for it, is damaged") from None


def _has_signed(certificate: x509.Certificate, crl: CRL) -> bool:
    usage = extension(certificate, x509.KeyUsage)
    return (usage is None or usage.crl_sign) and crl.is_signed_by(certificate)


def _names(authorities: Chain) -> list[DistinguishedName]:
    return list(dict.fromkeys(map(subject, authorities)))


def _store(authorities: Iterable[x509.Certificate], flags: int) -> X509Store:
    store = X509Store()
    store.set_flags(flags)
    try:
        for authority in authorities:
            store.add_cert(X509.from_cryptography(authority))
    except OpenSSLError as error:
        raise Misconfigured(f"OpenSSL refuses a file in the CA folder: {error}") from None
    return store


def _validate(store: X509Store, given: Chain) -> list[x509.Certificate]:
    leaf, *untrusted = map(X509.from_cryptography, given)
    try:
        chain = X509StoreContext(store, leaf, untrusted).get_verified_chain()
    except X509StoreContextError as error:
        raise _refusal(
            error.errors[0], error.errors[2], error.certificate.to_cryptography()
        ) from None
    return [link.to_cryptography() for link in chain]


def _refusal(number: int, problem: str, culprit: x509.Certificate) -> BadCertificate:
    if number == _EXPIRED:
        ended = timestamp(culprit.not_valid_after_utc.timestamp())
        remedy = ": make a new one" * profile.is_proxy(culprit)
        return BadCertificate("expired", culprit, f"it expired at {ended}{remedy}")
    if number == _NOT_YET_VALID:
        begins = timestamp(culprit.not_valid_before_utc.timestamp())
        return BadCertificate("not-yet-valid", culprit, f"it is not valid until {begins}")
    if number in _NO_ISSUER:
        issuer = DistinguishedName.of(culprit.issuer)
        problem = f"it is from an unknown CA, {issuer}, which is not trusted here or was not sent"
    return BadCertificate("untrusted", culprit, problem)
