"""Making keys in each scheme's format. Nothing here is stored."""

import re
import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import md5
from hmac import compare_digest

from twisted.internet.interfaces import IReactorTime

from authd.accounts.policy import AccountPolicy
from authd.errors import Rejected
from authd.interfaces import IKeyFormat, IMD5KeyFormat, ITimedKeyFormat
from authd.model.records import Key, NewKey

_MD5 = re.compile(r"(?i)(?:0x|\\x)?([0-9a-f]{32})")
MD5_OF_NOTHING = md5().digest()


class KeyMaker:
    def __init__(
        self, formats: Mapping[str, IKeyFormat], policy: AccountPolicy, clock: IReactorTime
    ) -> None:
        self.schemes = sorted(formats)
        self._formats = formats
        self._policy = policy
        self._clock = clock

    def format(self, scheme: str) -> IKeyFormat:
        if scheme not in self._formats:
            raise Rejected(f"{scheme} has no keys; these do: {', '.join(self.schemes)}")
        return self._formats[scheme]

    def make(
        self,
        scheme: str,
        *,
        label: str = "",
        secret: str | None = None,
        digest: bytes | None = None,
        material: bytes | None = None,
        public_id: str | None = None,
        grants: Sequence[str] = (),
    ) -> tuple[Key, Mapping[str, str]]:
        """From a secret, its MD5, what a scheme once kept of it, or else at random."""
        key_format = self.format(scheme)
        if public_id is not None and not key_format.has_public_id:
            raise Rejected(f"{scheme} keys have no public key")
        if grants and not key_format.has_grants:
            raise Rejected(f"{scheme} keys have no grants")
        if material is not None:
            made = NewKey(material, {}, public_id and self._policy.text(public_id, "public key"))
        elif digest is None:
            made = key_format.make(
                None if secret is None else self._policy.secret(secret), public_id
            )
        elif not IMD5KeyFormat.providedBy(key_format):
            raise Rejected(f"a {scheme} key cannot be made from an MD5: it needs the secret")
        elif digest == MD5_OF_NOTHING:
            raise Rejected("that is the MD5 of an empty password")
        else:
            made = key_format.from_md5(digest)
        key = Key(
            secrets.token_hex(6),
            scheme,
            self._policy.text(label, "label"),
            made.material,
            made.public_id,
            frozenset(self._policy.groups(grants)),
            created=self._clock.seconds(),
            random=(secret, digest, material) == (None, None, None),
        )
        return key, made.shown

    def with_allowances(self, key: Key, zone: str | None, reuse: str | None) -> Key:
        """None leaves one as it is, and `off` removes it."""
        key = replace(
            key,
            zone=key.zone if zone is None else self._policy.zone(zone),
            reuse=key.reuse if reuse is None else self._policy.reuse(reuse),
        )
        if (key.zone or key.reuse) and not ITimedKeyFormat.providedBy(self.format(key.scheme)):
            raise Rejected(f"{key.scheme} keys have no zone and no reuse")
        return key

    def with_limits(self, key: Key, expires: float | None, networks: Sequence[str]) -> Key:
        return replace(key, expires=expires, networks=self._policy.networks(networks))

    def require_password_may_serve(self, schemes: Collection[str]) -> None:
        if not all(self.format(scheme).password_may_serve for scheme in schemes):
            able = sorted(s for s, f in self._formats.items() if f.password_may_serve)
            raise Rejected(f"a password can serve as a key only for {', '.join(able)}")

    def materials(self, password: str | None, digest: bytes | None = None) -> dict[str, bytes]:
        """What each scheme would keep of a password, of which only the MD5 may be known."""
        found = {}
        for scheme, key_format in self._formats.items():
            if not key_format.password_may_serve:
                continue
            if password is not None:
                found[scheme] = key_format.make(self._policy.secret(password), None).material
            elif digest and digest != MD5_OF_NOTHING and IMD5KeyFormat.providedBy(key_format):
                found[scheme] = key_format.from_md5(digest).material
        return found

    def that_are(self, password: str, keys: Iterable[Key]) -> list[str]:
        """The IDs of the chosen keys that this password opens, unless that is known of them."""
        found = []
        for key in keys:
            if not (key.random or key.is_password) and key.scheme in self._formats:
                with suppress(Rejected):  # no key of the scheme could have it
                    material = self._formats[key.scheme].make(password, key.public_id).material
                    found += [key.id] * self.is_same(key, replace(key, material=material))
        return found

    def is_same(self, one: Key, other: Key) -> bool:
        if (one.scheme, one.public_id) != (other.scheme, other.public_id):
            return False
        if IMD5KeyFormat.providedBy(self.format(one.scheme)):
            shorter, longer = sorted((one.material, other.material), key=len)
            size = len(MD5_OF_NOTHING)  # there may be a digest for each spelling
            digests = [longer[start : start + size] for start in range(0, len(longer), size)]
            return any(compare_digest(shorter[:size], digest) for digest in digests)
        return compare_digest(one.material, other.material)

    def of_password(self, scheme: str, material: bytes) -> Key:
        key, _ = self.make(scheme, label="the password", material=material)
        return replace(key, follows_password=True)


def parse_md5(text: str) -> bytes:
    if found := _MD5.fullmatch(text.strip()):
        return bytes.fromhex(found[1])
    raise Rejected("an MD5 is 32 hex digits")
