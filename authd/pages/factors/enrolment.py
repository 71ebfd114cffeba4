"""Adding a second factor: on the account page, on the way in, or by invitation.

The caller has made sure that the person may.
"""

import re
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import segno
from twisted.web.server import Request
from twisted.web.template import Tag, XMLString, tags

from authd.accounts.factors import has_no_password
from authd.errors import AuthdError, Rejected
from authd.interfaces import Account, Reply
from authd.pages import html
from authd.pages.browser import Form
from authd.pages.factors import codes
from authd.pages.factors.passkeys import Passkeys
from authd.pages.steps import Steps
from authd.store.factors import Factor

ACTIONS = ("begin-app", "add-app", "add-passkey")
_NAMES = {"totp": "an authenticator app", "passkey": "a passkey"}


class Enrolment:
    def __init__(self, steps: Steps, passkeys: Passkeys, titles: Mapping[str, str]) -> None:
        self._steps = steps
        self._context = steps.context
        self._factors = steps.accounts.factors
        self._passkeys = passkeys
        self._titles = titles

    def forms(
        self, request: Request, place: html.Place, account: Account, owned: Sequence[Factor]
    ) -> list[Any]:
        has_app = any(factor.kind == "totp" for factor in owned)
        text = "Replace the authenticator app" if has_app else "Set up an authenticator app"
        app = place.form("begin-app", tags.button(text))(class_="fields")
        return [self.passkey_form(request, place, account, owned), app]

    def passkey_form(
        self, request: Request, place: html.Place, account: Account, owned: Sequence[Factor] = ()
    ) -> Any:
        if not self._passkeys.work_at(request):
            return ""
        typing = {"maxlength": "80", "autocomplete": "off", "placeholder": "Such as Phone"}
        return self._passkeys.form_to_add(
            place,
            account,
            [factor for factor in owned if factor.kind == "passkey"],
            html.field("Name for a passkey", "passkey-name", "label", **typing),
            tags.button("Add a passkey"),
        )

    async def consequences(self, account: Account) -> Tag:
        """Which programs will stop working."""
        now, uses = (
            self._context.clock.seconds(),
            await self._steps.accounts.password_uses.of(account),
        )
        rows = [
            (use.scheme, html.quiet(use.agent, use.address, f"seen {html.ago(use.when, now)}"))
            for use in uses
        ]
        rows += [
            (key.scheme, html.quiet("any program that has your password"))
            for key in account.keys
            if key.is_password and all(use.scheme != key.scheme for use in uses)
        ]
        items = [tags.li(tags.strong(self._titles.get(s, s)), about) for s, about in rows]
        seen = "These have it, and each will need a key:" if rows else "None has used it lately."
        said = f"Afterwards, programs can no longer log in with your password. {seen}"
        return tags.div(tags.p(said), tags.ul(*items) if items else "", class_="warning")

    async def act(
        self, request: Request, place: html.Place, account: Account, entered: float, form: Form
    ) -> Reply:
        if form["do"] == "begin-app":
            return self._app_page(place, account, secrets.token_bytes(codes.SECRET_BYTES))
        if form["do"] == "add-passkey":
            factor = await self._passkeys.made_by(form, account)
        else:
            if not re.fullmatch(f"[0-9a-f]{{{2 * codes.SECRET_BYTES}}}", form.get("secret", "")):
                raise Rejected("this form is not whole: start again")
            secret, now = bytes.fromhex(form["secret"]), self._context.clock.seconds()
            if (step := codes.time_step(secret, form.get("code", ""), now)) is None:
                error = Rejected(f"{codes.WRONG}: check the phone's clock, and try the next")
                return self._app_page(place, account, secret, error)
            factor = self._factors.make("totp", secret, counter=step)
        recovery = await self._factors.add(account, factor)
        return await self.added(request, account, factor, recovery, entered, place.wanted)

    async def added(
        self,
        request: Request,
        account: Account,
        factor: Factor,
        recovery: Sequence[str],
        entered: float,
        wanted: str,
    ) -> Reply:
        self._context.changed(request, account, f"added {_NAMES[factor.kind]}, {factor.id}")
        return await self.sign_in_showing(
            request, await self._steps.anew(account), recovery, entered, wanted
        )

    async def sign_in_showing(
        self,
        request: Request,
        account: Account,
        recovery: Sequence[str],
        entered: float,
        wanted: str,
    ) -> Reply:
        """The session is new, so reloading this page sends a form that is out of date."""
        signed_in = await self._steps.finish(request, account, entered, wanted)
        if not recovery:
            return signed_in
        cookies = [header for header in signed_in.headers if header[0] == "Set-Cookie"]
        use = "If you lose your second factor, each of these takes its place once."
        if has_no_password(account):
            use = "If you lose your passkey, type one of these as your password. Each works once."
        about = f"{use} Keep them with your important papers. They are not shown again."
        listed = tags.ul(*(tags.li(code) for code in recovery), class_="codes")
        on = tags.a("I have saved them", href=wanted, class_="button primary")
        content = tags.section(tags.p(about), listed, tags.div(on, class_="fields"))
        return html.step(self._context.realm, "Your recovery codes", content, headers=cookies)

    def _app_page(
        self, place: html.Place, account: Account, secret: bytes, error: AuthdError | None = None
    ) -> Reply:
        link = codes.app_link(secret, account.name, self._context.realm)
        form = place.form(
            "add-app",
            html.copyable("setup-key", "Or type in this setup key", codes.spelt(secret)),
            html.code_field(
                "Then enter the app's six digits", **{"autofocus": ""} if error else {}
            ),
            tags.button("Turn on", class_="primary"),
            secret=secret.hex(),
        )
        content = tags.section(
            tags.p("Scan this with the app, or ", tags.a("open it in the app", href=link), "."),
            tags.div(_qr_code(link), class_="qr", role="img", **{"aria-label": "QR code"}),
            form(class_="fields"),
            class_="lines",
        )
        return html.step(self._context.realm, "Set up an authenticator app", content, error=error)


def _qr_code(text: str) -> Any:
    """Dark on light in dark mode too, or some apps cannot read it."""
    image = segno.make_qr(text).svg_inline(omitsize=True, dark="#000", light="#fff")
    return XMLString(image).load()
