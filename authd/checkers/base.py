"""What the built-in checkers share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, cast

from twisted.cred.checkers import ICredentialsChecker
from twisted.cred.credentials import IUsernamePassword
from twisted.internet.defer import Deferred
from zope.interface import implementer

from authd.errors import Refused
from authd.model.text import decode
from authd.passwords.sources import Typed
from authd.runtime.concurrency import Pool


@implementer(ICredentialsChecker)
class PasswordChecker(ABC):
    """Each has threads of its own, so one that hangs holds up no other."""

    credentialInterfaces = (IUsernamePassword,)
    tries_spellings = False
    """Whether `check` wants the password as it was typed, and not in its composed form."""

    def __init__(self, kind: str, threads: int) -> None:
        from twisted.internet import reactor

        self.reactor = cast(Any, reactor)
        self.pool = Pool(self.reactor, kind, threads, queue=128)

    @property
    def warnings(self) -> Sequence[str]:
        return ()

    @property
    def errors(self) -> Sequence[str]:
        """What `authd check` fails for, though the daemon can start."""
        return ()

    @property
    def groups(self) -> Collection[str] | None:
        """Every group that it could give a user, or None if it cannot list them."""
        return None

    def requestAvatarId(self, credentials: Any) -> Deferred[Any]:
        typed = credentials.as_typed if isinstance(credentials, Typed) else None
        password = typed if typed and self.tries_spellings else credentials.password
        return Deferred.fromCoroutine(self._check(credentials.username, password))

    async def _check(self, name: bytes, password: bytes) -> bytes:
        # LDAP takes an empty password for an anonymous bind, and C ends a string at a NUL.
        if not name or not password or b"\0" in name + password:
            raise wrong("the name or password is empty, or holds a NUL")
        return (await self.check(decode(name), decode(password))).encode()

    @abstractmethod
    async def check(self, name: str, password: str) -> str:
        """The user's name as the source spells it. Raises `Refused` or `Unavailable`."""

    def close(self) -> None:
        self.pool.close(wait=False)


def wrong(why: str) -> Refused:
    return Refused("wrong-secret", why)


def must_change() -> Refused:
    return wrong("the password is right, but must be changed at its source first")
