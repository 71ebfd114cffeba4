"""The policy files, and the patterns in them."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authd.errors import Malformed
from authd.pki.names import DistinguishedName
from authd.pki.namespaces import allows, parse_namespaces, parse_signing_policy
from authd.pki.patterns import Pattern
from tests.support import grid

name = DistinguishedName.parse


def allowed(rules, *subjects):
    return [allows(rules, name(subject)) for subject in subjects]


@pytest.mark.parametrize(
    ("pattern", "subject", "expected"),
    [
        ("/O=a/.*", "/O=a/CN=Ann", True),
        ("/O=a/.*", "/O=ab/CN=Ann", False),
        ("/O=a/.*", "/C=x/O=a/CN=Ann", False),
        ("/O=a", "/O=a/CN=Ann", False),
        ("/O=a/.*", r"/O=a\/CN=Ann", False),
        ("/O=a/.*", "/O=a\uff0fCN=Ann", False),
        ("/O=b/.*/OU=a/.*", r"/O=b/CN=x\/OU=a/CN=Ann", False),
        (r"/CN=a\+UID=b.*", r"/CN=a\+UID=bc", False),
        (r"/CN=a\+UID=b.*", "/UID=bc+CN=a", True),
        ("/O=a/CN=host/.*", "/O=a/CN=host/x.org", True),
        ("/O=a/CN=[^/]+", "/O=a/CN=Ann/CN=more", False),
        ("^/O=(a|b)/CN=[A-Z]{3}[[:digit:]]?$", "/O=B/CN=ann7", True),
        ("/O=a/CN=[^A-Z].*", "/O=a/CN=ann", False),
        (r"/O=a\.b/CN=\d+", "/O=a.b/CN=12", True),
        (r"/O=a\.b/CN=\d+", "/O=axb/CN=12", False),
        ("/O=a/CN=G4  [Run by the Issuer]", "/O=a/CN=G4  [Run by the Issuer]", True),
        ("/O=a/Email=.*@a", "/O=a/emailAddress=ann@a", True),
        ("/USERID=a/E=.*", "/UID=a/emailAddress=ann@a", True),
        (".*Email=ann@a", "/O=a/emailAddress=ann@a", True),
        ("/2.5.4.10=a/2.5.4.20=.*", "/O=a/2.5.4.20=555", True),
        (r"/O=M\xC3\xBCnster/.*", "/O=Münster/CN=Ann", True),
        ("/O = Big  Lab /CN=.*", "/O=Big Lab/CN=Ann", True),
    ],
)
def test_regular_expression_is_held_to_the_whole_parsed_name(pattern, subject, expected):
    assert Pattern.regex(pattern).matches(name(subject)) is expected


@pytest.mark.parametrize(
    "spelling",
    ["Groß Ann", "GROß ANN", " groß   ann", "\uff27roß Ann", "Gross\u00a0Ann", "GRO\u017fs Ann"],
)
def test_denial_holds_for_every_spelling_and_look_alike(spelling):
    rules = parse_namespaces(
        'TO Issuer SELF PERMIT Subject "/O=a/.*"\n'
        'TO Issuer SELF DENY Subject "/O=a/CN=Groß Ann(/.*)?"'.encode()
    )
    subject = f"/O=a/CN={spelling}"
    assert allowed(rules, subject) == [False]
    assert allowed(rules, f"{subject}e") == [True]


ATOMS = st.sampled_from(["a", "b", "ab", ".", "[ab]", "[^a]"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{}{}".format, inner, inner)
        | st.builds("({}|{})".format, inner, inner)
        | st.builds("({}){}".format, inner, st.sampled_from(["*", "+", "?", "{2}", "{0,2}"]))
        | st.builds("{}{}".format, ATOMS, st.sampled_from(["*", "+", "?", "{1,}", "{0}"]))
    ),
    max_leaves=6,
)


@given(EXPRESSIONS, st.lists(st.text("abc", max_size=5), min_size=10, max_size=10))
def test_pattern_matches_what_the_standard_library_matches(expression, values):
    pattern = Pattern.regex(f"/CN={expression}")
    for value in values:
        assert pattern.matches(name(f"/CN={value}")) == bool(re.fullmatch(expression, value))


@pytest.mark.parametrize("pattern", ["/CN=(a+)+b", "/CN=(a|aa)*b", "/CN=" + ".*a" * 30 + "b"])
def test_pattern_that_backtracking_would_never_finish_gets_its_answer(pattern):
    matches = Pattern.regex(pattern).matches
    assert [matches(name("/CN=" + "a" * 2000 + end)) for end in "bc"] == [True, False]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_both_files_as_people_have_them(encoding, end):
    namespaces = [
        "#NAMESPACES-VERSION: 1.0",
        'to issuer "/O=a/CN=CA #1" \\ ',
        '\tpermit subject "/O=Zürich/.*"  # the "users"',
        "",
        'TO Issuer SELF DENY Subject "/O=Zürich/CN=root"',
        'TO Issuer SELF PERMIT Subject "/O=b/CN=O\'Neil #?2"',
    ]
    policy = [
        " # the CA's own",
        "access_id_CA\tX509\t'/O=a/CN=CA #1' pos_rights globus CA:sign",
        'cond_subjects globus \'"/O=Zürich/*"',
        "   \"/O=b/CN=O\\'Neil ?\"'  # two",
        "neg_rights globus CA:sign",
        "cond_subjects globus '/O=Z\\\\xC3\\\\xBCrich/CN=root'",
    ]
    for parse, lines in ((parse_namespaces, namespaces), (parse_signing_policy, policy)):
        rules = parse(end.join(lines).encode(encoding))
        assert rules[0].issuer == name("/O=a/CN=CA #1")
        assert allowed(rules, "/O=Zürich/CN=Ann", "/O=b/CN=O'Neil 2") == [True, True]
        assert allowed(rules, "/O=Zürich/CN=root", "/O=b/CN=Ann") == [False, False]


@pytest.mark.parametrize(
    ("statement", "complaint"),
    [
        ("", "no rule"),
        ("#NAMESPACES-VERSION: 2.0", "line 2: only version 1.0"),
        ('TO Issuer SELF ALLOW Subject ".*"', "line 2: expected TO Issuer"),
        ('TO Issuer SELF \\\nPERMIT Subject "/O=a', "line 2: expected TO Issuer"),
        ("TO Issuer SELF \\", "line 2: expected TO Issuer"),
        ('TO Issuer "nobody" PERMIT Subject ".*"', "is not a name"),
        ('TO Issuer SELF DENY Subject "/colour=red/.*"', "colour is no known part"),
        *(
            (f'TO Issuer SELF PERMIT Subject "{pattern}"', "line 2: .*pattern")
            for pattern in (
                *("", "*", "(a", "a)", "[a", "[z-a]", "[ß]", "[[:what:]]", r"(a)\1", "(?i)a"),
                *("a**", "a{2,1}", "a$b", "((a{999}){999}){999}", "(" * 900 + ")" * 900),
            )
        ),
    ],
)
def test_namespaces_file_is_understood_whole_or_not_at_all(statement, complaint):
    with pytest.raises(Malformed, match=complaint):
        parse_namespaces(f"# a comment\n{statement}".encode())


POLICY = grid.signing_policy("/O=a/CN=CA", "'\"/O=a/*\"'")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (POLICY + "cond_day local Monday", "line 4: cond_day is not understood"),
        (POLICY.replace("CA:sign", "CA:sing"), "line 2: pos_rights is not understood"),
        (POLICY.replace('*"', "*"), 'line 3: expected each subject between two "'),
        (POLICY + "access_id_CA X509 /O=b", "incomplete"),
        (POLICY + "cond_subjects globus", "line 4: cond_subjects is stray"),
    ],
)
def test_signing_policy_is_understood_whole_or_not_at_all(text, complaint):
    with pytest.raises(Malformed, match=complaint):
        parse_signing_policy(text.encode())


def test_signing_policy_that_is_cut_short_anywhere_allows_nothing():
    for length in range(len(POLICY.strip())):
        with pytest.raises(Malformed):
            parse_signing_policy(POLICY[:length].encode())
