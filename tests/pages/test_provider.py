"""Signing in with a provider that gets things wrong. test_chromium.py has a real one."""

import json
import time
from itertools import count

import pytest
from joserfc import jwk, jws, jwt

from tests.support.browser import Browser
from tests.support.factors import ACCOUNT, HOST, ORIGIN, SIGN_IN, Person, b64
from tests.support.providers import CLIENT, SECRET, FaultyProvider
from tests.support.site import eventually
from tests.support.speak import basic

_numbers = count()


def use(site, provider, **more):
    (secret := site.folder / "oidc.secret").write_text(f"{SECRET}\r\n")
    secret.chmod(0o600)
    oidc = {"issuer": provider.issuer, "client_id": CLIENT, "client_secret_file": "oidc.secret"}
    return site.configure(pages={"url": ORIGIN, "oidc": oidc | more})


@pytest.fixture(scope="module")
def running(shared):
    provider = FaultyProvider(shared.now)
    (shared.folder / "users").write_text("ann:{PLAIN}secret\n")
    shared.configure(checkers={"old": "htpasswd:users"})
    provider.site = use(shared, provider).set_time(time.time()).start()
    yield provider
    provider.close()


@pytest.fixture
def provider(running):
    running.reset()
    running.site.advance(601)  # so that authd asks for the metadata and the keys again
    number = next(_numbers)
    running.person = {
        "sub": f"id-{number}",
        "preferred_username": f"p{number}",
        "groups": ["staff"],
    }
    return running


def leave(provider, browser=None, target=SIGN_IN):
    """The browser, and the address at which the provider would send it back."""
    browser = browser or Browser(provider.site.visitor(), HOST)
    page = browser.open(target).submit("Sign in with", follow=False)
    return browser, provider.authorize(page.headers["Location"])


def sign_in(provider, **options):
    browser, back = leave(provider, **options)
    return browser.open(back)


def is_refused(page, why, status=403):
    assert why in page.browser.visitor.audit[-1]["detail"]
    return page.status == status and "authd_session" not in page.browser.jar


def test_name_and_groups_come_from_claims_and_the_account_stays_with_the_subject(provider):
    provider.person |= {"name": "Zoë", "email": "zoe@example.org", "groups": ["staff", "a,b", 7]}
    site, name = provider.site, provider.person["preferred_username"]
    assert sign_in(provider).heading == "Zoë"
    assert provider.last["redirect_uri"] == ORIGIN + SIGN_IN
    shown = site.json("user", "show", name)
    assert (shown["source"], shown["groups"], shown["email"]) == (
        "oidc",
        ["staff"],
        "zoe@example.org",
    )
    provider.person |= {"preferred_username": "bob", "groups": "readers"}
    browser = sign_in(provider).browser
    who = browser.visitor.whoami(browser.cookies("/")).json
    assert (who["user"], who["groups"]) == (name, ["readers"])
    assert site.visitor().whoami(basic(name, "anything")).status == 401


@pytest.mark.parametrize("name", ["bob", "BOB", "ann", "/CN=bob", "-", "a\nb"])
def test_no_name_or_address_takes_over_another_sources_account(provider, name):
    provider.person |= {"preferred_username": name, "email": "bob@example.org"}
    before = provider.site.json("user", "list")
    assert is_refused(sign_in(provider), "gets no account")
    assert provider.site.json("user", "list") == before


def test_another_subject_gets_a_name_only_from_the_operator(provider):
    site, name = provider.site, provider.person["preferred_username"]
    earlier = sign_in(provider).browser
    provider.person["sub"] = "made anew"
    assert is_refused(sign_in(provider), f"{provider.issuer} made anew")
    site.run("user", "set", name, "--source", "oidc", status=2)
    site.run("user", "set", name, "--subject", "made anew")
    assert sign_in(provider).heading == name
    eventually(lambda: earlier.open(ACCOUNT).heading == "Sign in")
    assert (
        "another account"
        in site.run("user", "set", "bob", "--subject", "made anew", status=1).stderr
    )


def test_disabled_person_stays_out_under_any_name_and_after_a_delete(provider):
    name = sign_in(provider).heading
    provider.person["preferred_username"] = "another name"
    for command in ("disable", "delete"):
        provider.site.run("user", command, name)
        assert is_refused(sign_in(provider), "is disabled")


@pytest.mark.parametrize(
    ("claims", "why"),
    [
        ({"aud": "another"}, "another audience"),
        ({"aud": f"{CLIENT}2"}, "another audience"),
        ({"aud": None}, "another audience"),
        ({"aud": [CLIENT, "another"]}, "another audience"),
        ({"azp": "another"}, "another audience"),
        ({"iss": "https://another.test"}, "another issuer"),
        ({"nonce": "another"}, "nonce"),
        ({"nonce": None}, "nonce"),
        ({"nonce": True}, "nonce"),
        ({"exp": 1_000_000_000}, "expired"),
        ({"exp": None}, "expired"),
        ({"exp": "9999999999"}, "expired"),
        ({"iat": 9_999_999_999}, "not valid yet"),
        ({"nbf": 9_999_999_999}, "not valid yet"),
        ({"sub": ""}, "no subject"),
        ({"sub": 7}, "no subject"),
        ({"sub": "another", "groups": None}, "another subject's"),
        ({"preferred_username": ["bob"]}, "no claim preferred_username"),
    ],
    ids=str,
)
def test_faulty_claims_sign_nobody_in(provider, claims, why):
    provider.claims = claims
    assert is_refused(sign_in(provider), why)


def test_token_that_the_provider_has_not_signed_signs_nobody_in(provider):
    public = jwk.OctKey.import_key(json.dumps(provider.key.as_dict(private=False)))
    stranger = jwk.ECKey.generate_key("P-256")
    own_key = {"alg": "ES256", "kid": provider.key.kid, "jwk": stranger.as_dict(private=False)}

    def unsigned(claims):
        return ".".join(b64(json.dumps(part).encode()) for part in ({"alg": "none"}, claims)) + "."

    for provider.forge in (
        unsigned,
        lambda claims: jwt.encode({"alg": "HS256"}, claims, public),
        lambda claims: jwt.encode({"alg": "HS256"}, claims, jwk.OctKey.import_key(SECRET)),
        lambda claims: jwt.encode(own_key, claims, stranger),
        lambda claims: "",
    ):
        assert is_refused(sign_in(provider), "none of the provider's keys")


@pytest.mark.parametrize("spends_codes", [True, False])
def test_code_works_once_and_only_in_the_browser_that_asked(provider, spends_codes):
    provider.spends_codes = spends_codes
    browser, back = leave(provider)
    victim, own = leave(provider)
    assert is_refused(victim.open(back), "no such sign-in")
    assert browser.open(back).status == 200
    assert browser.open(back).status == 403
    injected = f"{back.partition('&')[0]}&{own.partition('&')[2]}"
    assert is_refused(victim.open(injected), "did not take the code" if spends_codes else "nonce")


def test_answer_from_another_issuer_or_with_an_error_is_refused(provider):
    browser, back = leave(provider)
    assert is_refused(browser.open(f"{back}&iss=https://another.test"), "another issuer")
    browser, back = leave(provider)
    assert is_refused(
        browser.open(back.replace("code=", "error=access_denied&x=")), "access_denied"
    )
    assert "/token" not in provider.asked


def test_new_keys_are_fetched_at_once_and_withdrawn_ones_end(provider):
    assert sign_in(provider).status == sign_in(provider).status == 200
    assert provider.asked.count("/keys") == 1
    old = provider.key
    provider.rotate()
    assert sign_in(provider).status == 200
    provider.forge = lambda claims: jwt.encode({"alg": "ES256", "kid": old.kid}, claims, old)
    assert is_refused(sign_in(provider), "none of the provider's keys")


def test_claims_may_be_in_the_user_information_and_the_secret_in_the_form(provider):
    provider.claims = dict.fromkeys(("preferred_username", "groups"))
    provider.metadata = {"token_endpoint_auth_methods_supported": ["client_secret_post"]}
    assert provider.site.json("user", "show", sign_in(provider).heading)["groups"] == ["staff"]


@pytest.mark.parametrize(
    "answers",
    [
        {"/token": (500, b"")},
        {"/token": (200, b"<html>")},
        {"/token": (401, {"error": "invalid_client"})},
        {"/keys": (404, b"")},
        {"/me": (503, b"")},
    ],
    ids=str,
)
def test_half_alive_provider_is_unavailable_and_passwords_still_work(provider, answers):
    provider.answers, provider.claims = answers, {"groups": None}
    assert is_refused(sign_in(provider), provider.issuer, 503)
    assert Person(provider.site, "bob", new=False).first_step().heading == "Bob Example"


@pytest.mark.parametrize(
    ("metadata", "why"),
    [
        ({"issuer": "https://another.test"}, "must be exactly its name"),
        ({"token_endpoint": "http://another.test/token"}, "no https URL"),
        ({"authorization_endpoint": "javascript:alert(1)"}, "no https URL"),
        ({"jwks_uri": None}, "not OpenID Connect"),
    ],
    ids=str,
)
def test_bad_metadata_is_named_by_the_audit_log_and_by_check(provider, metadata, why):
    provider.metadata = metadata
    page = Browser(provider.site.visitor(), HOST).open(SIGN_IN).submit("Sign in with")
    assert is_refused(page, why, 503)
    assert why in provider.site.run("check", status=1).stdout


def test_key_needs_a_fresh_sign_in_there_and_pauses_when_its_owner_stays_away(provider):
    site, page = provider.site, sign_in(provider)
    again = page.soup.select_one(".warning a")["href"]
    assert "Create key" not in page.text
    for provider.claims in ({}, {"auth_time": int(site.now()) - 301}):
        assert "did not confirm" in sign_in(provider, browser=page.browser, target=again).problem
    provider.claims = {"auth_time": int(site.now())}
    page = sign_in(provider, browser=page.browser, target=again)
    assert provider.last["prompt"] == "login"
    key = page.submit("Create key", label="Old client", scheme="basic").fresh_key
    visitor, headers = site.visitor(), basic(key["Username"], key["Password"])
    site.advance(29 * 24 * 3600)
    assert visitor.whoami(headers).status == 200
    site.advance(24 * 3600)
    assert (visitor.whoami(headers).status, visitor.reason) == (401, "key-paused")
    sign_in(provider)
    assert visitor.whoami(headers).status == 200


def test_second_factor_follows_the_provider_and_a_passkey_cannot_replace_it(provider):
    provider.claims = {"auth_time": int(provider.site.now())}
    page = sign_in(provider)
    person = Person(provider.site, page.heading, new=False)
    person.browser = page.browser
    person.enrol_passkey(page)
    page = sign_in(provider)
    assert "authd_session" not in page.browser.jar
    assert person.device.submit(page, "Use a passkey").heading == person.name
    page = person.device.submit(person.new_browser().open(SIGN_IN), "Use a passkey")
    assert is_refused(page, "only the second step")


def test_someone_who_must_enrol_signs_in_there_anew_first(provider, site):
    provider.site, running_site = site, provider.site
    use(site, provider).configure(pages={"require_second_factor": ["group:staff"]})
    site.set_time(running_site.now()).start()
    try:
        page = sign_in(provider)
        assert "sign in again" in page.problem
        provider.claims = {"auth_time": int(site.now())}
        back = provider.authorize(page.submit("Sign in with", follow=False).headers["Location"])
        assert provider.last["prompt"] == "login"
        assert page.browser.open(back).heading == "Add a second factor"
    finally:
        provider.site = running_site


def test_claim_that_is_no_text_is_left_out(provider):
    def forge(claims):
        odd = json.dumps(claims | {"name": "\ud800", "groups": ["\udfff", "staff"]})
        return jws.serialize_compact({"alg": "ES256"}, odd, provider.key)

    provider.forge = forge
    assert sign_in(provider).heading == provider.person["preferred_username"]


def test_settings_are_checked(site, provider):
    assert f"ok: the provider {provider.issuer} answers" in use(site, provider).run("check").stdout
    for more, why in (
        ({"issuer": "http://id.example.org"}, "issuer is an https URL"),
        ({"client_secret_file": "absent"}, "cannot read"),
        ({"ca": "absent"}, "absent"),
        ({"client": "x"}, "the nearest is pages.oidc.client_id"),
    ):
        site.configure(pages=None)
        assert why in use(site, provider, **more).run("check", status=1).stderr
