"""The report's lists, as `--json` gives them."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from authd.cli.report.advice import MENDED, Advice, advise
from authd.cli.report.inventory import Inventory
from authd.cli.report.tally import NEVER, OUTCOMES, Cause, Refusals, Tally
from authd.cli.user_sign_in import factor_record
from authd.model.records import Account, Key
from authd.model.text import timestamp

Item = dict[str, Any]

IDLE_DAYS = 30
REVOKE = "Revoking cannot be undone: think of clients that run once a quarter, or once a year."
REPLACE = (
    "Whoever overhears such a login can guess at the password. Make a key and put it into the"
    " client. Once the client has used it, the report gives the command that revokes the old one."
)
RENEW = "An expired key logs nobody in, and its sessions have ended. If it is still needed:"
REHASH = (
    "The next login by password usually renews the hash. Otherwise agree on a new password with"
    " the owner: it ends their sessions, and every client that has the old one must be changed."
)

_moment = lru_cache(maxsize=1024)(timestamp)


def logins(tally: Tally) -> list[Item]:
    found: dict[tuple[str | None, str, bool], Item] = {}
    for table in (tally.admitted, tally.not_admitted):
        for (scheme, client, observed, outcome), row in table.rows.items():
            about: Item = {"scheme": scheme, "client": client or None, "versions": []}
            blank = {**about, "observed": observed, **dict.fromkeys(OUTCOMES, 0)}
            item = found.setdefault((scheme, client, observed), blank)
            item[outcome] = row.count
            item["versions"] = sorted({*item["versions"], *row.versions}, key=_numerically)
    return sorted(found.values(), key=lambda item: -sum(item[name] for name in OUTCOMES))


def _numerically(version: str) -> list[int]:
    return [int(number) for number in version.split(".") if number]


def without_credentials(tally: Tally) -> list[Item]:
    rows = sorted(tally.without_credentials.rows.items(), key=lambda pair: -pair[1].count)
    return [{"count": row.count, "detail": detail} for detail, row in rows]


def refusals(tally: Tally, inventory: Inventory) -> list[Item]:
    rows = [*tally.of_accounts.rows.items(), *tally.of_others.rows.items()]
    rows.sort(key=lambda pair: (-pair[1].count, -pair[1].last[0]))
    return [_refusal(cause, row, tally, inventory) for cause, row in rows]


def _refusal(cause: Cause, row: Refusals, tally: Tally, inventory: Inventory) -> Item:
    advice = advise(cause, row.last[0], inventory, tally)
    state = "mended" if advice is MENDED else "open"
    successes = tally.successes.get((cause.name or "", cause.scheme), {})
    latest = max(successes.values(), default=NEVER)
    if latest > row.last and not _outlives_a_login(cause, advice):
        # The desktop's login says nothing of the phone. An old log names no programs.
        if (
            state == "mended"
            or "" in successes
            or not row.programs.keys().isdisjoint(
                ["", *(name for name, moment in successes.items() if moment > row.last)]
            )
        ):
            state, advice = "outdated", Advice("The account has logged in since.")
        else:
            text = f"Only another program has logged in since. {advice.text}"
            advice = Advice(text, advice.command)
    return {
        "count": row.count,
        "count_at_most": row.count + row.missed,
        "user": cause.name,
        "has_account": cause.name in inventory.accounts,
        "scheme": cause.scheme,
        "outcome": cause.outcome,
        "reason": cause.reason,
        "observed": cause.observed,
        "state": state,
        "first": _moment(row.first),
        "last": _moment(row.last[0]),
        "last_login": _moment(latest[0]) if successes else None,
        "clients": sorted(filter(None, row.programs)),
        "address": row.address,
        "detail": row.detail,
        "advice": advice.text,
        "command": advice.command,
    }


def _outlives_a_login(cause: Cause, advice: Advice) -> bool:
    """A rule refuses those who have logged in, and a token that is reused is taken once."""
    return cause.reason in ("not-allowed", "second-factor") or (
        cause.reason == "replay" and bool(advice.command)
    )


def unused_keys(
    tally: Tally, inventory: Inventory, since: float | None, refused: list[Item]
) -> list[Item]:
    """Longest unused first. A short `since` does not make a key idle any sooner."""
    cutoff = min(inventory.now - IDLE_DAYS * 24 * 3600, inventory.now if since is None else since)
    used = {key_id for key_id, last in tally.key_uses.items() if last and last >= cutoff}
    used.update(inventory.keys_with_sessions)
    new = {key.id for _, key in inventory.all_keys() if key.created >= cutoff}
    needed = {parent for key_id in used | new for parent in _ancestors(key_id, inventory)}
    trying = {(item["user"], item["scheme"]) for item in refused if item["state"] != "outdated"}
    found = []
    for account, key in inventory.all_keys():
        if key.id in used:
            continue
        if key.id in new:
            advice = Advice("It is too new to tell.")
        elif key.id in needed:
            advice = Advice("Keep it: the keys that were made with it would go too.")
        elif (account.name, key.scheme) in trying:
            advice = Advice("Keep it for now: its client may be among the refused.")
        else:
            advice = Advice(REVOKE, inventory.command("key revoke", key.id))
        found.append(_key_item(account, key, tally, advice))
    return sorted(found, key=lambda i: (not i["command"], i["last_used"] or i["created"]))


def _ancestors(key_id: str, inventory: Inventory) -> Iterator[str]:
    seen = set()
    while (key_id := inventory.parents.get(key_id, "")) and key_id not in seen:
        seen.add(key_id)
        yield key_id


def password_keys(tally: Tally, inventory: Inventory) -> list[Item]:
    found = []
    for account, key in inventory.all_keys():
        if not key.is_password:
            continue
        others = [k for k in account.keys_for(key.scheme) if k.random and not k.held]
        if account.has_second_factor:
            text = "It is off, since the account has a second factor. To remove it:"
            advice = Advice(text, inventory.command("key revoke", key.id))
        elif any(tally.key_uses[other.id] > tally.key_uses[key.id] for other in others):
            text = "Another key has been used since. If no other client has the password:"
            advice = Advice(text, inventory.command("key revoke", key.id))
        elif others:
            advice = Advice(f"Put the key {others[-1].id} into each client.")
        else:
            command = inventory.command("key add", account.name, "--scheme", key.scheme)
            advice = Advice(REPLACE, command)
        found.append(_key_item(account, key, tally, advice))
    return sorted(found, key=lambda item: item["last_used"] or "", reverse=True)


def _key_item(account: Account, key: Key, tally: Tally, advice: Advice) -> Item:
    last = tally.key_uses[key.id]
    return {
        "id": key.id,
        "user": account.name,
        "scheme": key.scheme,
        "label": key.label,
        "created": _moment(int(key.created)),
        "last_used": _moment(last) if last else None,
        "advice": advice.text,
        "command": advice.command,
    }


def expiring_keys(tally: Tally, inventory: Inventory) -> list[Item]:
    """Those that have expired, or soon will."""
    found = []
    for account, key in inventory.all_keys():
        if key.has_expired(inventory.now + IDLE_DAYS * 24 * 3600):
            advice = Advice(RENEW, inventory.command("key set", key.id, "--expires", "90d"))
            state = "expired" if key.has_expired(inventory.now) else "expires"
            end = {"state": state, "expires": _moment(key.expires)}
            found.append(_key_item(account, key, tally, advice) | end)
    return sorted(found, key=lambda item: item["expires"], reverse=True)


def second_factors(inventory: Inventory) -> list[Item]:
    """Who has what. Those who must enrol and have not come first."""
    found = [
        {
            "user": name,
            "must_enrol": not account.has_second_factor,
            **factor_record(inventory.factors.get(account.id, ())),
        }
        for name, account in inventory.accounts.items()
        if account.has_second_factor or name in inventory.must_enrol
    ]
    return sorted(found, key=lambda item: not item["must_enrol"])


def weak_hashes(inventory: Inventory) -> list[Item]:
    return [
        {
            "user": name,
            "weakness": weakness,
            "advice": REHASH,
            "command": inventory.command("user passwd", name),
        }
        for name, weakness in inventory.weaknesses.items()
    ]
