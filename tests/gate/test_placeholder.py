"""`gate.placeholder`, and the application that takes `-` for a user."""

import pytest

from authd.gate.settings import GateSettings
from authd.model.rule import RuleSettings
from authd.model.rules import Rules
from tests.gate.conftest import BOB, FIVE, RULES, forgeries, identity, said
from tests.gate.proxies import (
    EARLIER_SNIPPETS,
    KINDS,
    SNIPPETS,
    caddy,
    debians_caddy,
    envoy,
    examples,
    in_front,
    keeping_caddy,
    nginx,
)
from tests.support import needs
from tests.support.servers import free_port, running
from tests.support.speak import Pixelpost, basic, flat

DASHES = {name: ["-"] for name in FIVE}
ANN = {"Remote-User": ["ann"], "Remote-Scheme": ["basic"]}
ANNS_PASSWORD = "a password of ann's"


def start(site, application, placeholder):
    site.add_user("ann", ANNS_PASSWORD)
    rules = [*RULES, {"path": "/radicale/bob", "allow": ["user:bob"]}, {"allow": ["anyone"]}]
    upstream = {"upstream": application.url}
    return site.configure(
        rules=[rule | upstream for rule in rules],
        gate={"placeholder": placeholder},
        schemes={"livejournal": upstream, "pixelpost": upstream},
        server={"trusted_proxies": ["127.0.0.1"]},
    ).start()


@pytest.fixture(scope="module")
def daemon(shared, application):
    return start(shared, application, "")


@pytest.fixture(scope="module")
def dashing(template, application, tmp_path_factory):
    """A site whose settings do not mention the placeholder."""
    site = start(template.copy(tmp_path_factory.mktemp("dashing") / "site"), application, None)
    yield site
    site.finish()


def visit(front, headers):
    """As nobody, and as someone who has no group, full name or e-mail address."""
    visitor, ann = front.visitor(), basic("ann", ANNS_PASSWORD)
    return [visitor.get("/public", headers).status, visitor.get("/app", headers | ann).status]


def test_reverse_proxy_sends_the_placeholder_and_never_the_clients_value(daemon, dashing, app):
    assert visit(daemon, forgeries(FIVE)) == visit(dashing, forgeries(FIVE)) == [200, 200]
    empty = {name: [""] for name in FIVE}
    assert [identity(seen.headers) for seen in app.seen] == [
        *(empty, empty | ANN),
        *(DASHES, DASHES | ANN),
    ]


def test_protocol_upstreams_get_the_placeholder_for_grants_too(daemon, dashing, app):
    for site, none in ((daemon, ""), (dashing, "-")):
        app.answer = lambda seen: b"success\nOK\n"
        flat(site.visitor(), "postevent", user="ann", password=ANNS_PASSWORD)
        assert identity(app.seen[-1].headers) == {name: [none] for name in FIVE} | {
            "Remote-User": ["ann"],
            "Remote-Scheme": ["livejournal"],
        }
        app.answer = lambda seen: b'{"status": "valid", "response": {}}'
        Pixelpost(site.visitor()).login().call("photo.list")
        assert app.seen[-1].headers.get_all("Remote-Grants") == [none]


@pytest.mark.parametrize("kind", [*KINDS, keeping_caddy])
def test_empty_placeholder_arrives_empty_or_not_at_all(kind, daemon, app, tmp_path):
    with in_front(kind, tmp_path, daemon.port, app) as front:
        assert visit(front, {}) == visit(front, forgeries(FIVE)) == [200, 200]
    assert [said(seen.headers) for seen in app.seen] == [{}, ANN] * 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("snippets", [SNIPPETS, EARLIER_SNIPPETS], ids=["shipped", "earlier"])
def test_dash_arrives_where_the_setting_is_absent(kind, snippets, dashing, app, tmp_path):
    with in_front(kind, tmp_path, dashing.port, app, snippets=snippets) as front:
        assert visit(front, forgeries(FIVE)) == [200, 200]
    assert [identity(seen.headers) for seen in app.seen] == [DASHES, DASHES | ANN]


@pytest.mark.parametrize("kind", [*KINDS, keeping_caddy])
def test_empty_placeholder_opens_no_way_through_an_earlier_snippet(kind, daemon, app, tmp_path):
    with in_front(kind, tmp_path, daemon.port, app, snippets=EARLIER_SNIPPETS) as front:
        assert visit(front, {}) == [200, 200]
        front.visitor().get("/app", basic() | forgeries(FIVE))
        statuses = visit(front, forgeries(FIVE))

    replaced = [{}, ANN] if kind in (nginx, envoy) else []
    assert statuses == ([200, 200] if replaced else [403, 403])
    bob = BOB | {"Remote-Scheme": ["basic"]}
    assert [said(seen.headers) for seen in app.seen] == [{}, ANN, bob, *replaced]


@pytest.mark.parametrize("kind", [nginx, caddy, debians_caddy])
@pytest.mark.parametrize("placeholder", ["", "-"])
def test_stranger_can_write_to_radicale_only_as_the_dash(
    kind, placeholder, daemon, dashing, app, tmp_path
):
    port, store = free_port(), tmp_path / "store"
    radicale = [needs.program("radicale", "radicale"), "--config", "", "-H", f"127.0.0.1:{port}"]
    radicale += ["--auth-type", "http_x_remote_user", "--storage-filesystem-folder", store]
    language = "nginx" if kind is nginx else "caddyfile"
    (recipe,) = examples("An application with its own name for the header", language)
    site = dashing if placeholder else daemon
    with (
        running(radicale, port, tmp_path / "radicale.log"),
        in_front(kind, tmp_path, site.port, app, ports={5232: port}, after=recipe) as front,
    ):
        visitor = front.visitor()
        for user, headers in (
            ("bob", basic()),
            ("-", {}),
            ("admin", {"X-Remote-User": "admin", "Remote-User": "admin"}),
        ):
            visitor.request("MKCALENDAR", f"/radicale/{user}/diary/", b"", headers)

    owners = {diary.parent.name for diary in store.glob("collection-root/*/diary")}
    assert owners == ({"bob", "-"} if placeholder else {"bob"})


@pytest.mark.parametrize(
    ("allows", "forwards", "warning"),
    [
        ([], False, None),
        ([()], False, None),
        ([], True, "missing e-mail address"),
        ([("authenticated",)], False, "missing e-mail address"),
        ([("user:bob",), ("anyone",)], True, "under rule 2 an application gets `Remote-User: -`"),
    ],
)
def test_dash_is_warned_of_where_an_application_would_get_it(allows, forwards, warning):
    rules = Rules([RuleSettings(allow=allow) for allow in allows])
    found = GateSettings().warnings(rules, forwards=forwards)
    assert [warning in text for text in found] == ([True] if warning else [])
    assert GateSettings("").warnings(rules, forwards=forwards) == []


def test_placeholder_that_could_be_a_name_stops_the_start(site):
    site.configure(gate={"placeholder": "guest"})
    assert "gate.placeholder" in site.run("serve", status=1).stderr
