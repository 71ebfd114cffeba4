"""The manual's recipes, with the real programs, by every way in."""

import json
import os
import random
import re
import shlex
from contextlib import contextmanager
from pathlib import Path
from textwrap import indent
from types import SimpleNamespace

import pytest
from selenium.webdriver import ActionChains, Keys
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.gate.proxies import (
    WAYS_IN,
    caddy,
    debians_caddy,
    envoy,
    examples,
    from_conda_forge,
    nginx,
    traefik,
    way_in,
)
from tests.support import manual, needs, speak
from tests.support.servers import free_port, running
from tests.support.site import eventually
from tests.support.speak import basic

PAGE = "applications.md"
ways_in = pytest.mark.parametrize("kind", WAYS_IN)


@contextmanager
def following(recipe, template, folder, program, *more):
    """The application, and a daemon with the recipe's rule."""
    port = free_port()
    swaps = {"9000": port, "/srv": folder}
    if lighttpd := manual.examples(PAGE, recipe, "lighttpd"):
        (folder / "conf").write_text(manual.swapped(lighttpd[0], swaps))
        words = ["-D", "-f", folder / "conf"]
    else:
        words = shlex.split(manual.swapped(manual.examples(PAGE, recipe, "sh")[0], swaps))[1:]
    site = template.copy(folder / "site").configure(**manual.settings(PAGE, recipe, swaps))
    env = {"HOME": str(folder), "PATH": f"{Path(program).parent}:/usr/bin:/bin"}
    try:
        with running([program, *words, *more], port, folder / "log", cwd=folder, env=env):
            site.configure(server={"trusted_proxies": ["127.0.0.1"]}).start()
            yield SimpleNamespace(site=site, server_port=port, folder=folder)
    finally:
        site.finish()


@pytest.fixture(scope="module")
def jupyter(template, tmp_path_factory):
    folder = tmp_path_factory.mktemp("jupyter")
    offline = ("--LabApp.news_url=None", "--LabApp.extension_manager=readonly")
    offline += ("--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",)
    program = from_conda_forge("jupyter")
    with following("Jupyter", template, folder, program, "--allow-root", *offline) as found:
        yield found


@pytest.fixture(scope="module")
def radicale(template, tmp_path_factory):
    program = needs.program("/usr/bin/radicale", "radicale")
    with following("Radicale", template, tmp_path_factory.mktemp("radicale"), program) as found:
        yield found


@pytest.fixture(scope="module")
def git(template, tmp_path_factory):
    (folder := tmp_path_factory.mktemp("git")).joinpath("git").mkdir()
    with following(
        "A git server", template, folder, needs.program("lighttpd", "lighttpd")
    ) as found:
        yield found


@pytest.fixture(scope="module")
def webdav(template, tmp_path_factory):
    (folder := tmp_path_factory.mktemp("dav")).joinpath("dav").mkdir()
    program = needs.program("lighttpd", "lighttpd")
    with following("A WebDAV server", template, folder, program) as found:
        yield found


@ways_in
def test_person_runs_a_notebook_cell(jupyter, kind, chromium, tmp_path):
    name = tmp_path.name + ".ipynb"
    cell = {"cell_type": "code", "source": "6 * 7007", "outputs": [], "metadata": {}, "id": "a"}
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python"}}
    book = {"cells": [cell | {"execution_count": None}], "nbformat": 4, "nbformat_minor": 5}
    (jupyter.folder / name).write_text(json.dumps(book | {"metadata": kernel}))
    lines = len(jupyter.site.audit)
    with way_in(kind, tmp_path, jupyter.site, jupyter) as front:
        chromium.get(f"http://localhost:{front.port}/doc/workspaces/{tmp_path.name}/tree/{name}")
        chromium.sign_in()
        chromium.find("//*[@class='jp-Notebook-ExecutionIndicator'][@data-status='idle']")

        def shows_the_result():  # JupyterLab drops keys while it is still arranging itself
            chromium.find("//*[@class='cm-line'][contains(., '7007')]").click()
            keys = ActionChains(chromium).key_down(Keys.CONTROL).send_keys(Keys.ENTER)
            keys.key_up(Keys.CONTROL).pause(1).perform()
            return chromium.find_elements("xpath", "//pre[contains(., '42042')]")

        eventually(shows_the_result, 60)

        cookie = {"Cookie": f"authd_session={chromium.get_cookie('authd_session')['value']}"}
        events = f"ws://127.0.0.1:{front.port}/api/events/subscribe"
        with pytest.raises(InvalidStatus, match="403"):
            connect(events, origin="https://evil.test", additional_headers=cookie, proxy=None)
    assert sum(line["reason"] == "cross-site" for line in jupyter.site.audit[lines:]) == 1


def naming_the_user(kind):
    """The manual's way to set X-Remote-User in this proxy."""
    heading = "An application with its own name for the header"

    def line(language):
        return re.search(r".*X-Remote-User.*", examples(heading, language)[0])[0]

    old, new = {
        None: ("", ""),
        nginx: ("proxy_pass http://127.0.0.1:9000;", line("nginx")),
        caddy: ("reverse_proxy 127.0.0.1:9000", f" {{\n{line('caddyfile')}\n}}"),
        traefik: ("authResponseHeaders:", "\n          - X-Remote-User"),
        envoy: ('domains: ["*"]', "\n" + indent(line("yaml"), " " * 22)),
    }[caddy if kind is debians_caddy else kind]
    return lambda text: text.replace(old, old + new)


@ways_in
def test_phone_keeps_a_calendar_and_only_its_own(radicale, kind, tmp_path):
    event = ["BEGIN:VCALENDAR", "VERSION:2.0", "PRODID:x", "BEGIN:VEVENT", "UID:1", "SUMMARY:Tea"]
    event += ["DTSTART:20260101T160000Z", "END:VEVENT", "END:VCALENDAR", ""]
    calendar, key = f"/bob/{tmp_path.name}/", basic("bob", speak.BASIC_KEY)
    with way_in(kind, tmp_path, radicale.site, radicale, edit=naming_the_user(kind)) as front:
        ask = front.visitor().request
        assert ask("PROPFIND", "/").status == 401
        assert ask("PROPFIND", "/", "", key).status == 207
        assert ask("MKCALENDAR", calendar, "", key).status == 201
        assert ask("PUT", f"{calendar}1.ics", "\r\n".join(event), key).status == 201
        moved = {"Destination": f"http://127.0.0.1:{front.port}{calendar}2.ics"}
        assert ask("MOVE", f"{calendar}1.ics", "", key | moved).status == 201
        assert "SUMMARY:Tea" in ask("GET", f"{calendar}2.ics", None, key).text
        assert ask("MKCALENDAR", "/ann/a/", "", key | {"X-Remote-User": "ann"}).status == 403


@ways_in
def test_git_pushes_and_clones(git, kind, tmp_path):
    def run(*words):
        env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "GIT_TERMINAL_PROMPT": "0"}
        who = ("-c", "user.name=bob", "-c", "user.email=bob@example.org")
        return needs.output("git", *who, *words, cwd=tmp_path, env=env)

    bare, content = git.folder / "git" / tmp_path.name, random.Random(0).randbytes(5_000_000)
    run("init", "--bare", "-b", "main", bare)
    run("-C", bare, "config", "http.receivepack", "true")
    run("init", "-b", "main", "one")
    (tmp_path / "one/file").write_bytes(content)
    run("-C", "one", "add", "file")
    run("-C", "one", "commit", "-m", "Add a file")
    with way_in(kind, tmp_path, git.site, git) as front:
        url = f"http://bob:{speak.BASIC_KEY}@127.0.0.1:{front.port}/{tmp_path.name}"
        run("-C", "one", "push", url, "main")
        run("clone", url, "two")
        assert front.visitor().get(f"/{tmp_path.name}/HEAD").status == 401
    assert (tmp_path / "two/file").read_bytes() == content


@ways_in
def test_litmus_passes_and_a_mac_keeps_its_folders_icon(webdav, kind, tmp_path):
    litmus, key = needs.program("litmus", "litmus"), basic("bob", speak.BASIC_KEY)
    env = {"PATH": os.environ["PATH"], "TESTS": "basic copymove"}  # lighttpd itself fails "props"
    with way_in(kind, tmp_path, webdav.site, webdav) as front:
        url = f"http://127.0.0.1:{front.port}/"
        said = needs.output(litmus, "-k", url, "bob", speak.BASIC_KEY, cwd=tmp_path, env=env)
        assert front.visitor().request("PUT", "/Icon%0D", "icon", key).status in (201, 204)
        assert front.visitor().get("/Icon%0D", key).text == "icon"
    assert re.findall(r"(\w+)\.* FAIL", said) == [], said
    assert said.count("0 failed") == 2
