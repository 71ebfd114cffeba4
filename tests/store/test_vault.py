import pytest

from authd.store.masterkey import dump_keys
from authd.store.vault import BrokenSeal, Vault

OLD, NEW = b"o" * 32, b"n" * 32


def test_first_key_seals_and_all_open():
    before = Vault([OLD]).seal(b"secret", ("row",))
    after = Vault([NEW, OLD]).seal(b"secret", ("row",))
    assert (
        Vault([NEW, OLD]).open(before, ("row",)) == Vault([NEW]).open(after, ("row",)) == b"secret"
    )
    with pytest.raises(BrokenSeal):
        Vault([OLD]).open(after, ("row",))


def test_sealed_value_opens_only_whole_and_in_its_row():
    vault = Vault([OLD])
    sealed = vault.seal(b"secret", ("key", 1))
    flipped = [sealed[:n] + bytes([sealed[n] ^ 1]) + sealed[n + 1 :] for n in range(len(sealed))]
    for altered in (*flipped, *(sealed[:n] for n in range(len(sealed)))):
        with pytest.raises(BrokenSeal):
            vault.open(altered, ("key", 1))
    with pytest.raises(BrokenSeal):
        vault.open(sealed, ("key", 2))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [(dump_keys([NEW]), "is not the master key of"), (b"", "no master key"), (b"x", "line 1")],
    ids=["another", "empty", "damaged"],
)
def test_wrong_master_key_stops_the_start(site, content, complaint):
    (site.folder / "master.key").write_bytes(content)
    assert complaint in site.run("serve", status=1).stderr
