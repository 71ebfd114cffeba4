"""The snippets in the real proxies, with only their ports changed, and the manual's examples."""

import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import manual, needs
from tests.support.servers import free_port, running
from tests.support.site import BIN, Site, eventually

ROOT = Path(__file__).parents[2]
SNIPPETS = ROOT / "etc/proxies"
EARLIER_SNIPPETS = Path(__file__).with_name("earlier_snippets")  # which operators have copied


def examples(heading, language):
    """The code blocks of one section of docs/gate.md."""
    return manual.examples("gate.md", heading, language)


def from_conda_forge(name, environment="conda"):
    program = Path(sys.prefix, environment, "bin", name)
    if not program.exists():
        pytest.skip(f"needs the conda-forge package {name}: run `make proxies`")
    return program


def nginx(folder, port):
    program = needs.program("nginx", "nginx-light")
    (folder / "snippets").mkdir()
    for snippet in folder.glob("nginx*.conf"):
        snippet.rename(folder / "snippets" / snippet.name.replace("nginx", "authd"))
    for name in ("fastcgi_params", "uwsgi_params", "scgi_params", "proxy_params"):
        (folder / name).symlink_to(Path("/etc/nginx", name))
    temporary = " ".join(
        f"{kind}_temp_path {folder};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (server,) = examples("Forward-auth", "nginx")
    server = server.replace("8000", str(port)).replace("}", "include after; }")
    (folder / "main.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/pid; error_log stderr warn; events {{}}
        http {{ access_log off; {temporary} {server} }}
    """)
    return [program, "-e", "stderr", "-c", folder / "main.conf"]


def caddy(folder, port, program=None):
    options = "{\nadmin off\nauto_https off\n}\n"
    before, after = ((folder / name).read_text() for name in ("before", "after"))
    site = f":{port} {{\nbind 127.0.0.1\n{before}\nimport Caddyfile\n{after}\n}}\n"
    (folder / "main").write_text(options + site)
    program = program or from_conda_forge("caddy")
    return [program, "run", "--adapter", "caddyfile", "--config", folder / "main"]


def debians_caddy(folder, port):
    return caddy(folder, port, needs.program("/usr/bin/caddy", "caddy"))


def keeping_caddy(folder, port):
    """A version that keeps the client's header where authd's is empty."""
    return caddy(folder, port, from_conda_forge("caddy", "conda-old"))


def traefik(folder, port):
    provider = f"filename={folder}/traefik-dynamic.yml"
    if (folder / "after").read_text():
        (folder / "dynamic").mkdir()
        for name in ("traefik-dynamic.yml", "after"):
            (folder / name).rename(folder / f"dynamic/{name}.yml")
        provider = f"directory={folder}/dynamic"
    return [
        from_conda_forge("traefik"),
        f"--entryPoints.web.address=127.0.0.1:{port}",
        f"--providers.file.{provider}",
        "--global.checkNewVersion=false",
        "--global.sendAnonymousUsage=false",
    ]


def envoy(folder, port):
    return [
        BIN / "envoy",
        "-c",
        folder / "envoy.yaml",
        "--disable-hot-restart",
        "--concurrency",
        1,
        "-l",
        "warn",
    ]


KINDS = [nginx, caddy, debians_caddy, traefik, envoy]


@contextmanager
def in_front(
    kind, folder, authd_port, application, *, snippets=SNIPPETS, edit=str, ports=None, **beside
):
    """`beside` is the operator's own text, `before` and `after` the snippet."""
    front = Site(folder)
    front.port = free_port()
    ports = {8080: authd_port, 9000: application.server_port, 8000: front.port} | (ports or {})
    texts = {snippet.name: edit(snippet.read_text()) for snippet in snippets.iterdir()}
    for name, text in (texts | {"before": "", "after": ""} | beside).items():
        (folder / name).write_text(
            re.sub(r"\b\d{4}\b", lambda m: str(ports.get(int(m[0]), m[0])), text)
        )
    env = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    with running(kind(folder, front.port), front.port, folder / "log", cwd=folder, env=env):
        eventually(lambda: front.visitor().get("/app").status != 404)
        yield front


WAYS_IN = [None, *KINDS]
"""None is authd's own proxy."""


@contextmanager
def way_in(kind, folder, daemon, application, **changes):
    if kind is None:
        yield daemon
    else:
        with in_front(kind, folder, daemon.port, application, **changes) as front:
            yield front
