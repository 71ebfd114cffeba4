"""NIST's test suite for path validation, whose files are named for the right verdict."""

from importlib.resources import files

import pytest

from authd.errors import Malformed, Refused
from authd.pki.files import parse_certificates
from authd.pki.profile import Use
from authd.pki.trust import Policy, Trust

# Valid to NIST, and refused on purpose or for a reason that docs/certificates.md gives.
REFUSED = {
    "ValidcRLIssuerTest30",
    "ValidDNnameConstraintsTest14",
    "ValidDSAParameterInheritanceTest5",
    "ValidDSASignaturesTest4",
    "ValidonlyContainsCACertsTest13",
    "ValidpathLenConstraintTest14",
    "ValidpathLenConstraintTest8",
}


pytestmark = pytest.mark.filterwarnings("ignore:Parsed a serial number", "ignore:DSA is deprecated")


@pytest.fixture
def suite():
    return files("cryptography_vectors") / "x509/PKITS_data"


def read(file):
    try:
        return parse_certificates(file.read_bytes())
    except Malformed:
        return []


@pytest.mark.parametrize("authorities", ["in the folder", "sent by the client"])
def test_no_invalid_path_is_accepted_and_nearly_every_valid_one_is(suite, tmp_path, authorities):
    certificates = sorted((suite / "certs").iterdir())
    cases = [file for file in certificates if file.name.startswith(("Valid", "Invalid"))]
    above = [file for file in certificates if not file.name.endswith("EE.crt")]
    held = (
        above
        if authorities == "in the folder"
        else [suite / "certs/TrustAnchorRootCertificate.crt"]
    )
    for suffix, kept in (("0", held), ("r0", sorted((suite / "crls").iterdir()))):
        for number, file in enumerate(kept):
            (tmp_path / f"{number:08x}.{suffix}").write_bytes(file.read_bytes())
    trust = Trust(tmp_path, Policy(require_crl=True))
    spare = [each for file in above if file not in held for each in read(file)]

    wrong = {}
    for file in cases:
        try:
            trust.verify([*parse_certificates(file.read_bytes()), *spare], Use.SIGN)
            verdict = "Valid"
        except (Refused, Malformed) as error:
            verdict = f"Invalid: {error}"
        if not file.name.startswith(verdict.partition(":")[0]):
            wrong[file.name.removesuffix("EE.crt")] = verdict

    assert len(cases) == 203
    assert set(wrong) == REFUSED, wrong
