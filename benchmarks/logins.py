"""Each kind of login, as a function that measures its rate."""

import secrets
import time

from benchmarks.rig import CONNECTIONS, SECONDS, wrk
from tests.support import speak
from tests.support.browser import Browser
from tests.support.site import Visitor


def logins(site):
    local, whoami = Visitor(site, "127.0.0.1"), f"{site.url}/authd/whoami"
    browser = Browser(local)
    browser.open("/authd/sign-in").submit("Sign in", name="bob", password=speak.PASSWORD)

    def repeated(headers):
        return lambda seconds=SECONDS: wrk(whoami, "same", "bob", headers=headers, seconds=seconds)

    def scripted(path, *script):
        return lambda seconds=SECONDS: wrk(site.url + path, *script, seconds=seconds)

    def pixelpost(seconds=SECONDS):
        await_window(site, seconds)
        sessions = [speak.Pixelpost(local, session=str(n)).login() for n in range(CONNECTIONS + 8)]
        chains = [value for session in sessions for value in (session.token, session.nonce)]
        return scripted("/api/json/", "pixelpost", sessions[0].secret, *chains)(seconds)

    form = f"user=bob&passwd={speak.PASSWORD}"
    return {
        "Basic": repeated(speak.basic()),
        "browser cookie": repeated(browser.cookies("/")),
        "LiveJournal cookie": repeated(speak.lj_cookie(local)),
        "Clarens session": repeated(speak.Clarens(local).login().pair),
        "tryLogin": scripted("/authd/trylogin", "same", "OK", form),
        "WSSE": lambda seconds=SECONDS: wsse(site, "bob", 1, seconds),
        "LiveJournal challenge": scripted("/interface/flat", "livejournal", "bob", speak.LJ_KEY),
        "Pixelpost call": pixelpost,
    }


def await_window(site, seconds):
    """A run of Pixelpost calls must not straddle the end of a token's window."""
    while not 1 <= site.now() % 300 <= 300 - seconds - 4:
        time.sleep(0.5)


def wsse(site, name, accounts, seconds=SECONDS):
    """A `%d` in the name becomes a random number up to `accounts`."""
    script = ("wsse", secrets.token_hex(8), speak.WSSE_KEY, name, str(accounts))
    return wrk(f"{site.url}/authd/whoami", *script, seconds=seconds)
