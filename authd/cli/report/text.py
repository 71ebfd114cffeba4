"""The report for a person: the top of each list, and how much more there is."""

import textwrap
from collections import Counter
from collections.abc import Sequence

from authd.cli.output import count, print_listing, say
from authd.cli.report import advice, findings
from authd.cli.report.findings import Item
from authd.cli.report.tally import OUTCOMES
from authd.model.text import printable

_MOST = 20
_MOST_PAST = 10


def print_report(report: Item) -> None:
    _summary(report)
    _logins([item for item in report["logins"] if not item["observed"]], "Logins")
    _rehearsed([item for item in report["logins"] if item["observed"]])
    _without_credentials(report["without_credentials"])
    _refusals(report["refusals"])
    keys = ("user", "scheme", "last_used")
    _to_do(
        f"Keys unused for {findings.IDLE_DAYS} days or more, or never used",
        report["unused_keys"],
        findings.REVOKE,
        ("id", *keys, "label"),
    )
    if expiring := report["expiring_keys"]:
        title = f"Keys that have expired, or expire within {findings.IDLE_DAYS} days"
        _to_do(title, expiring, findings.RENEW, ("id", *keys, "label", "state", "expires"))
    _to_do("Passwords that serve as keys", report["password_keys"], findings.REPLACE, keys)
    _to_do("Weak password hashes", report["weak_hashes"], findings.REHASH, ("user", "weakness"))
    _heading(
        "Accounts that have a second factor, or must enrol", factors := report["second_factors"]
    )
    if factors:
        _table(factors, ("user", "passkeys", "totp", "recovery_codes", "must_enrol"))


def _summary(report: Item) -> None:
    files, totals = report["files"], report["totals"]
    names = ["standard input" if file["name"] == "-" else file["name"] for file in files]
    source = names[0] if len(names) == 1 else count(len(names), "file")
    span = f", from {report['first']} to {report['last']}" if report["first"] else ""
    say(f"Read {count(report['lines'], 'line')} of {source}{span}.")
    if report["since"]:
        say(f"Left out {count(report['earlier'], 'line')} from before {report['since']}.")
    if report["skipped"]:
        say(f"Skipped {count(report['skipped'], 'line')}: torn, or not the audit log's.")
    if counts := [f"{n:,} {name.replace('_', ' ')}" for name, n in totals.items() if n]:
        say(f"Outcomes: {', '.join(counts)}.")
    if report["approximate"]:
        _paragraph(
            "There were too many different names or programs to keep, so rare ones are left out"
            f" and counts are approximate: each may be up to {report['error_at_most']:,} too low."
        )


def _logins(items: list[Item], title: str) -> None:
    if not items:
        return
    _heading(f"{title}, by scheme and client program", items)
    columns = [name for name in OUTCOMES[2:] if any(i[name] for i in items)]
    _table(items, ("scheme", "client", "versions", "ok", "refused", *columns))


def _rehearsed(items: list[Item]) -> None:
    _logins(items, "Rehearsed logins, as authd would have decided")
    tried = {item["client"] for item in items if item["ok"] or item["refused"]}
    bare = [i["client"] for i in items if i["no_credentials"] and i["client"] not in tried]
    if bare:
        names = ", ".join(dict.fromkeys(name or "(unnamed)" for name in bare[:5]))
        _paragraph(
            "A first request without credentials is usual. But these programs never sent any that"
            f" authd reads, and would be asked to log in: {names}{', and more' * (len(bare) > 5)}."
        )


def _without_credentials(items: list[Item]) -> None:
    if items:
        _heading("Rehearsed requests that would be asked to log in, by rule and path", items)
        _paragraph(
            "If a path is public today, or the application has tokens or cookies of its own there,"
            ' it needs a rule with allow = ["anyone"].'
        )
        for item in items[:_MOST]:
            say(f"- {count(item['count'], 'time')}: {printable(item['detail'], 160)!r}")
        _rest(items, _MOST)


def _refusals(items: list[Item]) -> None:
    still = [item for item in items if item["state"] == "open"]
    ours = [item for item in still if item["advice"] != advice.NO_SUCH_ACCOUNT]
    _heading("Who is or would be refused, most frequent first", ours)
    if len(ours) > _MOST:
        reasons = Counter(item["reason"] for item in ours).most_common(_MOST)
        _paragraph(f"By reason: {', '.join(f'{n:,} {reason}' for reason, n in reasons)}.")
    for item in ours[:_MOST]:
        _refusal(item)
    _rest(ours, _MOST)
    columns = ("count", "user", "scheme", "reason", "observed")
    if unknown := [item for item in still if item["advice"] == advice.NO_SUCH_ACCOUNT]:
        _heading("Refused names that have no account", unknown)
        _paragraph(advice.NO_SUCH_ACCOUNT)
        _table(unknown, (*columns, "address", "clients"), _MOST_PAST)
    if past := [item for item in items if item["state"] != "open"]:
        _heading("Refusals that a later login has outdated, or a change has mended", past)
        _table(past, (*columns, "state", "last_login"), _MOST_PAST)


def _refusal(item: Item) -> None:
    verb = {"unavailable": "failed", "warning": "warned of"}.get(item["outcome"], "refused")
    how = f"{'would be ' * item['observed']}{verb} {count(item['count'], 'time')}"
    by = f", by {', '.join(item['clients'])}" if item["clients"] else ""
    who = printable(item["user"] or "(no name)", 60)
    say(f"- {who}, {item['scheme'] or 'no scheme'}: {item['reason']}, {how}")
    say(f"    Last at {item['last']} from {item['address']}{by}")
    # A detail can quote a stranger, who would like it to be taken for a command.
    if not item["command"] and "`" not in item["detail"]:
        say(f"    The log says: {printable(item['detail'], 160)!r}")
    say(f"    {item['advice']}")
    if item["command"]:
        say(f"      {item['command']}")


def _to_do(title: str, items: list[Item], explanation: str, columns: Sequence[str]) -> None:
    _heading(title, items)
    if any(item["command"] for item in items):
        _paragraph(explanation)
    for item in items[:_MOST]:
        facts = [_fact(name, item[name]) for name in columns]
        say(f"- {', '.join(filter(None, facts))}")
        if item["advice"] != explanation:
            say(f"    {item['advice']}")
        if item["command"]:  # never in a table, which would wrap it
            say(f"      {item['command']}")
    _rest(items, _MOST)


def _fact(name: str, value: str | None) -> str:
    if name == "last_used":
        return f"last used {value}" if value else "never used"
    return printable(value or "", 60)


def _heading(title: str, items: list[Item]) -> None:
    say("")
    say(f"{title}: {f'{len(items):,}' if items else 'none'}")


def _table(items: list[Item], columns: Sequence[str], most: int = _MOST) -> None:
    print_listing(
        [{name: _cell(item[name]) for name in columns} for item in items[:most]], False, ""
    )
    _rest(items, most)


def _cell(value: object) -> object:
    if isinstance(value, list):
        value = ", ".join(value)
    if isinstance(value, str):
        return printable(value, 40)
    return f"{value:,}" if type(value) is int else value


def _rest(items: list[Item], shown: int) -> None:
    if len(items) > shown:
        say(f"... and {len(items) - shown:,} more, which --json lists.")


def _paragraph(text: str) -> None:
    for line in textwrap.wrap(text, 100, break_on_hyphens=False):
        say(line)
