"""Steady logins, while a test does something to the daemon."""

import threading
from collections import Counter
from contextlib import contextmanager

from tests.support import speak
from tests.support.site import eventually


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
