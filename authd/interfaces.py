"""The contract between authd and its plugins.

A checker plugin is Twisted's own `ICheckerFactory`, and its checker may provide `IDirectory`.

A scheme plugin provides `ISchemePlugin`. It is handed an `ISchemeContext`, through which it reaches
everything else, and gives back a `Scheme`. The built-in schemes have no other way in.
"""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeVar

from cryptography.x509 import Certificate
from twisted.cred.checkers import ICredentialsChecker
from twisted.cred.credentials import ICredentials
from twisted.internet.interfaces import IReactorTime
from twisted.web.iweb import ICredentialFactory
from twisted.web.resource import IResource
from twisted.web.server import Request
from zope.interface import Attribute, Interface

from authd.errors import AuthdError, UpstreamFailed
from authd.model.limits import Limits
from authd.model.records import (
    Account,
    Client,
    Entry,
    Identity,
    Key,
    Name,
    NewKey,
    Password,
    Proof,
    Reply,
    Role,
    Session,
    User,
)

__all__ = [
    "Account",
    "Client",
    "Entry",
    "IAccounts",
    "IAuthorities",
    "IDeclaredCredentials",
    "IDirectory",
    "IHeaderCredentialFactory",
    "IKeyFormat",
    "ILedger",
    "ILoginCredentials",
    "IMD5KeyFormat",
    "IPasswords",
    "IResponder",
    "ISchemeContext",
    "ISchemePlugin",
    "ISentUnasked",
    "ISessions",
    "IShowsSecret",
    "ITimedKeyFormat",
    "IUpstream",
    "Identity",
    "Key",
    "Limits",
    "Name",
    "NewKey",
    "Password",
    "Proof",
    "Reply",
    "Role",
    "Scheme",
    "Session",
    "User",
]

T = TypeVar("T")


class IDirectory(Interface):
    """A checker that can also say who exists, and in which groups."""

    fresh_seconds: float = Attribute("How long an answer may be reused. 30 is the most.")

    def look_up(name: str) -> Awaitable[User | None]:
        """None suspends the user's account, so when in doubt raise `Unavailable`."""


class ILoginCredentials(ICredentials):
    """What the login path must know of any credentials. `Password` has both attributes."""

    name: str | None = Attribute("The account claimed, or None if only a session can tell.")
    cleartext: bool = Attribute("Whether a lasting secret was sent as it is.")


class IShowsSecret(ILoginCredentials):
    """Credentials that are the same each time, so that the throttle counts a wrong one once."""

    secret: str = Attribute("All that is tried besides the name.")


class IHeaderCredentialFactory(ICredentialFactory):
    """Credentials that ride in the headers of any request.

    `decode` raises `Malformed` for what it cannot read. If `getChallenge` returns nothing, no
    challenge is sent.
    """

    spelling: str = Attribute("`scheme` as challenges spell it: some clients mind the case.")
    precedence: int = Attribute("Lower is asked, and challenged, first. Basic has 50.")
    headers: Sequence[str] = Attribute("Its headers besides Authorization, for the gate to drop.")
    cookies: Sequence[str] = Attribute("Its cookies, likewise.")
    single_use: bool = Attribute("Whether the same credentials are refused a second time.")

    def find(request: Request) -> Awaitable[bytes | None]:
        """The text for `decode`, or None if the request has no credentials of this scheme."""


class IDeclaredCredentials(IHeaderCredentialFactory):
    """A factory that reads nothing but its `headers`, its `cookies` and its kind of Authorization.

    It is not asked about a request that has none of those.
    """


class ISentUnasked(IHeaderCredentialFactory):
    """Credentials that a browser adds to a request from any site, as it does a certificate.

    The gate refuses them for a WebSocket or an unsafe method that another site has asked for.
    """


class IAuthorities(Interface):
    """The CAs whose client certificates a scheme takes."""

    certificates: Sequence[Certificate] = Attribute("Today's, which TLS names to clients.")

    def look() -> None:
        """It is called each second, to follow changes in the background."""

    def expiries() -> Awaitable[Mapping[str, float]]:
        """When the first `ca` and the first `crl` end, for the metrics."""


class IResponder(Interface):
    """Answers the requests to one of a scheme's routes."""

    def respond(request: Request) -> Awaitable[Reply]:
        """Answer a request whose body has arrived. Errors go to `explain`."""

    def explain(request: Request, error: AuthdError) -> Reply:
        """Put an error in the protocol's own form. The body may not have been read."""


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A scheme, ready to serve.

    Its `checkers` make up its portal, and return a `Proof` or raise `Refused`. Each of its
    `routes` is a resource or a responder, and one that ends in `/*` takes every path below it.
    `authd check` shows the `warnings`, and examines the
    `certificates` that the scheme signs with. One that `forwards` calls takes larger bodies.
    The account page calls the scheme by its `title`, and shows its `addresses`, which are labelled
    paths, beside a new key. The `proxied` paths go to their upstream's host as through the reverse
    proxy, for a client that logs in by `credential_factory`. They yield to every route and rule.

    While the throttle makes a client wait, `wait_checkers` are asked in place of `checkers`. They
    must look at nothing but live sessions, `random` keys and the like, which cannot be guessed. If
    there are any, the steps that the scheme gives to `screen` go on during a wait too.
    """

    checkers: Sequence[ICredentialsChecker]
    routes: Mapping[str, IResponder | IResource] = field(default_factory=dict)
    credential_factory: IHeaderCredentialFactory | None = None
    wants_client_certificate: bool = False
    forwards: bool = False
    certificates: Sequence[Certificate] = ()
    warnings: Sequence[str] = ()
    title: str | None = None
    addresses: Mapping[str, str] = field(default_factory=dict)
    wait_checkers: Sequence[ICredentialsChecker] = ()
    proxied: Mapping[str, "IUpstream"] = field(default_factory=dict)
    authorities: IAuthorities | None = None


class IKeyFormat(Interface):
    """How a scheme's keys are made."""

    password_may_serve: bool = Attribute("Whether `--password-for` may name the scheme.")
    has_public_id: bool = Attribute("Whether clients name the key, and not the account.")
    has_grants: bool = Attribute("Whether a key carries rights of its own.")

    def make(secret: str | None, public_id: str | None) -> NewKey:
        """Make a key, at random where an argument is None. Raises `Rejected`."""


class IMD5KeyFormat(IKeyFormat):
    """A scheme that needs only the MD5 of a secret, which is what its old servers stored."""

    def from_md5(digest: bytes) -> NewKey:
        """The key for the secret that has this digest."""


class ITimedKeyFormat(IKeyFormat):
    """A scheme whose tokens have a time and a nonce, and which heeds a key's `zone` and `reuse`."""


class IAccounts(Interface):
    """The accounts. Reads are under a second old; writes raise `Rejected` or take effect whole."""

    def named(name: str) -> Awaitable[Account | None]:
        """The account with this name, however it is spelt."""

    def holding(scheme: str, public_id: str) -> Awaitable[tuple[Account, Key] | None]:
        """The key with this public ID, and its account."""

    def bound_to(*certificate_names: str) -> Awaitable[Account | None]:
        """The account that `authd cert` bound the earliest of these names to."""

    def all(group: str | None = None) -> Awaitable[list[Account]]:
        """Every account, or the members of a group, by name."""

    def members(group: str) -> Awaitable[list[str]]:
        """The names of a group's active members, in order. It suits a group of any size."""

    def certificates(account: Account) -> Awaitable[list[str]]:
        """The description of each of the account's bindings."""

    def adopt(name: str, source: str) -> Awaitable[Account | None]:
        """The account that `source` vouches for, made if new. None if another source has it."""

    def add(
        name: str,
        password: str | None,
        *,
        full_name: str = "",
        email: str = "",
        groups: Sequence[str] = (),
    ) -> Awaitable[Account]:
        """Add an account of the store's own."""

    def change(
        account: Account,
        *,
        name: str | None = None,
        full_name: str | None = None,
        email: str | None = None,
        password: str | None = None,
        join: Sequence[str] = (),
        leave: Sequence[str] = (),
        enabled: bool | None = None,
    ) -> Awaitable[None]:
        """Change what is given. A group that the account leaves is lost to its keys too."""

    def delete(account: Account) -> Awaitable[None]:
        """Delete all that the account holds. A disabled name that could come back stays barred."""

    def add_key(
        account: Account, scheme: str, *, label: str = "", parent: Key | None = None
    ) -> Awaitable[tuple[Key, Mapping[str, str]]]:
        """A random key, and what to show its owner once. It ends with `parent`."""

    def change_key(
        key: Key,
        *,
        label: str | None = None,
        grant: Sequence[str] = (),
        withdraw: Sequence[str] = (),
    ) -> Awaitable[None]:
        """Change a key's label or grants."""

    def revoke_key(key_id: str) -> Awaitable[None]:
        """Revoke a key, with its sessions and the keys that it made."""

    def refuse_revoked(scheme: str, name: str, matches: Callable[[Key], bool]) -> Awaitable[None]:
        """Raise a `Refused` that counts against nobody, if a key revoked within 30 days matches.

        `name` is the account's, or the public ID if the scheme's keys have one.
        """

    def groups() -> Awaitable[list[str]]:
        """Every group, with members or without."""

    def add_group(name: str) -> Awaitable[None]:
        """Add an empty group."""

    def rename_group(old: str, new: str) -> Awaitable[None]:
        """Rename a group, for its members and the keys that have it as a grant."""

    def delete_group(name: str) -> Awaitable[None]:
        """Delete a group, from its members and the keys that have it as a grant."""


class ILedger(Interface):
    """A scheme's part of the ledger. A write is durable by the time it is reported."""

    def spend(*names: Name, since: float, until: float) -> Awaitable[None]:
        """Use up a one-time value, or raise `Refused` if any of its names was used before.

        `since` and `until` are the first and last moments at which it could be accepted.
        """

    def spend_as(
        spender: Name, untils: Mapping[Name, float], *, since: float
    ) -> Awaitable[Mapping[Name, bool]]:
        """Like `spend`, with a last moment for each name, and for telling a repeat from a theft.

        It returns the names that were used before, each with whether that was by this `spender`.
        **The value is fresh only if that is empty.**
        """

    def is_spent(name: Name) -> Awaitable[bool]:
        """Whether `spend` was given this name. Only `spend` itself can tell who is first."""

    def hold(name: Name, value: bytes, until: float, client: Client) -> Awaitable[bool]:
        """Keep a stranger's half-done handshake, unless the name is taken. It may be evicted."""

    def put(name: Name, value: bytes, until: float) -> Awaitable[None]:
        """Keep a value for someone who has logged in."""

    def get(name: Name) -> Awaitable[Entry | None]:
        """The entry, unless it has expired."""

    def take(entry: Entry) -> Awaitable[bool]:
        """Remove the entry if it is still as it was read. Of racing callers, one gets True."""

    def drop(name: Name) -> Awaitable[None]:
        """Remove the entry, if there is one."""


class ISessions(Interface):
    """A scheme's sessions. One ends with its key, its account, or the account's password."""

    def start(
        handle: Name,
        account: Account,
        key: Key | None,
        client: Client,
        *,
        lifetime: float,
        idle: float | None = None,
        bound: bool = False,
        state: bytes = b"",
        more_than_password: bool = False,
    ) -> Awaitable[Session]:
        """Start a session, in place of any with this handle. `bound` ties it to the address.

        One with no key ends when its account gets a second factor, unless `more_than_password`.
        """

    def find(handle: Name, *, recent: bool = False) -> Awaitable[Session | None]:
        """The live session with this handle.

        `recent` is faster, but can miss what another process did in the last 0.25 s.
        """

    def of(account: Account) -> Awaitable[list[Session]]:
        """The account's live sessions."""

    def update(session: Session, state: bytes) -> Awaitable[Session | None]:
        """Replace the state. None if the session has changed or ended since it was read."""

    def end(session: Session) -> Awaitable[None]:
        """End the session."""


class IUpstream(Interface):
    """The application behind a scheme."""

    def post(
        request: Request,
        identity: Identity | None,
        body: bytes,
        content_type: str,
        *,
        path: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Awaitable[Reply]:
        """Send a call with the identity headers, or raise `UpstreamFailed`.

        It goes to the path of the upstream's URL, or else to `path`, or else to the request's.
        """

    def post_anonymously(request: Request, body: IO[bytes], content_type: str) -> Awaitable[Reply]:
        """Send a stranger's call with no identity. Raises `UpstreamFailed` unless it gets a 200.

        The reply is streamed, so that no stranger can fill memory: return it as it is, at once.
        """

    def failed(why: str) -> UpstreamFailed:
        """Log that the application's answer is of no use, and return what to raise."""


class IPasswords(ICredentialsChecker):
    """Put it among a scheme's checkers, or ask it from within one."""

    def check(credentials: Password) -> Awaitable[Proof]:
        """Raises `Refused` if the password is wrong, or the account has a second factor."""


class ISchemeContext(Interface):
    """All that the daemon offers a scheme."""

    clock: IReactorTime = Attribute("The time.")
    realm: str = Attribute("The realm to name in challenges.")
    limits: Limits = Attribute("The limits on input.")
    schemes: Collection[str] = Attribute("The names of the schemes that are on.")
    accounts: IAccounts = Attribute("The accounts, with their keys.")
    ledger: ILedger = Attribute("One-time values and handshakes.")
    sessions: ISessions = Attribute("Sessions.")
    passwords: IPasswords = Attribute("The password chain.")

    def client(request: Request) -> Client:
        """Who sent the request."""

    def login(
        request: Request, credentials: ILoginCredentials | Password, role: Role = Role.USER
    ) -> Awaitable[Identity]:
        """Take credentials down the login path. Raises `Refused` or `Unavailable`."""

    def login_by_headers(
        request: Request, schemes: Sequence[str], role: Role = Role.USER
    ) -> Awaitable[Identity]:
        """Log in with the header credentials of one of `schemes`."""

    def screen(request: Request, step: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        """Run a handshake's step: throttled, audited if it is refused, yet never a login."""

    def failed(request: Request, error: AuthdError) -> AuthdError:
        """Audit an error that will not reach `explain`, unless it was, and return what to tell."""

    def warn(request: Request, reason: str, detail: str) -> None:
        """Write a warning to the audit log."""

    def changed(request: Request, by: Account, detail: str) -> None:
        """Write to the audit log that an account's owner has changed something."""

    def remember(name: str, value: bytes) -> Awaitable[None]:
        """Keep a lasting value beside the accounts. It is not sealed, so it must be no secret."""

    def recall(name: str) -> Awaitable[bytes | None]:
        """The value that `remember` last kept under this name."""

    def upstream(url: str, ca: Path | None = None) -> IUpstream:
        """The application at this URL. Call it in `build`, since it raises `Misconfigured`."""

    def sign(*fields: str | bytes | int) -> bytes:
        """A keyed hash that is the same on every node, and different for every scheme."""

    def in_thread(job: Callable[..., T], *args: object) -> Awaitable[T]:
        """Run slow work off the reactor. Raises `Unavailable` if too much is waiting."""


class ISchemePlugin(Interface):
    """A login protocol, found through `twisted.plugin`.

    If it has the attribute `shares_with`, that names a scheme with which it has in common the
    accounts that it adopts, and what it has `remember`ed.
    """

    name: str = Attribute("As in `[schemes.NAME]`.")
    description: str = Attribute("One line for `authd plugins`.")
    settings: type = Attribute("A dataclass: its fields are the settings in `[schemes.NAME]`.")
    key_format: IKeyFormat | None = Attribute("None if the scheme has no keys.")

    def build(settings: Any, context: ISchemeContext) -> Scheme:
        """Make the scheme, or raise `Misconfigured`. The reactor is not running yet."""
