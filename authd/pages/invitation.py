"""The page at an invitation's link. Only sending its form spends it, since scanners open links."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from twisted.web.server import Request
from twisted.web.template import tags
from zope.interface import implementer

from authd.accounts import invitations
from authd.errors import AuthdError, Blame, Refused, Rejected, Unavailable
from authd.interfaces import ISchemeContext, Proof, Reply
from authd.login.path import IFirstStep
from authd.pages import html
from authd.pages.browser import Form
from authd.pages.factors.enrolment import Enrolment
from authd.pages.factors.passkeys import Passkeys
from authd.pages.settings import ACCOUNT, SIGN_IN
from authd.pages.steps import Steps
from authd.toolkit.checkers import SchemeChecker

T = TypeVar("T")


class IInvitation(IFirstStep):
    pass


@implementer(IInvitation)
@dataclass(frozen=True)
class Invitation:
    found: invitations.Invitation
    name = None
    cleartext = True


class InvitationChecker(SchemeChecker):
    credentialInterfaces = (IInvitation,)

    def __init__(self, context: ISchemeContext, waiting: invitations.Invitations) -> None:
        super().__init__(context)
        self._waiting = waiting

    async def check(self, credentials: Invitation) -> Proof:
        async def take() -> None:
            if not await self._waiting.take(credentials.found):
                raise _no_invitation()

        return Proof(credentials.found.account, provided=take)


class InvitationPage:
    def __init__(self, steps: Steps, passkeys: Passkeys, enrolment: Enrolment) -> None:
        self._steps = steps
        self._context = steps.context
        self._accounts = steps.accounts
        self._passkeys = passkeys
        self._enrolment = enrolment

    async def show(self, request: Request, link: str, error: AuthdError | None = None) -> Reply:
        account = (await self._find(link)).account
        token, cookies = self._steps.browsers.token(request)
        place = html.Place(SIGN_IN, token, ACCOUNT, {"invitation": link})
        password = place.form(
            "set-password",
            html.user_name(account.name),
            html.new_password_fields(),
            tags.button("Set password", class_="primary"),
        )
        said = tags.p("This is for ", tags.strong(account.name), ". Use 12 characters or more.")
        content = [tags.section(said, password(class_="fields"))]
        if account.has_second_factor:
            content[0](tags.p("You will still need your second factor.", class_="warning"))
        elif passkey := self._enrolment.passkey_form(request, place, account):
            about = "It signs you in with a fingerprint, a face or a PIN, and needs no password."
            stopping = [await self._enrolment.consequences(account)] * bool(account.password_hash)
            if any(not (key.random or key.is_password) for key in account.keys):
                said = tags.p("Some of your keys were chosen, and will go on working.")
                stopping.append(said(" Revoke any that is your old password.", class_="warning"))
            content.append(html.section("Or use a passkey", about, stopping, passkey))
        title = "Choose a password"
        return html.step(self._context.realm, title, *content, error=error, headers=cookies)

    async def act(self, request: Request, form: Form) -> Reply:
        invitation = await self._find(form["invitation"])
        try:
            if form.get("do") == "add-passkey":
                return await self._add_passkey(request, invitation, form)
            return await self._set_password(request, invitation, form)
        except Refused as refusal:
            error = self._context.failed(request, refusal)
        except Rejected as rejection:
            error = rejection
        return await self.show(request, form["invitation"], error)

    async def _set_password(
        self, request: Request, invitation: invitations.Invitation, form: Form
    ) -> Reply:
        account, password = invitation.account, new_password(form)
        await self._spend(
            request, invitation, lambda: self._accounts.change(account, password=password)
        )
        self._context.changed(request, account, "set the password, by invitation")
        account = await self._steps.anew(account)
        return await self._steps.go_on(request, account, self._steps.now(), ACCOUNT)

    async def _add_passkey(
        self, request: Request, invitation: invitations.Invitation, form: Form
    ) -> Reply:
        account = invitation.account
        if account.has_second_factor:  # or whoever reads the mail would need nothing else
            raise Rejected("you have a second factor, so this link can only set a password")
        factor = await self._passkeys.made_by(form, account)
        recovery = await self._spend(
            request,
            invitation,
            lambda: self._accounts.factors.add(account, factor, end_sessions=True),
        )
        return await self._enrolment.added(
            request, account, factor, recovery, self._steps.now(), ACCOUNT
        )

    async def _spend(
        self,
        request: Request,
        invitation: invitations.Invitation,
        change: Callable[[], Awaitable[T]],
    ) -> T:
        await self._context.login(request, Invitation(invitation))
        try:
            return await change()
        except (Rejected, Unavailable):
            with suppress(Unavailable):
                await self._accounts.invitations.give_back(invitation)
            raise

    async def _find(self, link: str) -> invitations.Invitation:
        if (found := await self._accounts.invitations.find(link.strip())) is None:
            raise _no_invitation()
        return found


def new_password(form: Form) -> str:
    if form.get("new_password", "") != form.get("again"):
        raise Rejected("the two new passwords differ")
    return form.get("new_password", "")


def _no_invitation() -> Refused:
    text = "this invitation has been used, has expired or is not whole: ask for a new one"
    return Refused("no-invitation", text, blame=Blame.NOBODY, public=text)
