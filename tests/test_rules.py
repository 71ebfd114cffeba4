import posixpath
from ipaddress import ip_address
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authd.errors import Malformed, Misconfigured
from authd.rules import Rules, RuleSettings
from authd.targets import Target

ADMIN, CAFE, REST = "rule 1", "rule 2", "rule 3"
RULES = Rules(
    [
        RuleSettings(("group:admins",), path="/admin/"),
        RuleSettings(("authenticated",), path="/a/café"),
        RuleSettings(("anyone",)),
    ]
)


def decide(uri, rules=RULES, method="GET", host="x", address="192.0.2.1", as_sent=False, **more):
    try:
        target = Target.parse(method.encode(), host.encode(), uri.encode())
        rule = rules.deciding(target, ip_address(address), as_sent=as_sent, **more)
    except Malformed:
        return "refused"
    return rule and rule.name


@pytest.mark.parametrize(
    ("uri", "proxied", "as_sent"),
    [
        ("/admin", ADMIN, ADMIN),
        ("/admin/x?/../../y", ADMIN, ADMIN),
        ("/admin//x;v=1", ADMIN, ADMIN),
        ("/administrator", REST, REST),
        ("/x?/admin", REST, REST),
        ("/x/100%25/caf%E9", REST, REST),
        ("/a/caf%c3%a9/x", CAFE, CAFE),
        ("//admin", ADMIN, "refused"),
        ("/%61dmin", ADMIN, "refused"),
        ("/x/../admin", ADMIN, "refused"),
        ("/x/%2e%2E/../.././admin", ADMIN, "refused"),
        ("/admin/../x", REST, "refused"),
        ("/admin#/../x", ADMIN, "refused"),
        *(
            (uri, "refused", "refused")
            for uri in (
                *("admin", "*", "/%", "/%u002e", "/x%00", "/x%0a", "/%c0%ae%c0%ae/admin"),
                *("/x%2f..%2fadmin", "/x/..\\admin", "/x/..%5cadmin", "/x/%252e%252e/admin"),
                *("/x/..;/admin", "/admin;x", "/;x/admin", "/ADMIN", "/admin.", "/%2561dmin"),
            )
        ),
    ],
)
def test_spelling_of_a_path_never_changes_its_rule(uri, proxied, as_sent):
    assert (decide(uri), decide(uri, as_sent=True)) == (proxied, as_sent)


PIECES = [
    "/",
    "/",
    "/",
    "admin",
    "ADMIN",
    "x",
    ".",
    "..",
    "%2e",
    "%2f",
    "%25",
    "2e",
    ";",
    "\\",
    "?",
    "#",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=8), st.booleans())
def test_no_application_reads_an_open_path_as_the_guarded_one(pieces, as_sent):
    uri = "/" + "".join(pieces)
    if decide(uri, as_sent=as_sent) == REST:
        seen = uri if as_sent else Target.parse(b"GET", b"", uri.encode()).normal_uri.decode()
        path = seen.partition("?")[0]
        for reading in (path, unquote(path), unquote(unquote(path)).replace("\\", "/").lower()):
            bare = "/".join(segment.partition(";")[0] for segment in reading.split("/"))
            for each in (reading, bare):
                assert posixpath.normpath("/" + each.lstrip("/")).split("/")[1] != "admin"


@pytest.mark.parametrize(
    ("host", "rule"),
    [
        ("BLOG.example.org.:8443", "rule 1"),
        ("a.b.example.org", "rule 2"),
        ("example.org", None),
        ("notexample.org", None),
        ("blog.example.org.evil.test", None),
        ("", None),
        ("[::1]:80", "rule 3"),
        ("x@blog.example.org", "refused"),
        ("a.test, blog.example.org", "refused"),
        ("blog.example.org..", "refused"),
    ],
)
def test_host_matches_without_case_port_or_final_dot(host, rule):
    hosts = ("Blog.example.org", "*.example.org", "[::1]")
    assert decide("/", Rules([RuleSettings((), host=h) for h in hosts]), host=host) == rule


def test_methods_and_networks():
    writes = RuleSettings((), methods=("delete", "GET"), networks=("192.0.2.0/24", "2001:db8::/32"))
    rules = Rules([writes, RuleSettings(("anyone",))])
    assert [decide("/", rules, m) for m in ("DELETE", "delete", "HEAD", "POST")] == [
        "rule 1"
    ] * 3 + ["rule 2"]
    assert [decide("/", rules, address=a) for a in ("2001:db8::1", "198.51.100.1")] == [
        "rule 1",
        "rule 2",
    ]
    assert [decide("/", rules, "POST", overrides=[m]) for m in ("DELETE", "PUT")] == [
        "refused",
        "rule 2",
    ]


@pytest.mark.parametrize(
    "doubtful",
    [
        {"allow": ("authors",)},
        {"allow": ("anyone", "user:bob")},
        {"path": "admin"},
        {"path": "/admin/*"},
        {"host": "example.org:443"},
        {"host": "https://example.org"},
        {"host": "*"},
        {"methods": ()},
        {"methods": ("GET, POST",)},
        {"networks": ("192.0.2.1/24",)},
    ],
    ids=str,
)
def test_rule_that_would_not_match_what_it_seems_to_is_refused(doubtful):
    with pytest.raises(Misconfigured, match=r"^rule 1: "):
        Rules([RuleSettings(**{"allow": (), **doubtful})])


def test_rule_test_shows_the_rule_that_decides_and_why(site):
    site.configure(
        rules=[
            {"host": "other.test", "allow": []},
            {"path": "/admin", "allow": ["group:admins"]},
            {"path": "/atom", "methods": ["POST"], "allow": ["group:authors"]},
        ]
    )
    assert site.run(
        "rule", "test", "post", "http://x//atom/1", "--user", "BOB"
    ).stdout.splitlines() == [
        "matching POST x/atom/1 from 127.0.0.1",
        "rule 1: passed over, as host is other.test",
        "rule 2: passed over, as path is /admin",
        "allowed: rule 3 allows group:authors, which includes bob",
    ]
    for args, status, rule in (
        (["POST", "http://x/atom"], 401, 3),
        (["GET", "http://x/admin", "--user", "bob"], 403, 2),
        (["GET", "http://x/atom"], 403, None),
        (["GET", "http://x/a%2fb"], 400, None),
    ):
        verdict = site.json("rule", "test", *args, status=1)
        assert (verdict["allowed"], verdict["status"], verdict["rule"]) == (False, status, rule)


def test_rule_that_can_never_decide_draws_a_warning():
    assert RULES.warnings == []
    (warning,) = Rules([RuleSettings(("anyone",)), RuleSettings((), path="/admin")]).warnings
    assert warning.startswith("rule 2 never decides")
