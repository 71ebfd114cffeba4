from dataclasses import dataclass

from twisted.plugin import IPlugin
from zope.interface import implementer

from authd.errors import Misconfigured
from authd.interfaces import ISchemeContext, ISchemePlugin, Scheme
from authd.schemes.trylogin.resource import TryLogin
from authd.toolkit.checkers import PasswordChecker
from authd.toolkit.settings import Paths, Principals


@dataclass(frozen=True)
class Settings:
    paths: Paths = ("/authd/trylogin",)
    callers: tuple[str, ...] = ()
    domain: str | None = None


@implementer(IPlugin, ISchemePlugin)
class TryLoginPlugin:
    name = "trylogin"
    description = "The clazzes.org tryLogin API, by which applications check a password"
    settings = Settings
    key_format = None

    def build(self, settings: Settings, context: ISchemeContext) -> Scheme:
        callers = Principals(settings.callers, "callers")
        if callers and "basic" not in context.schemes:
            raise Misconfigured("callers log in by HTTP Basic: add [schemes.basic]")
        responder = TryLogin(context, callers, settings.domain)
        return Scheme(
            checkers=[PasswordChecker(context)],
            wait_checkers=[PasswordChecker(context, during_wait=True)],
            routes=dict.fromkeys(settings.paths, responder),
            title="tryLogin",
        )
