"""Distinguished names. They are compared parsed, because two different ones can print alike."""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self
from unicodedata import normalize

from cryptography import x509

from authd.errors import Malformed
from authd.model.text import decode, fold_name, printable

# The first spelling of each is the one that is printed.
_SPELLINGS = {
    "2.5.4.3": "CN commonName",
    "2.5.4.4": "SN surname",
    "2.5.4.5": "serialNumber",
    "2.5.4.6": "C countryName",
    "2.5.4.7": "L localityName",
    "2.5.4.8": "ST S SP stateOrProvinceName",
    "2.5.4.9": "street streetAddress",
    "2.5.4.10": "O organizationName",
    "2.5.4.11": "OU organizationalUnitName",
    "2.5.4.12": "title T",
    "2.5.4.13": "description",
    "2.5.4.15": "businessCategory",
    "2.5.4.17": "postalCode",
    "2.5.4.41": "name",
    "2.5.4.42": "GN G givenName",
    "2.5.4.43": "initials",
    "2.5.4.44": "generationQualifier",
    "2.5.4.46": "dnQualifier",
    "2.5.4.65": "pseudonym",
    "2.5.4.97": "organizationIdentifier",
    "0.9.2342.19200300.100.1.1": "UID USERID",
    "0.9.2342.19200300.100.1.25": "DC domainComponent",
    "1.2.840.113549.1.9.1": "emailAddress Email E",
    "1.2.840.113549.1.9.2": "unstructuredName",
}
# These are read, but are printed as numbers: accounts are named by what is printed.
_RARE_SPELLINGS = {
    "2.5.4.14": "searchGuide",
    "2.5.4.16": "postalAddress",
    "2.5.4.18": "postOfficeBox",
    "2.5.4.19": "physicalDeliveryOfficeName",
    "2.5.4.20": "telephoneNumber",
    "2.5.4.21": "telexNumber",
    "2.5.4.23": "facsimileTelephoneNumber",
    "2.5.4.26": "registeredAddress",
    "2.5.4.27": "destinationIndicator",
    "2.5.4.45": "x500UniqueIdentifier",
    "2.5.4.51": "houseIdentifier",
    "2.5.4.54": "dmdName",
    "2.5.4.72": "role",
    "0.9.2342.19200300.100.1.3": "mail rfc822Mailbox",
    "0.9.2342.19200300.100.1.6": "roomNumber",
    "0.9.2342.19200300.100.1.9": "host",
    "0.9.2342.19200300.100.1.44": "uniqueIdentifier",
    "1.2.643.3.131.1.1": "INN",
    "1.2.643.100.1": "OGRN",
    "1.2.643.100.3": "SNILS",
    "1.2.840.113549.1.9.8": "unstructuredAddress",
    "1.3.6.1.4.1.311.60.2.1.1": "jurisdictionL jurisdictionLocalityName",
    "1.3.6.1.4.1.311.60.2.1.2": "jurisdictionST jurisdictionStateOrProvinceName",
    "1.3.6.1.4.1.311.60.2.1.3": "jurisdictionC jurisdictionCountryName",
}
_OIDS = {
    word.lower(): oid
    for oid, words in (_SPELLINGS | _RARE_SPELLINGS).items()
    for word in words.split()
}
_TYPE = r"\s*(?:OID\.)?(x500UniqueIdentifier|[A-Za-z]+|\d+(?:\.\d+)+)\s*="
# In slash form a value may hold a bare slash, as in /CN=host/x.org: only `/TYPE=` separates.
_SLASH_PART = re.compile(rf"(?s)([/+]){_TYPE}((?:\\.|(?![/+]{_TYPE}).)*)")
_COMMA_PART = re.compile(rf'(?s)([,;+]){_TYPE}\s*("(?:\\.|[^"\\])*"|(?:\\.|[^,;+\\])*)\s*')
_SLASH_ESCAPE = re.compile(rb"(?s)\\(?:x([0-9A-Fa-f]{2})|(.))")
_COMMA_ESCAPE = re.compile(rb"(?s)\\(?:x?([0-9A-Fa-f]{2})|(.))")
_NEEDS_ESCAPE = re.compile(rf"\\|[/+](?={_TYPE})")
_DER_STRING = re.compile(r"#(0c|13|16)[0-7][0-9a-f]((?:[0-9a-f]{2})*)", re.IGNORECASE)
_SPACES = re.compile(r"\s+", re.ASCII)
_FAKE_SEPARATOR = re.compile(rf"[/+](?={_TYPE})")

Attribute = tuple[str, str]


@dataclass(frozen=True)
class DistinguishedName:
    """`key` is equal for two names exactly when they are the same name."""

    key: str
    parts: tuple[tuple[Attribute, ...], ...] = field(compare=False)

    @classmethod
    def of(cls, name: x509.Name) -> Self:
        return cls._from_parts(
            [
                (a.oid.dotted_string, a.value if isinstance(a.value, str) else a.value.hex())
                for a in rdn
            ]
            for rdn in name.rdns
        )

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read the slash form, or RFC 4514, which runs the other way."""
        text = text.strip()
        if text.startswith("/"):
            return cls._from_parts(_split(text, _SLASH_PART, _SLASH_ESCAPE))
        return cls._from_parts(reversed(_split("," + text, _COMMA_PART, _COMMA_ESCAPE)))

    @classmethod
    def _from_parts(cls, rdns: Iterable[list[Attribute]]) -> Self:
        parts = tuple(tuple(sorted(rdn)) for rdn in rdns)
        return cls(json.dumps([sorted((o, fold_value(v)) for o, v in r) for r in parts]), parts)

    def _changed(self, change: Callable[[str], str]) -> Self:
        return self._from_parts([(oid, change(value)) for oid, value in rdn] for rdn in self.parts)

    def widened(self) -> Self:
        """Folded as an account's name is, so that it equals whatever looks much like it."""
        return self._changed(fold_widely)

    @property
    def wide_key(self) -> str:
        return json.dumps([list(map(list, rdn)) for rdn in self.widened().parts])

    def normalised(self) -> Self:
        """With no fullwidth letter, ligature or the like."""
        return self._changed(partial(normalize, "NFKC"))

    def account_names(self) -> list[str]:
        """What its own account may be called, the nicest first. Each parses back to this name.

        Accounts' names are folded more widely than these, so another subject may have taken the
        first. In the last, no two subjects are alike.
        """
        plain = str(self.tidied())
        head, _, rest = plain.partition("=")
        value = "".join(c if c.isascii() else _in_hex(c) for c in rest)
        return [plain, f"{head}={_in_hex(value[0]) + value[1:] if value[:1].isalnum() else value}"]

    @property
    def is_blank(self) -> bool:
        return not any(value.strip() for rdn in self.parts for _, value in rdn)

    def tidied(self) -> Self:
        """The same name without the spare spaces, which an account's name does not fold away."""
        return self._changed(lambda value: _SPACES.sub(" ", value).strip(" "))

    @cached_property
    def folded(self) -> str:
        """Slash form for patterns to match, the same for all spellings of one name.

        What only looks like a separator, inside a value, becomes a character that no file can hold.
        """
        return "".join("/" + "+".join(sorted(map(_show_folded, rdn))) for rdn in self.parts)

    def __str__(self) -> str:
        """Slash form, escaped so that it parses back to this name and no other."""
        return "".join("/" + "+".join(map(_show, rdn)) for rdn in self.parts)


def fold_value(value: str) -> str:
    """The form in which the values of two names are compared: without case or spare spaces.

    Nothing more is folded. Strauß is not Strauss, and the kelvin sign is no K.
    """
    value = _SPACES.sub(" ", value).strip(" ")
    if value.isascii():
        return value.lower()
    return "".join(small if (small := c.lower()).upper() == c else c for c in value)


def fold_widely(value: str) -> str:
    return " ".join(fold_name(value).split())


def fold_type(word: str) -> str | None:
    """How `DistinguishedName.folded` spells a type such as `Email`. None if it is unknown."""
    oid = word if word[0].isdigit() else _OIDS.get(word.lower())
    return oid and _word(oid).lower()


def subject(certificate: x509.Certificate) -> DistinguishedName:
    return DistinguishedName.of(certificate.subject)


def describe(certificate: x509.Certificate) -> str:
    """Enough to find a certificate by, for a person."""
    name = str(subject(certificate)) or "an unnamed certificate"
    return f"{name} (serial {certificate.serial_number:X})"


def _split(text: str, part: re.Pattern[str], escape: re.Pattern[bytes]) -> list[list[Attribute]]:
    rdns: list[list[Attribute]] = []
    position = 0
    while position < len(text):
        found = part.match(text, position)
        if found is None:
            raise Malformed(
                f"{printable(text.removeprefix(','), 200)} is not a name such as"
                " /DC=org/CN=bob or CN=bob,DC=org"
            )
        separator, word, value = found.group(1, 2, 3)
        if part is _COMMA_PART:
            value = _unwrap(value)
        if separator != "+":
            rdns.append([])
        rdns[-1].append((_oid(word), _unescape(value, escape)))
        position = found.end()
    return rdns


def _oid(word: str) -> str:
    if word[0].isdigit():
        return word
    if word.lower() not in _OIDS:
        raise Malformed(
            f"{word} is no known part of a name: give its OID, or escape the / before it"
        )
    return _OIDS[word.lower()]


def _unwrap(value: str) -> str:
    """Undo RFC 4514's quotes, or the hex in which Java writes an e-mail address."""
    if encoded := _DER_STRING.fullmatch(value.strip()):
        return re.sub("..", r"\\\g<0>", encoded[2])
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] == '"' else value


def _unescape(value: str, escape: re.Pattern[bytes]) -> str:
    raw = value.encode("utf-8", "surrogatepass")
    return decode(escape.sub(lambda m: bytes.fromhex(m[1].decode()) if m[1] else m[2], raw))


def _show(attribute: Attribute) -> str:
    oid, value = attribute
    escaped = _NEEDS_ESCAPE.sub(r"\\\g<0>", value)
    if escaped.isascii() and escaped.isprintable():
        return f"{_word(oid)}={escaped}"
    # A fullwidth slash, left as it is, would become a separator in an account's name.
    visible = (c if c.isprintable() and normalize("NFKC", c) == c else _in_hex(c) for c in escaped)
    return f"{_word(oid)}={''.join(visible)}"


def _in_hex(character: str) -> str:
    return "".join(f"\\x{byte:02X}" for byte in character.encode("utf-8", "surrogatepass"))


def _show_folded(attribute: Attribute) -> str:
    oid, value = attribute
    return f"{_word(oid).lower()}=" + _FAKE_SEPARATOR.sub("\ud800", fold_value(value))


def _word(oid: str) -> str:
    return _SPELLINGS.get(oid, oid).split()[0]
