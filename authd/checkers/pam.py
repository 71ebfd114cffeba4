"""`pam:SERVICE[:system]`."""

import grp
import os
import pwd
from contextlib import suppress

import pam
from zope.interface import implementer

from authd.checkers.base import PasswordChecker, wrong
from authd.errors import Misconfigured, Unavailable
from authd.interfaces import IDirectory, User

_REFUSALS = (
    pam.PAM_ACCT_EXPIRED,
    pam.PAM_AUTH_ERR,
    pam.PAM_AUTHTOK_EXPIRED,
    pam.PAM_MAXTRIES,
    pam.PAM_NEW_AUTHTOK_REQD,
    pam.PAM_PERM_DENIED,
    pam.PAM_USER_UNKNOWN,
)


def pam_checker(argument: str) -> "PAMChecker":
    service, _, option = argument.partition(":")
    if not service or option not in ("", "system"):
        raise Misconfigured("write it as pam:SERVICE or pam:SERVICE:system")
    return SystemPAMChecker(service) if option else PAMChecker(service)


class PAMChecker(PasswordChecker):
    def __init__(self, service: str) -> None:
        super().__init__("pam", threads=8)  # PAM sleeps for seconds after a wrong password
        self._service = service
        pam.pam()  # the library is loaded now, while an error can still stop the start

    async def check(self, name: str, password: str) -> str:
        return await self.pool.run(self._authenticate, name, password)

    def _authenticate(self, name: str, password: str) -> str:
        conversation = pam.pam()
        if conversation.authenticate(name, password, self._service, resetcreds=False):
            return name
        if conversation.code in _REFUSALS:
            raise wrong(str(conversation.reason))
        raise Unavailable(f"the PAM service {self._service}: {conversation.reason}")


@implementer(IDirectory)
class SystemPAMChecker(PAMChecker):
    """For users who are also the system's. PAM itself cannot say who exists."""

    fresh_seconds = 15

    async def look_up(self, name: str) -> User | None:
        return await self.pool.run(_system_user, name)


def _system_user(name: str) -> User | None:
    try:
        entry = pwd.getpwnam(name)
    except KeyError:
        return None
    groups = []
    for gid in os.getgrouplist(name, entry.pw_gid):
        with suppress(KeyError):
            groups.append(grp.getgrgid(gid).gr_name)
    return User(groups, entry.pw_gecos.partition(",")[0], stamp=str(entry.pw_uid))
