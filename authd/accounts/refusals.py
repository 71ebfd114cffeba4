"""Why an account cannot log in, with the command that mends it."""

import shlex

from authd.errors import Blame, Refused
from authd.model.records import STORE, Account, Key, Name


def command(words: str, subject: str, *options: str) -> str:
    """An `authd` command that can be pasted into a shell, whatever its subject is called."""
    arguments = (*options, "--", subject) if subject.startswith("-") else (subject, *options)
    return f"authd {words} {shlex.join(arguments)}"


def unknown_account(name: str) -> Refused:
    return Refused("unknown-account", f"there is no account {name}")


def no_key(account: Account, scheme: str) -> Refused:
    remedy = command("key add", account.name, "--scheme", scheme)
    detail = f"{account.name} has no {scheme} key: run `{remedy}`"
    if account.source == STORE and account.password_hash and not account.has_second_factor:
        passwd = command("user passwd", account.name, "--password-for", scheme)
        detail += f", or `{passwd}` if the client must use the password"
    return Refused("no-key", detail, remedy=remedy)


def shut_out(account: Account, blame: Blame) -> Refused:
    """The refusal for an account that is not active."""
    name, remedy = account.name, f"run `{command('user enable', account.name)}`"
    if account.suspended:
        reason, detail = account.suspended, f"{name} is {account.suspended} in {account.source}"
    elif not account.enabled:
        reason, detail = "disabled", f"{name} is disabled: {remedy}"
    else:
        reason, detail = "expired", f"the account {name} has expired: {remedy}"
    return Refused(reason, detail, blame=blame, account=name)


class Outdated(Refused):
    """A secret that was right, and is not enough any more. It looks like any wrong guess.

    A forgotten device sends it in a new form each time, so it is counted once, by `guess`.
    """

    def __init__(self, reason: str, detail: str, account: Account, key: Key) -> None:
        blame = Blame.NOBODY if key.random else Blame.GUESS
        super().__init__(reason, detail, blame=blame, account=account.name)
        self.guess: Name = ("key", key.id)


def use_a_key(account: Account) -> str:
    return (
        f"the password is right, but {account.name} has a second factor: use a key, made on the"
        " account page. If this was not one of their own clients, change the password"
    )
