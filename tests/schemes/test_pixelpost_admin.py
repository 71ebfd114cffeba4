import itertools
import json

import pytest

from tests.support.speak import PUBLIC_KEY, Pixelpost, basic, race

GRANTS = {"admin", "config", "delete", "read", "write"}
_numbers = itertools.count()


def log_in(visitor, key):
    return Pixelpost(visitor, key.get("public_key") or key["entity"], key["private_key"]).login()


def key_with(site, *grants):
    return site.json(
        "key", "add", "bob", "--scheme", "pixelpost", *(f"--grant={g}" for g in grants)
    )


@pytest.fixture(scope="module")
def daemon(shared):
    shared.admin_key = key_with(shared, *GRANTS)
    return shared.configure(limits={"keys_per_account": 200}).set_time(1329866347).start()


@pytest.fixture
def admin(visitor):
    return log_in(visitor, visitor.site.admin_key)


@pytest.fixture
def user(admin):
    name = f"user{next(_numbers)}"
    assert admin.call("auth.user.add", name=name, password="first", email="a@b") == {"user": name}
    return name


def holder_of(admin, user, *grants):
    key = admin.call("auth.entity.add", user=user, name="made")
    for grant in grants:
        assert "message" in admin.call("auth.entity.grant.add", entity=key["entity"], grant=grant)
    return log_in(admin.visitor, key)


@pytest.mark.parametrize(
    ("method", "grant", "fields"),
    [
        ("config.get", "read", ""),
        ("config.set", "config", ""),
        ("user.add", "admin", "name password email"),
        ("user.set", "admin", "user email"),
        ("user.get", "admin", "user"),
        ("user.del", "admin", "user"),
        ("user.list", "admin", ""),
        ("user.grant.add", "admin", "user grant"),
        ("user.grant.del", "admin", "user grant"),
        ("entity.add", "admin", "user name"),
        ("entity.set", "admin", "entity name"),
        ("entity.get", "admin", "entity"),
        ("entity.del", "admin", "entity"),
        ("entity.list", "admin", "user"),
        ("entity.grant.add", "admin", "entity grant"),
        ("entity.grant.del", "admin", "entity grant"),
        ("grant.add", "admin", "name"),
        ("grant.set", "admin", "grant name"),
        ("grant.get", "admin", "grant"),
        ("grant.del", "admin", "grant"),
        ("grant.list", "read", ""),
        ("grant.list", "admin", "user"),
        ("grant.list", "admin", "entity"),
    ],
)
def test_method_needs_its_grant_and_no_other_implies_it(admin, user, method, grant, fields):
    values = {"user": user, "name": f"new {user}", "password": "secret", "email": "c@d"}
    values["entity"] = admin.call("auth.entity.add", user=user, name="target")["entity"]
    values["grant"] = admin.call("auth.grant.add", name=f"group of {user}")["grant"]
    request = {field: values[field] for field in fields.split()}

    anonymous = admin.send({"method": f"auth.{method}", "request": request})
    assert anonymous["code"] == "unauthorized"
    others = holder_of(admin, "bob", *GRANTS - {grant})
    assert others.call(f"auth.{method}", **request) == "unauthorized"
    assert isinstance(holder_of(admin, "bob", grant).call(f"auth.{method}", **request), dict)


def test_the_accounts_groups_give_its_key_nothing(admin, user):
    admin.call("auth.user.grant.add", user=user, grant="admin")
    assert holder_of(admin, user).call("auth.user.list") == "unauthorized"


def test_user_is_an_account(admin, user):
    visitor, renamed = admin.visitor, f"{user} renamed"
    assert visitor.whoami(basic(user, "first")).status == 200
    assert admin.call("auth.user.add", name=user.upper(), password="x", email="x") == "bad_data"

    changes = {"name": renamed, "password": "second", "email": "c@d"}
    assert admin.call("auth.user.set", user=user, **changes) == {"user": renamed}
    assert admin.call("auth.user.get", user=renamed) == {"name": renamed, "email": "c@d"}
    assert visitor.whoami(basic(renamed, "second")).status == 200
    assert {"user": renamed, "name": renamed} in admin.call("auth.user.list")["list"]

    admin.call("auth.user.del", user=renamed)
    assert admin.call("auth.user.get", user=renamed) == "bad_data"
    changed = [line["detail"] for line in visitor.audit if line["outcome"] == "change"]
    assert changed[1] == f"auth.user.set user={user} name={renamed} password=(hidden) email=c@d"


def test_grant_is_a_group_and_leaving_it_strips_the_users_keys(admin, user):
    old, new = f"old {user}", f"new {user}"
    admin.call("auth.grant.add", name=old)
    admin.call("auth.user.grant.add", user=user, grant=old)
    entity = holder_of(admin, user, old, "read").public_key
    assert admin.call("auth.grant.set", grant=old, name=new) == {"grant": new}

    assert admin.visitor.whoami(basic(user, "first")).json["groups"] == [new]
    assert admin.call("auth.user.list", grant=new) == {"list": [{"user": user, "name": user}]}
    assert admin.call("auth.grant.get", grant=old) == "bad_data"
    assert [e["entity"] for e in admin.call("auth.entity.list", user=user, grant=new)["list"]] == [
        entity
    ]

    admin.call("auth.user.grant.del", user=user, grant=new)
    assert admin.call("auth.grant.list", entity=entity) == {
        "list": [{"grant": "read", "name": "read"}]
    }
    admin.call("auth.entity.grant.del", entity=entity, grant="read")
    assert admin.call("auth.grant.list", entity=entity) == {"list": []}
    admin.call("auth.grant.del", grant=new)
    listed = {item["grant"] for item in admin.call("auth.grant.list")["list"]}
    assert listed >= GRANTS
    assert new not in listed


def test_built_in_and_existing_grants_cannot_be_replaced(admin):
    assert admin.call("auth.grant.del", grant="admin") == "bad_data"
    assert admin.call("auth.grant.add", name="authors") == "bad_data"
    assert admin.call("auth.grant.set", grant="authors", name=" admin") == "bad_data"


def test_key_reads_its_own_account_and_changes_it_only_with_write(admin, user):
    plain, writer = holder_of(admin, user), holder_of(admin, user, "write")
    entity = plain.public_key

    assert plain.call("auth.user.get", user=user.upper()) == {"name": user, "email": "a@b"}
    assert plain.call("auth.grant.list", user=user) == {"list": []}
    assert plain.call("auth.entity.set", entity=entity, name="mine") == "unauthorized"
    assert plain.call("auth.entity.add", user=user, name="more") == "unauthorized"
    assert plain.call("auth.entity.del", entity=entity) == "unauthorized"

    assert writer.call("auth.entity.set", entity=entity, name="mine") == {"entity": entity}
    assert plain.call("auth.entity.get", entity=entity) == {
        "name": "mine",
        "user": user,
        "public_key": entity,
    }
    assert writer.call("auth.entity.get", entity=PUBLIC_KEY) == "unauthorized"
    assert "message" in writer.call("auth.entity.del", entity=entity)
    assert plain.call("auth.version") == "bad_token"


def test_key_never_reaches_a_stronger_one(admin, user):
    writer, stronger = holder_of(admin, user, "write"), holder_of(admin, user, "read").public_key
    for method in ("auth.entity.get", "auth.entity.del", "auth.grant.list"):
        assert writer.call(method, entity=stronger) == "unauthorized"
    assert writer.call("auth.entity.set", entity=stronger, name="x") == "unauthorized"
    assert [e["entity"] for e in writer.call("auth.entity.list")["list"]] == [writer.public_key]


def test_key_made_for_its_own_account_has_no_grants_and_goes_with_its_maker(admin, user):
    maker = holder_of(admin, user, "write", "admin")
    own, foreign = holder_of(maker, user), holder_of(maker, "bob")
    assert own.call("auth.grant.list", entity=own.public_key) == {"list": []}

    admin.call("auth.entity.del", entity=maker.public_key)

    assert (own.call("auth.version"), foreign.call("auth.version")) == (
        "bad_token",
        {"version": "0.0.1"},
    )


def test_keys_of_an_account_are_capped(site):
    site.configure(limits={"keys_per_account": 4})
    assert (
        "keys_per_account (4)" in site.run("key", "add", "bob", "--scheme", "wsse", status=1).stderr
    )


def test_secrets_fall_under_the_cleartext_rule(admin, user):
    def remotely(method, **request):
        body = json.dumps(admin.sign(method, **request))
        return admin.accept(
            admin.visitor.post("/api/json/", body, {"X-Forwarded-For": "192.0.2.1"}).json
        )

    assert remotely("auth.user.set", user=user, password="second")["code"] == "unauthorized"
    assert admin.visitor.reason == "cleartext"
    assert remotely("auth.user.add", name="x", password="x", email="x")["code"] == "unauthorized"
    assert list(remotely("auth.entity.add", user=user, name="x")["response"]) == ["entity"]
    assert admin.visitor.whoami(basic(user, "first")).status == 200


def test_fields_that_sign_alike_are_refused(admin, user):
    envelope = admin.sign("auth.user.set", user=user, name="x", email="y")
    for request in ({"user": user, "name": "x,email:y"}, {"user": f"{user},name:x", "email": "y"}):
        assert admin.send(envelope | {"request": request})["code"] == "bad_data"
    assert admin.call("auth.user.set", user=user, other="x") == "bad_data"
    assert admin.call("auth.user.set", user=[user]) == "bad_data"


def test_of_many_calls_racing_on_one_nonce_exactly_one_takes_effect(admin, user):
    envelopes = [admin.sign("auth.entity.add", user=user, name=f"key {n}") for n in range(30)]
    replies = race(30, lambda n: admin.send(envelopes[n]))

    (winner,) = [n for n, reply in enumerate(replies) if reply["status"] == "valid"]
    admin.accept(replies[winner])
    assert [e["name"] for e in admin.call("auth.entity.list", user=user)["list"]] == [
        f"key {winner}"
    ]


def test_lifetime_is_stored_and_a_session_keeps_its_own(clocked):
    key = key_with(clocked, "read", "config")
    session = log_in(clocked.start().visitor(), key)
    for bad in (9, 86_401, "x", "1e2"):
        assert session.call("auth.config.set", lifetime=bad) == "bad_data"
    assert session.call("auth.config.set", lifetime=30) == {"message": "configuration updated"}

    clocked.crash_and_restart()
    clocked.advance(100)
    assert session.call("auth.config.get") == {"lifetime": 30}
    assert log_in(session.visitor, key).lifetime == 30

    clocked.configure(schemes={"pixelpost": {"lifetime": 600}}).crash_and_restart()
    assert session.call("auth.config.get") == {"lifetime": 600}
