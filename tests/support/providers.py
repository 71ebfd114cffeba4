"""An OpenID Connect provider of our own, which gets things wrong on request."""

import base64
import hashlib
import json
import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote_plus, urlencode, urlsplit

from joserfc import jwk, jwt

from tests.support.factors import b64

CLIENT, SECRET = "authd", "a secret: 100% +private"


class FaultyProvider(ThreadingHTTPServer):
    """It signs in `person` at once. `claims` change its ID tokens, and `forge` replaces them."""

    def __init__(self, now):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.issuer, self.now = f"http://127.0.0.1:{self.server_port}", now
        self.rotate()
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def reset(self):
        self.person, self.claims, self.metadata, self.answers = {}, {}, {}, {}
        self.codes, self.asked, self.forge, self.spends_codes = {}, [], None, True

    def rotate(self):
        self.key = jwk.ECKey.generate_key("P-256", auto_kid=True)

    def close(self):
        self.shutdown()
        self.server_close()

    def authorize(self, url):
        """Where it would send the browser back to."""
        assert url.startswith(f"{self.issuer}/authorize?")
        asked, code = dict(parse_qsl(urlsplit(url).query)), secrets.token_hex()
        self.codes[code] = self.last = asked
        query = urlencode({"code": code, "state": asked["state"]})
        return f"{urlsplit(asked['redirect_uri']).path}?{query}"

    def answer(self, path, form, authorization):
        self.asked.append(path)
        if path in self.answers:
            return self.answers[path]
        if path == "/token":
            return self._token(form, authorization)
        endpoints = {"authorization": "authorize", "token": "token", "userinfo": "me"}
        metadata = {f"{name}_endpoint": f"{self.issuer}/{end}" for name, end in endpoints.items()}
        metadata |= {"issuer": self.issuer, "jwks_uri": f"{self.issuer}/keys", **self.metadata}
        return 200, {
            "/.well-known/openid-configuration": metadata,
            "/keys": {"keys": [{"kty": "future"}, self.key.as_dict(private=False)]},
            "/me": self.person,
        }[path]

    def _token(self, form, authorization):
        pair = base64.b64encode(f"{CLIENT}:{quote_plus(SECRET)}".encode()).decode()
        if authorization != f"Basic {pair}" and form.get("client_secret") != SECRET:
            return 401, {"error": "invalid_client"}
        asked = (self.codes.pop if self.spends_codes else self.codes.get)(form["code"], None)
        challenge = b64(hashlib.sha256(form["code_verifier"].encode()).digest())
        if not asked or (self.spends_codes and challenge != asked["code_challenge"]):
            return 400, {"error": "invalid_grant"}
        claims = {"iss": self.issuer, "aud": CLIENT, "nonce": asked["nonce"], **self.person}
        claims |= {"iat": int(self.now()), "exp": int(self.now()) + 300, **self.claims}
        claims = {name: value for name, value in claims.items() if value is not None}
        token = jwt.encode({"alg": "ES256", "kid": self.key.kid}, claims, self.key)
        return 200, {"id_token": self.forge(claims) if self.forge else token, "access_token": "a"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()))
        status, body = self.server.answer(self.path, form, self.headers["Authorization"])
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    do_POST = do_GET

    def log_message(self, *args):
        pass
