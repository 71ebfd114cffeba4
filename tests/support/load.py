"""Logins that keep coming while a test does something to the daemon, or to its stores."""

import random
import threading
from collections import Counter
from contextlib import contextmanager

from tests.support import speak
from tests.support.site import eventually
from tests.support.speak import wsse


class Load:
    def __init__(self):
        self.accepted = []
        self.statuses = Counter()

    def wait_for(self, more):
        """Until that many more tokens have been accepted."""
        goal = len(self.accepted) + more
        eventually(lambda: len(self.accepted) >= goal, 90)

    def send(self, visitor, token):
        status = visitor.whoami(token).status
        self.statuses[status] += 1
        if status == 200:
            self.accepted.append(token)

    @property
    def accepted_twice(self):
        return [t for t, n in Counter(t["X-WSSE"] for t in self.accepted).items() if n > 1]


@contextmanager
def load_on(*visitors):
    """Each fresh token goes to every node, and is followed by a recent one."""
    load, done = Load(), threading.Event()

    def run(chance):
        while not done.wait(0.01):
            for token in (wsse(), *chance.sample(load.accepted[-40:], bool(load.accepted))):
                for visitor in chance.sample(visitors, len(visitors)):
                    load.send(visitor, token)

    threads = [threading.Thread(target=run, args=(random.Random(n),)) for n in range(3)]
    for thread in threads:
        thread.start()
    try:
        yield load
    finally:
        done.set()
        for thread in threads:
            thread.join()


@contextmanager
def steady_logins(site):
    """Fails unless every login, by every protocol, over HTTP and TLS, succeeded throughout."""
    done, results = threading.Event(), Counter()

    def keep_on(visitor):
        while not done.is_set():
            try:
                results.update(speak.logs_in(visitor).items())
            except Exception as error:
                results[repr(error), False] += 1

    def some_more():
        before = results.total()
        eventually(lambda: results.total() > before + 24)

    visitors = [site.visitor(), site.visitor().over_tls()]
    threads = [threading.Thread(target=keep_on, args=(visitor,)) for visitor in visitors]
    for thread in threads:
        thread.start()
    try:
        some_more()
        yield some_more
        some_more()
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert [what for what, succeeded in results if not succeeded] == []
