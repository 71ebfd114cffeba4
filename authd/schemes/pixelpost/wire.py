"""Pixelpost's formulas, and its JSON as PHP reads it."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import msgspec

from authd.errors import Malformed
from authd.text import decode_document
from authd.web.nesting import too_deep

_PHP_INTEGERS = range(-(2**63), 2**63)


def md5(*parts: object) -> str:
    """The spec's K."""
    return hashlib.md5("".join(map(str, parts)).encode()).hexdigest()


def salt(now: float, lifetime: int) -> int:
    """The end of the window that `now` is in. PHP's clock has whole seconds."""
    return -(-int(now) // lifetime) * lifetime


@dataclass(frozen=True)
class Signer:
    """What both ends can compute, and nobody else, from one key's secret."""

    secret: str = field(repr=False)

    @classmethod
    def of(cls, public_key: str, private_key: str) -> Self:
        return cls(md5(public_key, private_key))

    def token(self, challenge: str, salt: int) -> str:
        return md5(challenge, self.secret, salt)

    def signature(self, token: str, value: str) -> str:
        """The spec's S. A refresh signs the old token, and its reply the nonce, with the new."""
        return md5(token, value, self.secret)

    def request_hmac(self, nonce: str, method: str, serialised: str) -> str:
        return md5(nonce, method, serialised, self.secret)

    def reply_hmac(self, nonce: str, next_nonce: str, serialised: str) -> str:
        return md5(nonce, next_nonce, serialised, self.secret)


def serialise(value: object) -> str:
    """The spec's L, of a value cast to a PHP array."""
    match value:
        case None:
            members: Any = ()
        case dict():
            members = value.items()
        case list() | tuple():
            members = enumerate(value)
        case _:
            members = [(0, value)]
    return "{" + "".join(f"{key}:{scalar_text(item)}," for key, item in members) + "}"


def serialisations(request: object) -> list[str]:
    """What a request's hmac may cover. The spec's empty request, "", crashes the original."""
    return ["{}", "{0:,}"] if request == "" else [serialise(request)]


def scalar_text(value: object) -> str:
    """A member as L writes it."""
    match value:
        case str():
            return value
        case bool():
            return "true" if value else "false"
        case int() if value in _PHP_INTEGERS:
            return str(value)
        case int() | float():
            return _php_float(float(value))
    return serialise(value)


def _php_float(value: float) -> str:
    if math.isinf(value):
        return "INF" if value > 0 else "-INF"
    digits, _, exponent = f"{value:.14G}".partition("E")
    if not exponent:
        return digits
    return f"{digits if '.' in digits else digits + '.0'}E{int(exponent):+d}"


def parse_json(body: bytes, nesting: int) -> Any:
    try:
        value = _DECODER.decode(decode_document(body))
    except RecursionError:
        raise too_deep(nesting) from None
    except ValueError as error:
        raise Malformed(f"the JSON is not valid: {error}") from None
    _check(value, nesting, 0)
    return value


def dump_json(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=lambda number: msgspec.Raw(number.literal.encode()))


class _Number(float):
    """Remembers how it was written, so that 1.50 is passed on as 1.50."""

    def __init__(self, literal: str) -> None:
        self.literal = literal


def _integer(text: str) -> int | float:
    return int(text) if len(text) <= 20 else _Number(text)  # PHP's too become floats


def _constant(text: str) -> NoReturn:
    raise ValueError(f"{text} is not a number")


_DECODER = json.JSONDecoder(parse_int=_integer, parse_float=_Number, parse_constant=_constant)


def _check(value: object, nesting: int, depth: int) -> None:
    """Refuse what PHP refuses and Python does not, and what is nested too deep."""
    if isinstance(value, str):
        try:
            value.encode()
        except UnicodeEncodeError:
            raise Malformed("the JSON holds half of a surrogate pair") from None
    elif isinstance(value, dict | list):
        if depth >= nesting:
            raise too_deep(nesting)
        if isinstance(value, dict) and any(key.startswith("\0") for key in value):
            raise Malformed("a JSON key starts with NUL")
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            if not (isinstance(item, str) and item.isascii()):
                _check(item, nesting, depth + 1)
