"""Finding plugins. The built-in ones are found as a stranger's are."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from twisted.cred.credentials import IUsernamePassword
from twisted.cred.strcred import findCheckerFactories
from twisted.plugin import getPlugins

from authd.daemon import checker_scheme
from authd.errors import Misconfigured
from authd.interfaces import IKeyFormat, ISchemePlugin


@cache
def scheme_plugins() -> Mapping[str, ISchemePlugin]:
    found: dict[str, ISchemePlugin] = {}
    for plugin in getPlugins(ISchemePlugin):
        if found.setdefault(plugin.name, plugin) is not plugin:
            modules = " and ".join(type(p).__module__ for p in (found[plugin.name], plugin))
            raise Misconfigured(f"{modules} both provide the scheme {plugin.name}: remove one")
    return dict(sorted(found.items()))


@cache
def checker_factories() -> Mapping[str, Any]:
    """Those that check passwords. Twisted's `anonymous` would let everyone in.

    `authd:` is for other servers. Here it could ask itself for ever.
    """
    return {
        factory.authType: factory
        for factory in sorted(findCheckerFactories(), key=lambda factory: factory.authType)
        if IUsernamePassword in factory.credentialInterfaces and factory.authType != "authd"
    }


def key_formats() -> dict[str, IKeyFormat]:
    """Of every installed scheme, on or off: a new password must reach all keys made from it."""
    found = {name: p.key_format for name, p in scheme_plugins().items() if p.key_format}
    return {checker_scheme.CHECKER: checker_scheme.KEY_FORMAT, **found}


def owner_of(scheme: str) -> str:
    """The name under which a scheme's accounts and lasting values are kept."""
    return str(getattr(scheme_plugins().get(scheme), "shares_with", scheme))
