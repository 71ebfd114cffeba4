import codecs

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from authd.errors import Misconfigured
from authd.pki.files import read_identity
from tests.support import grid, speak


@pytest.fixture(scope="module")
def user():
    return grid.root().authority("CN=Sub").issue("CN=Ann")


def read(tmp_path, certificate, key, passphrase=None):
    (tmp_path / "crt").write_bytes(certificate)
    (tmp_path / "key").write_bytes(key)
    chain, private_key = read_identity(tmp_path / "crt", tmp_path / "key", passphrase)
    return chain, private_key.private_numbers()


@pytest.mark.parametrize(
    "save",
    [
        lambda pem: b"From: ca@example.org\nSubject: caf\xe9\n\n" + pem + b"-- \nBye\n",
        lambda pem: codecs.BOM_UTF8 + pem.replace(b"\n", b"\r\n"),
        lambda pem: pem.decode().encode("utf-16"),
        lambda pem: pem.replace(b"\n", b" \n    "),
        lambda pem: pem.replace(b" CERTIFICATE", b" X509 CERTIFICATE"),
    ],
    ids=["e-mail", "Windows", "UTF-16", "indented", "old label"],
)
def test_pem_as_people_have_it_reads_the_same(tmp_path, user, save):
    expected = (user.chain, user.key.private_numbers())
    assert read(tmp_path, save(user.pem), save(user.key_pem())) == expected
    locked = user.key_pem(b"secret", PrivateFormat.TraditionalOpenSSL)
    assert read(tmp_path, save(user.pem), save(locked), b"secret") == expected


def test_der_and_a_bundle_in_any_order(tmp_path, user):
    key = user.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    assert read(tmp_path, user.certificate.public_bytes(Encoding.DER), key)[0] == [user.certificate]
    bundle = grid.pem(user.chain[1]) + user.key_pem() + grid.pem(user.certificate)
    assert read(tmp_path, bundle, bundle)[0] == user.chain


@pytest.mark.parametrize(
    ("passphrase", "complaint"), [(None, "is encrypted"), (b"no", "does not open")]
)
def test_encrypted_key_says_what_it_lacks(tmp_path, user, passphrase, complaint):
    with pytest.raises(Misconfigured, match=complaint):
        read(tmp_path, user.pem, user.key_pem(b"secret"), passphrase)


def test_daemon_opens_its_keys_with_a_passphrase_file(site):
    (site.folder / "passphrase").write_bytes(b"open sesame\r\n")
    for name in ("tls", "clarens"):
        chain, key = read_identity(site.folder / f"{name}.crt", site.folder / f"{name}.key")
        (site.folder / f"{name}.key").write_bytes(
            grid.Holder(chain[0], key).key_pem(b"open sesame")
        )
    setting = {"key_passphrase_file": "passphrase"}
    site.configure(tls=setting, schemes={"clarens": setting}).start()
    assert all(speak.logs_in(site.visitor().over_tls()).values())
