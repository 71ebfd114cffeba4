"""`ldap:SETTINGSFILE`: search for the user, then bind as the user."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ldap
from ldap.controls.ppolicy import PasswordPolicyControl
from ldap.filter import escape_filter_chars
from twisted.logger import Logger
from zope.interface import implementer

from authd.checkers.base import PasswordChecker, must_change, wrong
from authd.checkers.ldap_connection import Server, connect
from authd.checkers.ldap_entries import ATTRIBUTES, Entry
from authd.checkers.ldap_search import all_names, search
from authd.checkers.ldap_servers import Servers, cause, close
from authd.checkers.ldap_spellings import Spellings
from authd.errors import Misconfigured, Unavailable
from authd.interfaces import IDirectory, User
from authd.model.records import Positive
from authd.model.text import fold_name
from authd.runtime.validation import read_file
from authd.web.address import is_local_host

_CHANGE_AFTER_RESET = 2  # among the password policy's errors
_NO_ID = (
    "the directory of {} shows no lasting ID such as entryUUID, and may hide locks too: let bind_dn"
    " read the entries' operational attributes, or whoever is locked or replaced keeps their keys"
)
_REFUSALS = (
    ldap.INVALID_CREDENTIALS,
    ldap.INAPPROPRIATE_AUTH,
    ldap.CONSTRAINT_VIOLATION,
    ldap.UNWILLING_TO_PERFORM,
)


@dataclass(frozen=True)
class Settings:
    url: str
    base: str
    starttls: bool = True
    ca: Path | None = None
    bind_dn: str = ""
    bind_password: str = field(default="", repr=False)
    name_attribute: str = "uid"
    filter: str = "(objectClass=*)"
    full_name_attribute: str = "cn"
    email_attribute: str = "mail"
    group_base: str | None = None
    group_filter: str = "(|(member={dn})(uniqueMember={dn})(memberUid={name}))"
    group_attribute: str = "cn"
    timeout: Positive = 4

    @property
    def urls(self) -> list[str]:
        return re.split(r"(?i)[\s,]*\s[\s,]*|,(?=ldap[si]?:)", self.url.strip())

    def __post_init__(self) -> None:
        for url in self.urls:
            try:
                parts = urlsplit(url)
                (parts.hostname or "").encode("idna"), parts.port
            except ValueError:
                raise Misconfigured(f"url: {url} has a bad host or port") from None
            if parts.scheme not in ("ldap", "ldaps", "ldapi"):
                raise Misconfigured("url must start with ldap://, ldaps:// or ldapi://")
            if (
                parts.scheme == "ldap"
                and not self.starttls
                and not is_local_host(parts.hostname or "")
            ):
                raise Misconfigured(f"passwords would go to {url} in the clear: set starttls")
        if bool(self.bind_dn) != bool(self.bind_password):
            raise Misconfigured("bind_dn and bind_password go together")
        if not self.filter.startswith("(") or "{" in self.filter:
            raise Misconfigured("filter is a condition in brackets; name_attribute finds the name")
        if self.ca is not None and not self.ca.exists():
            raise Misconfigured(f"ca: {self.ca} does not exist")


@implementer(IDirectory)
class LDAPChecker(PasswordChecker):
    fresh_seconds = 15
    tries_spellings = True
    _lacks_ids = False
    _log = Logger(namespace="authd")

    def __init__(self, argument: str) -> None:
        super().__init__("ldap", threads=8)
        self._file = Path(argument)
        self._settings = read_file(self._file, Settings)
        self._servers = Servers(self._settings.urls, self._connect, partial(self._find, "authd"))
        self._spellings = Spellings()

    @property
    def warnings(self) -> Sequence[str]:
        found = [_NO_ID.format(self._file)] * self._lacks_ids + self._servers.problems
        if self._settings.bind_password and self._file.stat().st_mode & 0o007:
            found.append(f"{self._file} is open to every user: run `chmod o= {self._file}`")
        return found

    async def check(self, name: str, password: str) -> str:
        return await self.pool.run(self._servers.ask, partial(self._log_in, name, password))

    async def look_up(self, name: str) -> User | None:
        user: User | None = await self.pool.run(self._servers.ask, partial(self._describe, name))
        if user is not None and user.id is None and not self._lacks_ids:
            self._lacks_ids = True
            self._log.warn("{warning}", warning=_NO_ID.format(self._file))
        return user

    def _log_in(self, name: str, password: str, connection: Any) -> str:
        entries = self._find(name, connection)
        if len(entries) != 1:
            raise wrong(f"{len(entries)} entries have that name")
        told = self._bind_as(entries[0], password, connection)
        # OpenLDAP lets such a bind succeed, so that the password can be changed.
        reset = any(getattr(control, "error", None) == _CHANGE_AFTER_RESET for control in told)
        if reset or entries[0].must_change_password:
            raise must_change()
        # The server may fold more than authd does, and each spelling would have its own counter.
        for spelling in entries[0].values(self._settings.name_attribute):
            if fold_name(spelling) == fold_name(name):
                return spelling
        raise wrong(f"the entry's {self._settings.name_attribute} is hidden, or spelt otherwise")

    def _bind_as(self, entry: Entry, password: str, connection: Any) -> Any:
        """Returns the controls of the reply."""
        for form, spelling in self._spellings.to_try(entry, password).items():
            try:
                *_, told = connection.simple_bind_s(entry.dn, spelling, [PasswordPolicyControl()])
            except _REFUSALS as error:
                refusal = wrong(cause(error))
                if not isinstance(error, ldap.INVALID_CREDENTIALS):
                    break
            else:
                self._spellings.worked(entry, form)
                return told
        raise refusal

    def _describe(self, name: str, connection: Any) -> User | None:
        settings = self._settings
        entries = self._find(name, connection)
        if not entries:
            return None
        if len(entries) > 1:
            raise Unavailable(f"{len(entries)} entries have the name {name}")
        (entry,) = entries
        groups = []
        if settings.group_base is not None:
            values = {"{dn}": entry.dn, "{name}": name}
            query = re.sub(
                "{dn}|{name}", lambda m: escape_filter_chars(values[m[0]]), settings.group_filter
            )
            groups = all_names(connection, settings.group_base, query, settings.group_attribute)
        return User(
            groups,
            entry.first(settings.full_name_attribute),
            entry.first(settings.email_attribute),
            stamp=entry.stamp,
            locked=entry.is_shut_out(self.reactor.seconds()),
            id=entry.lasting_id,
            other_names=entry.values(settings.name_attribute),
            remember_password=not (entry.must_change_password or entry.may_be_locked_for_now),
        )

    def _find(self, name: str, connection: Any) -> list[Entry]:
        settings = self._settings
        query = f"(&{settings.filter}({settings.name_attribute}={escape_filter_chars(name)}))"
        wanted = [settings.name_attribute, settings.full_name_attribute, settings.email_attribute]
        return search(connection, settings.base, query, [*wanted, *ATTRIBUTES])

    def _connect(self, server: Server) -> Any:
        settings = self._settings
        connection = connect(server, settings.starttls, settings.ca, settings.timeout)
        try:
            connection.simple_bind_s(settings.bind_dn, settings.bind_password)
        except BaseException:
            close(connection)
            raise
        return connection
