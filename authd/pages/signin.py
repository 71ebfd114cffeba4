"""`/authd/sign-in`."""

from twisted.web.server import Request
from twisted.web.template import tags

from authd.errors import AuthdError, Rejected
from authd.interfaces import ISchemeContext, Password, Reply, Session
from authd.model.hosts import Hosts
from authd.pages import html
from authd.pages.browser import Browsers
from authd.pages.destinations import as_next, asked, destination, own_host
from authd.pages.refusals import Refusals
from authd.pages.settings import ACCOUNT, SIGN_IN, PagesSettings
from authd.web.origin import host_of
from authd.web.resources import Endpoint

_GOING_ROUND = (
    "you are signed in, but the page that you asked for keeps sending you back here: it may be"
    " served without TLS, or your browser may keep its cookies back"
)


class SignIn(Endpoint):
    def __init__(
        self, context: ISchemeContext, settings: PagesSettings, browsers: Browsers, guarded: Hosts
    ) -> None:
        super().__init__()
        self._context = context
        self._settings = settings
        self._browsers = browsers
        self._guarded = guarded
        self._refusals = Refusals(settings, context)

    async def respond(self, request: Request) -> Reply:
        if request.method != b"POST":
            return await self._show(request)
        self._browsers.require_privacy(request)
        form = await self._browsers.read_form(request, signing_in=True)
        wanted, name = self._destination(request, form.get("next", "")), form.get("name", "")
        try:
            identity = await self._context.login(request, Password(name, form.get("password", "")))
        except AuthdError as error:
            return self._page(request, wanted, name, error)
        cookies = await self._browsers.sign_in(request, identity.account, _host_in(wanted))
        return html.see_other(wanted, cookies)

    def explain(self, request: Request, error: AuthdError) -> Reply:
        return html.error_page(self._context.realm, error, SIGN_IN)

    async def _show(self, request: Request) -> Reply:
        host, settings = own_host(request), self._settings
        wanted = self._destination(request, asked(request, "next"))
        site = settings.site_for(host)
        served = not settings.domains or settings.domain_of(_host_in(wanted))
        if site is None and (asked(request, "denied") or not served):
            return self._refusals.wrong_host(request, host)
        self._browsers.require_privacy(request)
        session = await self._browsers.session(request)
        if session is None or asked(request, "switch"):
            return self._page(request, wanted)
        if asked(request, "denied"):  # by a proxy that could not relay the gate's own page
            return self._refusals.not_for(session.account, site or "", as_next(wanted))
        return self._send_on(request, session, wanted)

    def _send_on(self, request: Request, session: Session, wanted: str) -> Reply:
        if wanted.startswith(ACCOUNT) and self._browsers.token_of(request, session) is None:
            return self._page(request, wanted, session.account.name)  # signed in on another host
        if (cookie := self._browsers.count_round(request, wanted)) is None:
            return self._page(request, wanted, session.account.name, Rejected(_GOING_ROUND))
        return html.see_other(wanted, [cookie])

    def _destination(self, request: Request, wanted: str) -> str:
        return destination(wanted, own_host(request), self._guarded) or ACCOUNT

    def _page(
        self, request: Request, wanted: str, name: str = "", error: AuthdError | None = None
    ) -> Reply:
        token, cookies = self._browsers.token(request)
        focus = {"autofocus": ""}
        typing = {"autocomplete": "username", "autocapitalize": "none", "spellcheck": "false"}
        form = html.form(
            SIGN_IN,
            token,
            html.field(
                "Name",
                "name",
                "name",
                value=name[:256],
                required="",
                **typing,
                **({} if name else focus),
            ),
            html.password_field(
                "Password", "password", "password", "current-password", **(focus if name else {})
            ),
            tags.button("Sign in", class_="primary"),
            next=wanted,
        )
        left = html.notice("You are signed out." if asked(request, "done") and not error else None)
        return html.page(
            self._context.realm,
            "Sign in",
            [tags.h1("Sign in"), left, html.problem(error), tags.section(form(class_="fields"))],
            narrow=True,
            error=error,
            headers=cookies,
            leads_away=True,
        )


def _host_in(url: str) -> str:
    return host_of(url.encode()) or ""
