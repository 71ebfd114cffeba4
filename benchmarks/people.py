"""`python -m benchmarks.people CONFIG COUNT` fills a site with the crowd that load.lua plays."""

import sys
from contextlib import closing
from pathlib import Path
from random import random
from time import time
from types import SimpleNamespace

import msgspec
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults

from authd.cli.running import run
from authd.daemon.settings import load_settings
from authd.daemon.state import SiteState
from authd.login.sessions import SchemeSessions, Sessions
from authd.model.records import STORE, Client
from authd.store import tables


async def fill(site, count):
    store, maker, sessions = site.stores.accounts, site.accounts.keys, []

    def add(db):
        for n in range(1, count + 1):
            details = (f"user{n}", f"User Number {n}", f"user{n}@example.org", STORE, None)
            account = tables.insert_account(db, *details)
            tables.join_groups(db, account, ["staff", f"team{n % 50}"])
            made = (
                maker.make(s, label="laptop", secret=f"secret{n:022}") for s in ("basic", "wsse")
            )
            tables.insert_keys(db, store.vault, [(account, key, None) for key, _ in made])

    await store.write(add)
    pages = site.settings.pages
    # As on a site that has been busy for a while, each session's next write is due at its own time.
    earlier = SimpleNamespace(seconds=lambda: time() - random() * pages.session_idle / 100)
    browsers = SchemeSessions(Sessions(site.stores.ledger, store, earlier), "session")
    state = msgspec.msgpack.encode({"token": "0" * 40, "password_entered": 0.0})
    lasting = {"lifetime": pages.session_max, "idle": pages.session_idle, "state": state}
    for account in await store.all(keys=False):
        handle = (f"{int(account.name.removeprefix('user')):048x}",)
        start = browsers.start(handle, account, None, Client("10.0.0.1", "", "", True), **lasting)
        sessions.append(Deferred.fromCoroutine(start))
    await gatherResults(sessions)


with closing(SiteState(reactor, load_settings(Path(sys.argv[1])))) as opened:
    run(fill(opened, int(sys.argv[2])))
