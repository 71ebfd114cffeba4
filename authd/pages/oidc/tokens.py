"""Reading an ID token."""

from collections.abc import Mapping
from typing import Any

from authd.errors import Blame, Refused
from authd.model.text import same

Claims = Mapping[str, Any]

# Never `none`, nor an HMAC, whose key could be passed off as one that the provider publishes.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_LEEWAY_SECONDS = 60
_PUBLIC = "your provider's answer was not accepted: try again"


class UnknownKey(Refused):
    """The provider may have new keys."""


def refused(why: str, kind: type[Refused] = Refused) -> Refused:
    detail = f"the provider's answer was refused: {why}"
    return kind("wrong-token", detail, blame=Blame.NOBODY, public=_PUBLIC)


def read_id_token(
    token: str, keys: Mapping[str, Any], issuer: str, client: str, nonce: str, now: float
) -> Claims:
    claims = _signed_claims(token, keys)
    audience, subject = claims.get("aud"), claims.get("sub")
    audiences = audience if isinstance(audience, list) else [audience]
    # Another audience could show us a token that was given to it, unless that names us as well.
    party = claims.get("azp", client if len(audiences) == 1 else None)
    issued, expires = moment(claims, "iat"), moment(claims, "exp")
    starts = max(issued or 0, moment(claims, "nbf") or 0)
    for holds, otherwise in (
        (claims.get("iss") == issuer, "it has another issuer"),
        (client in audiences and party == client, "it is for another audience"),
        (same(claims.get("nonce"), nonce), "its nonce is another sign-in's"),
        (expires and now < expires + _LEEWAY_SECONDS, "it has expired: check the clocks"),
        (issued and starts < now + _LEEWAY_SECONDS, "it is not valid yet: check the clocks"),
        (isinstance(subject, str) and subject.isprintable() and subject, "it has no subject"),
    ):
        if not holds:
            raise refused(otherwise)
    return claims


def moment(claims: Claims, name: str) -> float | None:
    value: Any = claims.get(name)
    return value if type(value) in (int, float) and 0 < value < 2**53 else None


def _signed_claims(token: str, keys: Mapping[str, Any]) -> Claims:
    from joserfc import jwk, jwt  # slow to import, and most sites have no provider

    why = "the provider publishes no key"
    listed = keys.get("keys")
    # Each in turn, since a set may hold kinds that the library lacks, and a token may name none.
    for key in listed if isinstance(listed, list) else ():
        try:
            return jwt.decode(token, jwk.import_key(key), _ALGORITHMS).claims
        except Exception as error:  # of many kinds, for a broken key or token
            why = type(error).__name__
    raise refused(f"none of the provider's keys has signed it ({why})", UnknownKey)
