"""Lists such as `["group:apps", "user:bob"]`, by which settings name accounts."""

from collections.abc import Sequence

from authd.errors import Misconfigured
from authd.model.records import Account
from authd.model.text import fold_name


class Principals:
    def __init__(self, entries: Sequence[str], setting: str) -> None:
        self._entries = entries
        self.users: list[str] = []
        self.groups: list[str] = []
        for entry in entries:
            match entry.partition(":"):
                case ("user", ":", name) if name.strip():
                    self.users.append(name.strip())
                case ("group", ":", name) if name.strip():
                    self.groups.append(name.strip())
                case ("authenticated", "", ""):
                    pass
                case _:
                    raise Misconfigured(
                        f'{setting}: "{entry}" must be "user:NAME", "group:NAME" or "authenticated"'
                    )
        self._users = set(map(_compared, self.users))
        self._groups = set(self.groups)
        self._everyone = "authenticated" in entries

    def __bool__(self) -> bool:
        return bool(self._entries)

    def include(self, account: Account) -> bool:
        return (
            self._everyone
            or not self._groups.isdisjoint(account.groups)
            or _compared(account.name) in self._users
        )


def _compared(name: str) -> str:
    """An account that is named by a certificate's subject keeps Strauß apart from Strauss."""
    return name.lower() if name.startswith("/") else fold_name(name)
