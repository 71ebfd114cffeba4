"""`/authd/sign-in`. Every way in is here, since a proxy routes only this path to authd."""

from typing import Any

from twisted.web.server import Request
from twisted.web.template import tags

from authd.accounts.factors import has_no_password
from authd.errors import AuthdError, Rejected
from authd.interfaces import Reply, Role, Session
from authd.model.hosts import Hosts
from authd.pages import html
from authd.pages.browser import Form
from authd.pages.destinations import as_next, asked, destination, own_host
from authd.pages.factors import second_step
from authd.pages.factors.codes import Code
from authd.pages.factors.enrolment import Enrolment
from authd.pages.factors.passkeys import Passkey, Passkeys
from authd.pages.invitation import InvitationPage
from authd.pages.oidc.signin import ProviderSignIn
from authd.pages.refusals import Refusals
from authd.pages.settings import ACCOUNT, SIGN_IN
from authd.pages.steps import Steps
from authd.web.origin import host_of
from authd.web.resources import Endpoint

_WISHES = {
    "again": "Sign in again to confirm that it is you.",
    "factor": "The page that you asked for needs a second factor.",
}
_GOING_ROUND = (
    "you are signed in, but the page that you asked for keeps sending you back here: it may be"
    " served without TLS, or your browser may keep its cookies back"
)


class SignIn(Endpoint):
    def __init__(
        self,
        steps: Steps,
        passkeys: Passkeys,
        enrolment: Enrolment,
        provider: ProviderSignIn | None,
        guarded: Hosts,
    ) -> None:
        super().__init__()
        self._steps = steps
        self._context = steps.context
        self._settings = steps.settings
        self._browsers = steps.browsers
        self._passkeys = passkeys
        self._provider = provider
        self._guarded = guarded
        self._refusals = Refusals(steps.settings, steps.context)
        self._second_step = second_step.SecondStep(steps, passkeys, enrolment)
        self._invitation = InvitationPage(steps, passkeys, enrolment)

    async def respond(self, request: Request) -> Reply:
        if request.method != b"POST":
            return await self._show(request)
        self._browsers.require_privacy(request)
        form = await self._browsers.read_form(request, signing_in=True)
        if "invitation" in form:
            return await self._invitation.act(request, form)
        wanted = self._destination(request, form.get("next", ""))
        try:
            return await self._act(request, form, wanted)
        except Rejected as rejection:
            error: AuthdError = rejection
        except AuthdError as failure:
            error = self._context.failed(request, failure)
        return self._page(request, wanted, form, form.get("name", ""), error)

    async def _act(self, request: Request, form: Form, wanted: str) -> Reply:
        action = form.get("do")
        if action in second_step.ACTIONS:
            return await self._second_step.act(request, form, wanted)
        if action == "passkey":
            identity = await self._context.login(request, Passkey(form))
            return await self._steps.finish(request, identity.account, self._steps.now(), wanted)
        if action == "provider" and self._provider is not None:
            return await self._provider.leave(request, form, wanted)
        name, password, steps = form.get("name", ""), form.get("password", ""), self._steps
        if code := await self._as_recovery_code(name, password):
            identity = await self._context.login(request, code, Role.CODE)
            return await steps.finish(request, identity.account, steps.now(), wanted)
        account, needs_factor = (
            await steps.by_password(request, name, password),
            bool(form.get("factor")),
        )
        return await steps.go_on(request, account, steps.now(), wanted, needs_factor=needs_factor)

    async def _as_recovery_code(self, name: str, typed: str) -> Code | None:
        """For someone who has only passkeys. Anything but a right code fails as a password does."""
        accounts, limits = self._steps.accounts, self._context.limits
        if len(name) > limits.name_bytes or len(typed) > limits.password_bytes:
            return None
        account = await accounts.named(name)
        if account and account.has_second_factor and has_no_password(account):
            return (
                Code(account, typed) if await accounts.factors.with_code(account, typed) else None
            )
        return None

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
        if link := asked(request, "invitation"):
            return await self._invitation.show(request, link)
        if asked(request, "state") and self._provider is not None:
            return await self._provider.come_back(request)
        wishes = {wish: asked(request, wish) for wish in _WISHES}
        if asked(request, "step"):
            try:
                return await self._second_step.show(request, wanted)
            except Rejected as error:
                return self._page(request, wanted, {**wishes, "again": "1"}, error=error)
        session = await self._browsers.session(request)
        if session is None or asked(request, "switch"):
            return self._page(request, wanted, wishes)
        if asked(request, "denied"):  # by a proxy that could not relay the gate's own page
            return self._refusals.not_for(session.account, site or "", as_next(wanted))
        return await self._send_on(request, session, wanted, wishes)

    async def _send_on(
        self, request: Request, session: Session, wanted: str, wishes: Form
    ) -> Reply:
        browsers, account = self._browsers, session.account
        signed_in_here = browsers.token_of(request, session) is not None
        lacks_factor = wishes["factor"] and not session.more_than_password
        if lacks_factor and signed_in_here and browsers.is_recent(session):
            entered = browsers.entered(session)
            return await self._steps.go_on(request, account, entered, wanted, needs_factor=True)
        if lacks_factor or wishes["again"] or (wanted.startswith(ACCOUNT) and not signed_in_here):
            return self._page(request, wanted, wishes, account.name)
        if (cookie := browsers.count_round(request, wanted)) is None:
            return self._page(request, wanted, wishes, account.name, Rejected(_GOING_ROUND))
        return html.see_other(wanted, [cookie])

    def _destination(self, request: Request, wanted: str) -> str:
        return destination(wanted, own_host(request), self._guarded) or ACCOUNT

    def _page(
        self,
        request: Request,
        wanted: str,
        asked_for: Form,
        name: str = "",
        error: AuthdError | None = None,
    ) -> Reply:
        token, cookies = self._browsers.token(request)
        wishes = {wish: "1" for wish in _WISHES if asked_for.get(wish)}
        place = html.Place(SIGN_IN, token, wanted, {"next": wanted, **wishes})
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
            **place.hidden,
        )
        ways: list[Any] = [form(class_="fields")]
        if self._passkeys.work_at(request):
            ways.append(self._passkeys.form_to_use(place, tags.button("Use a passkey")))
        elsewhere = self._steps.way_to_own_host(request, wanted)
        if elsewhere is not None:
            ways += [elsewhere] * bool(self._provider or self._passkeys.origin)
        elif self._provider is not None:
            ways.append(self._provider.form(place))
        news = (
            "You are signed out."
            if asked(request, "done")
            else " ".join(map(_WISHES.__getitem__, wishes))
        )
        content = html.notice(None if error else news), tags.section(*ways)
        return html.step(self._context.realm, "Sign in", *content, error=error, headers=cookies)


def _host_in(url: str) -> str:
    return host_of(url.encode()) or ""
