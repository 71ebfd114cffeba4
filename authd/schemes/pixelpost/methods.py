"""What a signed method is, and the ones that need no grant."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from authd.interfaces import Account, Client, Key
from authd.schemes.pixelpost.transports import CallError

Response = Mapping[str, object]


@dataclass(frozen=True)
class Call:
    account: Account
    key: Key
    client: Client
    fields: Mapping[str, str]


@dataclass(frozen=True)
class Method:
    """`run` either takes effect whole or raises having changed nothing, bar `Unavailable`."""

    run: Callable[[Call], Awaitable[Response]]
    grant: str | None = None
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


def unauthorized(why: str) -> CallError:
    return CallError("unauthorized", why)
