"""The page after a password: it asks for a second factor, or has the person enrol one."""

from typing import Any

from twisted.web.server import Request
from twisted.web.template import tags

from authd.errors import AuthdError, Refused, Rejected
from authd.interfaces import Account, Reply, Role
from authd.pages import html
from authd.pages.browser import HALFWAY_SECONDS, Form
from authd.pages.destinations import as_next
from authd.pages.factors import enrolment
from authd.pages.factors.codes import Code
from authd.pages.factors.passkeys import Passkey, Passkeys
from authd.pages.settings import SIGN_IN
from authd.pages.steps import Steps

ACTIONS = ("use-code", "use-passkey", *enrolment.ACTIONS)


class SecondStep:
    def __init__(self, steps: Steps, passkeys: Passkeys, enrolling: enrolment.Enrolment) -> None:
        self._steps = steps
        self._context = steps.context
        self._passkeys = passkeys
        self._enrolment = enrolling

    async def show(self, request: Request, wanted: str, error: AuthdError | None = None) -> Reply:
        account, _ = await self._halfway(request)
        token, cookies = self._steps.browsers.token(request)
        place = html.Place(SIGN_IN, token, wanted, {"next": wanted})
        if account.has_second_factor:
            title, content = "Confirm that it is you", await self._proofs(request, place, account)
        else:
            title, content = (
                "Add a second factor",
                [
                    tags.p("You need a second factor to go on."),
                    await self._enrolment.consequences(account),
                    *self._enrolment.forms(request, place, account, ()),
                ],
            )
        other = tags.a("Start again", href=f"{SIGN_IN}?switch=1&next={as_next(wanted)}")
        who = tags.p("Signing in as ", tags.strong(account.name), ". ", other, class_="quiet")
        body = tags.section(who, *content, class_="lines")
        return html.step(self._context.realm, title, body, error=error, headers=cookies)

    async def act(self, request: Request, form: Form, wanted: str) -> Reply:
        account, entered = await self._halfway(request)
        try:
            if form["do"] == "use-code":
                code = Code(account, form.get("code", ""))
                identity = await self._context.login(request, code, Role.CODE)
            elif form["do"] == "use-passkey":
                identity = await self._context.login(request, Passkey(form, account))
            elif account.has_second_factor:
                raise Rejected("you have a second factor already: use that")
            else:
                place = html.Place(SIGN_IN, form["token"], wanted, {"next": wanted})
                return await self._enrolment.act(request, place, account, entered, form)
        except Refused as refusal:
            return await self.show(request, wanted, self._context.failed(request, refusal))
        except Rejected as error:
            return await self.show(request, wanted, error)
        return await self._steps.finish(request, identity.account, self._steps.now(), wanted)

    async def _halfway(self, request: Request) -> tuple[Account, float]:
        if halfway := await self._steps.browsers.halfway(request):
            account = await self._steps.accounts.numbered(halfway.account)
            now = self._context.clock.seconds()
            # Enrolling rests on the first step alone, which a provider may have seen long ago.
            lately = now - halfway.entered < max(
                HALFWAY_SECONDS, self._steps.settings.recent_password
            )
            if (
                account is not None
                and (account.epoch == halfway.epoch and account.is_active(now))
                and (lately or account.has_second_factor)
            ):
                return account, halfway.entered
        raise Rejected("your last sign-in is too old, or the account has changed: sign in again")

    async def _proofs(self, request: Request, place: html.Place, account: Account) -> list[Any]:
        owned = await self._steps.accounts.factors.of(account)
        passkeys = [factor for factor in owned if factor.kind == "passkey"]
        has_app = any(factor.kind == "totp" for factor in owned)
        content: list[Any] = []
        if passkeys and self._passkeys.work_at(request):
            button = tags.button("Use a passkey", class_="primary")
            content.append(self._passkeys.form_to_use(place, button, passkeys))
        elif passkeys:
            content.append(tags.p("Your passkeys do not work at this address."))
            content.append(self._steps.way_to_own_host(request, place.wanted) or "")
        if has_app:
            field = html.code_field("Code from your authenticator app", autofocus="")
            button = tags.button("Confirm", **{} if passkeys else {"class_": "primary"})
            content.append(place.form("use-code", field, button)(class_="fields"))
        typing = {"inputmode": "text", "autocomplete": "off", "autocapitalize": "none"}
        field = html.code_field("Recovery code", "recovery-code", **typing)
        recovery = place.form("use-code", field, tags.button("Use this code"))(class_="fields")
        return [*content, tags.details(tags.summary("Use a recovery code"), recovery)]
