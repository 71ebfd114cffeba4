import os

import httplib2
import pytest
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.expected_conditions import presence_of_element_located
from selenium.webdriver.support.wait import WebDriverWait

from tests.support import needs
from tests.support.relay import serving
from tests.support.speak import PASSWORD

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --disable-dev-shm-usage"


def start_chromium(folder):
    options = webdriver.ChromeOptions()
    options.binary_location = needs.program("chromium", "chromium")
    for flag in (
        *FLAGS.split(),
        f"--user-data-dir={folder}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(
        options, webdriver.ChromeService(needs.program("chromedriver", "chromium-driver"))
    )


@pytest.fixture
def chromium(tmp_path):
    with start_chromium(tmp_path / "profile") as chromium:
        yield chromium


def test_person_signs_in_makes_a_key_revokes_it_and_signs_out(site, chromium):
    def find(xpath):
        return WebDriverWait(chromium, 60).until(presence_of_element_located(("xpath", xpath)))

    def labelled(text):
        return find(f"//*[@id=//label[.='{text}']/@for]")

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
        labelled("Name").send_keys("bob", Keys.TAB)
        chromium.switch_to.active_element.send_keys(PASSWORD, Keys.ENTER)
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
