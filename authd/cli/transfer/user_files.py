"""The files that `authd user import` reads, as people save them."""

import binascii
import hashlib
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import msgspec

from authd.accounts import imported_hashes, lock_marks
from authd.checkers.passwdfile import parse_line
from authd.cli.transfer import csvfiles, standing
from authd.cli.transfer.csvfiles import IGNORE, Findings, Header, Options
from authd.cli.transfer.standing import NEVER, Row
from authd.errors import Malformed
from authd.model.records import STORE
from authd.model.text import lenient_base64, printable
from authd.store.factors import Factor

T = TypeVar("T")

FIELDS = {
    "name": "name user username login account loginname userlogin accountname samaccountname"
    " uid userid loginid accountid",
    "password": "password passwd pass passwordorhash userpass userpassword",
    "hash": "hash passwordhash hashedpassword encryptedpassword passworddigest",
    "groups": "groups group",
    "email": "email mail emailaddress useremail",
    "full_name": "fullname displayname realname",
    **standing.FIELDS,
}
_EXPORTED = {
    f"authd_{name}": f"authd{name}" for name in ("source", "person", "certificates", "factors")
}
_MEANINGS = csvfiles.by_spelling(FIELDS | _EXPORTED)
_IDS = ("uid", "userid", "loginid", "accountid")
_SERIAL = re.compile(r"\d*|[0-9A-Fa-f-]{24,36}")
_OF_KEYS = ("secret", "md5", "scheme", "publickey", "privatekey", "apikey")
_KEYS_ADVICE = "secrets for WSSE, LiveJournal or Pixelpost are loaded by `authd key import`"
_DIGEST_PREFIXES = {"md5": "{PLAIN-MD5}", "sha1": "{SHA1}", "sha256": "{SHA256}"}
_LOOKS_HASHED = (
    "the password looks like a hash, which must not become the password. For an unsalted digest,"
    " give --hash-kind. For another hash, empty the cell and give this user a new password. Give"
    " --literal-passwords only if no cell is a hash"
)
HASH_KINDS = tuple(_DIGEST_PREFIXES)
ANY_SOURCE = "(any)"


class Certificate(msgspec.Struct, frozen=True, array_like=True):
    name: str
    description: str
    pin: bytes


@dataclass(frozen=True)
class Person:
    """`marked` says that the file denies them a password, and does not merely lack one."""

    name: str
    password: str | None = field(default=None, repr=False)
    hashed: str | None = field(default=None, repr=False)
    groups: tuple[str, ...] = ()
    email: str = ""
    full_name: str = ""
    enabled: bool = True
    expires: float | None = None
    marked: bool = field(default=False, compare=False)
    source: str | None = None
    source_id: str = ""
    certificates: tuple[Certificate, ...] = ()
    factors: tuple[Factor, ...] = ()

    @property
    def owner(self) -> str:
        """The source that the account is to have."""
        return STORE if self.source is None else self.source


@dataclass
class Reading(Findings):
    """By line number. `fields` are those that the file speaks of.

    `not_passwords` has each cell that stands where a password would, but is a mark or a hash.
    """

    people: dict[int, Person] = field(default_factory=dict)
    fields: set[str | None] = field(default_factory=set)
    not_passwords: dict[int, tuple[str, str]] = field(default_factory=dict, repr=False)


def read_people(data: bytes, kind: str | None, options: Options | None = None) -> Reading:
    """With no `kind`, a file that has a header is CSV."""
    reading, options = Reading(), options or Options()
    lines = csvfiles.read_lines(data, options.encoding, reading)
    if kind not in ("htpasswd", "passwd"):
        keys = dict.fromkeys(_OF_KEYS, "keys")
        digests = {options.hash_kind: "hash"} if options.hash_kind else {}
        if header := csvfiles.find_header(lines, _MEANINGS | keys | digests, options, _is_header):
            _read_csv(lines, header, options, reading)
            return reading
    if kind == "csv" or options.columns:
        raise Malformed(
            "no line is a header such as name,password,groups,email: add one, or say what its"
            " columns are with --column HEADER=FIELD"
        )
    for number, text in enumerate(lines, 1):
        if text.strip() and not text.lstrip().startswith("#"):
            try:
                person = _from_passwd(number, text, options, reading)
                reading.people[number] = _unless_plain_mark(number, person, options, reading)
            except Malformed as error:
                reading.errors[number] = str(error)
    return reading


def _cell(row: Row) -> str:
    return row.get("password", "")


def _unless_plain_mark(number: int, person: Person, options: Options, reading: Reading) -> Person:
    """By now only what followed `{PLAIN}` can still be a mark or a hash."""
    password = person.password
    if password and not options.literal and lock_marks.is_suspect(password):
        if lock_marks.could_be_des(password):
            return person
        reading.not_passwords[number] = person.name, password
        raise Malformed(
            "a hash or a mark seems to follow {PLAIN}, which would make it the password: remove"
            " the {PLAIN}, or give this user a new password"
        )
    return person


def _is_header(fields: list[str | None]) -> bool:
    return "name" in fields and len(fields) - fields.count(None) > 1


def _from_passwd(number: int, text: str, options: Options, reading: Reading) -> Person:
    name, *rest = text.split(":")
    if rest and (digest := _bare_digest(rest[0], options.hash_kind)):
        text = ":".join([name, digest, *rest[1:]])
    line, now = parse_line(text), time.time()
    ageing, hashed = line.ageing, line.hashed
    if hashed and now >= ageing.must_change:
        reading.notes.append(f"line {number}: the password has expired, and is left out")
        hashed = None
    if line.full_name is not None:
        reading.fields.add("full_name" if line.full_name else "expires")
    return _person(
        line.name,
        "",
        hashed,
        full_name=line.full_name or "",
        enabled=not ageing.shuts_out(now),
        expires=ageing.expires if now < ageing.expires < NEVER else None,
        marked=hashed is None,
    )


def _read_csv(lines: list[str], header: Header, options: Options, reading: Reading) -> None:
    if "keys" in header.fields:
        if not {"password", "hash", "groups", "email", "full_name"} & set(header.fields):
            raise Malformed(f"{_KEYS_ADVICE}, and a column of MD5s of passwords by --hash-kind md5")
        reading.notes.append(_KEYS_ADVICE)
        header = replace(header, fields=[None if f == "keys" else f for f in header.fields])
    cells = csvfiles.read_cells(lines, header, options, reading)
    header = replace(header, fields=_with_one_name(header, cells, options, reading))
    reading.fields.update(header.fields)
    if options.hash_kind:
        _require_no_salt(header, cells)
    rows = dict(csvfiles.named_rows(header, cells, reading))
    secrets = [cell for row in rows.values() if not lock_marks.is_no_password(cell := _cell(row))]
    # One in fifty DES hashes reads like a password, but not in a column of them.
    all_des = len(secrets) > 2 and 2 * sum(map(lock_marks.could_be_des, secrets)) > len(secrets)
    for number, row in rows.items():
        try:
            cell = _cell(row)
            if options.literal and cell and lock_marks.is_no_password(cell):
                reading.notes.append(f"line {number}: what looks like a mark becomes the password")
            elif not options.literal and all_des and lock_marks.could_be_des(cell):
                raise Malformed(f"{_LOOKS_HASHED}. For DES crypt, give --column password=hash")
            elif not options.literal and cell and lock_marks.is_suspect(cell):
                reading.not_passwords[number] = row["name"], cell
            person = _from_row(row, header, options)
            reading.people[number] = _unless_plain_mark(number, person, options, reading)
        except Malformed as error:
            reading.errors[number] = str(error)
    if options.hash_kind and (clear := [n for n, p in reading.people.items() if p.password]):
        reading.notes.append(
            f"{len(clear)} password(s), the first on line {clear[0]}, are no {options.hash_kind}"
            " digest, and are taken as they are"
        )


def _require_no_salt(header: Header, cells: Mapping[int, list[str]]) -> None:
    """A salted digest looks like a bare one, and would lock its owner out."""
    for index, (word, meaning) in enumerate(zip(header.words, header.fields, strict=True)):
        is_salt = word.endswith("salt") and meaning is None
        if is_salt and not all(lock_marks.is_empty(row[index]) for row in cells.values()):
            title = printable(header.titles[index].strip(), 40)
            raise Malformed(
                f"--hash-kind is for unsalted digests, and there is a column {title}. Give"
                f" --column '{title}={IGNORE}' only if the digests were made without it"
            )


def _with_one_name(
    header: Header, cells: Mapping[int, list[str]], options: Options, reading: Reading
) -> list[str | None]:
    """The fields, once it is settled which column people log in by.

    A bare `Name` may be the login or the person's. An ID may be the login or a row's number.
    """
    fields, words = list(header.fields), header.words
    names = [index for index, each in enumerate(fields) if each == "name"]
    told = [i for i in names if words[i] in options.columns]
    ids = [i for i in names if words[i] in _IDS]
    bare = [i for i in names if words[i] == "name"]
    chosen = told or [i for i in names if i not in ids + bare]
    if not chosen:
        spoken = [
            i for i in ids if not all(_SERIAL.fullmatch(r[i].strip()) for r in cells.values())
        ]
        chosen = spoken or bare or ids
        if not spoken and bare:
            _require_logins(header, cells, bare[0], reading)
    for index in set(names) - set(chosen):
        fields[index] = "full_name" if index in bare and "full_name" not in fields else IGNORE
    if len(names) > 1 and not told and set(chosen) <= set(ids + bare):
        login = printable(header.titles[chosen[0]].strip(), 40)
        reading.notes.append(f"people will log in by the column {login}: --column can change that")
    return fields


def _require_logins(
    header: Header, cells: Mapping[int, list[str]], index: int, reading: Reading
) -> None:
    if 2 * sum(" " in row[index].strip() for row in cells.values()) <= len(cells):
        return
    doubt = f"the column {printable(header.titles[index].strip(), 40)} looks like full names"
    for title, word, meaning in zip(header.titles, header.words, header.fields, strict=True):
        if word in _IDS or (not meaning and re.search("id$|log[io]n|user|account|nick", word)):
            raise Malformed(
                f"{doubt}. If people log in by {printable(title, 40)}, give"
                f" --column '{printable(title, 40)}=name'. If not, give --column name=name"
            )
    reading.notes.append(f"{doubt}, which people will log in by: --column can change that")


def _from_row(row: Row, header: Header, options: Options) -> Person:
    password, hashed = _secrets(row, options)
    source = row.get("authd_source") or None
    return _person(
        row["name"],
        password,
        hashed,
        marked=any(row.get(name, "").strip() for name in ("password", "hash")),
        enabled=standing.is_enabled(row),
        expires=standing.moment_in(row, "expires"),
        groups=csvfiles.listed(row.get("groups", ""), header),
        email=_text(row.get("email", ""), header),
        full_name=_text(row.get("full_name", ""), header),
        source="" if source == ANY_SOURCE else source,
        source_id=row.get("authd_person", ""),
        certificates=_exported(row, "certificates", tuple[Certificate, ...]),
        factors=_exported(row, "factors", tuple[Factor, ...]),
    )


def _exported(row: Row, name: str, kind: type[T]) -> T | tuple[()]:
    try:
        cell = row.get(f"authd_{name}")
        return msgspec.json.decode(cell, type=kind) if cell else ()
    except msgspec.DecodeError:
        raise Malformed(f"the {name} are not as `authd user export` wrote them") from None


def _text(cell: str, header: Header) -> str:
    return "" if cell.strip() in ("NULL", "\\N") and not header.is_export else cell


def _person(name: str, password: str, hashed: str | None, **details: Any) -> Person:
    if password and hashed:
        raise Malformed("there is both a password and a hash")
    if hashed:
        imported_hashes.verifier(hashed)
        password = imported_hashes.plain_password(hashed) or ""
    details["marked"] &= not (password or hashed)
    return Person(name, password or None, None if password else hashed or None, **details)


def _secrets(row: Row, options: Options) -> tuple[str, str]:
    """The password and the hash, of which either may have stood in the password's cell."""
    password, hashed = row.get("password", ""), row.get("hash", "").strip()
    if digest := _bare_digest(hashed, options.hash_kind):
        hashed = digest
    elif lock_marks.is_no_hash(hashed) and not imported_hashes.is_unmistakable(hashed):
        hashed = ""
    elif re.fullmatch("[0-9A-Fa-f]{32,64}", hashed):
        raise Malformed("the hash is a bare digest: if it is unsalted, say which with --hash-kind")
    if options.literal:
        return password, hashed
    if not hashed and (digest := _bare_digest(password, options.hash_kind)):
        return "", digest
    if imported_hashes.is_unmistakable(password.strip()) and not hashed:
        return "", password.strip()
    if lock_marks.is_no_password(password):
        return "", hashed
    if options.hash_kind and re.search("[0-9A-Fa-f]{20}", password):
        raise Malformed(f"the password is no whole {options.hash_kind} digest, but looks like one")
    if lock_marks.looks_hashed(password):
        raise Malformed(_LOOKS_HASHED)
    return password, hashed


def _bare_digest(cell: str, kind: str | None) -> str | None:
    """With a prefix that says its kind. Databases write hex, and some applications base64."""
    if kind is None:
        return None
    size, text = hashlib.new(kind).digest_size, cell.strip()
    if found := re.fullmatch(rf"(?i)(?:0x|\\x)?([0-9a-f]{{{2 * size}}})", text):
        return _DIGEST_PREFIXES[kind] + found[1].lower()
    with suppress(binascii.Error):
        if text.endswith("=") and len(digest := lenient_base64(text.encode())) == size:
            return _DIGEST_PREFIXES[kind] + digest.hex()
    return None
