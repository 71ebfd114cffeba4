"""`authd backup` and `authd restore`."""

import os
import shutil
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from authd.accounts.hashing import ImportedHashes
from authd.cli.audit import record_change
from authd.cli.output import json_option, note, report
from authd.cli.running import on_site, run, settings_file, the_reactor
from authd.daemon.settings import load_settings
from authd.daemon.state import SiteState
from authd.errors import Misconfigured, Rejected
from authd.store import backup as copying
from authd.store.database import Connection, Damaged
from authd.store.masterkey import MasterKey
from authd.store.schema import ACCOUNTS
from authd.store.sqlite import SQLite
from authd.store.stores import set_damaged_aside
from authd.store.vault import BrokenSeal

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("file", type=_FILE)
@json_option
@on_site
async def backup(site: SiteState, file: Path, as_json: bool) -> None:
    """Write the accounts, as they are at one moment, to a new file. The daemon may be running."""
    if os.path.lexists(file):
        raise Rejected(f"{file} exists, and is never overwritten: choose another name")
    counts = await site.stores.accounts.read(copying.write_file, file)
    report({"file": str(file), **counts}, f"Wrote {_summary(counts)} to {file}.", as_json)
    note(f"It is of no use without {site.settings.store.master_key_file}: keep that apart from it.")


@click.command()
@click.argument("file", type=_FILE)
@click.option("--master-key", type=_FILE, help="The backup's master key, if it is not the site's.")
@click.option("--force", is_flag=True, help="Replace the accounts that the site has.")
@json_option
def restore(file: Path, master_key: Path | None, force: bool, as_json: bool) -> None:
    """Bring back the accounts of a backup, whole or not at all. Every session ends."""
    settings = load_settings(settings_file())
    theirs = MasterKey(master_key or settings.store.master_key_file)
    with TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(file, Path(folder, file.name)))
        _upgrade(copy)
        with copying.opened(copy) as db:
            their_secret = _verify(db, file, theirs)
            if force:
                for aside in set_damaged_aside(the_reactor(), settings.store, settings.folder):
                    note(f"Moved a damaged database to {aside}. Restart authd when this is done.")
            with closing(SiteState(the_reactor(), settings, creating=True)) as site:
                accounts = site.stores.accounts
                move_hash = partial(site.hasher.imported.take_over, ImportedHashes(their_secret))
                counts = run(
                    accounts.write(copying.copy_in, db, accounts.vault, theirs, move_hash, force)
                )
                record_change(site, None, f"{_summary(counts)} from {file.absolute()}")
    report(counts, f"Restored {_summary(counts)}.", as_json)


def _verify(db: Connection, file: Path, theirs: MasterKey) -> bytes:
    try:
        sound = db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        secret = theirs.site_secret(db) if sound else None
    except BrokenSeal:
        raise Misconfigured(
            f"{theirs.path} is the wrong master key for {file}: name the right one with"
            " --master-key (after a rotation, it is the .retired file)"
        ) from None
    if secret is None:
        raise Rejected(f"{file} is damaged, or is no backup")
    return secret


def _upgrade(copy: Path) -> None:
    try:
        SQLite(the_reactor(), copy, ACCOUNTS).migrate()
    except Damaged:
        raise Rejected(f"{copy.name} is damaged, or is no backup") from None
    except Misconfigured as error:
        raise Rejected(str(error).replace(str(copy), copy.name)) from None


def _summary(counts: dict[str, int]) -> str:
    return f"{counts['accounts']:,} account(s) with {counts['keys']:,} key(s)"
