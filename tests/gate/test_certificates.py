"""A certificate through the real proxies, each ending TLS as the manual has it."""

import base64
from urllib.parse import quote

import pytest

from authd.pki.files import read_certificates, to_der, to_pem
from tests.gate.proxies import KINDS, caddy, debians_caddy, envoy, in_front, nginx, traefik
from tests.support import manual
from tests.support.servers import free_port
from tests.support.site import Visitor

HEADERS = (
    *("X-Client-Cert", "Client-Cert", "X-Forwarded-Client-Cert"),
    *("X-Forwarded-Tls-Client-Cert", "X-SSL-Client-Cert"),
)


def example(language, number, site, port):
    text = manual.examples("certificates.md", "Behind a proxy", language)[number]
    return manual.swapped(text, {"/etc/authd": site.folder, "8443": port})


@pytest.fixture(scope="module")
def daemon(shared):
    rules = [{"allow": ["authenticated"]}]
    return shared.configure(rules=rules, server={"trusted_proxies": ["127.0.0.1"]}).start()


def with_tls(kind, site, folder, port):
    """The proxy with a second port, for TLS."""

    def started(place, plain_port):
        command = kind(place, plain_port)
        if kind in (caddy, debians_caddy):
            with (place / "main").open("a") as main:
                main.write(f"https://localhost:{port} {{\nbind 127.0.0.1\nimport Caddyfile\n")
                main.write(example("caddyfile", 0, site, port) + "}\n")
        if kind is traefik:
            command += [f"--entryPoints.tls.address=127.0.0.1:{port}", "--entryPoints.tls.http.tls"]
        return command

    def listening_twice(text):
        if "static_resources" not in text:
            return text
        plain = text[text.index("    - address:") : text.index("\n  clusters:")]
        socket = "".join(
            f"          {line}\n" for line in example("yaml", 1, site, port).splitlines()
        )
        secure = plain.replace("8000", str(port)).replace("&authd_pages", "").replace("&client", "")
        return text.replace(plain, plain + secure.rstrip("\n") + "\n" + socket)

    changes = {
        nginx: {"after": example("nginx", 0, site, port).replace("listen ", "listen 127.0.0.1:")},
        traefik: {"after": example("yaml", 0, site, port)},
        envoy: {"edit": listening_twice},
    }
    return started, changes.get(kind, {})


@pytest.mark.parametrize("kind", KINDS)
def test_proxy_tells_of_a_proved_certificate_and_never_of_a_clients_header(
    daemon, kind, app, tmp_path
):
    bobs = read_certificates(daemon.folder / "bob.crt")[:1]
    forgeries = (quote(to_pem(bobs)), base64.b64encode(to_der(bobs[0])).decode())
    port, host = free_port(), {"Host": "localhost"}
    started, changes = with_tls(kind, daemon, tmp_path, port)
    with in_front(started, tmp_path, daemon.port, app, **changes) as front:
        front.folder, front.tls_port = daemon.folder, port
        stranger = Visitor(front, "127.1.0.1").over_tls()
        bob = stranger.over_tls(daemon.folder / "bob.crt", daemon.folder / "bob.key")
        stranger.server_name = bob.server_name = "localhost"
        for header in HEADERS:
            daemon.configure(schemes={"certificate": {"header": header}}).reload()
            for visitor in (stranger, front.visitor()):
                for forged in forgeries:
                    assert visitor.get("/", host | {header: forged}).status in (401, 403), header
            assert app.seen == []
            if header == ("X-Forwarded-Tls-Client-Cert" if kind is traefik else "X-Client-Cert"):
                assert bob.get("/", host).status == 200
                seen = app.seen.pop().headers
                assert (seen["Remote-User"], seen["Remote-Scheme"]) == ("bob", "certificate")
