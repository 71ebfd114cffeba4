"""`authd master-key`. Each stage can be run again after being killed."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from authd.cli.audit import record_change
from authd.cli.output import say
from authd.cli.running import on_site
from authd.daemon.state import SiteState
from authd.errors import Rejected
from authd.runtime.ownership import replace_contents
from authd.store.masterkey import SEALED, dump_keys, is_all_under, new_key, read_keys


@click.group("master-key")
def master_key() -> None:
    """Replace the key that seals the stored secrets."""


@master_key.command()
@on_site
async def rotate(site: SiteState) -> None:
    """Add a key, reseal everything and retire the old key, while logins go on.

    With several nodes, run the three stages one by one.
    """
    with _alone(site) as file:
        _add(file)
        await _reseal(site, file)
        await _retire(site, file)


@master_key.command()
@on_site
async def add(site: SiteState) -> None:
    """Stage 1: add a key to the file. Then copy the file to every node."""
    with _alone(site) as file:
        _add(file)


@master_key.command()
@on_site
async def reseal(site: SiteState) -> None:
    """Stage 2: seal everything under the newest key."""
    with _alone(site) as file:
        await _reseal(site, file)


@master_key.command()
@on_site
async def retire(site: SiteState) -> None:
    """Stage 3: move the old keys to FILE.retired, which only older backups need."""
    with _alone(site) as file:
        await _retire(site, file)


def _add(file: Path) -> None:
    keys = read_keys(file)
    if len(keys) > 1:
        say(f"{file} has a new key already.")
    else:
        replace_contents(file, dump_keys([new_key(), *keys]), like=file)
        say(f"Added a key to {file}.")


async def _reseal(site: SiteState, file: Path) -> None:
    accounts = site.stores.accounts
    await accounts.write(accounts.vault.switch_to, read_keys(file)[0])
    for table in SEALED:
        position: str | None = ""
        while position is not None:
            position = await accounts.write(accounts.vault.reseal, table, position)
    say("Everything is sealed under the newest key.")


async def _retire(site: SiteState, file: Path) -> None:
    newest, *old = read_keys(file)
    if not await site.stores.accounts.read(is_all_under, newest):
        raise Rejected("an old key is still in use: run `authd master-key reseal` first")
    if old:
        retired = file.with_name(f"{file.name}.retired")
        earlier = read_keys(retired) if retired.exists() else []
        replace_contents(retired, dump_keys(list(dict.fromkeys(old + earlier))), like=file)
        replace_contents(file, dump_keys([newest]), like=file)
        say(f"Moved the old key to {retired}. Make a new backup, and a new copy of {file.name}.")
    else:
        say("There is no old key.")


@contextmanager
def _alone(site: SiteState) -> Iterator[Path]:
    file = site.settings.store.master_key_file.resolve()
    descriptor = os.open(file.parent, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Rejected("another rotation is running: wait for it") from None
        yield file
        record_change(site, None)
    finally:
        os.close(descriptor)
