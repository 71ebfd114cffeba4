"""The master key file, and what is sealed under it.

The site secret's row says which key is the sealing one, and a writer reads it in its own
transaction. So a key that one node has just added seals nothing until `reseal` says that all
have it, and after that no writer can still seal under the old one.
"""

import base64
import binascii
import secrets
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from authd.errors import Misconfigured
from authd.model.records import Name
from authd.model.text import file_lines
from authd.store.database import Connection
from authd.store.site_values import get_value, put_value
from authd.store.vault import KEY_BYTES, BrokenSeal, Vault, key_id, sealed_by

_SECRET = "secret"  # noqa: S105
_SECRET_ROW = ("site secret",)
_BATCH = 500


def new_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def dump_keys(keys: Sequence[bytes]) -> bytes:
    lines = [b"# authd master keys, one a line, the newest first.", *map(base64.b64encode, keys)]
    return b"\n".join(lines) + b"\n"


def read_keys(path: Path) -> list[bytes]:
    try:
        lines = file_lines(path.read_bytes())
    except OSError as error:
        raise Misconfigured(f"cannot read the master key {path}: {error.strerror}") from None
    keys = [
        _parse_key(line.strip(), f"{path}, line {number}")
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not keys:
        raise Misconfigured(f"{path} holds no master key: restore it from a backup")
    return keys


def _parse_key(line: str, where: str) -> bytes:
    try:
        key = base64.b64decode(line, validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if len(key) != KEY_BYTES:
        raise Misconfigured(f"{where}: a master key is {KEY_BYTES} bytes in base64")
    return key


def key_row(key: str, account_id: int, scheme: str) -> Name:
    return ("key", key, account_id, scheme)


def factor_row(factor: str, account_id: int, kind: str) -> Name:
    return ("factor", factor, account_id, kind)


SEALED = {"keys": ("scheme", key_row), "factors": ("kind", factor_row)}
"""The tables with a sealed `material`, each with the third column that it is bound to, and how."""


class MasterKey:
    """Reads its file again on meeting a key that it lacks, so a rotation needs no reload."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._keys = read_keys(path)
        self._vault = Vault(self._keys)

    def open(self, sealed: bytes, row: Name) -> bytes:
        return self._with(sealed_by(sealed)).open(sealed, row)

    def seal(self, db: Connection, secret: bytes, row: Name) -> bytes:
        return self.sealer(db)(secret, row)

    def sealer(self, db: Connection) -> Callable[[bytes, Name], bytes]:
        """For use within this transaction only."""
        sealing = sealed_by(get_value(db, _SECRET) or b"")
        return partial(self._with(sealing).seal, under=sealing)

    def site_secret(self, db: Connection) -> bytes | None:
        sealed = get_value(db, _SECRET)
        return None if sealed is None else self.open(sealed, _SECRET_ROW)

    def new_site_secret(self, db: Connection) -> bytes:
        secret = new_key()
        put_value(db, _SECRET, self._vault.seal(secret, _SECRET_ROW))
        return secret

    def switch_to(self, db: Connection, key: bytes) -> None:
        secret = self.open(get_value(db, _SECRET) or b"", _SECRET_ROW)
        put_value(db, _SECRET, Vault([key]).seal(secret, _SECRET_ROW))

    def reseal(self, db: Connection, table: str, after: str) -> str | None:
        """Move some rows under the sealing key. Returns where to go on, or None at the end."""
        column, row_of = SEALED[table]
        rows = db.execute(
            f"SELECT id, account, {column}, material FROM {table}"  # noqa: S608
            " WHERE id > ? ORDER BY id LIMIT ?",
            (after, _BATCH),
        ).fetchall()
        for *names, sealed in rows:
            row = row_of(*names)
            material = self.seal(db, self.open(sealed, row), row)
            db.execute(f"UPDATE {table} SET material = ? WHERE id = ?", (material, names[0]))  # noqa: S608
        return str(rows[-1][0]) if rows else None

    def _with(self, wanted: bytes) -> Vault:
        if wanted not in self._vault:
            try:
                self._keys = list(dict.fromkeys(read_keys(self.path) + self._keys))
            except Misconfigured as error:
                raise BrokenSeal(str(error)) from None
            self._vault = Vault(self._keys)
        return self._vault


def is_all_under(db: Connection, key: bytes) -> bool:
    wanted = key_id(key)
    materials = "".join(f" UNION ALL SELECT material FROM {table}" for table in SEALED)  # noqa: S608
    sealed = db.execute(f"SELECT value FROM site WHERE name = ?{materials}", (_SECRET,))  # noqa: S608
    return all(sealed_by(value) == wanted for (value,) in sealed)
