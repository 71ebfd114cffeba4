import time
from itertools import count

import pytest

from tests.support.factors import ORIGIN, Person
from tests.support.relay import serving

_numbers = count()


@pytest.fixture(scope="module")
def guarded(shared):
    """A running site with passkeys, whose clock the tests move."""
    with serving(lambda seen: f"<h1>Hello {seen.headers['Remote-User']}</h1>".encode()) as app:
        to_app = {"allow": ["authenticated"], "upstream": app.url}
        rules = [
            {"path": "/vault", "second_factor": True},
            {"path": "/api", "second_factor": True, "schemes": ["session", "basic", "wsse"]},
            {"path": "/lj", "second_factor": True, "schemes": ["livejournal"]},
            {},
        ]
        pages = {"url": ORIGIN, "require_second_factor": ["group:admins"]}
        shared.configure(pages=pages, rules=[to_app | rule for rule in rules])
        yield shared.set_time(time.time()).start()


@pytest.fixture
def newcomer(guarded):
    return lambda *options, **more: Person(guarded, f"user{next(_numbers)}", *options, **more)


@pytest.fixture
def person(newcomer):
    return newcomer()
