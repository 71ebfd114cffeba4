import json
import threading
import xmlrpc.client
from urllib.parse import parse_qsl

import pytest
from lj.lj import LJServer
from pytest_twisted import ensureDeferred

from authd.client import ClarensClient, Options, PixelpostClient
from tests.gate.conftest import BOB, identity
from tests.support import speak
from tests.support.servers import free_port
from tests.support.speak import PASSWORD, Clarens, Pixelpost, flat, lj_rpc

SCHEMES = ("livejournal", "pixelpost", "clarens")


@pytest.fixture(scope="module")
def daemon(shared, application):
    shared.key = shared.json(
        "key", "add", "bob", "--scheme", "pixelpost", "--grant=read", "--grant=write"
    )
    schemes = {name: {"upstream": application.url} for name in SCHEMES}
    return shared.configure(schemes=schemes, limits={"upstream_seconds": 2}).start()


def result(value):
    return xmlrpc.client.dumps(
        value if isinstance(value, Exception) else (value,), methodresponse=True
    ).encode()


def only_call(app, scheme, **more):
    (seen,) = app.seen
    assert identity(seen.headers) == BOB | {"Remote-Scheme": [scheme], **more}
    assert (seen.headers["Authorization"], seen.headers["Cookie"]) == (None, None)
    return seen


def test_pypi_lj_posts_an_entry(daemon, app):
    app.answer = lambda seen: result(
        xmlrpc.client.Fault(201, "x") if b".login" in seen.body else {"itemid": 7}
    )
    client = LJServer("test/1", "test", host=f"{daemon.url}/")
    assert client.login("BOB", speak.LJ_KEY)["fullname"] == "Bob Example"
    app.seen.clear()

    assert client.postevent("Hello", "A subject") == {"itemid": 7}

    seen = only_call(app, "livejournal")
    (fields,), method = xmlrpc.client.loads(seen.body)
    assert (seen.target, method) == ("/interface/xmlrpc", "LJ.XMLRPC.postevent")
    assert (fields["username"], fields["event"]) == ("bob", "Hello")
    assert [name for name in fields if "auth" in name or "password" in name] == []


def test_login_is_the_applications_if_it_has_one_and_sessions_stay_authds(visitor, app):
    app.answer = lambda seen: b"name\nFrom the application\nsuccess\nOK\n"
    assert flat(visitor, "login", user="bob", password=PASSWORD)["name"] == "From the application"
    assert "ljsession" in flat(visitor, "sessiongenerate", user="bob", password=PASSWORD)
    assert len(app.seen) == 1
    app.answer = lambda seen: b"errmsg\nClient error: Unknown mode (login)\nsuccess\nFAIL\n"
    assert flat(visitor, "login", user="bob", password=PASSWORD)["name"] == "Bob Example"


def test_flat_call_keeps_its_bytes_and_can_name_no_other_user(visitor, app):
    form = f"user=BOB&mode=postevent&password={PASSWORD}&event=caf%E9;user=ann&a=1&a=2&user=BOB"
    visitor.post(
        "/cgi-bin/log.cgi?user=ann",
        f"{form}&USER=ann&+user=ann&user[]=ann&user%00=ann&auth.response=x",
    )
    assert "FAIL" in visitor.post("/interface/flat", f"{form}&user=ann").text

    seen = only_call(app, "livejournal")
    assert (seen.target, b";" in seen.body) == ("/cgi-bin/log.cgi", False)
    assert parse_qsl(seen.body.decode(), encoding="latin-1") == [
        ("mode", "postevent"),
        ("user", "bob"),
        ("event", "café;user=ann"),
        ("a", "1"),
        ("a", "2"),
    ]


def test_xmlrpc_values_keep_their_text_and_types(visitor, app):
    values = [
        "<int>007</int>",
        "<double>1.50</double>",
        "<base64>/w==</base64>",
        "<string>a&#13;\n</string>",
    ]
    params = "".join(f"<param><value>{value}</value></param>" for value in values)
    body = f"<methodCall><methodName>file.write</methodName><params>{params}</params></methodCall>"
    assert visitor.post("/clarens/", body, Clarens(visitor).login().pair).text == "the application"
    assert body in only_call(app, "clarens").body.decode()


@ensureDeferred
async def test_clarens_client_calls_an_application_method(daemon, app):
    app.answer = lambda seen: result(b"contents")
    files = daemon.folder / "bob.crt", daemon.folder / "bob.key"
    client = ClarensClient(f"{daemon.url}/clarens/", *files, Options(ca=daemon.folder / "ca.crt"))
    assert await client.call("file.read", "/a", 0) == b"contents"
    assert xmlrpc.client.loads(only_call(app, "clarens").body) == (("/a", 0), "file.read")


@ensureDeferred
async def test_pixelpost_client_calls_photo_list_and_verifies_the_reply(daemon, app):
    app.answer = lambda seen: (
        b'{"status": "valid", "response": {"photos": [{"size": 1.50, "by": null}]}}'
    )
    client = PixelpostClient(
        f"{daemon.url}/api/", daemon.key["public_key"], daemon.key["private_key"]
    )

    assert await client.call("photo.list", {"page": 2}) == {"photos": [{"size": 1.5, "by": None}]}

    seen = only_call(app, "pixelpost", **{"Remote-Grants": ["read,write"]})
    assert json.loads(seen.body) == {"method": "photo.list", "request": {"page": 2}}


@pytest.fixture
def pixelpost(visitor, app):
    app.answer = lambda seen: b'{"status": "valid", "response": {"ok": 1}}'
    return Pixelpost(visitor).login()


def test_pixelpost_values_keep_their_text_and_every_transport_arrives_as_json(pixelpost, app):
    def send(path, body, signed):
        for _ in range(2):  # a window may end in between
            fields = {"T": pixelpost.token, "H": pixelpost.hmac("photo.add", signed)}
            answer = pixelpost.visitor.post(path % fields, body % fields).json
            if pixelpost.accept(answer)["status"] == "valid":
                return app.seen[-1].body.decode()
            pixelpost.refresh()
        return answer

    request = '{"a":1.50,"b":"007","c":1e999,"d":[true]}'
    envelope = '{"method":"photo.add","request":' + request
    sent = send(
        "/api/json/",
        envelope + ',"token":"%(T)s","hmac":"%(H)s"}',
        "{a:1.5,b:007,c:INF,d:{0:true,},}",
    )
    assert sent == envelope + "}"
    sent = send(
        "/api/get/photo.add/json/token:%(T)s/hmac:%(H)s", "f[]=1&g[k]=2", "{f:{0:1,},g:{k:2,},}"
    )
    assert sent == '{"method":"photo.add","request":{"f":["1"],"g":{"k":"2"}}}'


def test_applications_refusal_gives_the_nonce_back_and_its_silence_does_not(pixelpost, app):
    fine, done = app.answer, threading.Event()
    app.answer = lambda seen: b'{"status": "error", "code": "not_found", "message": "no photo"}'
    assert pixelpost.call("photo.get") == pixelpost.call("photo.get") == "not_found"

    for mishap in (lambda seen: done.wait(30) and None, lambda seen: (500, [], b"Oops")):
        app.answer = mishap
        assert pixelpost.call("photo.get") == "internal_error"
        done.set()
        app.answer = fine
        assert pixelpost.call("photo.get") == "bad_hmac"
        pixelpost.refresh()
        assert pixelpost.call("photo.get") == {"ok": 1}


def test_nothing_is_forwarded_without_a_login(visitor, pixelpost, app):
    assert flat(visitor, "postevent", user="bob", password="no")["errmsg"] == "Invalid password"
    assert lj_rpc(visitor, "postevent", username="bob").faultCode == 101
    assert speak.rpc(visitor, "/interface/xmlrpc", "system.multicall", []).faultCode == 201
    assert speak.rpc(visitor, "/clarens/", "file.read").faultCode == 401
    assert pixelpost.send({"method": "photo.list"})["code"] == "unauthorized"
    assert pixelpost.call("auth.other") == "bad_method"
    assert app.seen == []


def test_scheme_with_an_upstream_takes_larger_bodies(visitor, app):
    form = f"mode=postevent&user=bob&password={PASSWORD}&event="
    assert visitor.post("/interface/flat", form + "x" * 2_000_000).text == "the application"
    assert (
        "upstream_body_bytes (16777216)" in visitor.post("/interface/flat", form + "x" * 2**24).text
    )


def test_dead_upstream_is_an_error_in_each_protocols_form(site):
    dead = {"upstream": f"http://127.0.0.1:{free_port()}/rpc"}
    visitor = site.configure(schemes=dict.fromkeys(SCHEMES, dead)).start().visitor()
    assert lj_rpc(visitor, "postevent", username="bob", password=PASSWORD).faultCode == 500
    assert Clarens(visitor).login().call("file.read").faultCode == 502
    pixelpost = Pixelpost(visitor).login()
    assert pixelpost.call("photo.list") == pixelpost.call("photo.list") == "internal_error"
