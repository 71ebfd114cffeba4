"""The pages as the scheme `session`."""

from collections.abc import Mapping

from authd.accounts.admin import AccountAdmin
from authd.interfaces import ISchemeContext, Scheme
from authd.login.sessions import Sessions
from authd.model.hosts import Hosts
from authd.model.rules import Rules
from authd.pages.account import AccountPage
from authd.pages.browser import Browsers
from authd.pages.cred import SessionChecker, SessionFactory
from authd.pages.html import assets
from authd.pages.settings import ACCOUNT, SIGN_IN, SIGN_OUT, PagesSettings
from authd.pages.signin import SignIn
from authd.pages.signout import SignOut


def build_pages(
    settings: PagesSettings,
    context: ISchemeContext,
    rules: Rules,
    accounts: AccountAdmin,
    sessions: Sessions,
    schemes: Mapping[str, Scheme],
    scheme_hosts: Mapping[str, Hosts],
) -> Scheme:
    browsers = Browsers(context, settings)
    return Scheme(
        checkers=[context.passwords, SessionChecker(context)],
        wait_checkers=[SessionChecker(context)],
        routes={
            SIGN_IN: SignIn(context, settings, browsers, rules.hosts),
            SIGN_OUT: SignOut(context, browsers, rules.hosts),
            ACCOUNT: AccountPage(context, browsers, accounts, sessions, schemes, scheme_hosts),
            **assets(),
        },
        credential_factory=SessionFactory(context),
    )
