"""The snippets in etc/proxies, with only their ports changed, in the real proxies."""

import os
import re
from contextlib import contextmanager
from pathlib import Path

import httplib2
import pytest

from tests.gate.conftest import BOB, NOBODY, RULES, identity
from tests.support import needs, speak
from tests.support.browser import Browser
from tests.support.servers import free_port, running
from tests.support.site import BIN, Site, eventually
from tests.support.speak import basic, wsse

SNIPPETS = Path(__file__).parents[2] / "etc/proxies"


def nginx(folder, port):
    temporary = " ".join(
        f"{kind}_temp_path {folder};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "main.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/pid; events {{}}
        http {{
            access_log off; {temporary}
            server {{
                listen 127.0.0.1:{port};
                include {folder}/nginx.conf;
                location /app/twice {{ try_files /nothing /app/fallback; }}
            }}
        }}
    """)
    return [needs.program("nginx", "nginx-light"), "-e", "stderr", "-c", folder / "main.conf"]


def caddy(folder, port, program=BIN / "caddy"):
    options = "{\nadmin off\nauto_https off\n}\n"
    (folder / "main").write_text(f"{options}:{port} {{\nbind 127.0.0.1\nimport Caddyfile\n}}\n")
    return [program, "run", "--adapter", "caddyfile", "--config", folder / "main"]


def debians_caddy(folder, port):
    return caddy(folder, port, needs.program("/usr/bin/caddy", "caddy"))


def traefik(folder, port):
    return [
        BIN / "traefik",
        f"--entryPoints.web.address=127.0.0.1:{port}",
        f"--providers.file.filename={folder}/traefik-dynamic.yml",
        "--global.checkNewVersion=false",
        "--global.sendAnonymousUsage=false",
    ]


def envoy(folder, port):
    return [BIN / "envoy", "-c", folder / "envoy.yaml", "--disable-hot-restart", "--concurrency", 1]


@contextmanager
def in_front(kind, folder, authd_port, application):
    front = Site(folder)
    front.port = free_port()
    ports = {"8080": authd_port, "9000": application.server_port, "8000": front.port}
    for snippet in SNIPPETS.iterdir():
        (folder / snippet.name).write_text(
            re.sub(r"\b(8080|9000|8000)\b", lambda m: str(ports[m[0]]), snippet.read_text())
        )
    env = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    with running(kind(folder, front.port), front.port, folder / "log", cwd=folder, env=env):
        eventually(lambda: front.visitor().get("/app").status != 404)
        yield front


@pytest.fixture(scope="module")
def daemon(shared):
    shared.configure(rules=RULES, server={"trusted_proxies": ["127.0.0.1"]})
    return shared.start()


@pytest.fixture(scope="module", params=[nginx, caddy, debians_caddy, traefik, envoy])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def front(kind, daemon, application, tmp_path_factory):
    with in_front(kind, tmp_path_factory.mktemp("proxy"), daemon.port, application) as front:
        yield front


def test_allowed_request_arrives_with_the_identity_and_no_credentials(front, daemon, app):
    visitor = front.visitor()
    forged = {"Remote-User": "admin", "Remote-Groups": "admins", "X-Forwarded-For": "192.0.2.1"}
    forged |= dict.fromkeys(["Proxy", "X-Original-URL", "X-Forwarded-User"], "forged")
    assert visitor.post("/app/x?y=1", "body", basic() | forged).text == "the application"
    assert daemon.audit[-1]["address"] == visitor.address
    assert visitor.get("/public", forged).status == 200

    first, second = app.seen
    assert (first.target, first.body, first.headers["Authorization"]) == (
        "/app/x?y=1",
        b"body",
        None,
    )
    assert identity(first.headers) == BOB | {"Remote-Scheme": ["basic"]}
    assert identity(second.headers) == NOBODY
    assert "forged" not in second.headers.values()


def test_httplib2_answers_the_challenge(front, app):
    challenges = front.visitor().get("/app").headers.get_all("WWW-Authenticate")
    assert [challenge.split()[0] for challenge in challenges[:2]] == ["WSSE", "Basic"]

    client = httplib2.Http()
    client.add_credentials("bob", speak.WSSE_KEY)
    assert client.request(f"http://127.0.0.1:{front.port}/app", "POST", "body")[0].status == 200
    client.close()
    assert app.seen[0].headers["Remote-Scheme"] == "wsse"


def test_account_that_is_not_allowed_gets_403_whatever_it_tells_the_proxy(front, app):
    lies = {
        "X-Forwarded-Uri": "/public",
        "X-Original-URL": "http://x/public",
        "X-Forwarded-Host": "x",
    }
    assert front.visitor().get("/admin", basic() | lies).status == 403
    assert app.seen == []


@pytest.mark.parametrize(
    "path", ["/public/../admin", "/public/%2e%2e/admin", "/public/..%2fadmin", "/public/..;/admin"]
)
def test_disguised_path_gets_nowhere(front, app, path):
    assert front.visitor().get(path).status in (400, 401, 403)
    assert app.seen == []


@pytest.mark.parametrize(
    "forged",
    [{"Remote_User": "admin"}, {"Remote.User": "admin"}, {"Connection": "Remote-User"}],
    ids=str,
)
def test_look_alike_is_refused_or_stripped(front, app, forged):
    status = front.visitor().get("/app", basic() | forged).status
    arrived = [identity(seen.headers) for seen in app.seen]
    assert (status, arrived) in ((400, []), (403, []), (200, [BOB | {"Remote-Scheme": ["basic"]}]))


def test_token_passes_once_even_when_nginx_asks_twice(front, kind, app):
    visitor, token = front.visitor(), wsse() | {"X-Request-ID": "the client's own"}
    assert [visitor.get("/app/twice", token).status for _ in range(2)] == [200, 401]
    assert [seen.target for seen in app.seen] == [
        "/app/fallback" if kind is nginx else "/app/twice"
    ]


def test_nothing_passes_while_authd_is_down(kind, app, tmp_path):
    with in_front(kind, tmp_path, free_port(), app) as front:
        assert front.visitor().get("/public", basic()).status in (500, 502, 503)
    assert app.seen == []


def test_browser_is_sent_to_sign_in_and_comes_back(front, app):
    browser = Browser(front.visitor())
    assert browser.open("/app/a%20b?x=1&y=%2F").heading == "Sign in"
    assert browser.open("/authd/static/pages.css").status == 200

    browser.open("/app/a%20b?x=1&y=%2F").submit("Sign in", name="bob", password=speak.PASSWORD)

    assert [(seen.target, seen.headers["Remote-Scheme"]) for seen in app.seen] == [
        ("/app/a%20b?x=1&y=%2F", "session")
    ]
    assert browser.open("/authd/account").heading == "Bob Example"


@pytest.mark.parametrize(
    "path", ["/authd/check/envoy/public", "/authd/check/envoy/public/../../../account"]
)
def test_check_routes_cannot_be_reached_through_the_proxy(front, path):
    assert "Remote-User" not in front.visitor().get(path).headers
