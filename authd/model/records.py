"""The values that pass between authd and its plugins. Import them from `authd.interfaces`."""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from hmac import compare_digest
from typing import Annotated, Literal, Self

from msgspec import Meta
from twisted.cred.credentials import IUsernamePassword
from zope.interface import implementer

from authd.model.text import secret_bytes

Name = tuple[str | bytes | int, ...]
"""What a ledger entry or a session is found by. Only a keyed hash of it is stored."""

STORE = "store"
"""The source of the accounts whose passwords authd keeps itself."""

SESSION = "session"
"""The scheme of a browser that has signed in."""

Positive = Annotated[int, Meta(gt=0)]
Paths = Annotated[tuple[Annotated[str, Meta(pattern=r"^/[!-~]*$")], ...], Meta(min_length=1)]


@dataclass(frozen=True)
class Key:
    """A secret for one account and one scheme. `material` is what the scheme chose to keep.

    A `random` key was made by authd, so it cannot be guessed. A `held` key logs nobody in until
    an operator confirms that the account still belongs to the same person.

    `zone` and `reuse` make allowances for a client's faults, in a scheme with `ITimedKeyFormat`.
    `last_used` and `last_address` are as of when the account was read, and a use alone does not
    have it read again. It logs in only until it `expires`, and only from its `networks` if any.
    `was_password` says that its secret was chosen, and has been seen to be the password.
    """

    id: str
    scheme: str
    label: str
    material: bytes = field(repr=False)
    public_id: str | None = None
    grants: frozenset[str] = frozenset()
    follows_password: bool = False
    created: float = 0
    last_used: float | None = None
    random: bool = False
    held: bool = False
    zone: str | None = None
    reuse: Literal["nonce", "token"] | None = None
    expires: float | None = None
    networks: tuple[str, ...] = ()
    last_address: str | None = None
    was_password: bool = False

    @property
    def is_password(self) -> bool:
        """Whether whoever has phished the account's password may have this too."""
        return self.follows_password or self.was_password

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and now >= self.expires


@dataclass(frozen=True)
class NewKey:
    """A key as its scheme makes it: what to keep, and what to show its owner once."""

    material: bytes = field(repr=False)
    shown: Mapping[str, str] = field(repr=False)
    public_id: str | None = None


@dataclass(frozen=True)
class Account:
    """An account as it was when read. `epoch` moves on whenever its sessions must end.

    `enabled` is the operator's switch, and `suspended` is the source's: empty, or the reason.
    `source_id` is the source's lasting ID for the person, if it has one. `held` says that keys,
    certificates or groups are waiting for `authd user enable`.

    Once it `has_second_factor`, its password alone opens nothing. `signed_in` is when a provider
    last vouched for it.
    """

    id: int
    name: str
    full_name: str
    email: str
    enabled: bool
    source: str
    epoch: int
    password_hash: str | None = field(repr=False)
    stamp: str = field(default="", repr=False)
    groups: tuple[str, ...] = ()
    keys: tuple[Key, ...] = ()
    source_id: str = ""
    suspended: str = ""
    gone_since: float | None = None
    held: bool = False
    expires: float | None = None
    has_second_factor: bool = False
    signed_in: float | None = None

    def is_active(self, now: float) -> bool:
        """Whether it is neither disabled, suspended nor expired."""
        return self.enabled and not self.suspended and (self.expires is None or now < self.expires)

    def keys_for(self, scheme: str) -> list[Key]:
        return [key for key in self.keys if key.scheme == scheme]

    def key(self, key_id: str | None) -> Key | None:
        for key in self.keys:
            if key.id == key_id:
                return key
        return None

    def still_admits(self, epoch: int, key_id: str | None) -> bool:
        """Whether a login made at this epoch, with this key or none, still holds."""
        return self.enabled and self.epoch == epoch and (key_id is None or bool(self.key(key_id)))


@dataclass(frozen=True)
class User:
    """What a directory knows of someone. None leaves the account's own value as it is.

    `stamp` is any text that changes with the password, so that sessions and the remembered
    password can end then. Only a keyed hash of it is stored. While the user is `locked`, keys and
    certificates are refused, but kept.

    `id` stays with the person for good, and is never given to another. Without one, authd cannot
    tell who it is that returns under a name, so their keys wait for an operator. `other_names` are
    further names that the same person can log in by. Turn `remember_password` off while the
    password may be refused although it has not changed, as after too many wrong ones.
    """

    groups: Collection[str] = ()
    full_name: str | None = None
    email: str | None = None
    stamp: str = field(default="", repr=False)
    locked: bool = False
    id: str | None = None
    other_names: Collection[str] = ()
    remember_password: bool = True


@dataclass(frozen=True)
class Entry:
    """A ledger entry as it was when read. `place` and `version` mean nothing to a scheme."""

    value: bytes = field(repr=False)
    place: bytes = field(repr=False)
    version: bytes = field(repr=False)


@dataclass(frozen=True)
class Session:
    """A live session. `state` belongs to its scheme.

    `more_than_password` says that a password alone cannot have begun it.
    """

    id: int
    scheme: str
    account: Account
    key: Key | None
    address: str
    bound: bool
    created: float
    last_used: float
    expires: float
    state: bytes = field(repr=False)
    entry: Entry = field(repr=False)
    more_than_password: bool = False


@dataclass(frozen=True)
class Client:
    """Who sent a request.

    `address` has been read through the trusted proxies, and `peer` has not. `network` is what
    the throttle counts by. `may_send_secrets` is the verdict of the cleartext rule. `forwarded`
    says that the connection, and any TLS certificate on it, is a proxy's. `agent` is the start of
    its User-Agent. An `observed` request is let through whatever its login comes to.
    `trusted` says that `peer` is in `server.trusted_proxies`.
    """

    address: str
    peer: str
    network: str
    may_send_secrets: bool
    https: bool = False
    forwarded: bool = False
    agent: str = ""
    observed: bool = False
    trusted: bool = False


class Proof(bytes):
    """The avatar ID that a scheme's checker returns: an account's name, and how it was proved.

    `provided` is a last step, such as spending a token, which refuses the login by raising. It
    runs when the secret is known to be right, so the throttle need not hold others back for it.
    """

    account: Account
    key: Key | None
    session: Session | None
    provided: Callable[[], Awaitable[None]] | None

    def __new__(
        cls,
        account: Account,
        key: Key | None = None,
        session: Session | None = None,
        *,
        provided: Callable[[], Awaitable[None]] | None = None,
    ) -> Self:
        proof = bytes.__new__(cls, account.name.encode())
        proof.account, proof.key, proof.session, proof.provided = account, key, session, provided
        return proof


@dataclass(frozen=True)
class Identity:
    """The result of a login."""

    account: Account
    scheme: str
    key: Key | None = None
    session: Session | None = None

    def __init__(
        self, account: Account, scheme: str, key: Key | None = None, session: Session | None = None
    ) -> None:
        """Twice as quick as the one that `dataclass` would write."""
        own = vars(self)
        own["account"], own["scheme"], own["key"], own["session"] = account, scheme, key, session


class Role(Enum):
    """On whose behalf a login is made, which decides how the throttle counts it."""

    USER = auto()
    """The client logs itself in."""
    CALLER = auto()
    """An application logs in to ask about its users. What they type cannot lock it out."""
    RELAYED = auto()
    """An authenticated caller asks for a user. Its address, shared by all, is not counted."""
    CODE = auto()
    """A second factor's code, which is short: all guesses for an account share one small limit."""


@implementer(IUsernamePassword)
@dataclass(frozen=True)
class Password:
    """A name and a secret, sent as they are."""

    name: str
    secret: str = field(repr=False)
    cleartext = True

    def __init__(self, name: str, secret: str) -> None:
        own = vars(self)  # as in `Identity`
        own["name"], own["secret"] = name, secret

    @property
    def username(self) -> bytes:
        return self.name.encode("utf-8")

    @property
    def password(self) -> bytes:
        return secret_bytes(self.secret)

    def checkPassword(self, password: bytes) -> bool:
        return compare_digest(self.password, password)


@dataclass(frozen=True)
class Reply:
    """A whole HTTP response."""

    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    headers: Sequence[tuple[str, str]] = ()
