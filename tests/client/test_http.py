import json
import socket

import pytest
from pytest_twisted import ensureDeferred

from authd import client
from authd.errors import Misconfigured
from tests.support import speak
from tests.support.relay import serving


@ensureDeferred
async def test_tls_needs_a_trusted_ca_and_the_right_name(site):
    listeners = [f"tcp:0:interface=127.0.0.{n}" for n in (1, 2)]
    named, unnamed = site.configure(server={"listen_tls": listeners}).start().log.split()[-2:]
    ours = site.folder / "ca.crt"
    for url, ca, complaint in ((named, None, "verify failed"), (unnamed, ours, "another name")):
        asking = client.BasicClient(f"{url}/authd/whoami", "bob", "x", client.Options(ca=ca))
        with pytest.raises(client.ServerNotTrusted, match=complaint):
            await asking.request()
    assert site.audit == []


@ensureDeferred
async def test_password_is_not_sent_in_the_clear_beyond_this_machine():
    class NoNetwork:
        """A reactor that cannot connect."""

    options = client.Options(reactor=NoNetwork())
    with pytest.raises(Misconfigured, match="in the clear"):
        await client.BasicClient("http://auth.invalid/", "bob", "x", options).request()
    with pytest.raises(Misconfigured, match="in the clear"):
        await client.TryLoginClient("http://auth.invalid/", options).login("bob", "x")


@ensureDeferred
async def test_silent_server_is_given_up_on():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        with pytest.raises(client.NoAnswer, match=r"none in 0\.1 s"):
            await client.WSSEClient(url, "bob", "x", client.Options(timeout=0.1)).request()


@ensureDeferred
async def test_redirect_is_returned_and_is_no_login():
    with serving(lambda seen: (302, [("Location", "/elsewhere")], b"")) as server:
        assert (
            await client.BasicClient(server.url, "bob", "x").request("PUT", b"body")
        ).status == 302
        with pytest.raises(client.CallFailed):
            await client.TryLoginClient(server.url).login("bob", "x")
        with pytest.raises(client.BadReply):
            await client.LiveJournalClient(server.url, "bob", "x").login()
    assert {seen.target for seen in server.seen} == {"/"}


@ensureDeferred
async def test_wsse_client_makes_a_fresh_token_each_time(daemon):
    wsse = client.WSSEClient(f"{daemon.url}/authd/whoami", "bob", speak.WSSE_KEY)
    assert [json.loads((await wsse.request()).body)["user"] for _ in range(2)] == ["bob"] * 2


@pytest.mark.parametrize("path", ["/interface/flat", "/interface/xmlrpc"])
@ensureDeferred
async def test_livejournal_client_calls_and_reports_codes(daemon, path):
    reply = await client.LiveJournalClient(daemon.url + path, "bob", speak.LJ_KEY).call(
        "sessiongenerate"
    )
    assert reply["ljsession"].startswith("v1:u1:")
    with pytest.raises(client.LoginRefused) as refusal:
        await client.LiveJournalClient(daemon.url + path, "bob", "no").login()
    assert refusal.value.code == 101


@ensureDeferred
async def test_trylogin_client_as_a_caller(site):
    site.configure(schemes={"trylogin": {"callers": ["user:bob"]}}).start()
    url = f"{site.url}/authd/trylogin"
    asking = client.TryLoginClient(url, caller=("bob", speak.BASIC_KEY))
    await asking.login("bob", speak.PASSWORD)
    assert await asking.groups("bob") == ["authors"]
    with pytest.raises(client.CallFailed) as failure:
        await client.TryLoginClient(url).login("bob", speak.PASSWORD)
    assert (type(failure.value), failure.value.code) == (client.CallFailed, 401)
