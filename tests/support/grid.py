"""Certificate authorities, users and proxies for tests, as a grid has them."""

import itertools
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from OpenSSL.crypto import X509

INHERIT_ALL = bytes.fromhex("06082b06010505071501")
INDEPENDENT = bytes.fromhex("06082b06010505071502")
LIMITED = bytes.fromhex("060b2b060104019b5001010109")

_PROXY_INFO = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.14")
_USAGES = ("digital_signature", "content_commitment", "key_encipherment", "data_encipherment")
_USAGES += ("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only")
_numbers = itertools.count(1)


@cache
def rsa_key(number, bits=2048):
    return rsa.generate_private_key(65537, bits)


def days(count):
    return datetime.now(UTC) + timedelta(days=count)


def usage(*allowed):
    return x509.KeyUsage(**{name: name in allowed for name in _USAGES})


@dataclass
class Holder:
    certificate: x509.Certificate
    key: object
    above: list = field(default_factory=list)

    def issue(self, name, *extensions, key=None, start=-1, end=30, digest=None):
        number = next(_numbers)
        key = key or rsa_key(number % 7)
        subject = name if isinstance(name, x509.Name) else x509.Name.from_rfc4514_string(name)
        issuer = self.certificate.subject if self.certificate else subject
        builder = x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            number,
            days(start).replace(tzinfo=None),
            days(end).replace(tzinfo=None),
        )
        for extension in extensions:
            critical = not isinstance(extension, x509.FreshestCRL | x509.SubjectKeyIdentifier)
            builder = builder.add_extension(extension, critical)
        if self.certificate and (identifier := _key_identifier(self.certificate)):
            builder = builder.add_extension(identifier, False)
        digest = (
            None if isinstance(self.key, ed25519.Ed25519PrivateKey) else digest or hashes.SHA256()
        )
        certificate = builder.sign(self.key or key, digest)
        return Holder(certificate, key, [self.certificate, *self.above] if self.certificate else [])

    def authority(self, name, *extensions, **options):
        basics = (x509.BasicConstraints(True, None), usage("key_cert_sign", "crl_sign"))
        return self.issue(name, *basics, *extensions, **options)

    def sub(self, name, key=None):
        """A CA with a key that no other has, and an identifier to tell it from its namesakes."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        return self.authority(name, identifier, key=key)

    def proxy(self, policy=INHERIT_ALL, **options):
        info = bytes([0x30, len(policy) + 2, 0x30, len(policy)]) + policy
        name = f"CN={next(_numbers)},{self.certificate.subject.rfc4514_string()}"
        return self.issue(name, x509.UnrecognizedExtension(_PROXY_INFO, info), **options)

    def crl(
        self,
        *revoked,
        end=7,
        delta_of=None,
        filler=0,
        indirect=False,
        of=None,
        start=None,
        **signing,
    ):
        serials = [holder.certificate.serial_number for holder in revoked]
        when = days(-1).replace(tzinfo=None)
        issuer = of and x509.CertificateIssuer([x509.DirectoryName(of.certificate.subject)])
        named = [x509.Extension(issuer.oid, True, issuer)] if of else []
        entries = [
            x509.RevokedCertificateBuilder(serial, when, named).build()
            for serial in (*serials, *range(2**150, 2**150 + filler))
        ]
        builder = x509.CertificateRevocationListBuilder(revoked_certificates=entries)
        builder = builder.issuer_name(self.certificate.subject).last_update(
            days(start or min(end, 0) - 0.5)
        )
        builder = builder.next_update(days(end)).add_extension(
            x509.CRLNumber(next(_numbers)), False
        )
        if indirect:
            scope = x509.IssuingDistributionPoint(None, None, False, False, None, True, False)
            builder = builder.add_extension(scope, True)
        if delta_of is not None:
            number = delta_of.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
            builder = builder.add_extension(x509.DeltaCRLIndicator(number), True)
        return builder.sign(self.key, **signing or {"algorithm": hashes.SHA256()})

    @property
    def chain(self):
        """The leaf first, and without the root."""
        return [self.certificate, *self.above[:-1]]

    @property
    def pem(self):
        return b"".join(map(pem, self.chain))

    def key_pem(self, passphrase=None, layout=serialization.PrivateFormat.PKCS8):
        locked = serialization.BestAvailableEncryption(passphrase) if passphrase else None
        return self.key.private_bytes(
            serialization.Encoding.PEM, layout, locked or serialization.NoEncryption()
        )

    def files(self, folder, name="user"):
        paths = folder / f"{name}.crt", folder / f"{name}.key"
        for path, content in zip(paths, (self.pem, self.key_pem()), strict=True):
            path.write_bytes(content)
            path.chmod(0o600)
        return paths

    def stem(self, folder):
        return folder / f"{X509.from_cryptography(self.certificate).subject_name_hash():08x}"

    def limit(self, folder, kind, *prefixes):
        """Write a policy file that lets this CA sign the subjects that start so."""
        name = "/" + "/".join(rdn.rfc4514_string() for rdn in self.certificate.subject.rdns)
        if kind == "namespaces":
            text = "".join(f'TO Issuer "{name}" \\\n PERMIT Subject "{p}.*"\n' for p in prefixes)
        else:
            text = signing_policy(name, "'" + " ".join(f'"{p}*"' for p in prefixes) + "'")
        path = self.stem(folder).with_suffix(f".{kind}")
        path.write_text(text)
        return path

    def trusted_in(self, folder, *crls, slot=0):
        """Put this CA and its CRLs in a hashed folder, and return the files' stem."""
        stem = self.stem(folder)
        stem.with_suffix(f".{slot}").write_bytes(pem(self.certificate))
        for number, crl in enumerate(crls):
            stem.with_suffix(f".r{number}").write_bytes(pem(crl))
        return stem


def root(name=None):
    return Holder(None, None).authority(name or f"CN=Root {next(_numbers)},DC=org", end=365)


def own_root(name):
    return Holder(None, None).sub(name)


def _key_identifier(issuer):
    if any(isinstance(e.value, x509.SubjectKeyIdentifier) for e in issuer.extensions):
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.public_key())
    return None


def signing_policy(issuer, subjects):
    return (
        f"access_id_CA X509 '{issuer}'\npos_rights globus CA:sign\n"
        f"cond_subjects globus {subjects}\n"
    )


def pem(value):
    return value.public_bytes(serialization.Encoding.PEM)
