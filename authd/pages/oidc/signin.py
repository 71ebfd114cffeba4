"""Sending a browser to the provider, and taking it back."""

import re
import secrets
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import msgspec
from twisted.web.server import Request
from twisted.web.template import Tag, tags
from zope.interface import implementer

from authd.errors import Blame, Refused
from authd.interfaces import Proof, Reply, User
from authd.login.path import IFirstStep
from authd.model.text import printable
from authd.pages import html
from authd.pages.browser import Form
from authd.pages.destinations import asked, own_host, own_origin
from authd.pages.oidc.provider import Flow, Provider
from authd.pages.oidc.tokens import moment, refused
from authd.pages.settings import PROVIDER, SIGN_IN, ProviderSettings
from authd.pages.steps import Steps
from authd.passwords.directory_sync import DirectorySync
from authd.toolkit.checkers import SchemeChecker

_AWAY_SECONDS = 900


@dataclass(frozen=True)
class _Away:
    flow: Flow
    token: str
    wanted: str
    needs_factor: bool


class IProviderCode(IFirstStep):
    pass


@implementer(IProviderCode)
@dataclass
class ProviderCode:
    """The checker fills in `entered`: when the provider last saw the person prove who they are."""

    code: str = field(repr=False)
    flow: Flow
    entered: float = 0
    name = None
    cleartext = True


class ProviderSignIn(SchemeChecker):
    credentialInterfaces = (IProviderCode,)

    def __init__(
        self, steps: Steps, settings: ProviderSettings, directories: DirectorySync
    ) -> None:
        super().__init__(steps.context)
        self._steps = steps
        self._settings = settings
        self._directories = directories
        self._provider = Provider(settings, steps.context.clock)

    def form(self, place: html.Place) -> Tag:
        button = tags.button(f"Sign in with {urlsplit(self._settings.issuer).hostname}")
        return place.form("provider", button)(class_="fields")

    async def leave(self, request: Request, form: Form, wanted: str) -> Reply:
        context, pages = self.context, self._steps.settings
        client, state = context.client(request), secrets.token_urlsafe()
        # Whatever Host says, the provider sends a code only to an address that it was given.
        origin = own_origin(request, client.https)
        if pages.url and own_host(request) == pages.host:
            origin = pages.url.rstrip("/")
        needs_factor = bool(form.get("factor"))
        flow = Flow(origin + SIGN_IN, forced=needs_factor or bool(form.get("again")))
        token, cookies = self._steps.browsers.token(request)
        address = await self._provider.address_for(state, flow)
        away = msgspec.msgpack.encode(_Away(flow, token, wanted, needs_factor))
        until = context.clock.seconds() + _AWAY_SECONDS
        await context.ledger.hold(("provider", state), away, until, client)
        return html.see_other(address, cookies)

    async def come_back(self, request: Request) -> Reply:
        away = await self._take(request)
        if asked(request, "iss") not in ("", self._settings.issuer):
            raise refused("it names another issuer")
        if not asked(request, "code"):
            detail = f"the provider says {printable(asked(request, 'error'), 60)}"
            public = "your provider did not sign you in"
            raise Refused("provider-refused", detail, blame=Blame.NOBODY, public=public)
        credentials = ProviderCode(asked(request, "code"), away.flow)
        account = (await self.context.login(request, credentials)).account
        return await self._steps.go_on(
            request, account, credentials.entered, away.wanted, needs_factor=away.needs_factor
        )

    async def _take(self, request: Request) -> _Away:
        """Only in the browser that left, or a link could sign someone in as its sender."""
        if entry := await self.context.ledger.get(("provider", asked(request, "state"))):
            away = msgspec.msgpack.decode(entry.value, type=_Away)
            is_ours = self._steps.browsers.has_token(request, away.token)
            if is_ours and await self.context.ledger.take(entry):
                return away
        raise refused("this browser has no such sign-in under way")

    async def check(self, credentials: ProviderCode) -> Proof:
        claims = await self._provider.claims_for(credentials.code, credentials.flow)
        settings, now = self._settings, self.context.clock.seconds()
        credentials.entered = min(moment(claims, "auth_time") or 0, now)
        # The request for a new sign-in went through the browser, which could have taken it out.
        if (
            credentials.flow.forced
            and now - credentials.entered >= self._steps.settings.recent_password
        ):
            detail = "the provider was asked for a new sign-in, and gave no recent auth_time"
            public = "your provider did not confirm that you signed in anew"
            raise Refused("wrong-token", detail, blame=Blame.NOBODY, public=public)
        name = _text(claims.get(settings.name_claim))
        if name is None:
            raise refused(f"it has no claim {settings.name_claim}: see pages.oidc.name_claim")
        if settings.name_claim == "email" and claims.get("email_verified") in (False, "false"):
            raise refused("the provider has not verified the e-mail address")
        groups = claims.get(settings.groups_claim)
        user = User(
            list(filter(None, map(_text, groups if isinstance(groups, list) else [groups]))),
            _text(claims.get("name")),
            _text(claims.get("email")),
            id=settings.person(claims["sub"]),
        )
        return Proof(await self._directories.vouched_for(PROVIDER, name, user))


def _text(value: object) -> str | None:
    """JSON can hold half of a surrogate pair, which is no text."""
    return value if isinstance(value, str) and not re.search(r"[\ud800-\udfff]", value) else None
