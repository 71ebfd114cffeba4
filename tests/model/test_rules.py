from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authd.errors import Malformed, Misconfigured
from authd.model.rule import RuleSettings
from authd.model.rules import Rules
from authd.model.targets import Target, loosely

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
    return rule and rule[0].name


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
        ("/admin/x/..", ADMIN, ADMIN),
        ("//x/admin", REST, "refused"),
        *(
            (uri, REST, REST)
            for uri in ("/%", "/x%00", "/x%0a", "/@a%2Fb", "/x%5Cadmin", "/x/a/..%2fb", "/x//y")
        ),
        *(
            (uri, "refused", "refused")
            for uri in (
                *("admin", "*", "/%u002e/admin", "/%c0%ae%c0%ae/admin", "/admin%00", "/ad%09min"),
                *("/x%2f..%2fadmin", "/x/..\\admin", "/x/..%5cadmin", "/x/%252e%252e/admin"),
                *("/x/..;/admin", "/admin;x", "/;x/admin", "/ADMIN", "/admin.", "/%2561dmin"),
                *("/admin%2Fx", "/admin%3Fx", "/a;x%2fy/caf%C3%A9", "/..%2fx", "/admin/..%2fadmin"),
            )
        ),
    ],
)
def test_spelling_of_a_path_never_changes_its_rule(uri, proxied, as_sent):
    assert (decide(uri), decide(uri, as_sent=True)) == (proxied, as_sent)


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
        "rule", "test", "post", "http://x/atom/1", "--user", "BOB"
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
        (["GET", "http://x/admin/..%2fb"], 400, None),
    ):
        verdict = site.json("rule", "test", *args, status=1)
        assert (verdict["allowed"], verdict["status"], verdict["rule"]) == (False, status, rule)


def test_rule_that_can_never_decide_draws_a_warning():
    assert RULES.warnings == []
    (warning,) = Rules([RuleSettings(("anyone",)), RuleSettings((), path="/admin")]).warnings
    assert warning.startswith("rule 2 never decides")


def dead(*rules):
    return Rules([RuleSettings((), **rule) for rule in rules]).warnings


LOW, HIGH = {"networks": ("10.0.0.0/9",)}, {"networks": ("10.128.0.0/9",)}


@pytest.mark.parametrize(
    ("earlier", "later", "is_dead"),
    [
        ([{"host": "*.example.org"}], {"host": "A.b.example.org."}, True),
        ([{"host": "*.example.org"}], {"host": "*.b.example.org"}, True),
        ([{"host": "*.example.org"}], {"host": "example.org"}, False),
        ([{"host": "a.example.org"}], {"host": "*.example.org"}, False),
        ([{"host": "example.org"}], {}, False),
        ([{"methods": ("get", "PUT")}], {"methods": ("HEAD",)}, True),
        ([{"methods": ("HEAD",)}], {"methods": ("GET",)}, False),
        ([{"methods": ("GET",)}, {"methods": ("PUT",)}], {"methods": ("PUT", "GET")}, True),
        ([{"methods": ("GET", "PUT")}], {}, False),
        ([LOW], {"networks": ("10.1.0.0/16", "10.2.3.4")}, True),
        ([LOW], {"networks": ("10.0.0.0/8",)}, False),
        ([LOW | {"path": "/a"}, HIGH], {"path": "/a/b", "networks": ("10.0.0.0/8",)}, True),
        ([LOW | {"methods": ("PUT",)}, HIGH], {"networks": ("10.0.0.0/8",)}, False),
        ([{"networks": ("0.0.0.0/0",)}], {}, False),
        ([{"networks": ("0.0.0.0/0", "::/0")}], {}, True),
        ([{"path": "/admin"}], {"path": "/Admin/x"}, True),
        ([{"path": "/admin"}], {"path": "/Admin"}, False),
        ([{"path": "/admin"}], {"path": "/administrator"}, False),
    ],
    ids=str,
)
def test_rule_is_dead_only_if_earlier_ones_take_all_its_requests(earlier, later, is_dead):
    found = [warning.partition(",")[0] for warning in dead(*earlier, later)]
    assert found == [f"rule {len(earlier) + 1} never decides"] * is_dead


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ({"path": "/authd/account"}, "rules do not apply"),
        ({"host": "*.192.0.2.1"}, "only a name"),
        ({"networks": ("::ffff:192.0.2.0/120",)}, "write 192.0.2.0/24"),
        ({"networks": ("0.0.0.0",)}, "no client has"),
        ({"methods": ("PSOT", "MKCOL")}, "is it POST?"),
        ({"methods": ("ANY",)}, "leave methods out"),
    ],
    ids=str,
)
def test_what_no_request_can_have_draws_a_warning(rule, said):
    (warning,) = dead(rule)
    assert said in warning


def test_observing_rule_gives_way_to_a_guard_whose_path_differs_only_in_case():
    rules = Rules([RuleSettings((), path="/a"), RuleSettings((), path="/A", mode="observe")])
    assert decide("/A", rules) == "refused"


@pytest.mark.parametrize(
    ("rules", "is_free"),
    [
        ([{"upstream": "http://app/"}], True),
        ([{"host": "other", "mode": "enforce"}, {"path": "/a"}, {}, {"mode": "enforce"}], True),
        ([{"methods": ("DELETE",), "path": "/a", "mode": "enforce"}, {}], False),
        ([{"path": "/a"}], False),
        ([{"methods": ("GET",)}], False),
        ([{"upstream": "http://app/blog"}], False),
        ([{"upstream": "unix:app.sock:/blog"}], False),
        ([{"path": "/a", "upstream": "http://a"}, {"upstream": "http://b"}], False),
    ],
    ids=str,
)
def test_doubtful_path_is_observed_only_where_it_can_lead_nowhere_else(rules, is_free):
    made = Rules([RuleSettings((), **{"mode": "observe"} | rule) for rule in rules])
    found = made.observing_all(Target.parse(b"GET", b"x", b"/a"), ip_address("192.0.2.1"))
    assert (found is not None) == is_free


def warned_of_rules(site):
    return [f["message"] for f in site.json("check") if f["message"].startswith("rule ")]


def test_check_warns_of_unknown_names_but_not_of_those_yet_to_log_in(site):
    (site.folder / "users").write_text("ann:{PLAIN}the password of ann\n")
    (site.folder / "groups").write_text("staff: ann\n")
    (site.folder / "map").write_text('"/O=Grid/CN=Cy" .cms\n')
    known = ["user:BOB", "user:ann", "user:/O=Grid/CN=Cy", "group:authors", "group:staff"]
    unknown = ["user:bbo", "group:Authors", "group:editors"]
    site.configure(
        checkers={"old": "htpasswd:users:groups"},
        schemes={"clarens": {"grid_mapfile": "map"}},
        rules=[
            {"path": "/a", "allow": [*known, "group:cms"]},
            {"path": "/b", "allow": unknown},
            {"path": "/interface/flat", "allow": [], "upstream": "http://127.0.0.1:9"},
            *({"path": f"/{n}", "allow": known} for n in range(1000)),
        ],
    )
    user, case, group, taken = warned_of_rules(site)
    assert user.startswith("rule 2 names the user bbo")
    assert case.startswith("rule 2 names the group Authors, but there is only authors")
    assert group == "rule 2 names the group editors, which does not exist"
    assert taken.startswith("rule 3 never gets /interface/flat, which schemes.livejournal")


def test_check_asks_a_directory_about_users_and_trusts_it_for_groups(site, slapd):
    allow = ["user:ann", "group:staff", "user:nobody"]
    site.configure(checkers={"people": slapd.checker()}, rules=[{"allow": allow}])
    (warning,) = warned_of_rules(site)
    assert warning.startswith("rule 1 names the user nobody")


SEGMENTS = st.lists(st.sampled_from(["a", "A", "a.", "b", "%61", "a;x", ";x"]), max_size=3)


@settings(max_examples=500)
@given(
    rules=st.lists(
        st.tuples(
            st.sampled_from([None, "a.test", "*.test", "*.a.test"]),
            SEGMENTS,
            st.sampled_from([None, ("POST",)]),
        ),
        max_size=6,
    ),
    host=st.sampled_from([b"a.test", b"b.a.test", b"test", b""]),
    path=SEGMENTS,
    as_sent=st.booleans(),
)
def test_index_decides_as_a_search_of_every_rule_would(rules, host, path, as_sent):
    made = Rules([RuleSettings((), h, "/" + "/".join(p), methods) for h, p, methods in rules])
    target = Target.parse(b"GET", host, b"/" + "/".join(path).encode())
    loose = tuple(filter(None, map(loosely, target.segments)))
    possible = [rule for rule in made.all if not rule.mismatch_but_path(target, "::1")]
    first = next((rule for rule in possible if rule.holds(target)), None)
    earlier = possible[: possible.index(first)] if first else []
    lax = next((rule for rule in earlier if loose[: len(rule.loose)] == rule.loose), first)
    raw = next((rule for rule in possible if rule.holds_raw(target.path)), None)
    if first and (lax.loose != first.loose or (as_sent and raw is not first)):
        with pytest.raises(Malformed, match="two ways"):
            made.deciding(target, "::1", as_sent=as_sent)
        assert made.usual(target) is None
    else:
        assert (made.deciding(target, "::1", as_sent=as_sent) or [None])[0] is first
        assert {made.usual(target) for _ in range(2)} <= {first, None}
