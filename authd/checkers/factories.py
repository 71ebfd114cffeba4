"""The checkers as plugins. Drivers are imported late: a plugin that fails to import is skipped."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from twisted.cred.credentials import IUsernamePassword
from twisted.cred.strcred import ICheckerFactory
from twisted.plugin import IPlugin
from zope.interface import implementer

from authd.errors import Misconfigured


@implementer(IPlugin, ICheckerFactory)
@dataclass
class CheckerFactory:
    authType: str
    argStringFormat: str
    authHelp: str
    maker: str
    takes_paths: bool = True
    credentialInterfaces = (IUsernamePassword,)

    def generateChecker(self, argstring: str = "") -> Any:
        try:
            make = resolve_name(self.maker)
        except ImportError as error:
            remedy = f"install authd with its extra [{self.authType}]"
            raise Misconfigured(f"the module {error.name} is missing: {remedy}") from None
        return make(argstring)
