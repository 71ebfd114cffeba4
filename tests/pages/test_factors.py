"""Second factors, and the flaws that others have shipped with them."""

import base64
import sqlite3
from contextlib import closing
from urllib.parse import urlencode

import pytest

from authd.store import outside_accounts
from tests.support import speak
from tests.support.browser import Browser
from tests.support.factors import (
    ACCOUNT,
    HOST,
    ORIGIN,
    PRESENT,
    SIGN_IN,
    VERIFIED,
    Device,
    Person,
    options_in,
    secret_in,
    totp,
)
from tests.support.site import Site, eventually
from tests.support.speak import PASSWORD, basic

SECOND_STEP = "Confirm that it is you"


def other_than(code):
    return f"{(int(code) + 1) % 10**6:06}"


def test_the_tests_own_totp_gives_the_rfcs_values():
    assert [totp(b"12345678901234567890", t) for t in (59, 1111111109)] == ["287082", "081804"]


def test_app_is_enrolled_only_by_a_right_code_and_then_asked_for(person):
    page = person.first_step().submit("Set up an authenticator")
    link = page.soup.select_one("a[href^=otpauth]")["href"]
    person.secret = secret_in(link)
    assert link.startswith(f"otpauth://totp/authd:{person.name}?")
    assert page.soup.select_one(".qr svg path")
    assert page.soup.select_one("input[name=code]")["autocomplete"] == "one-time-code"
    again = page.submit("Turn on", code=other_than(person.code()))
    assert (again.status, again.soup.select_one("a[href^=otpauth]")["href"]) == (400, link)
    assert not person.site.json("user", "show", person.name)["totp"]

    before, code = person.browser.cookies("/"), person.code()
    assert person.keep_codes(again.submit("Turn on", code=code)).heading == person.name
    assert len(set(person.codes)) == 10
    assert person.is_in()
    assert person.browser.visitor.whoami(before).status == 401
    assert person.codes[0] not in person.browser.open(ACCOUNT).text
    shown = person.site.json("user", "show", person.name)
    assert (shown["totp"], shown["passkeys"], shown["recovery_codes"]) == (True, [], 10)

    page = person.first_step()
    assert page.heading == SECOND_STEP
    assert "has been used" in page.submit("Confirm", code=code).problem
    code = person.code()
    assert page.submit("Confirm", code=f" {code[:3]} {code[3:]}").heading == person.name
    assert [(line["outcome"], line["reason"]) for line in person.browser.visitor.audit[:3]] == [
        *(("pending", "password"), ("refused", "replay"), ("ok", "credentials"))
    ]
    secrets = (code, link.split("secret=")[1][:32], *person.codes)
    logged = str([line["detail"] for line in person.site.audit]) + person.site.log
    assert not any(secret in logged for secret in secrets)


@pytest.mark.parametrize(("off", "works"), [(-60, False), (-30, True), (30, True), (60, False)])
def test_a_phones_clock_may_be_one_step_off(person, off, works):
    person.enrol_app()
    person.site.advance(120)
    person.first_step().submit("Confirm", code=totp(person.secret, person.site.now() + off))
    assert person.is_in() == works


def test_an_older_code_is_no_good_once_a_later_one_is_used(person):
    person.enrol_app()
    overheard = person.code()
    person.sign_in()
    assert "has been used" in person.first_step().submit("Confirm", code=overheard).problem


def test_half_a_sign_in_opens_nothing(person):
    person.enrol_app()
    page = person.first_step()
    browser, half = person.browser, person.browser.jar["authd_halfway"].value
    assert "authd_session" not in browser.jar
    for cookie in (f"authd_halfway={half}", f"authd_session={half}"):
        assert browser.visitor.whoami({"Cookie": cookie}).status == 401
    assert [browser.open(path).heading for path in (ACCOUNT, "/diary", "/vault")] == ["Sign in"] * 3
    secret = bytes(20)
    for fields in (
        {"do": "begin-app"},
        {"do": "add-app", "secret": secret.hex(), "code": totp(secret, person.site.now())},
        {"do": "add-passkey"},
    ):
        assert "have a second factor already" in page.submit("Confirm", **fields).problem
    assert not person.is_in()


def test_half_a_sign_in_cannot_be_moved_to_another_account(newcomer):
    victim, thief = newcomer(), newcomer()
    for each in (victim, thief):
        each.enrol_passkey(each.enrol_app())
    page = victim.first_step()
    for code in (thief.code(), thief.codes[0]):
        assert page.submit("Confirm", code=code, name=thief.name).status == 403
    assert thief.device.submit(page, "Use a passkey").status == 403
    assert "authd_session" not in victim.browser.jar


@pytest.mark.parametrize("ending", ["time", "passwd", "disable"])
def test_half_a_sign_in_ends(person, ending):
    person.enrol_app()
    page, site = person.first_step(), person.site
    if ending == "time":
        site.advance(600)
    else:
        options = ["--password-stdin"] * (ending == "passwd")
        site.run("user", ending, person.name, *options, stdin="another password")
    assert "sign in again" in page.submit("Confirm", code=person.code()).problem
    assert not person.is_in()


def test_guesses_at_codes_are_counted_by_account_and_keep_out_only_codes(person):
    person.enrol_passkey(person.enrol_app())
    person.sign_in()
    home, site = person.browser, person.site
    guesses = [person.first_step().submit("Confirm", code="000000").status for _ in range(12)]
    assert guesses == [403] * 10 + [429] * 2
    page = home.open(f"{SIGN_IN}?switch=1").submit("Sign in", name=person.name, password=PASSWORD)
    assert page.submit("Confirm", code=person.code()).status == 429
    assert {"user": person.name, "address": "codes"}.items() <= site.json("ban", "list")[0].items()

    person.first_step().submit("Use this code", code=person.codes[0])
    assert person.is_in()
    person.device.submit(person.first_step(), "Use a passkey")
    assert person.is_in()
    site.run("ban", "lift", person.name)
    assert person.sign_in().heading == person.name


def test_parallel_guesses_get_no_more_tries(person):
    person.enrol_app()
    pages = [person.first_step() for _ in range(30)]
    statuses = speak.race(30, lambda n: pages[n].submit("Confirm", code=f"{n:07}").status)
    assert statuses.count(403) == 10
    person.site.run("ban", "lift", person.name)


def test_recovery_code_works_once_however_it_is_typed_and_renewing_ends_the_rest(person):
    person.enrol_app()
    first, second = person.codes[:2]
    page = person.first_step().submit("Use this code", code=f" {first.upper().replace('-', ' ')} ")
    assert "9 left" in page.text
    assert person.first_step().submit("Use this code", code=first).status == 403
    page = person.sign_in()
    person.keep_codes(page.submit("Renew the recovery"))
    assert page.submit("Renew the recovery").status == 403  # as on a reload
    assert person.first_step().submit("Use this code", code=second).status == 403
    assert "9 left" in person.first_step().submit("Use this code", code=person.codes[0]).text


def test_changing_factors_keys_or_the_password_needs_a_recent_full_sign_in(person):
    stale = person.first_step()
    begun = stale.submit("Set up an authenticator")
    person.site.advance(301)
    secret = secret_in(begun.soup.select_one("a[href^=otpauth]")["href"])
    assert "Confirm that" in begun.submit("Turn on", code=totp(secret, person.site.now())).problem
    assert "Confirm that" in Device().submit(stale, "Add a passkey").problem

    stale = person.enrol_app()
    person.site.advance(301)
    new = {"new_password": "x" * 12, "again": "x" * 12}
    for button in ("Remove Authenticator", "Renew the", "Create key", "Change password"):
        page = stale.submit(button, password=PASSWORD, label="x", scheme="basic", **new)
        assert "Confirm that" in page.problem
    page = person.browser.open(page.soup.select_one(".warning a")["href"])
    page = page.submit("Sign in", password=PASSWORD).submit("Confirm", code=person.code())
    assert "is changed" in page.submit("Change password", password=PASSWORD, **new).text
    assert person.browser.open("/vault").heading == f"Hello {person.name}"


def test_removing_the_last_factor_brings_the_password_back_and_ends_other_browsers(person):
    person.enrol_app()
    other = person.browser
    assert "is removed" in person.sign_in().submit("Remove Authenticator").text
    assert other.open(ACCOUNT).heading == "Sign in"
    assert person.browser.open("/vault").heading == "Add a second factor"
    assert person.site.json("user", "show", person.name)["recovery_codes"] == 0
    assert other.visitor.whoami(basic(person.name)).status == 200


def test_nobody_removes_anothers_factor(newcomer):
    victim, thief = newcomer(), newcomer()
    theirs = victim.enrol_app().form("Remove Authenticator")[1]["id"]
    assert "no such" in thief.enrol_app().submit("Remove Authenticator", id=theirs).problem
    assert victim.first_step().heading == SECOND_STEP


def test_operator_resets_factors_and_sees_who_has_what(newcomer):
    person, laggard = newcomer(), newcomer("--group", "admins")
    person.enrol_passkey(person.enrol_app())
    site = person.site
    listed = {item.pop("user"): item for item in site.json("report")["second_factors"]}
    has = {"must_enrol": False, "passkeys": ["Phone"], "totp": True, "recovery_codes": 10}
    assert (listed[person.name], listed[laggard.name]["must_enrol"]) == (has, True)
    assert "have a second factor, or must enrol" in site.run("report").stdout
    site.run("user", "reset-factors", person.name)
    eventually(lambda: not person.is_in())
    assert person.first_step().heading == person.name
    assert person.device.submit(person.new_browser().open(SIGN_IN), "Use a passkey").status == 403


@pytest.mark.parametrize("counts", [True, False])
def test_passkey_is_a_second_step_or_the_whole_sign_in_and_works_once(person, counts):
    person.enrol_passkey(counts=counts)
    first = person.device
    page = person.enrol_passkey(person.browser.open(ACCOUNT))
    assert len(options_in(page)["excludeCredentials"]) == 2
    assert first.submit(person.first_step(), "Use a passkey", flags=PRESENT).heading == person.name
    page = person.new_browser().open("/vault?x=1")
    answer = first.answer(options_in(page))
    assert page.submit("Use a passkey", credential=answer).heading == f"Hello {person.name}"
    assert page.submit("Use a passkey", credential=answer).status == 403


@pytest.fixture(scope="module")
def holder(guarded):
    person = Person(guarded, "holder")
    person.enrol_passkey()
    return person


FAULTS = {
    "another origin": {"origin": "https://evil.example.test"},
    "no TLS": {"origin": f"http://{HOST}"},
    "another port": {"origin": f"{ORIGIN}:8443"},
    "another party": {"party": "example.test"},
    "another challenge": {"challenge": "AAAA"},
    "another ceremony": {"type": "payment.get"},
    "nobody present": {"flags": VERIFIED},
}


@pytest.mark.parametrize("fault", [*FAULTS.values(), {"flags": PRESENT}], ids=[*FAULTS, "no PIN"])
def test_faulty_passkey_signs_nobody_in(holder, fault):
    page = holder.device.submit(holder.new_browser().open(SIGN_IN), "Use a passkey", **fault)
    assert (page.status, holder.browser.visitor.reason) == (403, "wrong-passkey")
    assert holder.device.submit(page, "Use a passkey").heading == "holder"


def test_faulty_passkey_is_not_enrolled(person, holder):
    page = person.first_step()
    for fault in FAULTS.values():
        assert Device().submit(page, "Add a passkey", **fault).status == 403
    copy = Device()
    copy.id = holder.device.id
    assert "in use" in copy.submit(page, "Add a passkey").problem
    assert person.site.json("user", "show", person.name)["passkeys"] == []


@pytest.mark.parametrize("part", ["key", "handle", "count", "id"])
def test_passkey_must_be_the_enrolled_one_and_its_owners(person, holder, part):
    person.enrol_passkey()
    others = {"key": holder.device.key, "handle": holder.device.handle, "count": 0, "id": b"x"}
    setattr(person.device, part, others[part])
    page = person.device.submit(person.new_browser().open(SIGN_IN), "Use a passkey")
    assert (page.status, "authd_session" in person.browser.jar) == (403, False)


def test_challenge_is_for_one_browser_and_a_while_and_host_names_no_origin(holder):
    page, other = holder.new_browser().open(SIGN_IN), holder.new_browser().open(SIGN_IN)
    challenge = {"challenge": page.form("Use a passkey")[1]["challenge"]}
    answer = holder.device.answer(options_in(page))
    assert other.submit("Use a passkey", credential=answer, **challenge).status == 403
    evil = {"origin": "https://evil.test", "party": "evil.test"}
    answer = holder.device.answer(options_in(page), **evil)
    assert page.submit("Use a passkey", {"Host": "evil.test"}, credential=answer).status == 403
    assert "passkey" not in Browser(holder.site.visitor(), "evil.test").open(SIGN_IN).text
    holder.site.advance(900)
    assert "too old" in holder.device.submit(page, "Use a passkey").problem


def test_junk_for_a_passkey_is_refused(holder):
    known = base64.urlsafe_b64encode(holder.device.id).decode().rstrip("=")
    page = holder.new_browser().open(SIGN_IN)
    for junk in (
        *("", "null", "[" * 9000, '{"id": 1}', "x" * 20_000, '{"id": "\\u0000", "response": {}}'),
        f'{{"id": "{known}", "response": {{"userHandle": "{holder.device.handle}"}}}}',
    ):
        assert page.submit("Use a passkey", credential=junk).status == 403


def test_passkey_passes_a_wait_that_a_stranger_began(holder):
    browser = holder.new_browser()
    for number in range(101):
        answer = browser.visitor.whoami(basic(f"nobody{number}", "x"))
    assert answer.status == 429
    assert holder.device.submit(browser.open(SIGN_IN), "Use a passkey").heading == "holder"
    holder.site.run("ban", "lift", "--all")


def test_those_who_must_enrol_get_no_session_before_and_keep_one_factor(newcomer):
    admin = newcomer("--group", "admins")
    thief = admin.first_step()
    page = admin.first_step(f"{SIGN_IN}?next=/diary")
    assert (page.heading, admin.is_in()) == ("Add a second factor", False)
    assert admin.enrol_app(page).heading == f"Hello {admin.name}"
    assert "already" in Device().submit(thief, "Add a passkey").problem
    assert "requires" in admin.browser.open(ACCOUNT).submit("Remove Authenticator").problem


def test_of_two_who_enrol_at_once_one_gets_the_account(newcomer):
    admin = newcomer("--group", "admins")
    pages = [admin.first_step() for _ in range(6)]
    done = speak.race(6, lambda n: Device().submit(pages[n], "Add a passkey").heading)
    assert done.count("Your recovery codes") == 1
    assert len(admin.site.json("user", "show", admin.name)["passkeys"]) == 1


@pytest.mark.parametrize("idle", [0, 301])
def test_rule_sends_a_browser_to_enrol_and_back(person, idle):
    person.first_step()
    before = person.browser.cookies("/")
    assert person.browser.visitor.get("/vault", {"Host": HOST, **before}).status == 401
    assert person.browser.visitor.reason == "second-factor"
    person.site.advance(idle)
    page = person.browser.open("/vault/plans?year=2")
    if idle:
        page = page.submit("Sign in", password=PASSWORD)
    assert person.enrol_app(page).heading == f"Hello {person.name}"
    assert person.browser.cookies("/") != before
    assert person.sign_in("/vault").heading == f"Hello {person.name}"


def test_an_application_that_has_the_session_cookie_cannot_enrol(person):
    person.first_step()
    application = Browser(person.site.visitor(), HOST)
    application.jar["authd_session"] = person.browser.jar["authd_session"]
    assert application.open("/vault").heading == "Sign in"


def test_code_and_passkey_work_once_across_nodes_on_each_back_end(clocked, backend):
    site = backend.adopt(clocked).configure(pages={"url": ORIGIN}).start()
    twin = site.copy(site.folder.with_name("twin")).configure(store=backend.urls).start()
    bob = Person(site, "bob", new=False)
    bob.enrol_passkey(bob.enrol_app(), counts=False)
    code = bob.code()
    twin.set_time(site.now())
    people = [Person((site, twin)[n % 2], "bob", new=False) for n in range(8)]
    for button, typed in (("Confirm", code), ("Use this code", bob.codes[0])):
        pages = [each.first_step() for each in people]
        speak.race(8, lambda n: pages[n].submit(button, code=typed))  # noqa: B023
        assert sum(each.is_in() for each in people) == 1
    page = bob.new_browser().open(SIGN_IN)
    action, fields = page.form("Use a passkey")
    body = urlencode(fields | {"credential": bob.device.answer(options_in(page))})
    sent = bob.browser.cookies(action)
    assert (
        sorted(speak.race(8, lambda n: people[n].browser.visitor.post(action, body, sent).status))
        == [303] + [403] * 7
    )
    twin.finish()


def test_factors_are_sealed_and_go_through_rotation_backup_and_export(clocked, template, tmp_path):
    site = clocked.configure(pages={"url": ORIGIN}).start()
    bob = Person(site, "bob", new=False)
    bob.enrol_passkey(bob.enrol_app(), counts=False)
    site.run("master-key", "rotate")
    (site.folder / "master.key.retired").unlink()
    site.run("backup", backup := tmp_path / "backup")
    site.run("user", "export", export := tmp_path / "users.csv")
    assert bob.secret not in backup.read_bytes()
    assert bob.first_step().submit("Use this code", code=bob.codes[0]).heading == "Bob Example"
    site.run("restore", backup, "--force")
    assert "has been used" in bob.first_step().submit("Use this code", code=bob.codes[0]).problem

    for name, command in (
        ("restored", ("restore", backup, "--master-key", site.folder / "master.key")),
        ("imported", ("user", "import", export)),
    ):
        bob.site = new = Site(tmp_path / name).init().configure(pages={"url": ORIGIN})
        new.run(*command)
        new.set_time(site.now()).start().visitor().whoami(basic())
        assert new.audit[-1]["reason"] == "use-a-key"
        new.advance(60)
        assert bob.sign_in().heading == "Bob Example"
        page = bob.device.submit(bob.new_browser().open(SIGN_IN), "Use a passkey")
        assert page.heading == "Bob Example"
        new.finish()


def test_a_factor_that_is_moved_to_another_account_does_not_open(clocked):
    site = clocked.start()
    thief = Person(site, "thief")
    thief.enrol_app()
    with closing(sqlite3.connect(site.folder / "accounts.db")) as db, db:
        db.execute("UPDATE factors SET account = (SELECT id FROM accounts WHERE name = 'bob')")
    bob = Person(site, "bob", new=False)
    eventually(lambda: bob.first_step().status == 503)
    assert not bob.is_in()


def test_passkey_of_a_name_that_may_be_anothers_now_needs_the_password(clocked):
    site = clocked.configure(pages={"url": ORIGIN}).start()
    bob = Person(site, "bob", new=False)
    bob.enrol_passkey()
    with closing(sqlite3.connect(site.folder / "accounts.db")) as db, db:
        outside_accounts._hold(db, site.json("user", "show", "bob")["id"])
    eventually(lambda: not bob.is_in())
    page = bob.device.submit(bob.new_browser().open(SIGN_IN), "Use a passkey")
    assert "only the second step" in page.problem
    assert bob.device.submit(bob.first_step(), "Use a passkey").heading == "Bob Example"


@pytest.mark.parametrize("signed_in", [True, False])
def test_signing_out_leaves_no_way_to_enrol(newcomer, signed_in):
    person = newcomer(*["--group", "admins"] * (not signed_in))
    person.first_step()
    if signed_in:
        assert person.browser.open("/vault").heading == "Add a second factor"
    half = person.browser.jar["authd_halfway"].value
    person.browser.open("/authd/sign-out", headers={"Sec-Fetch-Site": "same-origin"})
    person.browser.jar["authd_halfway"] = half
    assert person.browser.open(f"{SIGN_IN}?step=2").heading == "Sign in"


def test_lost_app_is_replaced_even_where_a_factor_is_required(newcomer):
    admin = newcomer("--group", "admins")
    admin.enrol_app()
    lost, page = admin.secret, admin.first_step().submit("Use this code", code=admin.codes[0])
    assert "is added" in admin.enrol_app(page, "Replace the authenticator").text
    assert (
        admin.first_step().submit("Confirm", code=totp(lost, admin.site.now() + 30)).status == 403
    )
    assert admin.sign_in().heading == admin.name


def test_a_change_on_the_page_does_not_make_the_sign_in_more_recent(person):
    page = person.enrol_app()
    person.site.advance(200)
    page = person.keep_codes(page.submit("Renew the recovery"))
    person.site.advance(100)
    assert "Confirm that" in page.submit("Renew the recovery").problem


def test_passkey_is_only_a_second_step_where_the_source_cannot_say_who_has_left(clocked):
    (clocked.folder / "users").write_text(f"ann:{PASSWORD}\n")
    site = clocked.configure(pages={"url": ORIGIN}, checkers={"old": "file:users"}).start()
    ann = Person(site, "ann", new=False)
    ann.enrol_passkey()
    page = ann.device.submit(ann.new_browser().open(SIGN_IN), "Use a passkey")
    assert "only the second step" in page.problem
    assert ann.device.submit(ann.first_step(), "Use a passkey").heading == "ann"


def test_applications_own_sign_in_page_leads_to_the_host_that_has_passkeys(site):
    site.configure(pages={"url": ORIGIN, "cookie_domain": "example.test"}).start()
    page = Browser(site.visitor(), "app.example.test").open(f"{SIGN_IN}?next=/diary")
    link = page.soup.select_one(".warning a")["href"]
    assert link == f"{ORIGIN}{SIGN_IN}?next=http://app.example.test/diary"
