import httplib2
from cryptography.hazmat.primitives.serialization import NoEncryption
from cryptography.hazmat.primitives.serialization.pkcs12 import serialize_key_and_certificates
from selenium.webdriver import Keys

from tests.support import grid, needs
from tests.support.chromium import Chromium
from tests.support.relay import serving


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
