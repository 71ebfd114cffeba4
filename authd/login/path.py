"""The one login path: limits, cleartext rule, throttle, portal, realm, audit."""

from collections.abc import Awaitable, Callable, Sequence
from time import perf_counter
from typing import TypeVar

from twisted.cred.checkers import ICredentialsChecker
from twisted.internet.defer import maybeDeferred

from authd.accounts.hashing import Hasher, KnownPassword
from authd.accounts.password_uses import PasswordUses
from authd.errors import (
    AuthdError,
    Blame,
    Malformed,
    Refused,
    Throttled,
    TooLarge,
    Unavailable,
)
from authd.interfaces import ILoginCredentials
from authd.login.attempts import Login, Portals, Step
from authd.login.audit import Audit, Event
from authd.login.brake import Brake
from authd.login.realm import Mind, Realm
from authd.login.rehearsal import NotJudged
from authd.login.sessions import Sessions
from authd.login.throttle import Throttle
from authd.model.limits import Limits
from authd.model.records import Account, Client, Identity, Password, Proof, Role
from authd.model.text import secret_bytes
from authd.runtime.counters import Counters
from authd.runtime.faults import internal_error, marked
from authd.store.accounts import AccountStore

T = TypeVar("T")


class IFirstStep(ILoginCredentials):
    """Credentials that stand where a password would, so that any second factor is still due."""


class LoginPath:
    def __init__(
        self,
        accounts: AccountStore,
        realm: Realm,
        sessions: Sessions,
        throttle: Throttle,
        audit: Audit,
        limits: Limits,
        counters: Counters,
        hasher: Hasher,
        brake: Brake,
        password_uses: PasswordUses,
    ) -> None:
        self._password_uses = password_uses
        self._brake = brake
        self._hasher = hasher
        self._counters = counters
        self._accounts = accounts
        self._sessions = sessions
        self._throttle = throttle
        self._audit = audit
        self._limits = limits
        self._realm = realm
        self._portals: dict[str, Portals] = {}

    def add_scheme(
        self,
        scheme: str,
        checkers: Sequence[ICredentialsChecker],
        wait_checkers: Sequence[ICredentialsChecker] = (),
    ) -> None:
        self._portals[scheme] = Portals(scheme, self._realm, checkers, wait_checkers)

    async def login(
        self,
        scheme: str,
        credentials: ILoginCredentials | Password,
        client: Client,
        role: Role = Role.USER,
        permit: Callable[[Identity], None] | None = None,
    ) -> Identity:
        """`permit` may refuse someone whose secret is right, in the login's own line."""
        began = perf_counter()
        outcome: Identity | AuthdError
        try:
            outcome = await self._identify(scheme, credentials, client, role)
        except Exception as error:
            outcome = self.failed(scheme, credentials.name, client, error)
        self._counters.time_login(scheme, perf_counter() - began)
        if isinstance(outcome, AuthdError):
            refused = not isinstance(outcome, Unavailable) or self._hasher.is_crowded()
            if refused and not client.observed:
                await self._brake.apply()
            raise marked(outcome)  # a copy that no frame names leaves no cycle to collect
        if outcome.key is not None:
            self._accounts.used(outcome.key, client.address)
        if permit is not None:
            try:
                permit(outcome)
            except Refused as refusal:
                raise self.failed(scheme, outcome.account.name, client, refusal) from None
        reason, detail = _means(outcome, credentials)
        half = outcome.account.has_second_factor and _is_half(outcome, credentials)
        verdict = "pending" if half else "ok"
        fields = (scheme, client.address, verdict, reason, outcome.account.name, detail)
        self._audit.record(Event(*fields, False, client.observed, client.agent))
        self._counters.count("logins", scheme, verdict, reason)
        return outcome

    async def confirm(
        self, identity: Identity, credentials: object, client: Client, *, in_use: bool
    ) -> Identity:
        """A login that has succeeded, as it stands now. Raises `Refused` once it has ended.

        A password or a key is not tried again: the account shows whether that has changed.
        """
        if (portals := self._portals.get(identity.scheme)) is None:
            raise Refused("no-scheme", f"{identity.scheme} is turned off", blame=Blame.NOBODY)
        mind = Mind(identity.scheme, client)
        by_secret = identity.session is None and (identity.key or isinstance(credentials, Password))
        if credentials is None or by_secret:
            proof = Proof(identity.account, identity.key, identity.session)
            admission = (await maybeDeferred(self._realm.requestAvatar, proof, mind))[1]
        else:
            admission = await Login(portals, credentials, mind).make()
        now: Identity = admission.identity
        if now.account.id != identity.account.id:
            raise Refused("account-changed", "it is another account's now", blame=Blame.NOBODY)
        if in_use and now.session is not None:
            await self._sessions.touch(now.session)
        return now

    async def screen(self, scheme: str, client: Client, step: Callable[[], Awaitable[T]]) -> T:
        try:
            return await self._throttle.run(
                None, client, Role.USER, Step(self._portals[scheme], step)
            )
        except Exception as error:
            failure = self.failed(scheme, None, client, error)
        await self._brake.apply()
        raise marked(failure)

    def needless(self, client: Client, detail: str) -> None:
        """Audit that an observed request would have passed without a login."""
        self._record(None, client, "ok", "anyone", None, detail)

    def warn(self, scheme: str, client: Client, reason: str, detail: str) -> None:
        self._record(scheme, client, "warning", reason, None, detail)

    def changed(self, scheme: str, client: Client, by: Account, detail: str) -> None:
        self._record(scheme, client, "change", "change", by.name, detail)

    def failed(
        self, scheme: str | None, name: str | None, client: Client, error: Exception
    ) -> AuthdError:
        """Audit an error, once however often it passes here, and return what to raise."""
        if not isinstance(error, Refused | Malformed | Unavailable):
            error = internal_error(error, f"serving {scheme or 'a request'}")
        if not error.audited:
            account = getattr(error, "account", None) or name
            refusal = error if isinstance(error, Refused) else None
            try:
                self._record(scheme, client, *_verdict(error), account, str(error), refusal)
            except Unavailable as unrecorded:
                error = unrecorded
            self._counters.count("logins", scheme or "none", *_verdict(error))
            if isinstance(error, Throttled):
                self._counters.count("throttled", error.counter)
            elif isinstance(error, Unavailable):
                self._counters.count("backend_errors", error.backend)
        return marked(error, audited=True)

    def _record(
        self,
        scheme: str | None,
        client: Client,
        outcome: str,
        reason: str,
        account: str | None,
        detail: str,
        refusal: Refused | None = None,
    ) -> None:
        counted, remedy = (refusal.counted, refusal.remedy) if refusal else (False, None)
        fields = (scheme, client.address, outcome, reason, account, detail)
        self._audit.record(Event(*fields, counted, client.observed, client.agent, remedy))

    async def _identify(
        self, scheme: str, credentials: ILoginCredentials | Password, client: Client, role: Role
    ) -> Identity:
        if credentials.name is not None:
            self._check_sizes(credentials.name, credentials)
        if credentials.cleartext and not client.may_send_secrets:
            raise cleartext_refusal()
        if (
            type(credentials) is Password
            and self._hasher.is_crowded()
            and await self._throttle.knows(credentials.name, client, role)
        ):
            credentials = KnownPassword(credentials.name, credentials.secret)
        attempt = Login(self._portals[scheme], credentials, Mind(scheme, client))
        admission = await self._throttle.run(credentials.name, client, role, attempt)
        if admission.provided is not None:
            await admission.provided()
        identity = admission.identity
        account, key = identity.account, identity.key
        if client.observed or (account.has_second_factor and _is_half(identity, credentials)):
            return identity
        if (noting := self._throttle.welcome(account.name, client, role)) is not None:
            await noting
        by_password = (
            not key.random and key.is_password if key else isinstance(credentials, Password)
        )
        if by_password and (noting := self._password_uses.note(identity, client)) is not None:
            await noting
        if identity.session and (noting := self._sessions.used(identity.session)) is not None:
            await noting
        return identity

    def _check_sizes(self, name: str, credentials: object) -> None:
        limits = self._limits
        if len(name.encode()) > limits.name_bytes:
            raise TooLarge(f"the name is longer than limits.name_bytes ({limits.name_bytes})")
        limit = limits.password_bytes
        if isinstance(credentials, Password) and len(secret_bytes(credentials.secret)) > limit:
            raise TooLarge(f"the password is longer than limits.password_bytes ({limit})")


def cleartext_refusal() -> Refused:
    return Refused(
        "cleartext",
        "a secret was sent in the clear: use TLS, list the proxy in server.trusted_proxies and"
        " have it send X-Forwarded-Proto, or set server.allow_cleartext",
        blame=Blame.NOBODY,
        public="passwords are accepted only over TLS",
    )


def _verdict(error: AuthdError) -> tuple[str, str]:
    if isinstance(error, Refused | Malformed):
        return "throttled" if isinstance(error, Throttled) else "refused", error.reason
    return "unavailable", "not-judged" if isinstance(error, NotJudged) else "unavailable"


def _is_half(identity: Identity, credentials: object) -> bool:
    first = isinstance(credentials, Password) or IFirstStep.providedBy(credentials)
    return first and identity.key is None


def _means(identity: Identity, credentials: object) -> tuple[str, str]:
    if identity.session is not None:
        return "session", f"session {identity.session.id}"
    if identity.key is not None:
        return "key", f"key {identity.key.id}"
    if isinstance(credentials, Password):
        return "password", f"checked by {identity.account.source}"
    return "credentials", type(credentials).__name__
