"""`twistd authd`."""

import sys
from typing import ClassVar

from twisted.python import usage

from authd.daemon.service import Daemon
from authd.daemon.settings import find_settings, load_settings
from authd.errors import AuthdError
from authd.text import printable


class Options(usage.Options):
    synopsis = "[--config FILE]"
    longdesc = "Serve the login protocols that the settings file turns on."
    optParameters: ClassVar = [
        ["config", "c", None, "The settings file. Default: $AUTHD_CONFIG, ./authd.toml, then /etc/authd/authd.toml."],  # noqa: E501
    ]  # fmt: skip


def makeService(options: Options) -> Daemon:
    from twisted.internet import reactor  # not before twistd has had its chance to choose one

    try:
        return Daemon(reactor, load_settings(find_settings(options["config"])))
    except AuthdError as error:
        sys.exit(f"authd: {printable(str(error))}")
