import os
import time

import hypothesis
import pytest

from tests.support.site import Site

pytest_plugins = ["tests.support.backends", "tests.support.chromium", "tests.support.slapd"]

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """What `authd init` makes, with cheap hashes and one account, bob, who has every key."""
    site = Site(tmp_path_factory.mktemp("template") / "site").init().add_bob()
    (site.folder / "audit.log").unlink()  # with the lines of those commands
    return site


@pytest.fixture
def site(template, tmp_path):
    """A site for this test alone, not yet started."""
    site = template.copy(tmp_path / "site")
    yield site
    site.finish()


@pytest.fixture
def clocked(site):
    """Like `site`, with a clock that the test moves. It starts 100 s into a 300 s window."""
    return site.set_time(time.time() // 300 * 300 + 400)


@pytest.fixture(scope="module")
def shared(template, tmp_path_factory):
    """A site for a whole module, not yet started."""
    site = template.copy(tmp_path_factory.mktemp("shared") / "site")
    yield site.configure(throttle={"account_failures": 100_000})
    site.finish()


@pytest.fixture(scope="module")
def daemon(shared):
    """A running daemon, for tests that leave bob as he is. A module may set up its own."""
    return shared.start()


@pytest.fixture
def visitor(daemon):
    return daemon.visitor()
