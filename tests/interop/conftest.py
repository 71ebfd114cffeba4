from pathlib import Path

import pytest

from tests.support import needs

# XMLRPC::Lite sends these as <int>, <double>, <dateTime.iso8601> and <base64>.
ACCOUNTS = {
    "bond": "007",
    "price": "1.50",
    "date": "20200101T10:10:10",
    "jürgen": "pässwörd",
    "awkward": "a+b &c=d%41:e",
}


@pytest.fixture(scope="module")
def daemon(shared):
    for name, password in ACCOUNTS.items():
        shared.add_user(name, password, "--password-for", "wsse,livejournal")
    return shared.configure(throttle={"pair_failures": 100}).start()


@pytest.fixture
def perl():
    def run(module, package, script, *args):
        needs.works(["perl", f"-M{module}", "-e1"], f"the Debian package {package}")
        return needs.output("perl", f"-M{module}", "-e", script, *args)

    return run


@pytest.fixture
def node():
    here = Path(__file__).parent
    if not (here / "node_modules/wsse").exists():
        pytest.skip("needs the npm package wsse: run `npm ci --prefix tests/interop`")
    command = needs.program("node", "nodejs")
    return lambda script, *args: needs.output(command, "-e", script, *args, cwd=here)
