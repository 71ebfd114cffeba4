"""From a first step to a session: the one place that decides whether a second factor is due."""

from twisted.web.server import Request
from twisted.web.template import Tag, tags

from authd.accounts.admin import AccountAdmin
from authd.errors import NotFound
from authd.interfaces import Account, ISchemeContext, Password, Reply
from authd.model.principals import Principals
from authd.pages import html
from authd.pages.browser import Browsers
from authd.pages.destinations import as_next, own_host, own_origin
from authd.pages.settings import ACCOUNT, SIGN_IN, PagesSettings


class Steps:
    """With what all the pages share."""

    def __init__(
        self, context: ISchemeContext, settings: PagesSettings, accounts: AccountAdmin
    ) -> None:
        self.context = context
        self.now = context.clock.seconds
        self.settings = settings
        self.accounts = accounts
        self.browsers = Browsers(context, settings)
        self.must_enrol = Principals(
            settings.require_second_factor, "require_second_factor"
        ).include

    async def by_password(self, request: Request, name: str, password: str) -> Account:
        account = (await self.context.login(request, Password(name, password))).account
        await self.accounts.note_password(account, password)
        return account

    async def go_on(
        self,
        request: Request,
        account: Account,
        entered: float,
        wanted: str,
        *,
        needs_factor: bool = False,
    ) -> Reply:
        if account.has_second_factor or needs_factor or self.must_enrol(account):
            cookie = await self.browsers.stop_halfway(request, account, entered)
            return html.see_other(f"{SIGN_IN}?step=2&next={as_next(wanted)}", [cookie])
        cookies = await self.browsers.sign_in(
            request, account, entered, wanted, passed_factor=False
        )
        return html.see_other(wanted, cookies)

    async def finish(
        self, request: Request, account: Account, entered: float, wanted: str
    ) -> Reply:
        """For a browser that has passed the account's second factor."""
        cookies = await self.browsers.sign_in(request, account, entered, wanted, passed_factor=True)
        return html.see_other(wanted, cookies)

    def way_to_own_host(self, request: Request, wanted: str) -> Tag | None:
        """Passkeys and the provider work on the pages' own host, whose cookie reaches this one."""
        settings, host = self.settings, own_host(request)
        if host == settings.host or not (site := settings.site_for(host)):
            return None
        if wanted.startswith("/") and not wanted.startswith(ACCOUNT):
            wanted = own_origin(request, self.context.client(request).https) + wanted
        link = tags.a(f"Sign in at {settings.host}", href=f"{site}{SIGN_IN}?next={as_next(wanted)}")
        return tags.p(link, " for the other ways.", class_="warning")

    async def anew(self, account: Account) -> Account:
        """As it is after a change."""
        if (changed := await self.accounts.numbered(account.id)) is None:
            raise NotFound(f"the account {account.name} has been deleted")
        return changed
