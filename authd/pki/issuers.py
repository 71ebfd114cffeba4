"""Which CA speaks for which names.

To OpenSSL, any trusted CA may sign any name, another CA's included. So a name alone never says who
an issuer is: that takes the names above it, up to one that the folder holds.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from authd.errors import Malformed
from authd.pki import namespaces
from authd.pki.authority import subject_hash
from authd.pki.files import UNREADABLE
from authd.pki.names import DistinguishedName, subject
from authd.pki.namespaces import Rule
from authd.pki.profile import BadCertificate, end_entity

_PARSERS = {
    "signing_policy": namespaces.parse_signing_policy,
    "namespaces": namespaces.parse_namespaces,
}
_POLICY_FILE = re.compile(rf"[0-9a-f]{{8}}\.({'|'.join(_PARSERS)})")
_LONGEST_NAME = 2048  # matching takes the name's length times the pattern's


@dataclass(frozen=True)
class Issuer:
    """A CA in a chain. It has several certificates there if it has signed its own next key."""

    name: DistinguishedName
    certificates: tuple[x509.Certificate, ...]


@dataclass(frozen=True)
class _Namespace:
    """The rules that one file has for one CA. `owner` is the CA that the file is named for."""

    file: Path
    owner: DistinguishedName
    rules: Sequence[Rule]


def issuers_of(chain: Sequence[x509.Certificate]) -> list[Issuer]:
    """The CAs of a verified chain, from the holder's own up to the root."""
    above = chain[chain.index(end_entity(chain)) + 1 :]
    return [Issuer(name, tuple(links)) for name, links in groupby(above, subject)]


def key_of(certificate: x509.Certificate) -> bytes:
    return certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def has_signed(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (*UNREADABLE, InvalidSignature):
        return False
    return True


class Issuers:
    """A folder's CAs, each with the stems of its files, and the policy files beside them."""

    def __init__(self, folder: Path, stems: Mapping[x509.Certificate, Collection[str]]) -> None:
        self._folder = folder
        self._held: dict[DistinguishedName, list[x509.Certificate]] = {}
        self._stems: defaultdict[DistinguishedName, set[str]] = defaultdict(set)
        for authority, own in stems.items():
            self._held.setdefault(subject(authority), []).append(authority)
            self._stems[subject(authority)] |= {*own, *_hashes(authority)}
        self.names = self._held.keys()
        self._look_alikes = {name.widened() for name in self.names}
        self._taken = set().union(*self._stems.values())
        self._files: dict[str, list[Rule]] = {}
        self._unreadable: dict[str, str] = {}
        for path in sorted(folder.iterdir()):
            if found := _POLICY_FILE.fullmatch(path.name):
                self._read(path, kind=found[1])
        self.problems = list(self._unreadable.values())
        for name, authorities in self._held.items():
            try:
                self._own(Issuer(name, tuple(authorities)))
            except Malformed as error:
                self.problems += [] if str(error) in self.problems else [str(error)]

    def check(self, chain: Sequence[x509.Certificate]) -> None:
        """Hold each CA of a verified chain to its names. A proxy's name follows its holder's."""
        holder, issuers = end_entity(chain), issuers_of(chain)
        limits: list[_Namespace] = []
        for position in reversed(range(len(issuers))):
            issuer, *above = issuers[position:]
            if self._is_impostor(issuer, above):
                problem = f"its issuer only bears the name of the trusted CA {issuer.name}"
                raise BadCertificate("issuer", holder, f"{problem}, given it by {above[0].name}")
            try:
                limits = self._limits(issuer, above, inherited=limits)
            except Malformed as error:
                raise BadCertificate("policy", holder, str(error)) from None
            signed = issuers[position - 1].name if position else subject(holder)
            for limit in limits:
                if len(signed.folded) > _LONGEST_NAME or not namespaces.allows(limit.rules, signed):
                    problem = f"{limit.file} does not let {issuer.name} sign {signed}"
                    raise BadCertificate("namespace", holder, problem)

    def vouches_for(self, issuers: Sequence[Issuer]) -> bool | None:
        """Whether the first is the one CA of its name in the folder. None if there is none."""
        issuer, *above = issuers
        return all(self._agreement(issuer, above)) if issuer.name in self._held else None

    def unlimited(self) -> list[tuple[DistinguishedName, str]]:
        """Each CA that no file limits, with its hash, if there is another's names to sign."""
        parents = {
            name: {DistinguishedName.of(authority.issuer) for authority in authorities} - {name}
            for name, authorities in self._held.items()
        }
        if len(parents.keys() - set().union(*parents.values())) < 2:
            return []
        free = [name for name in parents if not self._file_names(self._stems[name])]
        # One with no file has its parent's names, so only the topmost needs a file.
        return [(name, subject_hash(self._held[name][0])) for name in free if self._has_root(name)]

    def _read(self, path: Path, kind: str) -> None:
        try:
            self._files[path.name] = _parse(kind, path.read_bytes())
        except (OSError, Malformed) as error:
            problem = error.strerror if isinstance(error, OSError) else error
            self._unreadable[path.name] = f"{path} cannot be read, so its CA is refused: {problem}"

    def _is_impostor(self, issuer: Issuer, above: Sequence[Issuer]) -> bool:
        if issuer.name in self._held:
            return not any(self._agreement(issuer, above))
        return issuer.name.widened() in self._look_alikes

    def _has_root(self, name: DistinguishedName) -> bool:
        return any(DistinguishedName.of(held.issuer) == name for held in self._held[name])

    def _agreement(self, issuer: Issuer, above: Sequence[Issuer]) -> list[bool]:
        """For each CA of this name in the folder: is `issuer` that one, perhaps with a new key?"""
        if not above:
            return [True]
        keys, parent = set(map(key_of, issuer.certificates)), above[0].name
        agreement = []
        for held in self._held[issuer.name]:
            signer = DistinguishedName.of(held.issuer)
            if key_of(held) in keys or (signer == parent and parent in self._held):
                agreement.append(True)
            elif signer != issuer.name or not self._is_rollover(held):
                agreement.append(False)
        return agreement or [False]

    def _is_rollover(self, link: x509.Certificate) -> bool:
        others = (held for held in self._held[subject(link)] if key_of(held) != key_of(link))
        return any(has_signed(other, link) for other in others)

    def _limits(
        self, issuer: Issuer, above: Sequence[Issuer], inherited: list[_Namespace]
    ) -> list[_Namespace]:
        """Of each kind of file, the nearest with rules for the CA. Failing that, its parent's."""
        limits = self._own(issuer)
        for ancestor in above:
            kinds = {limit.file.suffix for limit in limits}
            for file in self._files_of(ancestor):
                rules = [rule for rule in self._files[file.name] if rule.issuer == issuer.name]
                if rules and file.suffix not in kinds:
                    limits.append(_Namespace(file, ancestor.name, rules))
        # Rules are found by name. A parent whose wildcard happens to cover another CA's name
        # must not gain that CA's namespace by making a sub-CA of that name.
        meant = (
            issuer.name in self._held
            or any(limit.owner == above[0].name for limit in limits)
            or any(rule.spells_out(issuer.name) for limit in inherited for rule in limit.rules)
        )
        return limits if limits and meant else [*limits, *inherited]

    def _own(self, issuer: Issuer) -> list[_Namespace]:
        limits = []
        for file in self._files_of(issuer):
            if file.name in self._unreadable:
                raise Malformed(self._unreadable[file.name])
            rules = [rule for rule in self._files[file.name] if rule.issuer in (None, issuer.name)]
            if not rules:
                raise Malformed(f"{file} has no rule for its CA, {issuer.name}, which is refused")
            limits.append(_Namespace(file, issuer.name, rules))
        return limits

    def _files_of(self, issuer: Issuer) -> list[Path]:
        # A hash has 32 bits, so a sub-CA can be given a name with another CA's.
        hashes = {stem for link in issuer.certificates for stem in _hashes(link)} - self._taken
        stems = hashes | self._stems.get(issuer.name, set())
        return [self._folder / name for name in self._file_names(stems)]

    def _file_names(self, stems: Collection[str]) -> list[str]:
        names = (f"{stem}.{kind}" for stem in sorted(stems) for kind in _PARSERS)
        return [name for name in names if name in self._files or name in self._unreadable]


@lru_cache(maxsize=1024)  # they are read again for each new CRL, and most are there twice
def _parse(kind: str, data: bytes) -> list[Rule]:
    return _PARSERS[kind](data)


def _hashes(authority: x509.Certificate) -> tuple[str, str]:
    """Today's hash of its name, and that of OpenSSL before 1.0, which grid folders still have."""
    old = hashlib.md5(authority.subject.public_bytes(), usedforsecurity=False).digest()
    return subject_hash(authority), old[3::-1].hex()
