from dataclasses import dataclass

from twisted.plugin import IPlugin
from zope.interface import implementer

from authd.interfaces import ISchemeContext, ISchemePlugin, Scheme
from authd.schemes.basic.cred import BasicFactory
from authd.toolkit.checkers import KeyOrPasswordChecker
from authd.toolkit.keys import SecretKeys, basic_material, is_basic_key


@dataclass(frozen=True)
class Settings:
    pass


@implementer(IPlugin, ISchemePlugin)
class BasicPlugin:
    name = "basic"
    description = "HTTP Basic, with the password or an application password"
    settings = Settings
    key_format = SecretKeys(basic_material, password_may_serve=False)

    def build(self, settings: Settings, context: ISchemeContext) -> Scheme:
        return Scheme(
            checkers=[KeyOrPasswordChecker(context, self.name, is_basic_key)],
            wait_checkers=[
                KeyOrPasswordChecker(context, self.name, is_basic_key, during_wait=True)
            ],
            credential_factory=BasicFactory(context),
            title="HTTP Basic",
        )
