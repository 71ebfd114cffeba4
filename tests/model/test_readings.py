"""A path that is let through falls under the same rule for every reader."""

import ntpath
import posixpath
import re
import unicodedata
from urllib.parse import unquote, urljoin, urlsplit

import hyperlink
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authd.errors import Malformed
from authd.model.rule import RuleSettings
from authd.model.rules import Rules
from authd.model.targets import Target

PATHS = ["/pub/admin", "/pub", "/admin", "/"]
RULES = Rules([RuleSettings((), path=path) for path in PATHS])
WHOLE_HOST = Rules([RuleSettings(())])


def resolved(path):
    return posixpath.normpath("/" + path.lstrip("/"))


def tomcat(path):
    return resolved(unquote(re.sub(";[^/]*", "", path)))


def iis(path):
    text = unquote(re.sub("%u00", "%", path)).lower()
    names = ntpath.normpath("\\" + text.lstrip("/\\")).split("\\")
    return "/".join(name.rstrip(". ") for name in names)


READERS = {
    "as it is": str,
    "WSGI": unquote,
    "nginx": lambda path: resolved(unquote(path)),
    "decoding twice": lambda path: resolved(unquote(unquote(path))),
    "Tomcat": tomcat,
    "Tomcat behind a proxy that decodes": lambda path: tomcat(unquote(path)),
    "IIS": iis,
    "urljoin": lambda path: urlsplit(urljoin("http://a/", path)).path,
    "urljoin after decoding": lambda path: urlsplit(urljoin("http://a/", unquote(path))).path,
    "a browser": lambda path: urlsplit(urljoin("http://a/", path.replace("\\", "/"))).path,
    "hyperlink": lambda path: (
        "/" + "/".join(hyperlink.parse(f"http://a{path}", False).normalize().path)
    ),
    "NFKC": lambda path: resolved(unicodedata.normalize("NFKC", unquote(path))),
    "C": lambda path: resolved(unquote(path).partition("\0")[0]),
}
PIECES = ["/"] * 6 + ["pub", "admin"] * 3 + ["ADMIN", "x", ".", "..", "..", "%2e", "%2f", "%25"]
PIECES += ["2e", "2f", ";", "%3b", "\\", "%5c", "?", "#", "%3f", "%00", "%0d", "%20", "%u002e"]
PIECES += ["%EF%BC%8F", "%EF%BC%8E", "%61dmin"]


def rule_of(path):
    return next(p for p in PATHS if f"/{path.removeprefix('/')}/".startswith(p.rstrip("/") + "/"))


@settings(max_examples=4000)
@given(
    st.sampled_from(["/", "/pub/", "/pub/x/"]),
    st.lists(st.sampled_from(PIECES), max_size=8),
    st.booleans(),
)
def test_every_reader_finds_the_rule_that_authd_found(start, pieces, as_sent):
    target = Target.parse(b"GET", b"a", (start + "".join(pieces)).encode())
    try:
        rule, uri = RULES.deciding(target, "::1", as_sent=as_sent)
    except Malformed:
        return
    path = uri.decode().partition("?")[0]
    for name, read in READERS.items():
        try:
            reading = read(path)
        except ValueError:  # which lets nobody in
            continue
        assert rule_of(reading) == rule.settings.path, (name, path)


@settings(max_examples=1000)
@given(
    st.lists(st.sampled_from([p for p in PIECES if p not in (".", "..", "#", "%25")]), max_size=8)
)
def test_under_one_rule_a_path_with_no_dots_goes_on_as_it_came(pieces):
    uri = ("/" + "".join(p for p in pieces if "2e" not in p and "8E" not in p)).encode()
    for as_sent in (False, True):
        assert (
            WHOLE_HOST.deciding(Target.parse(b"GET", b"a", uri), "::1", as_sent=as_sent)[1] == uri
        )


def test_path_with_too_many_readings_is_refused():
    target = Target.parse(b"GET", b"a", b"/a/b/..%2f" + b"%2525" * 3000)
    with pytest.raises(Malformed, match="too many"):
        WHOLE_HOST.deciding(target, "::1", as_sent=True)
