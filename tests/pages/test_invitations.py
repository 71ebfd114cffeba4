import time
from itertools import count

import pytest

from tests.support import speak
from tests.support.browser import Browser
from tests.support.factors import ACCOUNT, HOST, ORIGIN, PRESENT, SIGN_IN, Device, Person
from tests.support.site import eventually
from tests.support.speak import basic

NEW = {"new_password": "a password of their own", "again": "a password of their own"}
_numbers = count()


def invite(person, *options):
    person.site.set_time(time.time())  # which is the command's
    link = person.site.run("user", "invite", person.name, *options).stdout.strip()
    assert link.startswith(f"{ORIGIN}{SIGN_IN}?")
    return link.removeprefix(ORIGIN)


@pytest.fixture
def guest(guarded):
    return Person(guarded, f"guest{next(_numbers)}", password=NEW["again"], new=False)


def test_link_survives_scanners_and_mistakes_and_sets_a_password_once(guest):
    link, site = invite(guest), guest.site
    for method in ("GET", "HEAD", "GET"):
        assert site.visitor().request(method, link).status == 200
    page = guest.new_browser().open(link)
    assert not guest.is_in()
    for mistake in ({"again": "other"}, dict.fromkeys(NEW, ""), dict.fromkeys(NEW, "x" * 5000)):
        assert page.submit("Set password", **NEW | mistake).status == 400
    assert page.submit("Set password", **NEW).heading == guest.name
    assert site.visitor().whoami(basic(guest.name, NEW["again"])).status == 200
    assert "ask for a new one" in page.submit("Set password", **NEW).problem
    assert guest.new_browser().open(link).status == 403
    assert link[-20:] not in str(site.audit) + site.log


def test_of_racing_forms_one_sets_the_password(guest):
    link = invite(guest)
    pages = [Browser(guest.site.visitor(), HOST).open(link) for _ in range(8)]
    typed = [dict.fromkeys(NEW, f"password number {n}") for n in range(8)]
    statuses = speak.race(8, lambda n: pages[n].submit("Set password", **typed[n]).status)
    assert sorted(statuses) == [200] + [403] * 7
    winner = basic(guest.name, typed[statuses.index(200)]["again"])
    assert guest.site.visitor().whoami(winner).status == 200


def test_link_sets_a_passkey_that_can_be_the_only_way_in(guest):
    link = invite(guest)
    page = guest.new_browser().open(link)
    assert Device().submit(page, "Add a passkey", flags=PRESENT).status == 403
    assert guest.enrol_passkey(page).heading == guest.name
    assert guest.new_browser().open(link).status == 403
    page = guest.device.submit(guest.new_browser().open(SIGN_IN), "Use a passkey")
    assert "set a password first" in page.submit("Remove Phone").problem
    assert "is removed" in page.submit("Set a password", **NEW).submit("Remove Phone").text


def test_someone_with_only_a_passkey_types_a_recovery_code_as_the_password(guest, person):
    guest.enrol_passkey(guest.new_browser().open(invite(guest)))
    person.enrol_app()
    guest.password, person.password = guest.codes[0], person.codes[0]
    assert guest.first_step().heading == guest.name
    assert guest.first_step().problem == person.first_step().problem == "Wrong name or password."


def test_passkey_for_a_forgotten_password_must_work_alone(person):
    page = person.new_browser().open(invite(person))
    assert Device().submit(page, "Add a passkey", flags=PRESENT).status == 403


def test_link_for_a_forgotten_password_leaves_the_second_factor(person):
    link = invite(person)
    person.enrol_app()
    earlier = person.browser
    page = person.new_browser().open(link)
    assert "can only set a password" in page.submit("Set password", do="add-passkey").problem
    page = page.submit("Set password", **NEW)
    assert (page.heading, person.is_in()) == ("Confirm that it is you", False)
    assert earlier.open(ACCOUNT).heading == "Sign in"
    assert page.submit("Confirm", code=person.code()).heading == person.name


@pytest.mark.parametrize("ending", ["time", "another", "passwd", "disable", "delete", "altered"])
def test_link_ends(person, ending):
    link, site = invite(person, "--expires", "1h"), person.site
    page = person.new_browser().open(link)
    if ending == "time":
        site.advance(3660)
    elif ending == "another":
        invite(person)
    elif ending != "altered":
        options = ["--password-stdin"] * (ending == "passwd")
        site.run("user", ending, person.name, *options, stdin="x")
        eventually(lambda: person.browser.open(link).status == 403)
    token = link.partition("=")[2]
    altered = {"invitation": "1-" + token.partition("-")[2]} if ending == "altered" else {}
    assert page.submit("Set password", **NEW, **altered).status == 403


def test_command_refuses_what_a_link_could_not_do(site):
    (site.folder / "users").write_text("ann:{PLAIN}secret\n")
    site.configure(checkers={"old": "htpasswd:users"})
    assert "old may have that name" in site.run("user", "invite", "ann", status=1).stderr
    assert "must expire" in site.run("user", "invite", "bob", "--expires", "never", status=2).stderr
    assert "pages.url is not set" in site.run("user", "invite", "bob").stderr
    site.run("user", "disable", "bob")
    assert "disabled" in site.run("user", "invite", "bob", status=1).stderr
