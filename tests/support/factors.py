"""What a person has beside their password: an authenticator app, and a passkey's device."""

import base64
import hashlib
import hmac
import json
import os
from urllib.parse import parse_qs, urlsplit

import cbor2
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256

from tests.support.browser import Browser
from tests.support.speak import PASSWORD

SIGN_IN, ACCOUNT = "/authd/sign-in", "/authd/account"
HOST = "auth.example.test"
ORIGIN = f"https://{HOST}"
PRESENT, VERIFIED, ATTESTED = 1, 4, 64


def totp(secret, moment):
    """RFC 6238, written out."""
    digest = hmac.digest(secret, int(moment // 30).to_bytes(8), "sha1")
    start = digest[-1] & 15
    return f"{(int.from_bytes(digest[start : start + 4]) & 0x7FFFFFFF) % 10**6:06}"


def secret_in(link):
    return base64.b32decode(parse_qs(urlsplit(link).query)["secret"][0])


def b64(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


class Device:
    """A passkey in software, which can be told to get things wrong."""

    def __init__(self, counts=True):
        self.key, self.id = ec.generate_private_key(ec.SECP256R1()), os.urandom(16)
        self.counts, self.count, self.handle = counts, 0, None

    def answer(self, options, origin=ORIGIN, party=HOST, flags=PRESENT | VERIFIED, **changes):
        making = "user" in options
        self.count += self.counts
        asked = {"type": f"webauthn.{'create' if making else 'get'}", "origin": origin}
        client = json.dumps(asked | {"challenge": options["challenge"]} | changes).encode()
        data = hashlib.sha256(party.encode()).digest() + bytes([flags | ATTESTED * making])
        data += self.count.to_bytes(4)
        if making:
            self.handle, point = options["user"]["id"], self.key.public_key().public_numbers()
            key = {1: 2, 3: -7, -1: 1, -2: point.x.to_bytes(32), -3: point.y.to_bytes(32)}
            data += bytes(16) + len(self.id).to_bytes(2) + self.id + cbor2.dumps(key)
            made = cbor2.dumps({"fmt": "none", "attStmt": {}, "authData": data})
            parts = {"attestationObject": b64(made)}
        else:
            signature = self.key.sign(data + hashlib.sha256(client).digest(), ec.ECDSA(SHA256()))
            parts = {"authenticatorData": b64(data), "signature": b64(signature)}
            parts["userHandle"] = self.handle
        names = {"id": b64(self.id), "rawId": b64(self.id), "type": "public-key"}
        return json.dumps(names | {"response": parts | {"clientDataJSON": b64(client)}})

    def submit(self, page, button, values=None, **faults):
        credential = self.answer(options_in(page), **faults)
        return page.submit(button, credential=credential, **values or {})


def options_in(page):
    return json.loads(page.soup.select_one("form[data-passkey]")["data-passkey"])


class Person:
    """Someone with an account, on a site whose clock the test moves."""

    def __init__(self, site, name, *options, password=PASSWORD, new=True):
        self.site, self.name, self.password = site, name, password
        if new:
            site.add_user(name, password, *options)

    def new_browser(self):
        self.browser = Browser(self.site.visitor(), HOST)
        return self.browser

    def first_step(self, target=SIGN_IN):
        page = self.new_browser().open(target)
        return page.submit("Sign in", name=self.name, password=self.password)

    def code(self):
        self.site.advance(30)
        return totp(self.secret, self.site.now())

    def sign_in(self, target=SIGN_IN):
        return self.first_step(target).submit("Confirm", code=self.code())

    def enrol_app(self, page=None, button="Set up an authenticator"):
        page = (page or self.first_step()).submit(button)
        self.secret = secret_in(page.soup.select_one("a[href^=otpauth]")["href"])
        return self.keep_codes(page.submit("Turn on", code=self.code()))

    def enrol_passkey(self, page=None, **options):
        self.device, page = Device(**options), page or self.first_step()
        return self.keep_codes(self.device.submit(page, "Add a passkey", {"label": "Phone"}))

    def keep_codes(self, page):
        if page.heading != "Your recovery codes":
            return page
        self.codes = [item.text for item in page.soup.select(".codes li")]
        return self.browser.open(page.soup.select_one("a.button")["href"])

    def is_in(self):
        answer = self.browser.visitor.whoami(self.browser.cookies("/"))
        return answer.status == 200 and answer.json["user"] == self.name
