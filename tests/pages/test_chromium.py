import json
import time
from pathlib import Path

import httplib2
import pytest
from cryptography.hazmat.primitives.serialization import NoEncryption
from cryptography.hazmat.primitives.serialization.pkcs12 import serialize_key_and_certificates
from selenium.webdriver import Keys
from selenium.webdriver.common.virtual_authenticator import VirtualAuthenticatorOptions

from tests.support import grid, needs
from tests.support.chromium import Chromium
from tests.support.factors import secret_in, totp
from tests.support.providers import CLIENT, SECRET
from tests.support.relay import serving
from tests.support.servers import free_port, running
from tests.support.speak import PASSWORD


def test_person_signs_in_makes_a_key_revokes_it_and_signs_out(site, chromium):
    find, labelled = chromium.find, chromium.labelled

    def status_with(key):
        client = httplib2.Http()
        client.add_credentials("bob", key)
        status = client.request(f"{site.url}/atom")[0].status
        client.close()
        return status

    def greet(seen):
        return (
            200,
            [("Content-Type", "text/html")],
            f"<h1>Hello {seen.headers['Remote-User']}".encode(),
        )

    with serving(greet) as app:
        site.configure(rules=[{"allow": ["group:authors"], "upstream": app.url}]).start()
        chromium.get(f"{site.url}/diary?day=1")
        chromium.sign_in()
        find("//h1[.='Hello bob']")
        assert chromium.current_url == f"{site.url}/diary?day=1"
        assert chromium.execute_script("return document.cookie") == ""

        chromium.get(f"{site.url}/authd/account")
        find("//option[contains(., 'WSSE')]").click()
        labelled("Label").send_keys("<b>Laptop</b>", Keys.ENTER)
        key = labelled("Password").get_attribute("value")
        find("//button[@aria-label='Copy Password']").click()
        find("//button[.='Copied']")
        labelled("Label").send_keys(Keys.CONTROL, "v")
        assert labelled("Label").get_attribute("value") == key
        assert status_with(key) == 200

        find("//button[@aria-label='Revoke <b>Laptop</b>']").click()
        find("//p[.='The key is revoked.']")
        assert status_with(key) == 401

        find("//button[.='Sign out']").click()
        find("//h1[.='Sign in']")
        chromium.get(f"{site.url}/diary")
        find("//h1[.='Sign in']")
    assert [
        entry for entry in chromium.get_log("browser") if "Content Security" in entry["message"]
    ] == []


def test_one_sign_in_serves_a_domain_and_another_domain_has_its_own(site, chromium):
    with serving(lambda seen: (200, [("Content-Type", "text/html")], b"<h1>In")) as app:
        rules = [
            {"host": f"*.{d}.test", "allow": ["authenticated"], "upstream": app.url} for d in "abc"
        ]
        site.configure(rules=rules).start()
        pages = {"url": f"http://auth.a.test:{site.port}", "cookie_domain": ["a.test", "b.test"]}
        site.configure(pages=pages).reload()
        for domain, signs_in_at in (("a", "auth.a.test"), ("b", "one.b.test")):
            chromium.get(f"http://one.{domain}.test:{site.port}/")
            assert chromium.current_url.startswith(f"http://{signs_in_at}:")
            chromium.sign_in()
            chromium.find("//h1[.='In']")
            chromium.get(f"http://two.{domain}.test:{site.port}/")
            chromium.find("//h1[.='In']")
        chromium.get(f"http://one.c.test:{site.port}/")
        chromium.find("//p[contains(., 'only under a.test, b.test, and this is one.c.test')]")
    assert "the host of rule 3: add its domain" in site.run("check").stdout


def test_holder_of_some_other_certificate_is_not_stopped_at_the_picker(site, tmp_path, monkeypatch):
    certutil, pk12util = (needs.program(name, "libnss3-tools") for name in ("certutil", "pk12util"))
    (store := tmp_path / ".pki/nssdb").mkdir(parents=True)
    other = grid.root().issue("CN=Somebody")
    bundle = serialize_key_and_certificates(
        b"a", other.key, other.certificate, None, NoEncryption()
    )
    (tmp_path / "other.p12").write_bytes(bundle)
    needs.output(certutil, "-N", "--empty-password", "-d", f"sql:{store}")
    needs.output(
        certutil, "-A", "-n", "ca", "-t", "C,,", "-i", site.folder / "ca.crt", "-d", f"sql:{store}"
    )
    needs.output(pk12util, "-i", tmp_path / "other.p12", "-W", "", "-d", f"sql:{store}")
    monkeypatch.setenv("HOME", str(tmp_path))
    with Chromium(tmp_path / "profile") as chromium:
        chromium.set_page_load_timeout(60)
        chromium.get(f"{site.start().tls_url}/authd/sign-in")
        chromium.find("//h1[.='Sign in']")


def test_invited_person_makes_a_passkey_and_uses_it_alone_and_as_a_second_step(site, chromium):
    find, labelled, port = chromium.find, chromium.labelled, free_port()
    url = f"http://localhost:{port}"
    site.configure(server={"listen": [f"tcp:{port}:interface=127.0.0.1"]}, pages={"url": url})
    device = VirtualAuthenticatorOptions(
        has_resident_key=True, has_user_verification=True, is_user_verified=True
    )
    chromium.get(site.start().run("user", "invite", "ann").stdout)
    chromium.add_virtual_authenticator(device)
    labelled("Name for a passkey").send_keys("Laptop", Keys.ENTER)
    find("//a[.='I have saved them']").send_keys(Keys.ENTER)
    find("//strong[.='Laptop']")
    labelled("Name for a passkey").send_keys("Again", Keys.ENTER)
    find("//p[@role='alert'][contains(., 'already')]")
    labelled("New password").send_keys(PASSWORD, Keys.TAB, PASSWORD, Keys.ENTER)
    find("//p[contains(., 'is changed')]")

    for with_password in (False, True):
        find("//button[.='Sign out']").click()
        find("//h1[.='Sign in']")
        if with_password:
            chromium.sign_in("ann")
            find("//h1[.='Confirm that it is you']")
        find("//form[not(@hidden)]/button[.='Use a passkey']").send_keys(Keys.ENTER)
        find("//h1[.='ann']")
    chromium.remove_virtual_authenticator()
    assert not [e for e in chromium.get_log("browser") if "Content Security" in e["message"]]


def test_qr_code_as_it_is_drawn_in_the_dark_holds_the_link(site, chromium, tmp_path):
    reader = needs.program("zbarimg", "zbar-tools")
    dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    chromium.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
    chromium.get(f"{site.start().url}/authd/account")
    chromium.sign_in()
    chromium.find("//button[.='Set up an authenticator app']").click()
    chromium.execute_script("arguments[0].scrollIntoView()", chromium.find("//*[@role='img']"))
    chromium.save_screenshot(picture := tmp_path / "qr.png")
    link = needs.output(reader, "--quiet", "--raw", "--nodbus", picture).strip()
    assert link == chromium.find("//a[.='open it in the app']").get_attribute("href")
    code = totp(secret_in(link), time.time())
    chromium.find("//input[@name='code']").send_keys(code, Keys.ENTER)
    chromium.find("//h1[.='Your recovery codes']")


def test_person_signs_in_with_a_real_provider(site, chromium):
    script, port, own_port = (
        Path(__file__).parents[1] / "interop/provider.mjs",
        free_port(),
        free_port(),
    )
    if not script.with_name("node_modules").joinpath("oidc-provider").exists():
        pytest.skip("needs the npm package oidc-provider: run `npm ci --prefix tests/interop`")
    url, issuer = f"http://localhost:{own_port}", f"http://127.0.0.1:{port}"
    client = {
        "client_id": CLIENT,
        "client_secret": SECRET,
        "redirect_uris": [f"{url}/authd/sign-in"],
    }
    command = (needs.program("node", "nodejs"), script, port, json.dumps(client))
    (site.folder / "oidc.secret").write_text(SECRET)
    oidc = {"issuer": issuer, "client_id": CLIENT, "client_secret_file": "oidc.secret"}
    site.configure(server={"listen": [f"tcp:{own_port}:interface=127.0.0.1"]}, pages={"oidc": oidc})

    def sign_in_there():
        chromium.find("//button[.='Sign in with 127.0.0.1']").click()
        chromium.find("//input[@name='login']").clear()
        chromium.find("//input[@name='login']").send_keys(
            "zoe@example.org", Keys.TAB, "x", Keys.ENTER
        )

    with (
        running(command, port, site.folder / "provider.log"),
        serving(lambda seen: (200, [("Content-Type", "text/html")], b"<h1>In")) as app,
    ):
        site.configure(rules=[{"allow": ["group:staff"], "upstream": app.url}]).start()
        chromium.get(f"{url}/diary?day=1")
        sign_in_there()
        chromium.find("//button[.='Continue']").click()
        chromium.find("//h1[.='In']")
        assert chromium.current_url == f"{url}/diary?day=1"
        assert app.seen[0].headers["Remote-User"] == "zoe"

        chromium.get(f"{url}/authd/account")
        chromium.find("//h1[.='Zoë Example']")
        chromium.find("//a[.='Confirm that it is you']").click()
        sign_in_there()
        chromium.find("//button[.='Create key']")
