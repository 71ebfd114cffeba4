"""A call as the application gets it: under the authenticated name, and with no credentials."""

import re
from contextlib import suppress
from urllib.parse import urlencode

from authd.errors import Malformed
from authd.schemes.livejournal import wire
from authd.web import xmlrpc
from authd.web.forms import parse_byte_pairs

# With the spellings that PHP and others read as the same field: `USER`, ` user`, `user[]`.
_PRIVATE = r"(?is)\s*(username|h?password|auth[^a-z](method|challenge|response){})(\W.*)?"
_FLAT_PRIVATE = re.compile(_PRIVATE.format("|user|mode").encode())
_XMLRPC_PRIVATE = re.compile(_PRIVATE.format(""))

# How LiveJournal, the XML-RPC fault convention and common libraries say "no such method".
_UNKNOWN_CODES = (201, -32601, 8001)
_UNKNOWN_WORDS = re.compile(r"(?i)unknown (mode|method)|is not supported|failed to locate method")


def flat_call(body: bytes, mode: str, name: str) -> bytes:
    """Escaped afresh, since Perl would take a bare `;user=` for another field."""
    pairs = [pair for pair in parse_byte_pairs(body) if not _FLAT_PRIVATE.fullmatch(pair[0])]
    return urlencode([("mode", mode), ("user", name), *pairs]).encode()


def xmlrpc_call(call: xmlrpc.Call, name: str) -> bytes:
    struct = call.params[0] if isinstance(call.params[0], dict) else {}
    members = {k: value for k, value in struct.items() if not _XMLRPC_PRIVATE.fullmatch(k)}
    return xmlrpc.dump_call(call.method, [{"username": name, **members}])


def flat_lacks_method(body: bytes) -> bool:
    with suppress(Malformed):
        return bool(_UNKNOWN_WORDS.search(wire.parse_flat(body).get("errmsg", "")))
    return b"Unknown+mode" in body


def xmlrpc_lacks_method(body: bytes) -> bool:
    try:
        if b"faultCode" in body[:1024]:
            xmlrpc.parse_response(body, nesting=4)
    except xmlrpc.Fault as fault:
        return fault.code in _UNKNOWN_CODES or bool(_UNKNOWN_WORDS.search(str(fault)))
    except Malformed:
        pass
    return False
