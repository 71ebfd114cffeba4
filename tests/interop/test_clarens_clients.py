import os
import subprocess
import xmlrpc.client
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.site import authd
from tests.support.speak import basic


@pytest.fixture
def m2crypto(daemon):
    needs.works(
        ["/usr/bin/python3", "-c", "import M2Crypto"], "the Debian package python3-m2crypto"
    )
    script = Path(__file__).with_name("m2crypto_client.py")
    command = ["/usr/bin/python3", script, f"{daemon.url}/xmlrpc/clarens_server.py"]
    return lambda *files: subprocess.run([*command, *files], capture_output=True, text=True)


@pytest.fixture
def grid_proxy_init(daemon, tmp_path):
    def make(*options):
        files = (
            "-cert",
            "bob.crt",
            "-key",
            "bob.key",
            "-certdir",
            "trusted",
            "-out",
            tmp_path / "proxy",
        )
        command = needs.program("grid-proxy-init", "globus-proxy-utils")
        needs.output(
            command, *files, *options, cwd=daemon.folder, env=os.environ | {"HOME": str(tmp_path)}
        )
        return tmp_path / "proxy"

    return make


def test_m2crypto_logs_in_and_out(daemon, m2crypto):
    assert m2crypto(daemon.folder / "bob.crt", daemon.folder / "bob.key").stdout == "in 0 401\n"


def test_real_proxy_logs_in_by_m2crypto_and_by_our_client_which_keeps_the_key(
    daemon, m2crypto, grid_proxy_init
):
    proxy = grid_proxy_init()
    assert m2crypto(proxy, proxy).stdout == "in 0 401\n"

    seen = len(daemon.audit)
    authd("try", "clarens", daemon.url, "--cert", proxy, "--ca", daemon.folder / "trusted")
    assert {(line["outcome"], line["account"]) for line in daemon.audit[seen:]} == {("ok", "bob")}


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ("-independent", "proxy"),
        ("-limited", "proxy"),
        ("-old", "legacy-proxy"),
        ("-draft", "legacy-proxy"),
    ],
)
def test_other_real_proxies_are_refused(daemon, m2crypto, grid_proxy_init, option, reason):
    proxy = grid_proxy_init(option)
    assert "Fault 401" in m2crypto(proxy, proxy).stderr
    assert daemon.audit[-1]["reason"] == f"certificate-{reason}"


def test_curl_completes_auth2(daemon):
    curl = [
        needs.program("curl", "curl"),
        "-sS",
        "--cacert",
        "ca.crt",
        "--cert",
        "bob.crt",
        "--key",
        "bob.key",
    ]
    call = ["-u", f"{'0f' * 20}:BROWSER", "-d", xmlrpc.client.dumps((), "system.auth2")]
    reply = needs.output(*curl, *call, f"{daemon.tls_url}/clarens/", cwd=daemon.folder)

    ((_, user, password),), _ = xmlrpc.client.loads(reply)
    assert user == (daemon.folder / "bob.crt").read_text()
    local = daemon.visitor()
    local.address = "127.0.0.1"
    assert local.whoami(basic("0f" * 20, password)).json["user"] == "bob"
