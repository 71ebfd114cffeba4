"""Once an account has a second factor, its password alone opens nothing."""

from tests.embed.test_checker import by_ftp, server
from tests.support import speak
from tests.support.factors import HOST, Person
from tests.support.site import eventually
from tests.support.speak import PASSWORD, basic, flat, md5


def wsse(site, name, secret=PASSWORD):
    return speak.wsse(name, secret, when=speak.created(site.now()))


def answers(site, name, secret):
    """What the wire shows for each way of sending a password, and what the audit log says."""
    ways = (
        lambda v: v.whoami(basic(name, secret)),
        lambda v: v.whoami(wsse(site, name, secret)),
        lambda v: speak.trylogin(v, name, secret),
        lambda v: flat(v, "login", user=name, password=secret),
        lambda v: flat(v, "login", user=name, hpassword=md5(secret)),
        lambda v: flat(v, "login", user=name, **speak.lj_answer(v, secret)),
    )
    visitors = [site.visitor() for _ in ways]
    shown = [way(visitor) for way, visitor in zip(ways, visitors, strict=True)]
    wire = [each if isinstance(each, dict) else (each.status, each.text) for each in shown]
    return wire, [(v.reason, v.audit[-1].get("counted", False)) for v in visitors]


def add_key(person, scheme, *options, stdin=""):
    made = person.site.json("key", "add", person.name, "--scheme", scheme, *options, stdin=stdin)
    return made.get("secret")


def test_right_password_looks_wrong_everywhere_and_the_audit_log_says_to_use_a_key(newcomer):
    person = newcomer("--password-for", "wsse,livejournal")
    site, name = person.site, person.name
    assert {reason for reason, _ in answers(site, name, PASSWORD)[1]} == {"password", "key"}
    person.enrol_app()
    wire, audit = answers(site, name, PASSWORD)
    assert wire == answers(site, name, "wrong")[0]
    assert audit == [("use-a-key", True)] * 6
    assert "use a key" in next(x for x in site.audit if x["reason"] == "use-a-key")["detail"]


def test_key_that_was_chosen_to_be_the_password_is_off_too(person):
    add_key(person, "wsse", "--secret-stdin", stdin=PASSWORD)
    add_key(person, "livejournal", "--md5", md5(PASSWORD))
    add_key(person, "wsse", "--secret-stdin", stdin="another secret")
    same = wsse(person.site, person.name) | {"Host": HOST}
    assert person.site.visitor().get("/api", same).status == 401
    page = person.first_step()
    assert len(page.soup.select(".warning li")) == 2
    person.enrol_app(page)
    add_key(person, "basic", "--secret-stdin", stdin=PASSWORD)
    assert {reason for reason, _ in answers(person.site, person.name, PASSWORD)[1]} == {"use-a-key"}
    assert (
        person.site.visitor().whoami(wsse(person.site, person.name, "another secret")).status == 200
    )


def test_forgotten_device_with_the_password_does_not_lock_its_owner_out(newcomer):
    person = newcomer("--password-for", "wsse")
    person.enrol_app()
    home = person.new_browser()
    for _ in range(15):
        assert home.visitor.whoami(wsse(person.site, person.name)).status == 401
        assert home.visitor.whoami(basic(person.name)).status == 401
    page = home.open("/diary").submit("Sign in", name=person.name, password=PASSWORD)
    assert page.submit("Confirm", code=person.code()).heading == f"Hello {person.name}"


def test_trylogin_takes_a_basic_key_only_from_an_account_with_a_factor(person):
    key, visitor = add_key(person, "basic"), person.site.visitor()
    assert speak.trylogin(visitor, person.name, key).status == 403
    person.enrol_app()
    assert speak.trylogin(visitor, person.name, key).status == 200
    assert speak.trylogin(visitor, person.name, add_key(person, "wsse")).status == 403


def test_page_lists_the_clients_that_will_need_a_key(person):
    site, key = person.site, add_key(person, "basic")
    assert "None has used it lately" in person.first_step().text
    site.visitor().whoami(basic(person.name) | {"User-Agent": "<b>Calendar/2</b>"})
    site.visitor().whoami(basic(person.name, key) | {"User-Agent": "Keyed/1"})
    site.visitor().whoami(basic(person.name, "wrong") | {"User-Agent": "Stranger/1"})
    flat(site.visitor(), "login", {"User-Agent": "Semagic"}, user=person.name, password=PASSWORD)
    rows = person.first_step().soup.select(".warning li")
    assert {(row.strong.text, row.p.text.split(" · ")[0]) for row in rows} == {
        ("HTTP Basic", "<b>Calendar/2</b>"),
        ("LiveJournal", "Semagic"),
    }


def test_enrolling_ends_the_sessions_that_the_password_began_and_no_others(clocked):
    clocked.run(
        "user", "passwd", "bob", "--password-for", "livejournal", "--password-stdin", stdin=PASSWORD
    )
    site, bob = clocked.start(), Person(clocked, "bob", new=False)
    visitor = site.visitor()
    clear = flat(visitor, "sessiongenerate", user="bob", password=PASSWORD)["ljsession"]
    bob.first_step()
    cookies = [
        bob.browser.cookies("/"),
        {"Cookie": f"ljsession={clear}"},
        speak.lj_cookie(visitor, secret=PASSWORD),
        speak.lj_cookie(visitor),
    ]
    chain, clarens = speak.Pixelpost(visitor).login(), speak.Clarens(visitor).login()
    assert [visitor.whoami(each).status for each in cookies] == [200] * 4
    page = bob.enrol_app()
    assert [visitor.whoami(each).status for each in cookies] == [401, 401, 401, 200]
    assert chain.call("auth.user.get", user="bob")["name"] == "bob"
    assert clarens.call("echo.echo", 1) == 1
    page.submit("Remove Authenticator")
    assert [visitor.whoami(each).status for each in cookies] == [401, 401, 401, 200]


def test_password_that_pixelposts_administration_sets_opens_nothing_alone(clocked):
    clocked.run("user", "set", "bob", "--group", "admin")
    pair = clocked.json("key", "add", "bob", "--scheme", "pixelpost", "--grant", "admin")
    ann = Person(clocked.start(), "ann")
    ann.enrol_app()
    visitor, ann.password = clocked.visitor(), "set by an administrator"
    admin = speak.Pixelpost(visitor, pair["public_key"], pair["private_key"]).login()
    assert admin.call("auth.user.set", user="ann", password=ann.password) == {"user": "ann"}
    assert visitor.whoami(basic("ann", ann.password)).status == 401
    assert ann.sign_in().heading == "ann"


def test_checker_and_outside_passwords_need_a_key_too(clocked):
    (clocked.folder / "users").write_text(f"ann:{{PLAIN}}{PASSWORD}\n")
    site = clocked.configure(checkers={"old": "htpasswd:users"}, schemes={"basic": None}).start()
    ann = Person(site, "ann", new=False)
    with server(site, "ftp") as port:
        assert by_ftp(port, "ann", PASSWORD) == 230
        page = ann.enrol_app().submit("Create key", label="FTP", scheme="basic")
        eventually(lambda: by_ftp(port, "ann", PASSWORD) == 530)
        assert site.audit[-1]["reason"] == "use-a-key"
        assert by_ftp(port, "ann", page.fresh_key["Password"]) == 230


def test_rule_takes_a_key_of_a_scheme_that_it_names_and_never_a_password(newcomer):
    person = newcomer("--password-for", "wsse,livejournal")
    site, name = person.site, person.name
    visitor, keys = (
        site.visitor(),
        {s: add_key(person, s) for s in ("basic", "wsse", "livejournal")},
    )
    clear = flat(visitor, "sessiongenerate", user=name, password=PASSWORD)["ljsession"]

    def status(path, headers):
        return visitor.get(path, {"Host": HOST, **headers}).status

    for path, by_key, by_password in (
        ("/api", basic(name, keys["basic"]), basic(name)),
        ("/api", wsse(site, name, keys["wsse"]), wsse(site, name)),
        (
            "/lj",
            speak.lj_cookie(visitor, name, keys["livejournal"]),
            speak.lj_cookie(visitor, name, PASSWORD),
        ),
        (
            "/lj",
            speak.lj_cookie(visitor, name, keys["livejournal"]),
            {"Cookie": f"ljsession={clear}"},
        ),
    ):
        assert status("/vault", by_key) == 401
        assert (status(path, by_key), status(path, by_password)) == (200, 401)
        assert visitor.reason == "second-factor"
    said = site.run("rule", "test", "GET", f"https://{HOST}/vault", "--user", name, status=1).stdout
    assert "must enrol first" in said


def test_rule_and_policy_are_checked(site):
    site.configure(rules=[{"allow": ["anyone"], "second_factor": True}])
    assert "takes no second_factor" in site.run("check", status=1).stderr
    site.configure(rules=None, pages={"require_second_factor": ["admins"]})
    assert 'must be "user:NAME"' in site.run("check", status=1).stderr
    site.configure(pages={"require_second_factor": ["group:Authors"]})
    assert "require_second_factor names the group Authors, but" in site.run("check").stdout
