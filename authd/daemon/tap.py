"""`twistd authd`. The rest of authd is imported only once a SIGHUP can no longer kill it."""

import signal
import sys
from pathlib import Path
from typing import ClassVar

from twisted.application.service import Service
from twisted.cred.credentials import IUsernamePassword
from twisted.cred.strcred import AuthOptionMixin
from twisted.python import usage

from authd.daemon import signals
from authd.errors import AuthdError
from authd.model.text import printable


class Options(usage.Options, AuthOptionMixin):
    synopsis = "[--config FILE] [--auth TYPE:ARG]..."
    supportedInterfaces = (IUsernamePassword,)
    longdesc = "Serve the login protocols that the settings file turns on."
    optParameters: ClassVar = [
        ["config", "c", None, "The settings file. Default: $AUTHD_CONFIG, ./authd.toml, then /etc/authd/authd.toml."],  # noqa: E501
    ]  # fmt: skip

    def __init__(self) -> None:
        signals.hold(signal.SIGHUP)
        super().__init__()
        self["auth"] = []

    def opt_auth(self, description: str) -> None:
        """A source of passwords, asked after those in the settings. See --help-auth."""
        from authd.daemon.checkers import anchored

        self["auth"].append(anchored(description, Path.cwd()))


def makeService(options: Options) -> Service:
    from twisted.internet import reactor  # not before twistd has had its chance to choose one

    from authd.daemon.service import Daemon
    from authd.daemon.settings import find_settings, load_settings

    try:
        return Daemon(reactor, load_settings(find_settings(options["config"]), options["auth"]))
    except AuthdError as error:
        sys.exit(f"authd: {printable(str(error))}")
