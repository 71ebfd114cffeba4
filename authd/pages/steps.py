"""From a first step to a session: the one place that decides whether a second factor is due."""

from twisted.web.server import Request

from authd.accounts.admin import AccountAdmin
from authd.errors import NotFound
from authd.interfaces import Account, ISchemeContext, Password, Reply
from authd.model.principals import Principals
from authd.pages import html
from authd.pages.browser import Browsers, FirstStep
from authd.pages.destinations import as_next
from authd.pages.settings import SIGN_IN, PagesSettings


class Steps:
    """With what all the pages share."""

    def __init__(
        self, context: ISchemeContext, settings: PagesSettings, accounts: AccountAdmin
    ) -> None:
        self.context = context
        self.settings = settings
        self.accounts = accounts
        self.browsers = Browsers(context, settings)
        self.must_enrol = Principals(
            settings.require_second_factor, "require_second_factor"
        ).include

    async def by_password(
        self, request: Request, name: str, password: str
    ) -> tuple[Account, FirstStep]:
        account = (await self.context.login(request, Password(name, password))).account
        return account, await self.knowing(account, password)

    async def knowing(self, account: Account, password: str) -> FirstStep:
        """Only now can it be seen which keys are the password under another name."""
        keys = self.accounts.keys.with_secret(account.keys, password)
        unmarked = tuple(key.id for key in keys if not key.follows_password)
        if account.has_second_factor:
            await self.accounts.factors.mark_as_password(unmarked)
        return FirstStep(self.context.clock.seconds(), unmarked)

    async def go_on(
        self,
        request: Request,
        account: Account,
        first: FirstStep,
        wanted: str,
        *,
        needs_factor: bool = False,
    ) -> Reply:
        if account.has_second_factor or needs_factor or self.must_enrol(account):
            cookie = await self.browsers.stop_halfway(request, account, first)
            return html.see_other(f"{SIGN_IN}?step=2&next={as_next(wanted)}", [cookie])
        cookies = await self.browsers.sign_in(request, account, first, wanted, passed_factor=False)
        return html.see_other(wanted, cookies)

    async def finish(self, request: Request, account: Account, wanted: str) -> Reply:
        """For an account whose second factor has just been proved."""
        now = FirstStep(self.context.clock.seconds())
        cookies = await self.browsers.sign_in(request, account, now, wanted, passed_factor=True)
        return html.see_other(wanted, cookies)

    async def anew(self, account: Account) -> Account:
        """As it is after a change."""
        if (changed := await self.accounts.numbered(account.id)) is None:
            raise NotFound(f"the account {account.name} has been deleted")
        return changed
