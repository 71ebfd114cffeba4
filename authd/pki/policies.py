"""Certificate policies, by section 6.1 of RFC 5280, for a site that accepts any policy.

pyOpenSSL cannot tell OpenSSL that, so OpenSSL's own check refuses every path that demands an
explicit policy. With any policy acceptable, only the deepest level of the RFC's tree matters.
"""

from collections import defaultdict
from collections.abc import Sequence

from cryptography import x509
from cryptography.hazmat import asn1
from cryptography.x509.oid import CertificatePoliciesOID, ExtensionOID

from authd.pki.names import DistinguishedName, subject
from authd.pki.profile import BadCertificate, extension

OID = x509.ObjectIdentifier

_ANY = CertificatePoliciesOID.ANY_POLICY


@asn1.sequence
class _Mapping:
    issuers: OID
    subjects: OID


def check_policies(path: Sequence[x509.Certificate]) -> None:
    """`path` has been verified, and runs from the holder up to, but without, the trust anchor."""
    explicit = mapping = any_policy = len(path) + 1  # each counts down to when it is inhibited
    valid = {_ANY}
    for link in reversed(path):
        is_last = link is path[0]
        rollover = not is_last and subject(link) == DistinguishedName.of(link.issuer)
        claimed = {p.policy_identifier for p in extension(link, x509.CertificatePolicies) or ()}
        inherited = valid if _ANY in claimed and (any_policy > 0 or rollover) else set()
        valid = inherited | {p for p in claimed - {_ANY} if p in valid or _ANY in valid}
        constraints = extension(link, x509.PolicyConstraints)
        required = constraints.require_explicit_policy if constraints else None
        if not valid and (explicit <= is_last or (is_last and required == 0)):
            raise BadCertificate("untrusted", link, "it has no policy that its CAs allow")
        if not is_last:
            valid = _mapped(link, valid, allowed=mapping > 0)
            inhibit = extension(link, x509.InhibitAnyPolicy)
            step = not rollover
            explicit = _lowered(explicit - step, required)
            mapping = _lowered(
                mapping - step, constraints.inhibit_policy_mapping if constraints else None
            )
            any_policy = _lowered(any_policy - step, inhibit.skip_certs if inhibit else None)


def _lowered(count: int, limit: int | None) -> int:
    return count if limit is None else min(count, limit)


def _mapped(link: x509.Certificate, valid: set[OID], allowed: bool) -> set[OID]:
    """The policies that the next certificate may claim."""
    mappings: defaultdict[OID, set[OID]] = defaultdict(set)
    for each in link.extensions:
        if each.oid == ExtensionOID.POLICY_MAPPINGS:
            for pair in asn1.decode_der(list[_Mapping], each.value.public_bytes()):
                if _ANY in (pair.issuers, pair.subjects):
                    raise BadCertificate("untrusted", link, "it maps anyPolicy, which none may")
                mappings[pair.issuers].add(pair.subjects)
    taken = [mappings[p] for p in mappings if allowed and (p in valid or _ANY in valid)]
    return (valid - mappings.keys()).union(*taken)
