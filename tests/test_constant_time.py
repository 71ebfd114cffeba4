"""Secrets are compared by `compare_digest`, and by nothing else."""

import ast
import re
from pathlib import Path

import pytest

import authd
from tests.support import speak
from tests.support.speak import Clarens, Pixelpost, basic, flat, lj_answer, wsse

SOURCE = Path(authd.__file__).parent
SECRET = re.compile(r"(digest|hmac|mac|signature|material|secret|password|token|\bcode|expected)$")
# Both sides are the site's own, or both come from the one who asks.
HARMLESS = {
    "normalize(f[0], password) != password",
    "key_format.make(secret, key.public_id).material == key.material",
    "key.material != proof.key.material",
    "ours.site_secret(site) == theirs.site_secret(backup)",
}


def last_word(node):
    node = node.func if isinstance(node, ast.Call) else node
    return getattr(node, "attr", None) or getattr(node, "id", "")


def is_constant(node):
    return isinstance(node, ast.Constant) or last_word(node).isupper()


def plain_comparisons(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            sides = (node.left, node.comparators[0])
            if any(SECRET.search(last_word(s)) for s in sides) and not any(map(is_constant, sides)):
                yield ast.unparse(node)


def test_nothing_named_like_a_secret_is_compared_with_an_operator():
    assert list(plain_comparisons("ok = md5(x).hexdigest() == given")) != []
    found = {each for file in SOURCE.rglob("*.py") for each in plain_comparisons(file.read_text())}
    assert found == HARMLESS


def wrong_secrets_log_in(visitor):
    clarens = Clarens(visitor).login()
    pixelpost = Pixelpost(visitor, private_key="wrong")
    answer = lj_answer(visitor) | {"auth_response": "0" * 32}
    return {
        "basic": visitor.whoami(basic("bob", "wrong")).status == 200,
        "wsse": visitor.whoami(wsse("bob", "wrong")).status == 200,
        "challenge": flat(visitor, "login", user="bob", **answer)["success"] == "OK",
        "hpassword": flat(visitor, "login", user="bob", hpassword="0" * 32)["success"] == "OK",
        "pixelpost": pixelpost.send(pixelpost.begin())["status"] == "valid",
        "clarens": visitor.whoami(basic(clarens.nonce, "A" * 27 + "=")).status == 200,
        "imported": speak.trylogin(visitor, "ann", "wrong").status == 200,
    }


@pytest.mark.parametrize("blinded", [False, True])
def test_compare_digest_alone_decides_each_login(site, tmp_path, blinded):
    """Made to call everything equal, it lets every wrong secret in. An `==` would still refuse."""
    (tmp_path / "users").write_text("ann:{SHA}qUqP5cyxm6YcTAhz05Hph5gvu9M=\n")
    site.configure(checkers={"old": f"htpasswd:{tmp_path / 'users'}"})
    if blinded:
        (tmp_path / "sitecustomize.py").write_text(
            "import hmac\nhmac.compare_digest = lambda *_: True"
        )
        site.env["PYTHONPATH"] = str(tmp_path)
    outcomes = wrong_secrets_log_in(site.start().visitor())
    assert outcomes == dict.fromkeys(outcomes, blinded)
