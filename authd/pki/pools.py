"""Pool accounts: `.cms` in a grid-mapfile gives each person an account, in the group `cms`.

Each membership that a pool gave is noted, so that it can be taken back while those that the
operator gave are left alone.
"""

from collections.abc import Callable

from authd.interfaces import Account, ISchemeContext
from authd.pki.notes import Notes

_YES, _NO = b"1", b""


class Pools:
    """`prefix` keeps one scheme's notes from those of another, which may have another file."""

    def __init__(self, context: ISchemeContext, notes: Notes, prefix: str) -> None:
        self._prefix = prefix
        self._accounts = context.accounts
        self._notes = notes

    async def settle(self, account: Account, group: str | None) -> None:
        """Put the account in this pool's group, and in no other pool's."""
        for other in account.groups:
            if other != group:
                await self._take_back(account, other)
        if group and group not in account.groups:
            # Noted first: a crash in between must not leave a membership that nothing takes back.
            await self._notes.put(f"{self._prefix}pool {group}", _YES)
            await self._notes.put(f"{self._prefix}member {account.id} {group}", _YES)
            await self._accounts.change(account, join=[group])

    async def sweep(self, belongs: Callable[[str, str], bool]) -> None:
        """Reach those who have left a pool and do not log in again, since they may hold keys."""
        for group in await self._accounts.groups():
            if await self._notes.get(f"{self._prefix}pool {group}"):
                for name in await self._accounts.members(group):
                    if not belongs(name, group) and (account := await self._accounts.named(name)):
                        await self._take_back(account, group)

    async def _take_back(self, account: Account, group: str) -> None:
        note = f"{self._prefix}member {account.id} {group}"
        if await self._notes.get(note):
            await self._accounts.change(account, leave=[group])
            await self._notes.put(note, _NO)
