import pytest

from tests.support.relay import serving


@pytest.fixture
def relay(visitor):
    """Stands between a client and the daemon. `meddle` may change or drop each answer."""

    def answer(seen):
        headers = {name: value for name, value in seen.headers.items() if name == "Authorization"}
        return server.meddle(seen, lambda: visitor.post(seen.target, seen.body, headers).body)

    with serving(answer) as server:
        server.meddle = lambda seen, forward: forward()
        yield server
