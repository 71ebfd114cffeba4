"""`authd rule`."""

import os
from contextlib import closing
from dataclasses import dataclass, field
from itertools import takewhile

import click

from authd.cli.output import json_option, print_json, say
from authd.cli.running import on_site
from authd.daemon.configuration import Configuration
from authd.daemon.state import SiteState
from authd.errors import Malformed
from authd.gate.scheme_paths import SchemePath
from authd.model.records import SESSION, Account
from authd.model.rule import Rule
from authd.model.rules import Rules
from authd.model.targets import Target
from authd.model.text import decode
from authd.web.address import parse_address
from authd.web.routes import Routes


@click.group()
def rule() -> None:
    """Try the gate's rules."""


@rule.command()
@click.argument("method")
@click.argument("url")
@click.option("--user", "name", metavar="NAME", help="The account that has logged in.")
@click.option("--address", default="127.0.0.1", show_default=True, help="The client's address.")
@json_option
@on_site
async def test(
    site: SiteState, method: str, url: str, name: str | None, address: str, as_json: bool
) -> int:
    """Show the rule that decides a request, and why. The status is 1 unless a rule allows it."""
    try:
        client = parse_address(address)
    except ValueError:
        raise click.UsageError(f"{address} is not an address.") from None
    if "://" not in url:
        raise click.UsageError("Give a whole URL, such as https://blog.example.org/atom.")
    account = None if name is None else await site.accounts.require(name)
    with closing(Configuration(site, site.settings)) as configuration:
        finding = _Finding()
        try:
            target = Target.from_url(os.fsencode(method), os.fsencode(url))
        except Malformed as error:
            finding.status, finding.why = 400, str(error)
        else:
            _follow_rules(finding, configuration.rules, target, str(client), account)
            _follow_routes(finding, configuration.routes, target, str(client))
    if as_json:
        number = finding.rule and configuration.rules.all.index(finding.rule) + 1
        verdict = {"allowed": finding.status == 200, "status": finding.status, "rule": number}
        print_json(verdict | {"why": finding.why} | finding.more)
    else:
        for step in (*finding.steps, f"{_word(finding.status)}: {finding.why}"):
            say(step)
    return int(finding.status != 200)


@dataclass
class _Finding:
    """`status` is None if no rule has a say."""

    status: int | None = None
    why: str = ""
    rule: Rule | None = None
    steps: list[str] = field(default_factory=list)
    more: dict[str, object] = field(default_factory=dict)


def _follow_rules(
    finding: _Finding, rules: Rules, target: Target, address: str, account: Account | None
) -> None:
    finding.steps.append(
        f"matching {target.method} {target.host}{decode(target.path)} from {address}"
    )
    try:
        finding.rule, uri = rules.deciding(target, address, as_sent=False) or (None, b"")
        if finding.rule is not None and not finding.rule.settings.upstream:
            rules.deciding(target, address, as_sent=True)  # as it is with forward-auth
    except Malformed as error:
        finding.status, finding.why = 400, str(error)
        finding.rule = rules.observing_all(target, address)
    else:
        for each in takewhile(lambda each: each is not finding.rule, rules.all):
            setting = each.mismatch(target, address) or "path"
            finding.steps.append(
                f"{each.name}: passed over, as {setting} is {_shown(each, setting)}"
            )
        finding.status, finding.why = _verdict(finding.rule, account)
        if finding.rule is not None and finding.rule.settings.upstream:
            sent = finding.rule.for_application(uri)
            if sent != target.uri:
                finding.steps.append(
                    f"the upstream would be sent {decode(sent)}, after any path in its URL"
                )
    if finding.rule is not None and finding.rule.observes:
        finding.more = {"observed": True, "enforced_status": finding.status}
        enforced = f"If enforced, it would be {_word(finding.status)}: {finding.why}"
        finding.status, finding.why = 200, f"{finding.rule.name} only observes. {enforced}"


def _follow_routes(finding: _Finding, routes: Routes, target: Target, address: str) -> None:
    route = routes.find(target.sent_path).chosen_for(target, address)
    is_ours = target.sent_path.startswith(b"/authd/")
    if route.scheme is None and not is_ours:
        return
    owner = "authd" if route.scheme in (None, SESSION) else f"schemes.{route.scheme}"
    if isinstance(route, SchemePath):
        why = f"{owner} passes this to its upstream, for a client that has its cookie"
    else:
        why = f"{owner} answers this itself, so no rule applies and no application gets it"
    if finding.rule is not None and not finding.rule.settings.upstream and not is_ours:
        finding.steps.append(f"if your proxy sends it to authd's own port, {why}")
    else:
        finding.status, finding.rule, finding.why = None, None, why
        finding.steps, finding.more = finding.steps[:1], {"route": route.scheme or "authd"}


def _word(status: int | None) -> str:
    if status is None:
        return "not for the rules"
    return "allowed" if status == 200 else f"refused ({status})"


def _verdict(deciding: Rule | None, account: Account | None) -> tuple[int, str]:
    if deciding is None:
        return 403, "no rule matches"
    allows = f"{deciding.name} allows {_shown(deciding, 'allow') or 'nobody'}"
    if deciding.is_open:
        return 200, allows
    if not deciding.allowed:
        return 403, allows
    if account is None:
        return 401, f"{allows}, and nobody has logged in"
    if not account.enabled:
        return 401, f"{allows}, and {account.name} is disabled"
    if not deciding.allowed.include(account):
        return 403, f"{allows}, which leaves out {account.name}"
    by = f", logged in by {', '.join(deciding.schemes)}" if deciding.schemes else ""
    if deciding.second_factor:
        by += ", with a second factor or a key that is not the password"
        if deciding.schemes == (SESSION,) and not account.has_second_factor:
            return 401, f"{allows}, with a second factor, which {account.name} must enrol first"
    return 200, f"{allows}, which includes {account.name}{by}"


def _shown(each: Rule, setting: str) -> str:
    value = getattr(each.settings, setting)
    return value if isinstance(value, str) else ", ".join(value)
