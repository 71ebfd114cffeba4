"""What an operator is told of a grid site's files, and of one certificate."""

import time
from pathlib import Path

import pytest

from tests.support import grid, needs

ANN = "CN=Ann,O=Grid"
IGTF = Path("/usr/share/igtf-policy/classic")


def test_check_names_each_ca_and_account_that_needs_attention(site):
    folder, roots = site.folder / "trusted", [grid.root(f"CN={n}") for n in "ABCDE"]
    fine, stale, soon, missing, absent = roots
    for root, crls in ((fine, [fine.crl()]), (stale, [stale.crl(end=-1)]), (missing, [])):
        root.trusted_in(folder, *crls)
    soon.trusted_in(folder, soon.crl(end=0.25))
    (orphan := absent.authority("CN=F", end=99)).trusted_in(folder, orphan.crl())
    (site.folder / "map").write_text('"/CN=a" BOB x\n"/CN=b" ann\n"/CN=c" .cms\n')
    site.configure(schemes={"clarens": {"grid_mapfile": "map"}})

    warnings = [f["message"] for f in site.json("check") if f["level"] == "warning"]
    warnings = sorted(w for w in warnings if "can sign another" not in w)
    starts = [
        f"{site.folder}/map maps to the account ann, which does not exist",
        "the CA /CN=F leads to no trusted root, so its users are refused: its root, /CN=E,",
        "the CRL of /CN=B expired at",
        "the CRL of /CN=C is about to expire",
        "the CRL of the CA /CN=D is missing",
    ]
    assert [w[: len(start)] for w, start in zip(warnings, starts, strict=True)] == starts

    _, values = site.configure(metrics={"listen": "tcp:0:interface=127.0.0.1"}).start().metrics()
    for kind, days in (("crl", -1), ("ca", 99)):
        end = values[f"authd_{kind}_expiry_timestamp_seconds", "clarens"]
        assert end == pytest.approx(time.time() + days * 86400, abs=600)


def test_explain_shows_the_path_each_check_and_the_account(site, tmp_path):
    (root := grid.root("CN=Root")).trusted_in(site.folder / "trusted", root.crl())
    sub = root.authority("CN=Sub")
    proxy = (ann := sub.issue(ANN)).proxy()
    file = proxy.files(tmp_path)[0]
    said = site.run("cert", "explain", file, status=1).stdout
    assert "failed: its account: /O=Grid/CN=Ann" in said

    site.run("cert", "bind", "bob", "--file", file)
    lines = site.run("cert", "explain", file).stdout.splitlines()
    assert [line.partition(":")[0] for line in lines[:-1]] == ["proxy", "holder", "CA", "CA"] + [
        "ok"
    ] * 7
    assert "ok: revocation of /O=Grid/CN=Ann: its CA has no CRL" in lines
    assert lines[-1] == "clarens logs it in as bob"

    sub.trusted_in(site.folder / "trusted", sub.crl(ann))
    ann.proxy(grid.LIMITED).files(tmp_path)
    found = site.json("cert", "explain", file, status=1)
    failed = [check["reason"] for check in found["checks"] if not check["ok"]]
    assert (found["accepted"], failed) == (False, ["certificate-proxy", "certificate-revoked"])


def test_debians_igtf_bundle_is_read_without_a_word(site):
    needs.works(["test", "-d", str(IGTF)], "the Debian package igtf-policy-classic")
    for file in IGTF.iterdir():
        (site.folder / "trusted" / file.name).symlink_to(file)
    done = site.run("check")
    assert (done.stderr, "cannot be read" in done.stdout) == ("", False)
    files = (site.folder / "bob.crt", site.folder / "bob.key")
    site.configure(schemes={"certificate": {}}).start()
    assert site.visitor().over_tls(*files).whoami().json["user"] == "bob"
