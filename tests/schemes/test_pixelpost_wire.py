"""The formulas, against values that PHP and the original server produced."""

import json
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authd.errors import Malformed
from authd.schemes.pixelpost import wire
from authd.schemes.pixelpost.transports import parse_php_form
from tests.support import needs
from tests.support.speak import PRIVATE_KEY, PUBLIC_KEY

SIGNER = wire.Signer.of(PUBLIC_KEY, PRIVATE_KEY)


def test_the_specs_example():
    challenge, nonce = "2c07899ba4d1b28d70c75a767a0a38c0", "d41d8cd98f00b204e9800998ecf8427e"
    assert [wire.salt(t, 300) for t in (1329866347, 1329866400.9, 1329866401)] == [
        1329866400,
        1329866400,
        1329866700,
    ]
    token = SIGNER.token(challenge, 1329866400)
    assert SIGNER.secret == "902ba3a0385c36114fe867c70ba58fb3"
    assert token == "3e101b209fa8285db32b22797c1a6293"
    assert SIGNER.signature(token, challenge) == "831ece6a64bc75a00021019eacd79a7a"
    assert SIGNER.signature(token, nonce) == "ebc2a08ed602c28fe62780cf6ea67ca0"
    hmac = SIGNER.request_hmac(nonce, "auth.config.set", wire.serialise({"lifetime": 30}))
    assert hmac == "89a31e79822f3c8fd09c8c9a086da0af"


def test_signatures_of_an_exchange_with_the_original():
    challenge, nonce = "285bc795481fb67b784be914820b8fc8", "38a2c7c6e85a79fcf6ab7723be18f12f"
    token, later = (SIGNER.token(challenge, salt) for salt in (1329866400, 1329866700))
    reply = ("8c2fd03158d896fdb0279fc7540dd16f", wire.serialise({"version": "0.0.1"}))
    assert SIGNER.signature(token, challenge) == "c3d1fd4f775bf07f5347e4f6d2800378"
    assert SIGNER.signature(token, nonce) == "49fd4925f65c85a257c75208a83e343e"
    assert SIGNER.request_hmac(nonce, "auth.version", "{}") == "335f66a17dbb2e0ade5228a927ac923a"
    assert SIGNER.reply_hmac(nonce, *reply) == "4644479eba28338efb79b60b8fb70f72"
    assert SIGNER.signature(later, token) == "554686ab6685733253d2f0775b575c37"

    query = wire.serialise(parse_php_form(b"a.b=x+y&f[]=1&f[]=2&g[k]=v&d=1&d=2", 32))
    hmac = SIGNER.request_hmac("9917e8aa5fcc3a497ede51254f17d174", "auth.version", query)
    assert hmac == "7912d6f1519c8600b3c9c7b981419d89"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("null", "{}"),
        ('""', "{0:,}"),
        ('{"a":[[1,2],[],[null,true]]}', "{a:{0:{0:1,1:2,},1:{},2:{0:{},1:true,},},}"),
        ('{"a":1,"b":2,"a":3}', "{a:3,b:2,}"),
        ("[1.0,100.50,0.30000000000000004]", "{0:1,1:100.5,2:0.3,}"),
        ("[1e13,1e14,99999999999999.9]", "{0:10000000000000,1:1.0E+14,2:1.0E+14,}"),
        ("[0.0001,0.00001,1.234e-7]", "{0:0.0001,1:1.0E-5,2:1.234E-7,}"),
        ("[-0.0,-0,1e999]", "{0:-0,1:0,2:INF,}"),
        (
            "[9223372036854775807,9223372036854775808]",
            "{0:9223372036854775807,1:9.2233720368548E+18,}",
        ),
    ],
)
def test_serialisation_as_php_computes_it(text, expected):
    assert wire.serialise(wire.parse_json(text.encode(), 32)) == expected


@pytest.mark.parametrize("text", [r'["\ud800"]', r'{"\u0000a":1}', "[NaN]"])
def test_json_that_php_refuses_is_refused(text):
    with pytest.raises(Malformed):
        wire.parse_json(text.encode(), 32)


def drawn(strategy):
    values = []
    given(st.lists(strategy, min_size=8, max_size=8))(lambda some: values.extend(some))()
    return values


def php(code, inputs):
    """What real PHP's `code` makes of each `$input`."""
    script = f"foreach (json_decode(fgets(STDIN)) as $input) {{ {code}; $all[] = $output; }}"
    command = (needs.program("php", "php-cli"), "-n", "-r", f"{script} echo json_encode($all);")
    return json.loads(needs.output(*command, input=json.dumps(inputs).encode()))


def test_numbers_are_written_as_real_php_writes_them():
    texts = list(map(repr, drawn(st.floats(allow_nan=False, allow_infinity=False) | st.integers())))
    ours = [wire.scalar_text(wire.parse_json(text.encode(), 32)) for text in texts]
    assert ours == php("$output = (string) json_decode($input)", texts)


def test_queries_are_read_as_real_php_reads_them():
    pieces = st.sampled_from(["a", "b", "0", "7", "[", "]", "[]", "[k]", "[1]", ".", " ", "_", "é"])
    field = st.lists(pieces, max_size=5).map(lambda parts: quote("".join(parts)) + "=v")
    queries = drawn(st.lists(field, max_size=5).map("&".join))
    ours = [json.dumps(parse_php_form(query.encode(), 32)) for query in queries]
    code = "parse_str($input, $fields); $output = json_encode($fields, JSON_FORCE_OBJECT)"
    assert ours == [json.dumps(json.loads(theirs)) for theirs in php(code, queries)]
