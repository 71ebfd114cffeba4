"""The files that `authd key import` reads."""

import binascii
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace

from authd.accounts import imported_hashes, lock_marks
from authd.accounts.keys import MD5_OF_NOTHING, KeyMaker, parse_md5
from authd.cli.transfer import csvfiles, standing
from authd.cli.transfer.csvfiles import IGNORE, Findings, Header, Options
from authd.cli.transfer.standing import Row
from authd.errors import Malformed, Rejected
from authd.interfaces import IMD5KeyFormat
from authd.model.records import Key
from authd.model.text import lenient_base64

FIELDS = {
    "name": "name user username login account loginname userlogin accountname",
    "scheme": "scheme protocol",
    "secret": "secret key apikey apisecret sharedsecret wssesecret privatekey password passwd pass",
    "md5": "md5 md5hash passwordmd5 md5password hpassword hash passwordhash",
    "public_key": "publickey",
    "label": "label description comment",
    "grants": "grants grant",
    "zone": "zone",  # a `timezone` is the person's, and says nothing of their client
    "reuse": "reuse",
    "networks": "networks",
    **standing.FIELDS,
}
_EXPORTED = {
    f"authd_{name}": f"authd{name}"
    for name in ("id", "parent", "stored", "random", "password", "created", "used", "waspassword")
}
_MEANINGS = csvfiles.by_spelling(FIELDS | _EXPORTED)
_LITERALLY = "Give --literal-secrets only if clients send every such cell as it is"


@dataclass(frozen=True)
class KeyRow:
    """`key` is None if the row names an account, but gives it no key."""

    name: str
    key: Key | None
    parent: str | None = None


@dataclass
class Reading(Findings):
    """`barred` has the rows that are disabled or expired, as far as they can be read."""

    rows: dict[int, KeyRow] = field(default_factory=dict)
    barred: dict[int, KeyRow | None] = field(default_factory=dict)
    is_export: bool = False


def read_keys(
    data: bytes, scheme: str | None, maker: KeyMaker, now: float, options: Options
) -> Reading:
    """`scheme` is for the rows that name none."""
    reading = Reading()
    lines = csvfiles.read_lines(data, options.encoding, reading)
    header = csvfiles.find_header(lines, _MEANINGS, options, _is_header)
    if header is None:
        raise Malformed(
            "no line is a header such as name,scheme,secret or name,md5: add one, or say what its"
            " columns are with --column HEADER=FIELD"
        )
    if scheme is None and "scheme" not in header.fields:
        raise Malformed("no column names the scheme: give --scheme")
    header = _with_one_name(header, options)
    reading.is_export = header.is_export
    options = replace(options, literal=options.literal or header.is_export)
    cells = csvfiles.read_cells(lines, header, options, reading)
    for number, row in csvfiles.named_rows(header, cells, reading):
        try:
            expires = standing.moment_in(row, "expires")
            if not standing.is_enabled(row) or (expires is not None and expires <= now):
                reading.barred[number] = None
                with suppress(Malformed, Rejected):
                    key = _key(row, _scheme(row, scheme), header, maker, options)
                    reading.barred[number] = KeyRow(row["name"], key)
                continue
            key = _key(row, _scheme(row, scheme), header, maker, options)
            reading.rows[number] = KeyRow(row["name"], key, row.get("authd_parent") or None)
        except (Malformed, Rejected) as error:
            reading.errors[number] = str(error)
    return reading


def _is_header(fields: list[str | None]) -> bool:
    return "name" in fields and ("secret" in fields or "md5" in fields)


def _with_one_name(header: Header, options: Options) -> Header:
    """Beside a column of accounts, a bare `name` is the key's own."""
    fields = list(header.fields)
    if fields.count("name") > 1 and "name" in header.words and "name" not in options.columns:
        fields[header.words.index("name")] = IGNORE if "label" in fields else "label"
    return replace(header, fields=fields)


def _scheme(row: Row, given: str | None) -> str:
    named = row.get("scheme", "").strip().lower()
    if named and given and named != given:
        raise Malformed(f"the row is not for --scheme {given}")
    if not (scheme := named or given):
        raise Malformed("the row names no scheme: fill it in, or give --scheme")
    return scheme


def _key(row: Row, scheme: str, header: Header, maker: KeyMaker, options: Options) -> Key | None:
    if scheme not in maker.schemes:  # not quoted, since the columns may be the wrong way round
        raise Malformed(f"the scheme must be one of {', '.join(maker.schemes)}")
    secret, digest = _secrets(row, IMD5KeyFormat.providedBy(maker.format(scheme)), options)
    material = _stored(row)
    if sum(each is not None for each in (secret, digest, material)) > 1:
        raise Malformed("there is both a secret and an MD5")
    if (secret, digest, material) == (None, None, None):
        return None
    public_id = _optional(row, "public_key")
    if public_id is None and maker.format(scheme).has_public_id:
        raise Malformed(f"a {scheme} key needs its public key")
    key, _ = maker.make(
        scheme,
        label=row.get("label", "") if header.is_export else _optional(row, "label") or "",
        secret=secret,
        digest=digest,
        material=material,
        public_id=public_id,
        grants=csvfiles.listed(row.get("grants", ""), header),
    )
    if any(allowances := (_optional(row, "zone"), _optional(row, "reuse"))):
        key = maker.with_allowances(key, *allowances)
    networks = (_optional(row, "networks") or "").replace(",", " ").split()
    if (expires := standing.moment_in(row, "expires")) is not None or networks:
        key = maker.with_limits(key, expires, networks)
    return _as_exported(key, row) if header.is_export else key


def _secrets(row: Row, takes_md5: bool, options: Options) -> tuple[str | None, bytes | None]:
    """A mark gives no key. A secret may well be hex, unless it could be the scheme's own MD5."""
    secret, cell = row.get("secret", ""), row.get("md5", "").strip()
    digest = (
        None
        if lock_marks.is_no_hash(cell)
        else imported_hashes.unsalted_md5(cell) or parse_md5(cell)
    )
    if digest is not None and len(digest) != len(MD5_OF_NOTHING):
        raise Malformed("an MD5 is 32 hex digits")
    if not options.literal:
        if lock_marks.is_no_password(secret):
            secret = ""
        elif imported_hashes.is_unmistakable(secret.strip()):
            raise Malformed(f"the secret is a hash, from which no key can be made. {_LITERALLY}")
        elif takes_md5 and re.fullmatch("[0-9A-Fa-f]{32}", secret.strip()):
            remedy = "If it is one, give --column HEADER=md5"
            raise Malformed(f"the secret looks like an MD5. {remedy}. {_LITERALLY}")
    return secret or None, None if digest == MD5_OF_NOTHING else digest


def _optional(row: Row, name: str) -> str | None:
    cell = row.get(name, "").strip()
    return None if cell in ("", "NULL", "\\N") else cell


def _stored(row: Row) -> bytes | None:
    try:
        return lenient_base64(row.get("authd_stored", "").encode()) or None
    except binascii.Error:
        raise Malformed("the stored key is not as `authd key export` wrote it") from None


def _as_exported(key: Key, row: Row) -> Key:
    own_id = row.get("authd_id", "")
    return replace(
        key,
        id=own_id if re.fullmatch("[0-9a-f]{12}", own_id) else key.id,
        random=standing.is_yes(row, "authd_random"),
        follows_password=standing.is_yes(row, "authd_password"),
        was_password=standing.is_yes(row, "authd_waspassword"),
        created=standing.moment_in(row, "authd_created") or key.created,
        last_used=standing.moment_in(row, "authd_used"),
    )
