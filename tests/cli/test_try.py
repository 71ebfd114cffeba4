import socket

import pytest

from tests.support import speak
from tests.support.site import authd

SECRETS = [
    ("basic", "", ["--user", "bob"], speak.PASSWORD),
    ("trylogin", "", ["--user", "bob"], speak.PASSWORD),
    ("wsse", "/authd/whoami", ["--user", "bob"], speak.WSSE_KEY),
    ("livejournal", "", ["--user", "bob"], speak.LJ_KEY),
    ("livejournal", "/interface/xmlrpc", ["--user", "bob"], speak.LJ_KEY),
    ("pixelpost", "/", ["--public-key", speak.PUBLIC_KEY], speak.PRIVATE_KEY),
]


@pytest.mark.parametrize(("scheme", "path", "args", "secret"), SECRETS)
def test_try_shows_its_steps_and_no_secret(daemon, scheme, path, args, secret):
    command = ("try", scheme, daemon.tls_url + path, "--ca", daemon.folder / "ca.crt", *args)
    *steps, verdict = authd(*command, stdin=secret + "\n").stdout.splitlines()
    assert verdict.startswith("OK: ")
    assert any("HTTP 200" in step for step in steps)
    assert secret not in "".join(steps)
    assert daemon.audit[-1]["scheme"] == scheme

    assert len(authd(*command, stdin="wrong", status=1).stderr.splitlines()) == 1
    assert daemon.audit[-1]["reason"] == "wrong-secret"


def test_try_clarens_checks_the_server(daemon):
    command = ("try", "clarens", daemon.url, "--cert", "bob.crt", "--key", "bob.key")
    assert "signed the nonce" in authd(*command, "--ca", "ca.crt", cwd=daemon.folder).stdout
    assert "not trusted" in authd(*command, "--ca", "bob.crt", cwd=daemon.folder, status=1).stderr


def test_try_says_when_nobody_answers():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        assert "no answer from" in authd("try", "wsse", url, "-u", "x", stdin="x", status=1).stderr


def test_try_does_not_take_an_open_url_for_a_login(daemon):
    done = authd("try", "basic", f"{daemon.url}/authd/health", "-u", "bob", stdin="wrong", status=1)
    assert "needs no login" in done.stderr
