"""What `authd check` finds by holding the rules against the accounts and the routes."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

from authd.checkers.base import PasswordChecker
from authd.cli.trusting import trusting
from authd.daemon.configuration import Configuration
from authd.daemon.state import SiteState
from authd.errors import Malformed
from authd.model.principals import Principals
from authd.model.rule import Rule
from authd.model.rules import Rules
from authd.model.targets import Target
from authd.model.text import fold_name
from authd.passwords.directory_sync import DirectorySync
from authd.pki.gridmap import read_gridmap
from authd.pki.names import DistinguishedName
from authd.store import factors
from authd.web.upstream import origin_of


async def rule_warnings(
    site: SiteState, configuration: Configuration, *, ask_checkers: bool
) -> list[str]:
    rules = Rules(site.settings.rules).all
    schemes = trusting(site.settings).values()
    mapfiles = {each.grid_mapfile for each in schemes if each.grid_mapfile}
    pools = {name: g for file in mapfiles for name, g in read_gridmap(file).members.items()}
    pooled, adopts = set(map(fold_name, pools)), any(each.unmapped == "dn" for each in schemes)

    required = "pages.require_second_factor"
    naming = {rule.name: rule.allowed for rule in rules}
    naming[required] = Principals(site.settings.pages.require_second_factor, required)

    unknown = set()
    for name in {name for allowed in naming.values() for name in allowed.users}:
        expected = (
            fold_name(name) in pooled
            or (adopts and _is_subject(name))
            or await site.accounts.named(name)
            or (
                await configuration.directories.claimant(name)
                if ask_checkers
                else site.settings.checkers
            )
        )
        if not expected:
            unknown.add(name)

    outside, complete = _outside_groups(configuration.directories)
    groups = {*await site.accounts.groups(), *pools.values(), *outside}
    return [
        *(
            f"{setting} names the user {name}, who has no account and is in no checker"
            for setting, allowed in naming.items()
            for name in allowed.users
            if name in unknown
        ),
        *_unknown_groups(naming, groups, complete and not site.settings.pages.oidc),
        *await _sign_in_warnings(site),
        *_hidden_paths(rules, configuration, site.settings.schemes),
    ]


async def _sign_in_warnings(site: SiteState) -> list[str]:
    pages, found = site.settings.pages, []
    if pages.passkey_origin is None and await site.stores.accounts.read(factors.any_passkey):
        found.append("people have passkeys, which work only while pages.url is an https name")
    if not pages.enabled and (pages.require_second_factor or pages.oidc):
        found.append("pages.enabled is false, so nobody can enrol, or sign in with a provider")
    return found


def _is_subject(name: str) -> bool:
    with suppress(Malformed):
        return fold_name(str(DistinguishedName.parse(name))) == fold_name(name)
    return False


def _outside_groups(directories: DirectorySync) -> tuple[set[str], bool]:
    """Those that the checkers list, and whether that is all that they could give."""
    lists = [
        source.checker.groups if isinstance(source.checker, PasswordChecker) else None
        for source in directories.sources.values()
        if source.is_directory
    ]
    return {group for each in lists for group in each or ()}, None not in lists


def _unknown_groups(
    naming: Mapping[str, Principals], groups: Collection[str], complete: bool
) -> Iterator[str]:
    spelt = {fold_name(group): group for group in sorted(groups)}
    for setting, allowed in naming.items():
        for name in allowed.groups:
            if name in groups:
                continue
            if near := spelt.get(fold_name(name)):
                yield f"{setting} names the group {name}, but there is only {near}: case counts"
            elif complete:
                yield f"{setting} names the group {name}, which does not exist"


def _hidden_paths(
    rules: list[Rule], configuration: Configuration, settings: Mapping[str, object]
) -> Iterator[str]:
    """Where a scheme answers for an application that is not its own."""
    for name, scheme in configuration.schemes.items():
        hosts, own = configuration.hosts.get(name), getattr(settings[name], "upstream", None)
        for rule in rules:
            upstream = rule.settings.upstream
            if not upstream or (own and origin_of(own) == origin_of(upstream)):
                continue
            hidden = [path.removesuffix("*") for path in scheme.routes if _meet(path, rule)]
            # A host that was given to the scheme is not meant for a rule that names none.
            if hidden and (hosts is None or (rule.hosts and hosts.overlap(rule.hosts))):
                yield (
                    f"{rule.name} never gets {', '.join(hidden)}, which schemes.{name} answers"
                    " itself: if the application needs that, give the scheme other `hosts` or"
                    " `paths`, or turn it off"
                )


def _meet(path: str, rule: Rule) -> bool:
    segments = Target.parse(b"GET", b"", path.removesuffix("*").encode()).segments
    shared = min(len(segments), len(rule.segments)) if path.endswith("/*") else len(rule.segments)
    return segments[:1] != (b"authd",) and segments[:shared] == rule.segments[:shared]
