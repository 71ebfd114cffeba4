"""What the report needs of the site, read once before the log."""

import re
import shlex
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from authd.accounts import imported_hashes
from authd.daemon.plugins import key_formats
from authd.daemon.state import SiteState
from authd.interfaces import IKeyFormat
from authd.model.principals import Principals
from authd.model.records import Account, Key
from authd.model.text import fold_name, printable
from authd.store import factors, tables
from authd.store.factors import Factor


@dataclass(frozen=True)
class Inventory:
    """`config` is the settings file, if the command line had to name it."""

    now: float
    audit_file: Path | None
    config: str | None
    key_formats: Mapping[str, IKeyFormat]
    accounts: Mapping[str, Account]
    parents: Mapping[str, str]
    keys_with_sessions: Collection[str]
    weaknesses: Mapping[str, str]
    factors: Mapping[int, Sequence[Factor]] = field(default_factory=dict)
    must_enrol: Container[str] = ()

    def all_keys(self) -> Iterator[tuple[Account, Key]]:
        return ((account, key) for account in self.accounts.values() for key in account.keys)

    def logged_names(self) -> dict[str, str]:
        """Each name by its folded form. The log escapes a joiner, and cuts a long name."""
        escaped = {fold_name(printable(name, 256)): name for name in self.accounts}
        return escaped | {fold_name(name): name for name in self.accounts}

    def command(self, words: str, subject: str, *options: str) -> str:
        """A line for the shell, which acts on this site and reads `subject` as no option."""
        options += ("-c", self.config) if self.config else ()
        rest = (*options, "--", subject) if subject.startswith("-") else (subject, *options)
        return f"authd {words} {' '.join(map(_quoted, rest))}"


async def take_inventory(site: SiteState, config: str | None) -> Inventory:
    accounts, store = await site.accounts.all(), site.stores.accounts
    required = Principals(site.settings.pages.require_second_factor, "require_second_factor")
    return Inventory(
        now=site.reactor.seconds(),
        audit_file=site.settings.audit.file,
        config=config and str(Path(config).absolute()),
        key_formats=key_formats(),
        accounts={account.name: account for account in accounts},
        parents=await store.read(tables.select_parents),
        keys_with_sessions=await site.sessions.key_ids(),
        factors=dict(await store.read(factors.select, store.vault)),
        must_enrol={account.name for account in accounts if required.include(account)},
        weaknesses={
            account.name: weakness
            for account in accounts
            if (imported := site.hasher.imported.open(account.password_hash or ""))
            and (weakness := imported_hashes.weakness(imported))
        },
    )


def _quoted(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    # The escapes that a terminal is shown would make it another name.
    octal = re.sub(rb"\W", lambda found: b"\\%03o" % found[0][0], word.encode(errors="replace"))
    return f"\"$(printf '{octal.decode()}')\""
