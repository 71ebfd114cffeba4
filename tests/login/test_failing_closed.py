"""A back end or a plugin that fails lets nobody in."""

import os
import sqlite3
from contextlib import closing

import pytest

from tests.support import speak
from tests.support.speak import Clarens, Pixelpost, basic, wsse

PLUGIN = """
from dataclasses import dataclass
from twisted.cred.checkers import ANONYMOUS, ICredentialsChecker
from twisted.cred.credentials import IUsernamePassword
from twisted.plugin import IPlugin
from zope.interface import implementer
from authd.interfaces import IResponder, ISchemePlugin, Password, Reply, Scheme

@implementer(IPlugin, ISchemePlugin, ICredentialsChecker, IResponder)
class Sloppy:
    name, description, key_format = "sloppy", "A scheme that goes wrong", None
    credentialInterfaces = [IUsernamePassword]

    @dataclass(frozen=True)
    class settings:
        pass

    def build(self, settings, context):
        self.context = context
        return Scheme(checkers=[self], routes={"/sloppy": self})

    def requestAvatarId(self, credentials):
        answers = {"none": None, "anonymous": ANONYMOUS, "name": b"bob", "true": True}
        return answers[credentials.secret]

    async def respond(self, request):
        await self.context.login(request, Password("bob", request.content.read().decode()))
        return Reply(200, b"in")

    def explain(self, request, error):
        return Reply(503, type(error).__name__.encode())

sloppy = Sloppy()
"""


def test_checker_that_returns_nonsense_or_raises_lets_nobody_in(template, tmp_path):
    site = template.copy(tmp_path / "site")
    (tmp_path / "twisted/plugins").mkdir(parents=True)
    (tmp_path / "twisted/plugins/sloppy.py").write_text(PLUGIN)
    site.env["PYTHONPATH"] = str(tmp_path)
    try:
        visitor = site.configure(schemes={"sloppy": {}}).start().visitor()
        for secret in ("none", "anonymous", "name", "true", "a-secret-in-a-KeyError"):
            assert visitor.post("/sloppy", secret).text == "InternalError"
    finally:
        site.stop()
    assert [line["outcome"] for line in visitor.audit] == ["unavailable"] * 5
    assert "KeyError" in site.log
    assert "a-secret-in-a-KeyError" not in site.log + str(site.audit)


@pytest.mark.parametrize("store", ["accounts.db", "ledger.db"])
def test_missing_store_is_unavailable_in_each_protocols_form_until_it_is_back(clocked, store):
    site = clocked
    visitor = site.start().visitor()
    assert visitor.get("/authd/health").status == 200
    pixelpost, clarens = Pixelpost(visitor).login(), Clarens(visitor).login()

    (site.folder / store).rename(site.folder / "away")
    assert visitor.get("/authd/health").status == 503
    site.advance(1)
    assert visitor.whoami(basic()).status == 503
    for _ in range(12):
        assert visitor.whoami(wsse(when=speak.created(site.now()))).status == 503
        assert speak.trylogin(visitor).status == 503
    assert (
        speak.lj_rpc(visitor, "login", username="bob", **speak.lj_answer(visitor)).faultCode == 502
    )
    assert pixelpost.call("auth.version") == "internal_error"
    assert clarens.call("echo.echo", 1).faultCode == 503
    assert visitor.audit[-1]["outcome"] == "unavailable"

    (site.folder / "away").rename(site.folder / store)
    assert visitor.get("/authd/health").status == 200
    assert all(speak.logs_in(visitor).values())


def test_token_is_not_accepted_while_it_cannot_be_recorded(site):
    visitor = site.start().visitor()
    assert visitor.whoami(wsse()).status == 200
    with closing(sqlite3.connect(site.folder / "ledger.db")) as db:
        db.execute("BEGIN IMMEDIATE")
        assert visitor.whoami(wsse()).status == 503
    assert visitor.whoami(wsse()).status == 200


def test_no_login_goes_unrecorded(site):
    visitor = site.configure(audit={"file": "/dev/full"}).start().visitor()
    assert visitor.whoami(basic()).status == 503
    assert "Cannot write the audit log" in site.log


def test_audit_lines_go_to_the_daemons_log_without_a_file(site):
    visitor = site.configure(audit=None).start().visitor()
    visitor.whoami(basic("{bob}", "no"))
    assert '"account": "{bob}"' in site.log
    assert not os.path.lexists(site.folder / "audit.log")


def test_users_text_cannot_forge_an_audit_line(visitor):
    before = len(visitor.site.audit)
    speak.trylogin(visitor, 'x"}\n{"outcome": "ok"\x1b[2J\u2028', "no")

    assert len(visitor.site.audit) == before + 1
    assert visitor.audit[-1]["outcome"] == "refused"
    assert visitor.audit[-1]["account"].isprintable()
