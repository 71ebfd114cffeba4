"""A password gives the same result however it is carried, by Basic and the others alike."""

import unicodedata
from urllib.parse import quote

import pytest

from tests.support import speak
from tests.support.speak import basic, flat, lj_rpc, parse_flat, trylogin

AWKWARD = "a+b&c=d%41:e; f"


@pytest.fixture(scope="module")
def daemon(shared):
    shared.add_user("jürgen", "pässwörd")
    shared.add_user("awkward", AWKWARD)
    return shared.start()


@pytest.mark.parametrize(
    "encode",
    [str.encode, lambda t: t.encode("latin-1"), lambda t: unicodedata.normalize("NFD", t).encode()],
    ids=["UTF-8", "Latin-1", "decomposed"],
)
@pytest.mark.parametrize("name", ["jürgen", "JÜRGEN "])
def test_accents_and_case_may_be_spelt_any_way(visitor, encode, name):
    name, password = encode(name), encode("pässwörd")
    assert visitor.whoami(basic(name, password)).json["user"] == "jürgen"
    assert trylogin(visitor, name, password).text == "OK"
    assert flat(visitor, "login", user=name, password=password)["success"] == "OK"
    assert lj_rpc(visitor, "login", username=name, password=password)["username"] == "jürgen"
    unescaped = b"mode=login&user=%b&password=%b" % (name, password)
    assert parse_flat(visitor.post("/interface/flat", unescaped))["success"] == "OK"


def test_punctuation_in_a_password_stays_as_it_is(visitor):
    assert visitor.whoami(basic("awkward", AWKWARD)).status == 200
    assert trylogin(visitor, "awkward", AWKWARD).text == "OK"
    assert flat(visitor, "login", user="awkward", password=AWKWARD)["success"] == "OK"
    assert lj_rpc(visitor, "login", username="awkward", password=AWKWARD)["username"] == "awkward"
    assert (
        visitor.post("/authd/trylogin", f"user=awkward&passwd={quote(AWKWARD, ' ;:=')}").text
        == "OK"
    )


@pytest.mark.parametrize("password", ["", "PÄSSWÖRD", "pässwörd ", "pässwörd\0", "passwoerd"])
def test_nearly_the_password_is_refused(visitor, password):
    assert visitor.whoami(basic("jürgen", password)).status == 401


def test_header_may_lack_padding_and_be_in_any_case(visitor):
    encoded = speak.b64(f"bob:{speak.PASSWORD}")
    assert encoded.endswith("=")
    assert visitor.whoami({"authorization": f"bASIC  {encoded.rstrip('=')}"}).status == 200
