import pytest

from tests.interop.conftest import ACCOUNTS
from tests.support import needs


@pytest.fixture
def curl(daemon):
    def status(path, *args):
        command = [needs.program("curl", "curl"), "-so/dev/null", "-w%{http_code}", *args]
        return needs.output(*command, "--cacert", daemon.folder / "ca.crt", daemon.tls_url + path)

    return status


@pytest.mark.parametrize("name", ["jürgen", "awkward"])
@pytest.mark.parametrize(
    "manner",
    [
        [],
        ["--http1.0"],
        ["-HTransfer-Encoding: chunked"],
        ["-HContent-Type:"],
        ["-HExpect: 100-continue"],
    ],
    ids=["plain", "HTTP/1.0", "chunked", "untyped", "expectant"],
)
def test_trylogin(curl, name, manner):
    for password, status in ((ACCOUNTS[name], "200"), ("wrong", "403")):
        fields = ("--data-urlencode", f"user={name}", "--data-urlencode", f"passwd={password}")
        assert curl("/authd/trylogin", *manner, *fields) == status


@pytest.mark.parametrize("name", ["jürgen", "awkward"])
def test_basic_after_the_challenge(curl, name):
    assert curl("/authd/whoami", "--anyauth", "-u", f"{name}:{ACCOUNTS[name]}") == "200"
    assert curl("/authd/whoami", "--anyauth", "-u", f"{name}:wrong") == "401"
