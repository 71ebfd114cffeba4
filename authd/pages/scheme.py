"""The pages as the scheme `session`."""

from collections.abc import Mapping

from authd.accounts.admin import AccountAdmin
from authd.interfaces import ISchemeContext, Scheme
from authd.login.sessions import Sessions
from authd.model.hosts import Hosts
from authd.model.rules import Rules
from authd.pages.account import AccountPage
from authd.pages.cred import FirstPasswordChecker, SessionChecker, SessionFactory
from authd.pages.factors.codes import CodeChecker
from authd.pages.factors.enrolment import Enrolment
from authd.pages.factors.passkeys import Passkeys
from authd.pages.html import assets
from authd.pages.invitation import InvitationChecker
from authd.pages.oidc.signin import ProviderSignIn
from authd.pages.settings import ACCOUNT, SCHEME, SIGN_IN, SIGN_OUT, PagesSettings
from authd.pages.signin import SignIn
from authd.pages.signout import SignOut
from authd.pages.steps import Steps
from authd.passwords.chain import PasswordChain
from authd.passwords.directory_sync import DirectorySync


def build_pages(
    settings: PagesSettings,
    context: ISchemeContext,
    rules: Rules,
    accounts: AccountAdmin,
    sessions: Sessions,
    schemes: Mapping[str, Scheme],
    scheme_hosts: Mapping[str, Hosts],
    passwords: PasswordChain,
    directories: DirectorySync,
) -> Scheme:
    steps = Steps(context, settings, accounts)
    titles = {SCHEME: "Browser"} | {name: s.title or name for name, s in schemes.items()}
    passkeys = Passkeys(context, settings, accounts.factors, directories)
    enrolment = Enrolment(steps, passkeys, titles)
    provider = ProviderSignIn(steps, settings.oidc, directories) if settings.oidc else None
    unguessable = [
        SessionChecker(context),
        InvitationChecker(context, accounts.invitations),
        passkeys,
        *([provider] if provider else ()),
    ]
    return Scheme(
        checkers=[
            *unguessable,
            FirstPasswordChecker(context, passwords),
            CodeChecker(context, accounts.factors),
        ],
        wait_checkers=[*unguessable, CodeChecker(context, accounts.factors, during_wait=True)],
        routes={
            SIGN_IN: SignIn(steps, passkeys, enrolment, provider, rules.hosts),
            SIGN_OUT: SignOut(context, steps.browsers, rules.hosts),
            ACCOUNT: AccountPage(steps, enrolment, sessions, schemes, scheme_hosts, titles),
            **assets(),
        },
        credential_factory=SessionFactory(context),
    )
