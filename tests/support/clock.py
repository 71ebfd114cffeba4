from twisted.internet import reactor
from twisted.internet.task import Clock


class ThreadedClock(Clock):
    """Only the time is false. Timers and threads are the reactor's."""

    callLater = staticmethod(reactor.callLater)

    def __getattr__(self, name):
        return getattr(reactor, name)
