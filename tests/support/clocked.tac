"""The daemon, on a reactor whose time is whatever the test last wrote to the file `clock`."""

from pathlib import Path

from twisted.application.service import Application
from twisted.internet import reactor

from authd.daemon.service import Daemon
from authd.daemon.settings import find_settings, load_settings


class Clocked:
    def __getattr__(self, name):
        return getattr(reactor, name)

    def seconds(self):
        return float(Path("clock").read_text())


application = Application("authd")
Daemon(Clocked(), load_settings(find_settings(None))).setServiceParent(application)
