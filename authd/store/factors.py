"""The SQL of second factors. Recovery codes are kept only beside another kind."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from authd.errors import NotFound, Rejected
from authd.store.database import Connection
from authd.store.masterkey import MasterKey, factor_row

Kind = Literal["passkey", "totp", "recovery"]


@dataclass(frozen=True)
class Factor:
    """`counter` only goes up: it is a passkey's count of signatures, or a TOTP's last time step."""

    id: str
    kind: Kind
    label: str
    material: bytes = field(repr=False)
    public_id: str | None
    counter: int
    created: float
    last_used: float | None = None


def select(
    db: Connection, vault: MasterKey, account_id: int | None = None
) -> defaultdict[int, list[Factor]]:
    """By account: those of one, or of all."""
    condition, args = ("1 = 1", ()) if account_id is None else ("account = ?", (account_id,))
    query = f"SELECT * FROM factors WHERE {condition} ORDER BY created, id"  # noqa: S608
    found = defaultdict(list)
    for factor_id, owner, kind, label, sealed, *rest in db.execute(query, args):
        material = vault.open(sealed, factor_row(factor_id, owner, kind))
        found[owner].append(Factor(factor_id, kind, label, material, *rest))
    return found


def select_owner(db: Connection, public_id: str) -> int | None:
    row = db.execute("SELECT account FROM factors WHERE public_id = ?", (public_id,)).fetchone()
    return row and int(row[0])


def select_kinds(db: Connection, account_id: int) -> list[Kind]:
    query = "SELECT kind FROM factors WHERE account = ? AND kind != 'recovery'"
    return [kind for (kind,) in db.execute(query, (account_id,))]


def any_passkey(db: Connection) -> bool:
    return db.execute("SELECT 1 FROM factors WHERE kind = 'passkey' LIMIT 1").fetchone() is not None


def insert(db: Connection, vault: MasterKey, account_id: int, factors: Sequence[Factor]) -> None:
    for each in factors:
        if each.public_id is not None and select_owner(db, each.public_id) is not None:
            raise Rejected("that passkey is in use here already")
        sealed = vault.seal(db, each.material, factor_row(each.id, account_id, each.kind))
        row = (each.id, account_id, each.kind, each.label, sealed, each.public_id, each.counter)
        db.execute(
            "INSERT INTO factors VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*row, each.created, each.last_used),
        )


def delete(db: Connection, account_id: int, factor_id: str) -> None:
    query = "DELETE FROM factors WHERE account = ? AND id = ? AND kind != 'recovery'"
    if not db.execute(query, (account_id, factor_id)).rowcount:
        raise NotFound("you have no such second factor")
    if not select_kinds(db, account_id):
        delete_all(db, account_id)


def delete_all(db: Connection, account_id: int) -> None:
    db.execute("DELETE FROM factors WHERE account = ?", (account_id,))


def delete_kind(db: Connection, account_id: int, kind: Kind) -> None:
    db.execute("DELETE FROM factors WHERE account = ? AND kind = ?", (account_id, kind))


def record_use(db: Connection, factor: Factor, counter: int, now: float) -> bool:
    """False if the factor is gone, or has been used with this counter or a later one.

    A passkey that is synchronised between devices always gives 0.
    """
    if factor.kind == "recovery":
        return bool(db.execute("DELETE FROM factors WHERE id = ?", (factor.id,)).rowcount)
    query = (
        "UPDATE factors SET counter = ?, last_used = ?"
        " WHERE id = ? AND (counter < ? OR counter = 0)"
    )
    return bool(db.execute(query, (counter, now, factor.id, counter)).rowcount)
