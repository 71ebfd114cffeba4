"""Whether a certificate is revoked, by section 6.3 of RFC 5280.

pyOpenSSL can neither excuse a CA that has no CRL, nor validate a CRL's own signer, nor allow for a
clock that is a little behind.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from cryptography import x509
from cryptography.x509 import ReasonFlags

from authd.model.text import timestamp
from authd.pki.crls import CRL, latest
from authd.pki.names import DistinguishedName
from authd.pki.profile import BadCertificate, extension, is_authority

SKEW_SECONDS = 300

_EVERY_REASON = frozenset(ReasonFlags) - {ReasonFlags.unspecified, ReasonFlags.remove_from_crl}


class Revocations:
    def __init__(self, crls: Sequence[CRL]) -> None:
        self.all = latest(crls)
        self._by_issuer: defaultdict[DistinguishedName, list[CRL]] = defaultdict(list)
        for crl in self.all:
            self._by_issuer[crl.issuer].append(crl)

    def by(self, issuer: DistinguishedName) -> Sequence[CRL]:
        return self._by_issuer.get(issuer, ())

    def check(
        self, certificate: x509.Certificate, is_authentic: Callable[[CRL], bool], required: bool
    ) -> bool:
        """Whether there was a CRL for it. Raises `BadCertificate` unless they all clear it."""
        covered: set[ReasonFlags] = set()
        any_at_all, faults = False, []
        for point in _points(certificate):
            crls = [crl for issuer in _issuers(point, certificate) for crl in self.by(issuer)]
            any_at_all |= bool(crls)
            in_scope = [crl for crl in crls if _covers(crl, point, certificate)]
            authentic = [crl for crl in in_scope if is_authentic(crl)]
            faults += [
                f"the CRL of {c.issuer} is not validly signed" for c in set(in_scope) - {*authentic}
            ]
            deltas = [crl for crl in authentic if crl.base is not None]
            for crl in authentic:
                if crl.base is not None:
                    _refuse_if_listed(certificate, crl, deltas)
                elif fault := fault_of(crl) or _fault_of_deltas(crl, deltas, certificate):
                    faults.append(fault)
                else:
                    _refuse_if_listed(certificate, crl, deltas)
                    covered |= _reasons(crl, point)
        if covered != _EVERY_REASON and (any_at_all or required):
            missing = "no CRL covers it" if any_at_all else "its CA has no CRL: see require_crl"
            raise BadCertificate("crl", certificate, faults[0] if faults else missing)
        return any_at_all


def fault_of(crl: CRL) -> str | None:
    """Why it cannot be used now."""
    now = time.time()
    if crl.expires < now:
        return f"the CRL of {crl.issuer} expired at {timestamp(crl.expires)}"
    if crl.issued > now + SKEW_SECONDS:
        return f"the CRL of {crl.issuer} is dated {timestamp(crl.issued)}: check the clock"
    if not crl.is_understood:
        return f"the CRL of {crl.issuer} has a critical extension that authd does not know"
    return None


def _fault_of_deltas(crl: CRL, deltas: Iterable[CRL], certificate: x509.Certificate) -> str | None:
    announced = crl.announces_deltas or extension(certificate, x509.FreshestCRL)
    newest = max(_built_on(crl, deltas), key=lambda delta: delta.number, default=None)
    return fault_of(newest) if announced and newest else None


def _built_on(crl: CRL, deltas: Iterable[CRL]) -> list[CRL]:
    return [d for d in deltas if d.scope == crl.scope and (d.base or 0) <= crl.number < d.number]


def _refuse_if_listed(certificate: x509.Certificate, crl: CRL, deltas: Iterable[CRL]) -> None:
    """Any authentic delta revokes. Only a current one can lift a hold."""
    reason = crl.listing(certificate)
    if reason is None or reason is ReasonFlags.remove_from_crl:
        return
    if reason is ReasonFlags.certificate_hold:
        current = (delta for delta in _built_on(crl, deltas) if fault_of(delta) is None)
        if any(delta.listing(certificate) is ReasonFlags.remove_from_crl for delta in current):
            return
    state = "on hold" if reason is ReasonFlags.certificate_hold else "revoked"
    raise BadCertificate("revoked", certificate, f"it is {state}")


def _points(certificate: x509.Certificate) -> Iterator[x509.DistributionPoint]:
    """Those that it names, and the one that its issuer always is."""
    yield from extension(certificate, x509.CRLDistributionPoints) or ()
    others = extension(certificate, x509.IssuerAlternativeName) or ()
    yield x509.DistributionPoint(
        [x509.DirectoryName(certificate.issuer), *others], None, None, None
    )


def _issuers(
    point: x509.DistributionPoint, certificate: x509.Certificate
) -> set[DistinguishedName]:
    if not point.crl_issuer:
        return {DistinguishedName.of(certificate.issuer)}
    names = (name for name in point.crl_issuer if isinstance(name, x509.DirectoryName))
    return {DistinguishedName.of(name.value) for name in names}


def _covers(crl: CRL, point: x509.DistributionPoint, certificate: x509.Certificate) -> bool:
    scope, direct = crl.scope, crl.issuer == DistinguishedName.of(certificate.issuer)
    if scope is None:
        return direct
    if scope.only_contains_attribute_certs or not (direct or scope.indirect_crl):
        return False
    if (
        scope.only_contains_user_certs
        if is_authority(certificate)
        else scope.only_contains_ca_certs
    ):
        return False
    if (theirs := _names(scope, crl)) is None:
        return True
    return not theirs.isdisjoint(_names(point, crl) or map(_compared, point.crl_issuer or ()))


def _names(
    point: x509.DistributionPoint | x509.IssuingDistributionPoint, crl: CRL
) -> set[object] | None:
    if point.relative_name is not None:
        return {DistinguishedName.of(x509.Name([*crl.issuer_name.rdns, point.relative_name]))}
    return None if point.full_name is None else set(map(_compared, point.full_name))


def _compared(name: x509.GeneralName) -> object:
    return DistinguishedName.of(name.value) if isinstance(name, x509.DirectoryName) else name


def _reasons(crl: CRL, point: x509.DistributionPoint) -> frozenset[ReasonFlags]:
    limits = (crl.scope.only_some_reasons if crl.scope else None, point.reasons)
    return _EVERY_REASON.intersection(*(limit for limit in limits if limit is not None))
