"""What to do about a refusal, judged by the account as it is now.

A command is built from the store's own names. Nothing in one comes from a line's `account`,
`agent` or `detail`, which a stranger chooses.
"""

import re
import shlex
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from authd.cli.report.inventory import Inventory
from authd.cli.report.tally import Cause, Tally
from authd.model.records import Account
from authd.model.text import timestamp

NO_SUCH_ACCOUNT = (
    "Anyone can send any name, and scanners do. If the old site has these people, load them from"
    " its files with `authd user import` or `authd key import --add-users`."
)
_ALLOWANCE = re.compile(r"authd key set (\w+) (--zone|--reuse) (\w[\w/+-]*)")
_ELSEWHERE = 'See the reason under "The audit log" in operations.md.'
_GENERAL = {
    reason: text
    for reasons, text in {
        "wrong-secret empty-password": "Check the client's secret. It may also be someone's guess.",
        "unknown-key": "If the old site has this public key, load it with `authd key import`.",
        "revoked-key": "Find the device that still sends the key, and give it another.",
        "throttled": "The wait ends by itself. Mend the failures that led to it.",
        "cleartext": "Use TLS, or list the proxy in server.trusted_proxies.",
        "bad-time challenge-expired old-token": "Check the client's clock and time zone.",
        "replay nonce-in-use": "The client, or someone listening, sent a one-time value again.",
        "no-session wrong-address account-changed": "The client must log in again.",
        "ledger-reset": "The ledger was lost. This passes by itself.",
        "no-rule not-allowed": "If this should be allowed, `authd rule test` shows why it is not.",
        "untrusted-proxy": "If this address is your proxy, list it in server.trusted_proxies.",
        "no-source": "Put the account's checker back in the settings.",
        "forged-header cross-site": "Nothing to mend: authd is right to refuse this.",
        "malformed bad-auth-method too-large": "The detail names the fault or the limit.",
        "cookie-not-accepted": "The detail says which header or scheme the client lacks.",
        "not-judged": "Nothing to mend: the rehearsal was at one of its limits.",
        "private-key-sent": "Mend the client, and replace its key.",
        "use-a-key": "The client has the password. Its owner can make a key on the account page.",
        "second-factor": "The rule needs a second factor, or a key of a scheme that it names.",
        "key-expired": "The key has expired: see the list of such keys.",
        "wrong-network": "If the client has moved, see `authd key set --network`.",
        "key-paused": "The keys work again once their owner signs in with the provider.",
        "wrong-code": "If this was not the owner, someone has their password: change it.",
        "unavailable": "A back end failed: the detail names it, and `authd check` tries it.",
    }.items()
    for reason in reasons.split()
}
_SHUT_OUT = ("disabled", "expired", "removed", "locked", "missing", "replaced")


class Advice(NamedTuple):
    text: str
    command: str | None = None


MENDED = Advice("The account has been changed since, and no longer has this fault.")


def advise(cause: Cause, when: float, inventory: Inventory, tally: Tally) -> Advice:
    general = Advice(_GENERAL.get(cause.reason, _ELSEWHERE))
    if cause.name is None or cause.reason == "unknown-key":
        return general
    account = inventory.accounts.get(cause.name)
    if account is None:
        return Advice(NO_SUCH_ACCOUNT)
    if not account.is_active(inventory.now):
        return _shut_out(account, cause, inventory, tally)
    if cause.reason in _SHUT_OUT or (cause.reason == "key-held" and not account.held):
        return MENDED
    if cause.reason == "key-held":
        text = "The name may be someone else's now. Only if it is still the same person's:"
        return Advice(text, inventory.command("user enable", account.name))
    if cause.reason in ("no-key", "no-password", "unknown-account"):
        return _lacking(account, cause, inventory)
    return _from_remedy(account, cause.remedy or "", when, inventory) or general


def _shut_out(account: Account, cause: Cause, inventory: Inventory, tally: Tally) -> Advice:
    if account.suspended:
        return Advice(f"The account is {account.suspended} in {account.source}: look there.")
    if account.enabled:
        why = f"The account was set to expire at {timestamp(account.expires or 0)}."
    elif by := tally.disabled.get(account.name):
        why = f"The account was disabled on purpose, by {by[1]} at {timestamp(by[0])}."
    else:
        why = "The account was disabled on purpose."
    if cause.reason not in _SHUT_OUT:  # nothing shows that this was even its owner
        return Advice(f"{why} Nothing needs mending while that stands.")
    also = " and have what is held" * account.held
    text = f"{why} Only if this person should be let in again{also}, with no expiry:"
    return Advice(text, inventory.command("user enable", account.name))


def _lacking(account: Account, cause: Cause, inventory: Inventory) -> Advice:
    """The secret was never checked, so anyone could have sent this."""
    scheme = cause.scheme or ""
    key_format, has_key = inventory.key_formats.get(scheme), bool(account.keys_for(scheme))
    if cause.reason != "no-password" and key_format and key_format.password_may_serve:
        if any(not key.random or key.last_used for key in account.keys_for(scheme)):
            return MENDED
        text = "If this is the owner's client, give the secret that it has on standard input:"
        if has_key:
            text = f"The new key is random, so it helps only once it is in the client. {text}"
        options = ("--scheme", scheme, "--secret-stdin")
        return Advice(text, inventory.command("key add", account.name, *options))
    if cause.reason == "no-key":
        return MENDED if has_key else Advice("The account needs a key: see `authd key add`.")
    if account.source != "store":
        text = f"The account comes from {account.source or 'a checker'}, which has no password."
        return Advice(text) if cause.reason == "no-password" else MENDED
    if account.password_hash is not None:
        return MENDED
    if has_key:
        return Advice("The account has keys and no password: check the client's key.")
    text = "Only if the account is meant to have a password:"
    return Advice(text, inventory.command("user passwd", account.name))


def _from_remedy(account: Account, remedy: str, when: float, inventory: Inventory) -> Advice | None:
    if found := _ALLOWANCE.fullmatch(remedy):
        return _allowance(account, found[1], found[2], found[3], when, inventory)
    with suppress(ValueError):
        match shlex.split(remedy):  # a plugin's, which is quoted anew so that it stays one command
            case ["authd", "user" | "key" | "cert" as group, verb, subject, *options] if (
                verb.isalpha()
                and (subject == account.name or account.key(subject))
                and "--" not in options
            ):
                command = inventory.command(f"{group} {verb}", subject, *options)
                return Advice("The scheme that refused this suggests:", command)
    return None


def _allowance(
    account: Account, key_id: str, option: str, value: str, when: float, inventory: Inventory
) -> Advice:
    """Whoever has overheard a token can send it again, or hours late, and so bring this about."""
    key = account.key(key_id)
    if key is None:
        return Advice("The key that this client had is gone: give it another.")
    if option == "--zone":
        if _offset(key.zone or "off", when) == _offset(value, when):
            return MENDED
        text = (
            "If every client with this key writes local time, name their zone. This one has the"
            " same offset:"
        )
        if value == "off":
            text = "If the client now writes UTC:"
    elif key.reuse in (value, "token"):
        return MENDED
    elif value == "token":
        text = "Only if the address is the client's alone, and the client repeats its tokens:"
    else:
        text = "If the client keeps one nonce:"
    command = inventory.command("key set", key.id, option, value)
    return Advice(f"The secret was right. {text}", command)


def _offset(zone: str, when: float) -> timedelta | None:
    with suppress(ValueError, OSError, ZoneInfoNotFoundError):
        return datetime.fromtimestamp(when, UTC if zone == "off" else ZoneInfo(zone)).utcoffset()
    return None
