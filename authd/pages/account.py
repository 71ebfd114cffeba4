"""`/authd/account`, which only a browser's session opens: a key must not make more keys."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

import msgspec
from twisted.web.server import Request

from authd.errors import AuthdError, NotFound, Refused, Rejected, Throttled
from authd.interfaces import Account, Reply, Scheme, Session
from authd.login.sessions import Sessions
from authd.model.hosts import Hosts
from authd.pages import html
from authd.pages.browser import Form
from authd.pages.destinations import own_host, own_origin
from authd.pages.factors import enrolment
from authd.pages.invitation import new_password
from authd.pages.settings import ACCOUNT, PROVIDER, SCHEME, SIGN_IN
from authd.pages.steps import Steps
from authd.pages.view import LIFETIMES, View, password_is_enough
from authd.web.resources import Endpoint

_SHOWN_SECONDS = 60
_BASIC = "basic"
_NOTICES = {
    b"revoked": "The key is revoked.",
    b"ended": "The session has ended.",
    b"changed": "Your password is changed, and your other sessions have ended.",
    b"added": "The second factor is added.",
    b"removed": "The second factor is removed, and your other browsers are signed out.",
}


@dataclass(frozen=True)
class _Visit:
    request: Request
    account: Account
    session: Session
    token: str
    entered: float

    @property
    def place(self) -> html.Place:
        return html.Place(ACCOUNT, self.token, f"{ACCOUNT}?done=added", {})


class AccountPage(Endpoint):
    def __init__(
        self,
        steps: Steps,
        enrolling: enrolment.Enrolment,
        sessions: Sessions,
        schemes: Mapping[str, Scheme],
        scheme_hosts: Mapping[str, Hosts],
        titles: Mapping[str, str],
    ) -> None:
        super().__init__()
        self._steps = steps
        self._context = steps.context
        self._browsers = steps.browsers
        self._accounts = steps.accounts
        self._enrolment = enrolling
        self._sessions = sessions
        self._schemes = schemes
        self._scheme_hosts = scheme_hosts
        self._titles = {_BASIC: "Application password", **titles}
        self._actions: Mapping[str, Callable[[_Visit, Form], Awaitable[Reply]]] = {
            "create-key": self._create_key,
            "revoke-key": self._revoke_key,
            "end-session": self._end_session,
            "change-password": self._change_password,
            "sign-out": self._sign_out,
            "remove-factor": self._remove_factor,
            "renew-codes": self._renew_codes,
            **dict.fromkeys(enrolment.ACTIONS, self._enrol),
        }

    async def respond(self, request: Request) -> Reply:
        self._browsers.require_privacy(request)
        visit = await self._visit(request)
        if visit is None:
            return html.see_other(SIGN_IN)
        if request.method != b"POST":
            return await self._page(visit)
        form = await self._browsers.read_form(request)
        try:
            if form.get("do") not in self._actions:
                raise Rejected("the page has no such form")
            return await self._actions[form["do"]](visit, form)
        except Refused as refusal:
            return await self._page(visit, self._context.failed(request, refusal))
        except Rejected as error:
            return await self._page(visit, error)

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return html.error_page(self._context.realm, error, ACCOUNT)

    async def _visit(self, request: Request) -> _Visit | None:
        try:
            identity = await self._context.login_by_headers(request, [SCHEME])
        except Throttled:
            raise
        except Refused:
            return None
        session = identity.session
        token = session and self._browsers.token_of(request, session)
        if not session or not token:
            return None
        return _Visit(request, identity.account, session, token, self._browsers.entered(session))

    async def _page(self, visit: _Visit, error: AuthdError | None = None) -> Reply:
        account = await self._accounts.with_last_uses(visit.account)
        factors, is_recent = await self._accounts.factors.of(account), self._is_recent(visit)
        adding = self._enrolment.forms(visit.request, visit.place, account, factors)
        if not account.has_second_factor and account.source != PROVIDER:
            adding.insert(0, await self._enrolment.consequences(account))
        view = View(
            account,
            visit.session,
            await self._sessions.all(account),
            await self._accounts.certificates(account),
            self._titles,
            self._offered(account),
            visit.place,
            self._context.clock.seconds(),
            is_recent,
            factors,
            adding,
            fresh_key=await self._take_fresh_key(visit),
            notice=_NOTICES.get((visit.request.args or {}).get(b"done", [b""])[0]),
            error=error,
        )
        return html.page(self._context.realm, "Your account", view.content(), error=error)

    def _offered(self, account: Account) -> list[str]:
        """With a second factor, a Basic key stands in for the password beyond HTTP Basic too."""
        schemes = dict.fromkeys([*self._schemes, *[_BASIC] * account.has_second_factor])
        return [name for name in schemes if name in self._accounts.keys.schemes]

    async def _create_key(self, visit: _Visit, form: Form) -> Reply:
        if not self._is_recent(visit) and password_is_enough(visit.account):
            await self._require_password(visit, form)
            await self._browsers.note_password(visit.session, self._steps.now())
        else:
            self._require_recent(visit)
        scheme, label, days = form.get("scheme", ""), form.get("label", ""), form.get("days", "")
        if scheme not in self._offered(visit.account) or not label.strip():
            raise Rejected("a key needs a label and a kind")
        if days not in LIFETIMES:
            raise Rejected("choose when the key expires from the list")
        expires = self._context.clock.seconds() + int(days) * 24 * 3600 if days else None
        key, shown = await self._accounts.add_key(
            visit.account, scheme, label=label, expires=expires
        )
        self._context.changed(visit.request, visit.account, f"made the {scheme} key {key.id}")
        # It waits, sealed, for the next view, so that reloading that view makes no second key.
        values = msgspec.msgpack.encode(self._to_type(visit, scheme, shown))
        until = self._context.clock.seconds() + _SHOWN_SECONDS
        await self._context.ledger.put(("shown", visit.token), values, until)
        return html.see_other(ACCOUNT)

    def _to_type(
        self, visit: _Visit, scheme: str, shown: Mapping[str, str]
    ) -> list[tuple[str, str]]:
        host = own_host(visit.request)
        origin = own_origin(visit.request, self._context.client(visit.request).https)
        if (hosts := self._scheme_hosts.get(scheme)) and host and host not in hosts:
            origin = origin.lower().replace(f"//{host}", f"//{hosts.patterns[0]}")
        addresses = self._schemes[scheme].addresses if scheme in self._schemes else {}
        values = [(label, origin + path) for label, path in addresses.items()]
        if list(shown) == ["secret"]:
            return [*values, ("Username", visit.account.name), ("Password", shown["secret"])]
        return values + [
            (name.replace("_", " ").capitalize(), text) for name, text in shown.items()
        ]

    async def _take_fresh_key(self, visit: _Visit) -> list[tuple[str, str]]:
        entry = await self._context.ledger.get(("shown", visit.token))
        if (
            entry is None
            or visit.request.method != b"GET"
            or not await self._context.ledger.take(entry)
        ):
            return []
        return msgspec.msgpack.decode(entry.value, type=list[tuple[str, str]])

    async def _revoke_key(self, visit: _Visit, form: Form) -> Reply:
        key = visit.account.key(form.get("id"))
        if key is None or key.held:
            raise NotFound("you have no such key")
        await self._accounts.revoke_key(key.id)
        self._context.changed(
            visit.request, visit.account, f"revoked the {key.scheme} key {key.id}"
        )
        return html.see_other(f"{ACCOUNT}?done=revoked")

    async def _end_session(self, visit: _Visit, form: Form) -> Reply:
        found = [s for s in await self._sessions.all(visit.account) if str(s.id) == form.get("id")]
        if not found:
            raise NotFound("you have no such session")
        await self._sessions.end(found[0])
        self._context.changed(visit.request, visit.account, f"ended session {found[0].id}")
        return html.see_other(f"{ACCOUNT}?done=ended")

    async def _change_password(self, visit: _Visit, form: Form) -> Reply:
        account, password = visit.account, new_password(form)
        if not password_is_enough(account):
            self._require_recent(visit)
        if account.password_hash is not None:
            await self._require_password(visit, form)
        await self._accounts.change(account, password=password)
        self._context.changed(visit.request, account, "changed the password")
        # This session has ended with the rest. The new password starts the next.
        now = await self._steps.by_password(visit.request, account.name, password)
        done = f"{ACCOUNT}?done=changed"
        if visit.session.more_than_password:
            return await self._steps.finish(visit.request, now, visit.entered, done)
        return await self._steps.go_on(visit.request, now, self._steps.now(), done)

    async def _enrol(self, visit: _Visit, form: Form) -> Reply:
        self._require_recent(visit)
        return await self._enrolment.act(
            visit.request, visit.place, visit.account, visit.entered, form
        )

    async def _remove_factor(self, visit: _Visit, form: Form) -> Reply:
        self._require_recent(visit)
        account, factor_id = visit.account, form.get("id", "")
        if all(factor.id != factor_id for factor in await self._accounts.factors.of(account)):
            raise NotFound("you have no such second factor")
        await self._accounts.factors.remove(
            account, factor_id, keep_one=self._steps.must_enrol(account)
        )
        self._context.changed(visit.request, account, f"removed the second factor {factor_id}")
        for session in await self._context.sessions.of(account):  # it may have been stolen
            await self._sessions.end(session)
        now = await self._steps.anew(account)
        return await self._steps.finish(
            visit.request, now, visit.entered, f"{ACCOUNT}?done=removed"
        )

    async def _renew_codes(self, visit: _Visit, form: Form) -> Reply:
        self._require_recent(visit)
        codes = await self._accounts.factors.renew_codes(visit.account)
        self._context.changed(visit.request, visit.account, "made new recovery codes")
        return await self._enrolment.sign_in_showing(
            visit.request, visit.account, codes, visit.entered, ACCOUNT
        )

    async def _sign_out(self, visit: _Visit, form: Form) -> Reply:
        return html.see_other(SIGN_IN, await self._browsers.sign_out(visit.request, visit.session))

    def _is_recent(self, visit: _Visit) -> bool:
        return self._browsers.is_recent(visit.session)

    def _require_recent(self, visit: _Visit) -> None:
        if not self._is_recent(visit):
            raise Rejected("confirm that it is you to do that")

    async def _require_password(self, visit: _Visit, form: Form) -> None:
        if not form.get("password"):
            raise Rejected("enter your password to do that")
        await self._steps.by_password(visit.request, visit.account.name, form["password"])
