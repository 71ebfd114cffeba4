import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.padding import MGF1, PSS
from cryptography.x509.oid import ExtendedKeyUsageOID

from authd.errors import Refused
from authd.pki.profile import Use
from authd.pki.trust import Policy, Trust
from tests.support import grid

NAME = "CN=Ann,O=Grid,DC=org"


@pytest.fixture
def root(tmp_path):
    root = grid.root()
    root.trusted_in(tmp_path)
    return root


@pytest.fixture
def verdict(tmp_path):
    def verdict(holder, use=Use.DECRYPT, **policy):
        try:
            Trust(tmp_path, Policy(**policy)).verify(holder.chain, use)
        except Refused as refusal:
            return refusal.reason.removeprefix("certificate-")
        return "good"

    return verdict


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda ca: ca.issue(NAME), "good"),
        (lambda ca: ca.authority("CN=Sub").issue(NAME).proxy().proxy(), "good"),
        (lambda ca: ca.authority("CN=Sub", end=-0.5).issue(NAME), "expired"),
        (lambda ca: ca.issue(NAME).proxy(end=-0.5), "expired"),
        (lambda ca: ca.issue(NAME).issue("CN=Forged"), "untrusted"),
        (lambda ca: grid.Holder(ca.certificate, grid.rsa_key("other")).issue(NAME), "untrusted"),
        (lambda ca: ca, "is-ca"),
        (lambda ca: ca.issue(""), "unnamed"),
        (lambda ca: ca.authority("CN=Sub", key=grid.rsa_key(0, 1024)).issue(NAME), "weak"),
        (lambda ca: ca.issue(NAME, key=grid.rsa_key(0, 1024)).proxy(), "weak"),
        (lambda ca: ca.issue(NAME, key=ec.generate_private_key(ec.SECP256R1())), "usage"),
        (lambda ca: ca.issue(NAME, grid.usage("digital_signature")), "usage"),
        (
            lambda ca: ca.issue(NAME, x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])),
            "usage",
        ),
        (lambda ca: ca.issue(NAME).proxy(grid.INDEPENDENT).proxy(), "proxy"),
        (lambda ca: ca.issue(NAME).proxy(grid.LIMITED).proxy(), "proxy"),
        (lambda ca: ca.issue(NAME).issue(f"CN=proxy,{NAME}"), "legacy-proxy"),
        (
            lambda ca: ca.authority("CN=Sub", x509.PolicyConstraints(0, None)).issue(NAME),
            "untrusted",
        ),
    ],
)
def test_chain(root, verdict, make, expected):
    assert verdict(make(root)) == expected


def test_limited_proxy_can_be_allowed_and_tls_takes_any_strong_key(root, verdict):
    assert verdict(root.issue(NAME).proxy(grid.LIMITED), allow_limited_proxies=True) == "good"
    assert (
        verdict(root.issue(NAME, key=ec.generate_private_key(ec.SECP256R1())), Use.SIGN) == "good"
    )


def test_proxy_cannot_take_another_name(root, verdict):
    user = root.issue(NAME)
    info = next(iter(user.proxy().certificate.extensions)).value
    assert verdict(user.issue("CN=1,CN=Somebody Else,O=Grid,DC=org", info)) == "untrusted"


def test_name_constraints_hold(root, verdict):
    allowed = x509.DirectoryName(x509.Name.from_rfc4514_string("O=Grid,DC=org"))
    sub = root.authority("CN=Sub", x509.NameConstraints([allowed], None))
    assert (verdict(sub.issue(NAME)), verdict(sub.issue("CN=Ann,O=Other,DC=org"))) == (
        "good",
        "untrusted",
    )


def test_root_that_the_client_sends_is_not_trusted_for_that(root, verdict):
    user = grid.root().issue(NAME)
    user.above.append(None)
    assert len(user.chain) == 2
    assert verdict(user) == "untrusted"


def test_missing_crl_is_excused_unless_required(root, verdict, tmp_path):
    user = root.issue(NAME)
    assert (verdict(user), verdict(user, require_crl=True)) == ("good", "crl")
    root.trusted_in(tmp_path, root.crl())
    assert verdict(user.proxy(), require_crl=True) == "good"


def test_missing_crl_below_does_not_hide_a_revocation_above(root, verdict, tmp_path):
    revoked, good = root.authority("CN=Revoked"), root.authority("CN=Good")
    root.trusted_in(tmp_path, root.crl(revoked))
    for in_folder in (False, True):
        if in_folder:
            revoked.trusted_in(tmp_path)
        assert (verdict(revoked.issue(NAME)), verdict(good.issue(NAME))) == ("revoked", "good")


def test_crl_that_is_stale_forged_or_damaged_refuses(root, verdict, tmp_path):
    forger = grid.Holder(root.certificate, grid.rsa_key("other"))
    for crl in (root.crl(end=-1), forger.crl()):
        stem = root.trusted_in(tmp_path, crl)
        assert verdict(root.issue(NAME)) == "crl"
    stem.with_suffix(".r0").write_bytes(grid.pem(root.crl())[:200])
    assert verdict(root.issue(NAME)) == "crl"


@pytest.mark.parametrize("announced", [False, True])
def test_delta_crl_revokes(root, verdict, tmp_path, announced):
    where = x509.DistributionPoint([x509.UniformResourceIdentifier("http://x/")], None, None, None)
    pointer = [x509.FreshestCRL([where])] if announced else []
    revoked, good = root.issue(NAME, *pointer), root.issue(NAME, *pointer)
    base = root.crl()
    root.trusted_in(tmp_path, base, root.crl(revoked, delta_of=base))
    assert (verdict(revoked), verdict(good)) == ("revoked", "good")


def test_indirect_crl_counts_while_its_signer_does(root, verdict, tmp_path):
    signer = root.issue("CN=CRL Signer", grid.usage("crl_sign"))
    point = x509.DistributionPoint(
        None, None, None, [x509.DirectoryName(signer.certificate.subject)]
    )
    sub = root.authority("CN=Sub")
    user = sub.issue(NAME, x509.CRLDistributionPoints([point]))
    root.trusted_in(tmp_path, root.crl())
    assert verdict(user) == "good"
    signer.trusted_in(tmp_path, signer.crl(user, indirect=True, of=sub))
    other = sub.issue(NAME, x509.CRLDistributionPoints([point]))
    assert (verdict(user), verdict(other)) == ("revoked", "good")
    root.trusted_in(tmp_path, root.crl(signer))
    assert verdict(other) == "crl"


def test_crl_from_a_clock_that_is_a_little_ahead_counts(root, verdict, tmp_path):
    revoked, good = root.issue(NAME), root.issue(NAME)
    root.trusted_in(tmp_path, root.crl(revoked, start=2 / 1440))
    assert (verdict(revoked), verdict(good)) == ("revoked", "good")
    root.trusted_in(tmp_path, root.crl(start=1 / 24))
    assert verdict(good) == "crl"


@pytest.mark.parametrize("kind", ["ECDSA", "Ed25519", "PSS"])
def test_crl_is_held_to_its_signature_of_any_kind(verdict, tmp_path, kind):
    def new_key():
        if kind == "PSS":
            return rsa.generate_private_key(65537, 2048)
        return (
            ec.generate_private_key(ec.SECP384R1())
            if kind == "ECDSA"
            else Ed25519PrivateKey.generate()
        )

    (root := grid.root()).trusted_in(tmp_path)
    sub = root.authority("CN=Sub", key=new_key())
    signing = {
        "ECDSA": {"algorithm": hashes.SHA384()},
        "Ed25519": {"algorithm": None},
        "PSS": {"algorithm": hashes.SHA256(), "rsa_padding": PSS(MGF1(hashes.SHA256()), 32)},
    }[kind]
    revoked, good = sub.issue(NAME), sub.issue(NAME)
    sub.trusted_in(tmp_path, sub.crl(revoked, filler=500, **signing))
    assert (verdict(revoked), verdict(good)) == ("revoked", "good")
    sub.trusted_in(tmp_path, grid.Holder(sub.certificate, new_key()).crl(**signing))
    assert verdict(good) == "crl"


def test_only_the_file_that_has_changed_is_read_again(root, tmp_path):
    other = grid.root()
    root.trusted_in(tmp_path, root.crl())
    other.trusted_in(tmp_path, other.crl())
    before = Trust(tmp_path, Policy())
    other.trusted_in(tmp_path, other.crl())
    kept = set(before.revocations.all) & set(Trust(tmp_path, Policy()).revocations.all)
    assert [crl.issuer_name for crl in kept] == [root.certificate.subject]
