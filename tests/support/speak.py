"""The protocols, written out from their specs. Nothing here comes from the code under test."""

import base64
import hashlib
import json
import math
import secrets
import time
import xmlrpc.client
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from urllib.parse import urlencode

from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.serialization import load_pem_private_key

# bob's secrets in every test site. The WSSE key and the Pixelpost pair are those of the specs.
PASSWORD = "correct horse battery staple"
BASIC_KEY = "an-application-password"
WSSE_KEY = "taadtaadpstcsm"
LJ_KEY = "a-livejournal-key"
PUBLIC_KEY = "3123059c1c816471780539f6b6b738dc"
PRIVATE_KEY = "59cc30ad02c25bb7a8757e20d03bd621"


def race(count, action):
    """The results of `action(0)`, `action(1)` and so on, all let go at once."""
    start = Barrier(count)

    def runner(number):
        start.wait()
        return action(number)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(runner, range(count)))


def raw(text):
    return text.encode() if isinstance(text, str) else text


def b64(data):
    return base64.b64encode(raw(data)).decode()


def md5(*parts):
    return hashlib.md5("".join(map(str, parts)).encode()).hexdigest()


def basic(name="bob", password=PASSWORD):
    return {"Authorization": "Basic " + b64(raw(name) + b":" + raw(password))}


def created(seconds=None):
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def wsse_header(name, digest, nonce, when):
    fields = f'Username="{name}", PasswordDigest="{digest}", Nonce="{nonce}", Created="{when}"'
    return {"X-WSSE": f"UsernameToken {fields}".encode()}


def wsse(name="bob", secret=WSSE_KEY, nonce=None, when=None):
    nonce, when = nonce or secrets.token_hex(16), when or created()
    digest = hashlib.sha1(raw(nonce + when) + raw(secret)).digest()
    return wsse_header(name, b64(digest), nonce, when)


def trylogin(visitor, user="bob", passwd=PASSWORD, headers=(), **fields):
    form = urlencode({"user": user, "passwd": passwd, **fields})
    return visitor.post("/authd/trylogin", form, headers)


def parse_flat(answer):
    assert answer.status == 200
    lines = answer.text.split("\n")
    assert lines.pop() == ""
    return dict(zip(lines[::2], lines[1::2], strict=True))


def flat(visitor, mode, headers=(), **fields):
    return parse_flat(visitor.post("/interface/flat", urlencode({"mode": mode, **fields}), headers))


def parse_rpc(answer):
    """The result, or the `Fault`."""
    assert answer.status == 200
    try:
        return xmlrpc.client.loads(answer.body, use_builtin_types=True)[0][0]
    except xmlrpc.client.Fault as fault:
        return fault


def rpc(visitor, path, method, *params, headers=()):
    return parse_rpc(visitor.post(path, xmlrpc.client.dumps(params, method), headers))


def lj_rpc(visitor, method, headers=(), **fields):
    return rpc(visitor, "/interface/xmlrpc", f"LJ.XMLRPC.{method}", fields, headers=headers)


def lj_answer(visitor, secret=LJ_KEY):
    challenge = flat(visitor, "getchallenge")["challenge"]
    response = md5(challenge, md5(secret))
    return {"auth_method": "challenge", "auth_challenge": challenge, "auth_response": response}


def lj_cookie(visitor, user="bob", secret=LJ_KEY, **fields):
    reply = flat(visitor, "sessiongenerate", user=user, **lj_answer(visitor, secret), **fields)
    return {"X-LJ-Auth": "cookie", "Cookie": f"ljsession={reply['ljsession']}"}


def serial(value):
    """The spec's L, for strings, integers, lists and objects."""
    members = value.items() if isinstance(value, dict) else enumerate(value)
    inner = (f"{k}:{serial(v) if isinstance(v, dict | list) else v}," for k, v in members)
    return "{" + "".join(inner) + "}"


class Pixelpost:
    def __init__(self, visitor, public_key=PUBLIC_KEY, private_key=PRIVATE_KEY, session=None):
        self.visitor = visitor
        self.public_key = public_key
        self.secret = md5(public_key, private_key)
        self.session = session or secrets.token_hex(8)

    def send(self, envelope):
        answer = self.visitor.request("PUT", "/api/json/", json.dumps(envelope))
        assert answer.status == 200
        return answer.json

    def token_now(self):
        salt = math.ceil(int(self.visitor.site.now()) / self.lifetime) * self.lifetime
        return md5(self.challenge, self.secret, salt)

    def begin(self):
        """Call auth.request, and return the auth.token call that answers it."""
        request = {"public_key": self.public_key, "session": self.session}
        response = self.send({"method": "auth.request", "request": request})["response"]
        self.challenge, self.lifetime = response["challenge"], response["lifetime"]
        self.token = self.token_now()
        signature = md5(self.token, self.challenge, self.secret)
        request = {"challenge": self.challenge, "signature": signature}
        return {"method": "auth.token", "request": request}

    def finish(self, envelope, token=None):
        reply = self.send(envelope)
        if reply["status"] == "valid":
            self.token, self.nonce = token or self.token, reply["response"]["nonce"]
            assert reply["response"]["signature"] == md5(self.token, self.nonce, self.secret)
        return reply

    def login(self):
        reply = self.finish(self.begin())
        assert reply["status"] == "valid", reply
        return self

    def refresh(self):
        new = self.token_now()
        request = {"token": self.token, "signature": md5(new, self.token, self.secret)}
        return self.finish({"method": "auth.refresh", "request": request}, new)

    def hmac(self, method, serialised):
        return md5(self.nonce, method, serialised, self.secret)

    def sign(self, method, **request):
        hmac = self.hmac(method, serial(request))
        return {"method": method, "request": request, "token": self.token, "hmac": hmac}

    def accept(self, reply):
        if reply["status"] == "valid":
            expected = md5(self.nonce, reply["nonce"], serial(reply["response"]), self.secret)
            assert reply["hmac"] == expected
            self.nonce = reply["nonce"]
        return reply

    def call(self, method, /, **request):
        """The response, or the error's code."""
        reply = self.accept(self.send(self.sign(method, **request)))
        if reply.get("code") == "old_token" and self.refreshes:
            self.refresh()
            return self.call(method, **request)
        return reply.get("response", reply.get("code"))

    @property
    def refreshes(self):
        """On the real clock, a window may end in the middle of any test."""
        return not (self.visitor.site.folder / "clock").exists()


class Clarens:
    def __init__(self, visitor, certificate=None, key=None, nonce=None):
        folder = visitor.site.folder
        self.visitor = visitor
        self.certificate = certificate or (folder / "bob.crt").read_bytes()
        self.key = key or load_pem_private_key((folder / "bob.key").read_bytes(), None)
        self.nonce = nonce or b64(secrets.token_bytes(20)) + "\n"

    def auth(self):
        headers = basic(self.nonce, self.certificate)
        reply = rpc(self.visitor, "/clarens/", "system.auth", headers=headers)
        if isinstance(reply, list):
            secret = self.key.decrypt(base64.b64decode(reply[1]), PKCS1v15())
            self.pair = basic(self.nonce, b64(hashlib.sha1(secret).digest()))
        return reply

    def login(self):
        assert isinstance(self.auth(), list), self.visitor.audit
        assert self.call("echo.echo", "hello") == "hello"
        return self

    def call(self, method, *params):
        return rpc(self.visitor, "/clarens/", method, *params, headers=self.pair)


def logs_in(visitor):
    """Whether each protocol lets bob in."""
    pixelpost, clarens = Pixelpost(visitor), Clarens(visitor)
    begun = pixelpost.send(
        {"method": "auth.request", "request": {"public_key": "x", "session": "x"}}
    )
    return {
        "basic": visitor.whoami(basic()).status == 200,
        "wsse": visitor.whoami(wsse(when=created(visitor.site.now()))).status == 200,
        "trylogin": trylogin(visitor).status == 200,
        "livejournal": flat(visitor, "login", user="bob", **lj_answer(visitor))["success"] == "OK",
        "pixelpost": "response" in begun and "response" in pixelpost.finish(pixelpost.begin()),
        "clarens": isinstance(clarens.auth(), list) and clarens.call("echo.echo", 1) == 1,
    }
