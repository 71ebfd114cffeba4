"""What an account's names and secrets may be. Each method returns the value to store."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from ipaddress import ip_network
from typing import Literal
from zoneinfo import available_timezones

from authd.errors import Rejected
from authd.model.limits import Limits
from authd.model.text import fold_name, printable, secret_bytes

# Not printable to Python, yet part of names as Persian, Hindi, French and Japanese write them.
_JOINERS_AND_SPACES = "\u200c\u200d\u00a0\u3000"
COLON_PROBLEM = "HTTP Basic ends a name at its first colon, so it can never name the account"
_zones = cache(lambda: available_timezones() - {"localtime"})  # which differs between nodes


@dataclass(frozen=True)
class AccountPolicy:
    limits: Limits

    def secret(self, secret: str) -> str:
        if not secret:
            raise Rejected("the password or secret is empty")
        if len(secret_bytes(secret)) > (limit := self.limits.password_bytes):
            raise Rejected(f"the password is longer than limits.password_bytes ({limit})")
        return secret

    def text(self, text: str, what: str) -> str:
        text = text.strip()
        if not text.isprintable() and not all(
            c.isprintable() or c in _JOINERS_AND_SPACES for c in text
        ):
            raise Rejected(f"the {what} {printable(text, 40)} has a control character")
        if len(text.encode()) > (limit := self.limits.name_bytes):
            raise Rejected(f"the {what} is longer than limits.name_bytes ({limit})")
        return text

    def name(self, name: str, what: str = "name") -> str:
        name = self.text(name, what)
        if fold_name(name) in ("", "-"):  # "-" means "none" in headers and lists
            raise Rejected(f'a {what} cannot be empty or "-"')
        return name

    def detail(self, text: str) -> str:
        return self.text(text, "full name or e-mail address")

    def group(self, group: str) -> str:
        if "," in group:
            raise Rejected("a group's name cannot hold a comma: give each group on its own")
        return self.name(group, "group name")

    def zone(self, zone: str) -> str | None:
        """None for `off`."""
        if (zone := zone.strip()).lower() in ("", "off"):
            return None
        if zone not in _zones():
            nearest = get_close_matches(zone.title(), _zones(), n=1)
            example = nearest[0] if nearest else "Asia/Tokyo"
            raise Rejected(f"the zone must be a name from the tz database, such as {example}")
        return zone

    def reuse(self, reuse: str) -> Literal["nonce", "token"] | None:
        match reuse.strip().lower():
            case "" | "off" | "none" | "no":
                return None
            case "nonce":
                return "nonce"
            case "token":
                return "token"
        raise Rejected("reuse must be nonce, token or off")

    def groups(self, groups: Sequence[str]) -> list[str]:
        return [self.group(group) for group in groups]

    def networks(self, networks: Sequence[str]) -> tuple[str, ...]:
        try:
            parsed = [ip_network(network.strip()) for network in networks]
        except ValueError as error:
            problem = printable(str(error), 120)
            raise Rejected(f"{problem}: write a network as 192.0.2.0/24") from None
        return tuple(dict.fromkeys(map(str, parsed)))
