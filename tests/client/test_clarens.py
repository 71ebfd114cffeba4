import base64
import xmlrpc.client
from datetime import datetime

import pytest
from pytest_twisted import ensureDeferred

from authd.client import (
    BadReply,
    CallFailed,
    ClarensClient,
    LoginRefused,
    Options,
    ServerNotTrusted,
)
from authd.pki.files import read_identity
from tests.support import grid


def client_of(site, url, *files, ca="ca.crt", **more):
    files = files or (site.folder / "bob.crt", site.folder / "bob.key")
    return ClarensClient(f"{url}/clarens/", *files, options=Options(ca=site.folder / ca), **more)


@ensureDeferred
async def test_values_go_there_and_back(daemon):
    client = client_of(daemon, daemon.tls_url)
    values = {"a": [1, 2**40, 1.5, True, None, "<é>", b"\xff", datetime(2020, 1, 2, 3, 4, 5)]}  # noqa: DTZ001
    assert await client.call("echo.echo", values) == values
    with pytest.raises(CallFailed, match="no method"):
        await client.call("file.read")
    await client.logout()


@ensureDeferred
async def test_encrypted_key_in_the_certificates_file_is_never_sent(daemon, relay, tmp_path):
    chain, key = read_identity(daemon.folder / "bob.crt", daemon.folder / "bob.key")
    (tmp_path / "both").write_bytes(grid.Holder(None, key).key_pem(b"secret") + grid.pem(chain[0]))

    assert (
        await client_of(daemon, relay.url, tmp_path / "both", passphrase="secret").call(
            "echo.echo", 1
        )
        == 1
    )
    sent = base64.b64decode(relay.seen[0].headers["Authorization"][6:])
    assert sent.partition(b":")[2] == grid.pem(chain[0])


@ensureDeferred
async def test_server_that_lacks_the_key_and_replays_an_answer_is_refused(daemon, relay):
    recorded = []
    relay.meddle = lambda seen, forward: recorded.append(forward()) or recorded[0]
    await client_of(daemon, relay.url).login()
    with pytest.raises(ServerNotTrusted, match="does not have the key"):
        await client_of(daemon, relay.url).call("echo.echo", 1)
    assert len(relay.seen) == 2


@ensureDeferred
async def test_server_from_another_ca_is_refused(daemon, tmp_path):
    (tmp_path / "other.crt").write_bytes(grid.pem(grid.root().certificate))
    with pytest.raises(ServerNotTrusted, match="not trusted"):
        await client_of(daemon, daemon.url, ca=tmp_path / "other.crt").login()


@ensureDeferred
async def test_trusted_certificate_for_another_name_is_refused(site):
    site.configure(schemes={"clarens": {"certificate": "bob.crt", "key": "bob.key"}}).start()
    with pytest.raises(ServerNotTrusted, match=r"not a certificate for 127\.0\.0\.1"):
        await client_of(site, site.url).login()


@ensureDeferred
async def test_nonsense_and_refusal_are_told_apart(daemon, relay, tmp_path):
    with pytest.raises(LoginRefused):
        await client_of(daemon, daemon.url, *grid.root().issue("CN=x").files(tmp_path)).login()
    relay.meddle = lambda *_: xmlrpc.client.dumps((["a", "b", "c"],), methodresponse=True).encode()
    with pytest.raises(BadReply):
        await client_of(daemon, relay.url).login()
