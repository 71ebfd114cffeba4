"""Logins that keep coming while a store fails over, with every token sent again and again."""

import random
import threading
from collections import Counter
from contextlib import contextmanager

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
