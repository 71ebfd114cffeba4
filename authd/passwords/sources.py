"""A checker plugin as a source of passwords. Nothing that it returns is believed unexamined."""

from collections.abc import Callable
from typing import Any

from twisted.cred.credentials import UsernamePassword
from twisted.cred.error import LoginFailed
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import IReactorTime

from authd.errors import Refused, Unavailable
from authd.interfaces import IDirectory
from authd.model.records import User
from authd.model.text import decode
from authd.runtime.faults import internal_error

_MOST_WAITING = 256


class CheckerFailed(Unavailable):
    backend = "checker"


class Typed(UsernamePassword):
    """`password` is in Unicode's composed form, and `as_typed` is not made so."""

    def __init__(self, username: bytes, password: bytes, as_typed: bytes) -> None:
        super().__init__(username, password)
        self.as_typed = as_typed


class Source:
    def __init__(
        self,
        name: str,
        checker: Any,
        clock: IReactorTime,
        seconds: int,
        close: Callable[[], None] | None = None,
    ) -> None:
        self._close = close
        self.name = name
        self.checker = checker
        self.is_directory = IDirectory.providedBy(checker)
        self._clock = clock
        self._seconds = seconds
        self._waiting = 0

    async def vouch(self, name: str, password: bytes, as_typed: bytes = b"") -> str:
        """The user's name, as the source spells it."""
        credentials = Typed(name.encode(), password, as_typed)
        try:
            avatar = await self._ask(self.checker.requestAvatarId, credentials)
        except LoginFailed as refusal:
            # A stranger's text might quote the password.
            why = str(refusal) if isinstance(refusal, Refused) else "wrong name or password"
            raise Refused("wrong-secret", f"{self.name} refuses {name}: {why}") from None
        if not isinstance(avatar, bytes | str) or not avatar:
            raise CheckerFailed(
                f"the checker {self.name} returned {type(avatar).__name__}, not a name"
            )
        return decode(avatar) if isinstance(avatar, bytes) else avatar

    async def look_up(self, name: str) -> User | None:
        try:
            user = await self._ask(self.checker.look_up, name)
        except LoginFailed:
            raise CheckerFailed(f"the checker {self.name} refused to look {name} up") from None
        if user is not None and not (isinstance(user, User) and _is_sound(user)):
            raise CheckerFailed(f"the checker {self.name} returned no proper User")
        return user

    def close(self) -> None:
        if self._close is not None:
            self._close()

    async def _ask(self, method: Callable[[Any], Any], argument: object) -> object:
        if self._waiting >= _MOST_WAITING:
            raise CheckerFailed(f"too many logins are waiting for the checker {self.name}")
        # The plugin's own Deferred is not cancelled: it could turn that into a success.
        answer: Deferred[object] = Deferred()
        timer = self._clock.callLater(self._seconds, answer.cancel)
        maybeDeferred(method, argument).addBoth(
            lambda r: None if answer.called else answer.callback(r)
        )
        self._waiting += 1
        try:
            return await answer
        except LoginFailed:
            raise
        except Unavailable as error:
            raise CheckerFailed(f"the checker {self.name}: {error}") from None
        except (Exception, SystemExit) as error:
            if not timer.active():
                limit = f"limits.checker_seconds ({self._seconds})"
                raise CheckerFailed(f"the checker {self.name} is slower than {limit}") from None
            raise internal_error(error, f"asking the checker {self.name}") from None
        finally:
            self._waiting -= 1
            if timer.active():
                timer.cancel()


def _is_sound(user: User) -> bool:
    lists: tuple[object, ...] = (user.groups, user.other_names)
    if not all(isinstance(each, list | tuple | set | frozenset) for each in lists):
        return False
    texts = (user.full_name or "", user.email or "", user.stamp, user.id or "")
    return all(isinstance(text, str) for text in (*texts, *user.groups, *user.other_names))
