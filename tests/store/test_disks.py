"""Full disks and damaged files."""

import json
import resource
import shutil
import sqlite3
from contextlib import closing, contextmanager

import pytest

from tests.support import speak
from tests.support.speak import basic, wsse


@contextmanager
def files_end_at(site, size):
    """The disk is full when no file of the daemon's can grow."""
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    yield
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)


def health(visitor):
    answer = visitor.get("/authd/health")
    return answer.status, answer.text.strip()


def test_health_finds_a_full_disk_by_itself_without_a_write_for_each_poll(clocked):
    visitor = clocked.start().visitor()
    assert health(visitor) == (200, "OK")
    with closing(sqlite3.connect(clocked.folder / "accounts.db")) as db:
        probe = "SELECT value FROM site WHERE name = 'probe'"
        before = db.execute(probe).fetchall()
        assert {health(visitor) for _ in range(50)} == {(200, "OK")}
        assert db.execute(probe).fetchall() == before != []
    assert clocked.audit == []

    with files_end_at(clocked, 0):
        clocked.advance(5)
        assert health(visitor) == (503, "a store takes no writes")
    clocked.advance(1)
    assert health(visitor) == (200, "OK")


def test_audit_log_on_a_full_disk_fails_health_and_the_check(site):
    visitor = site.configure(audit={"file": "/dev/full"}).start().visitor()
    assert health(visitor) == (503, "the audit log cannot be written")
    assert visitor.whoami(basic()).status == 503
    assert "cannot write the audit log" in site.run("check", status=1).stderr


def test_torn_audit_line_is_never_joined_to_the_next(site):
    log = site.folder / "audit.log"
    log.write_text("{}\n" * 10_000_000 + '{"torn by a crash')  # longer than any other file
    visitor = site.start().visitor()
    assert visitor.whoami(basic()).status == 200
    with files_end_at(site, log.stat().st_size + 30):
        assert health(visitor)[0] == visitor.whoami(basic()).status == health(visitor)[0] == 503
    site.run("user", "add", "ann")  # another process
    assert health(visitor)[0] == visitor.whoami(basic()).status == 200

    crashed, first, torn, *rest = log.read_text()[30_000_000:].splitlines()
    assert (crashed, len(torn)) == ('{"torn by a crash', 29)
    outcomes = [json.loads(line)["outcome"] for line in (first, *rest)]
    assert outcomes == ["ok", "change", "unavailable", "ok"]


def zero_pages(file, table):
    with closing(sqlite3.connect(file)) as db:
        (page,) = db.execute(
            "SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)
        ).fetchone()
    with file.open("r+b") as opened:
        opened.seek((page - 1) * 4096)
        opened.write(bytes(4096))


DAMAGES = {
    "emptied": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:10_000]),
    "overwritten": lambda file: file.write_bytes(b"junk" * 5000),
    "a table zeroed": lambda file: zero_pages(file, "keys"),
    "an index zeroed": lambda file: zero_pages(file, "keys_by_parent"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_damaged_accounts_fail_the_check_and_its_advice_restores_them(clocked, damage):
    token, file = wsse(when=speak.created(clocked.now())), clocked.folder / "accounts.db"
    assert clocked.start().visitor().whoami(token).status == 200
    clocked.stop()
    clocked.run("backup", clocked.folder / "backup")
    DAMAGES[damage](file)
    damaged = file.read_bytes()

    assert "authd restore BACKUP --force" in clocked.run("check", status=1).stderr
    clocked.run("restore", clocked.folder / "authd.toml", "--force", status=1)
    assert file.stat().st_size >= len(damaged)
    said = clocked.run("restore", clocked.folder / "backup", "--force").stderr
    if damaged:
        assert "accounts.db.damaged" in said
        assert file.with_suffix(".db.damaged").read_bytes() == damaged
    clocked.run("check")
    visitor = clocked.start().visitor()
    assert visitor.whoami(token).status == 401
    clocked.advance(61)
    assert all(speak.logs_in(visitor).values())


def test_damaged_ledger_fails_the_check_and_does_not_stop_a_restore(site):
    site.run("backup", site.folder / "backup")
    zero_pages(site.folder / "ledger.db", "entries_by_owner")
    assert "stop authd, and delete it" in site.run("check", status=1).stderr
    assert "ledger.db.damaged" in site.run("restore", site.folder / "backup", "--force").stderr
    site.run("check")


def test_backup_copied_into_place_is_put_in_wal_mode(site):
    site.run("backup", site.folder / "backup")
    shutil.copy(site.folder / "backup", site.folder / "accounts.db")
    assert site.start().visitor().whoami(basic()).status == 200
    with closing(sqlite3.connect(site.folder / "accounts.db")) as db:
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
