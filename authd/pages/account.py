"""`/authd/account`, which only a browser's session opens: a key must not make more keys."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

import msgspec
from twisted.web.server import Request

from authd.accounts.admin import AccountAdmin
from authd.errors import AuthdError, NotFound, Refused, Rejected, Throttled
from authd.interfaces import Account, ISchemeContext, Password, Reply, Scheme, Session
from authd.login.sessions import Sessions
from authd.model.hosts import Hosts
from authd.model.records import STORE
from authd.model.text import decode
from authd.pages import html
from authd.pages.browser import Browsers
from authd.pages.destinations import own_host
from authd.pages.settings import ACCOUNT, SCHEME, SIGN_IN
from authd.pages.view import View
from authd.web.resources import Endpoint

_SHOWN_SECONDS = 60
_NOTICES = {
    b"revoked": "The key is revoked.",
    b"ended": "The session has ended.",
    b"changed": "Your password is changed, and your other sessions have ended.",
}


@dataclass(frozen=True)
class _Visit:
    request: Request
    account: Account
    session: Session
    token: str


Form = Mapping[str, str]


class AccountPage(Endpoint):
    def __init__(
        self,
        context: ISchemeContext,
        browsers: Browsers,
        accounts: AccountAdmin,
        sessions: Sessions,
        schemes: Mapping[str, Scheme],
        scheme_hosts: Mapping[str, Hosts],
    ) -> None:
        super().__init__()
        self._context = context
        self._browsers = browsers
        self._accounts = accounts
        self._sessions = sessions
        self._schemes = schemes
        self._scheme_hosts = scheme_hosts
        self._offered = [name for name in schemes if name in accounts.keys.schemes]
        self._titles = {SCHEME: "Browser"} | {name: s.title or name for name, s in schemes.items()}
        self._actions: Mapping[str, Callable[[_Visit, Form], Awaitable[Reply]]] = {
            "create-key": self._create_key,
            "revoke-key": self._revoke_key,
            "end-session": self._end_session,
            "change-password": self._change_password,
            "sign-out": self._sign_out,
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
        except (Refused, Rejected) as error:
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
        return _Visit(request, identity.account, session, token) if session and token else None

    async def _page(self, visit: _Visit, error: AuthdError | None = None) -> Reply:
        account = await self._accounts.with_last_uses(visit.account)
        view = View(
            account,
            visit.session,
            await self._sessions.all(account),
            await self._accounts.certificates(account),
            self._titles,
            self._offered,
            visit.token,
            self._context.clock.seconds(),
            self._browsers.password_is_recent(visit.session),
            holds_password=account.source == STORE,
            fresh_key=await self._take_fresh_key(visit),
            notice=_NOTICES.get((visit.request.args or {}).get(b"done", [b""])[0]),
            error=error,
        )
        return html.page(self._context.realm, "Your account", view.content(), error=error)

    async def _create_key(self, visit: _Visit, form: Form) -> Reply:
        if not self._browsers.password_is_recent(visit.session):
            await self._require_password(visit, form)
            await self._browsers.note_password(visit.session)
        scheme, label = form.get("scheme", ""), form.get("label", "")
        if scheme not in self._offered or not label.strip():
            raise Rejected("a key needs a label and a kind")
        key, shown = await self._accounts.add_key(visit.account, scheme, label=label)
        self._context.changed(visit.request, visit.account, f"made the {scheme} key {key.id}")
        # It waits, sealed, for the next view, so that reloading that view makes no second key.
        values = msgspec.msgpack.encode(self._to_type(visit, scheme, shown))
        until = self._context.clock.seconds() + _SHOWN_SECONDS
        await self._context.ledger.put(("shown", visit.token), values, until)
        return html.see_other(ACCOUNT)

    def _to_type(
        self, visit: _Visit, scheme: str, shown: Mapping[str, str]
    ) -> list[tuple[str, str]]:
        https = self._context.client(visit.request).https
        host, authority = own_host(visit.request), visit.request.getHeader(b"Host") or b"localhost"
        origin = f"http{'s' * https}://{decode(authority)}"
        if (hosts := self._scheme_hosts.get(scheme)) and host and host not in hosts:
            origin = (
                f"http{'s' * https}://{decode(authority).lower().replace(host, hosts.patterns[0])}"
            )
        values = [(label, origin + path) for label, path in self._schemes[scheme].addresses.items()]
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
        password = form.get("new_password", "")
        if password != form.get("again"):
            raise Rejected("the two new passwords differ")
        await self._require_password(visit, form)
        await self._accounts.change(visit.account, password=password)
        self._context.changed(visit.request, visit.account, "changed the password")
        # This session has ended with the rest. The new password starts the next.
        identity = await self._context.login(visit.request, Password(visit.account.name, password))
        cookies = await self._browsers.sign_in(visit.request, identity.account)
        return html.see_other(f"{ACCOUNT}?done=changed", cookies)

    async def _sign_out(self, visit: _Visit, form: Form) -> Reply:
        return html.see_other(SIGN_IN, await self._browsers.sign_out(visit.request, visit.session))

    async def _require_password(self, visit: _Visit, form: Form) -> None:
        if not form.get("password"):
            raise Rejected("enter your password to do that")
        await self._context.login(visit.request, Password(visit.account.name, form["password"]))
