"""What an LDAP entry says of its person, in the dialects of the common directories."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from authd.errors import Unavailable
from authd.model.text import decode

# 389 Directory Server's comes first, since an upgrade of that server adds an entryUUID.
_IDS = ("nsUniqueId", "objectGUID", "entryUUID", "GUID")
# A new value in one of these means a new password, or another person under the old name.
_STAMPS = ("entryUUID", "objectGUID", "pwdChangedTime", "pwdLastSet")
_SWITCHES = ("nsAccountLock", "loginDisabled", "ds-pwp-account-disabled")
_END_TIMES = ("pwdEndTime", "krbPrincipalExpiration", "loginExpirationTime")
_OTHERS = ("pwdAccountLockedTime", "pwdStartTime", "pwdReset", "shadowExpire", "modifyTimestamp")
_OF_ACTIVE_DIRECTORY = ("userAccountControl", "accountExpires", "lockoutTime")

ATTRIBUTES = list(
    dict.fromkeys((*_IDS, *_STAMPS, *_SWITCHES, *_END_TIMES, *_OTHERS, *_OF_ACTIVE_DIRECTORY))
)

_LOCKED_FOR_GOOD = "00000101"  # a date in the year 0
_DISABLED_FLAG = 2
_WINDOWS_EPOCH = 11_644_473_600  # seconds from 1601 to 1970
_TIME = re.compile(r"(\d{10})(\d\d)?(\d\d)?(?:[.,]\d+)?(Z|[+-]\d\d(?:\d\d)?)")


@dataclass(frozen=True)
class Entry:
    dn: str
    attributes: Mapping[str, list[bytes]]

    def raw(self, attribute: str) -> list[bytes]:
        named = (vs for name, vs in self.attributes.items() if name.lower() == attribute.lower())
        return [value for values in named for value in values]

    def values(self, attribute: str) -> list[str]:
        return [decode(value) for value in self.raw(attribute)]

    def first(self, attribute: str) -> str | None:
        return next(iter(self.values(attribute)), None)

    @property
    def lasting_id(self) -> str | None:
        for attribute in _IDS:
            for value in self.raw(attribute):
                text = value.hex() if attribute.endswith("GUID") else decode(value).lower()
                return f"{attribute} {text}"
        return None

    @property
    def stamp(self) -> str:
        return repr([self.values(attribute) for attribute in _STAMPS])

    @property
    def edition(self) -> str:
        """It changes with the password, and is empty if the directory shows nothing that does."""
        dates = ("pwdLastSet", "pwdChangedTime", "modifyTimestamp")
        return next((f"{self.stamp} {date}" for date in map(self.first, dates) if date), "")

    @property
    def is_of_active_directory(self) -> bool:
        return bool(self.raw("objectGUID"))

    def is_shut_out(self, now: float) -> bool:
        """By an administrator or a date, and so not by anything that a stranger can do."""
        ends = [self._time(attribute, math.inf) for attribute in _END_TIMES]
        if (ticks := self._number("accountExpires")) > 0:
            ends.append(ticks / 10**7 - _WINDOWS_EPOCH)
        if (days := self._number("shadowExpire")) > 0:
            ends.append(days * 24 * 3600)
        return (
            not self._time("pwdStartTime", -math.inf) <= now < min(ends)
            or (self.first("pwdAccountLockedTime") or "").startswith(_LOCKED_FOR_GOOD)
            or bool(self._number("userAccountControl") & _DISABLED_FLAG)
            or any(map(self._is_on, _SWITCHES))
        )

    @property
    def must_change_password(self) -> bool:
        return self._is_on("pwdReset") or self.first("pwdLastSet") == "0"

    @property
    def may_be_locked_for_now(self) -> bool:
        """Only a bind can tell: the time of a lock stays in the entry after the lock has ended."""
        return bool(self.first("pwdAccountLockedTime") or self._number("lockoutTime"))

    def _is_on(self, attribute: str) -> bool:
        return (self.first(attribute) or "").lower() == "true"

    def _number(self, attribute: str) -> int:
        try:
            return int(self.first(attribute) or 0)
        except ValueError:
            raise Unavailable(f"the {attribute} of {self.dn} is not a number") from None

    def _time(self, attribute: str, otherwise: float) -> float:
        if (text := self.first(attribute)) is None:
            return otherwise
        if text.startswith(_LOCKED_FOR_GOOD):
            return -math.inf
        if found := _TIME.fullmatch(text):
            digits = f"{found[1]}{found[2] or '00'}{found[3] or '00'}"
            with suppress(ValueError):
                return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}{found[4]}").timestamp()
        raise Unavailable(f"the {attribute} of {self.dn} is not a time")
