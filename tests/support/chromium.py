"""Debian's Chromium, to which every name under .test is this machine."""

import os

import pytest
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.expected_conditions import presence_of_element_located
from selenium.webdriver.support.wait import WebDriverWait

from tests.support import needs
from tests.support.speak import PASSWORD

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --disable-dev-shm-usage"
RESOLVING = "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"


class Chromium(webdriver.Chrome):
    def __init__(self, folder, *flags):
        options = webdriver.ChromeOptions()
        options.binary_location = needs.program("chromium", "chromium")
        flags = (*FLAGS.split(), f"--user-data-dir={folder}", *flags)
        for flag in (*flags, *["--no-sandbox"] * (os.geteuid() == 0)):
            options.add_argument(flag)
        options.add_argument(f"--host-resolver-rules={RESOLVING}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        driver = needs.program("chromedriver", "chromium-driver")
        super().__init__(options, webdriver.ChromeService(driver))

    def find(self, xpath):
        wait = WebDriverWait(self, 60, poll_frequency=0.05)
        return wait.until(presence_of_element_located(("xpath", xpath)), xpath)

    def labelled(self, text):
        return self.find(f"//*[@id=//label[.='{text}']/@for]")

    def sign_in(self, name="bob", password=PASSWORD):
        self.labelled("Name").clear()
        self.labelled("Name").send_keys(name, Keys.TAB)
        self.switch_to.active_element.send_keys(password, Keys.ENTER)

    def forget(self):
        for window in self.window_handles[1:]:
            self.switch_to.window(window)
            self.close()
        self.switch_to.window(self.window_handles[0])
        self.get("about:blank")
        self.execute_cdp_cmd("Network.clearBrowserCookies", {})


@pytest.fixture(scope="module")
def running_chromium(tmp_path_factory):
    with Chromium(tmp_path_factory.mktemp("profile")) as chromium:
        yield chromium


@pytest.fixture
def chromium(running_chromium):
    yield running_chromium
    running_chromium.forget()
