"""`authd cert explain`."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import click
from cryptography import x509

from authd.accounts.refusals import shut_out
from authd.cli.output import json_option, print_json, say
from authd.cli.running import on_site
from authd.cli.trusting import trust_of, trusting
from authd.daemon.configuration import Configuration
from authd.daemon.state import SiteState
from authd.errors import AuthdError, Blame, Malformed, Misconfigured, Refused
from authd.model.text import timestamp
from authd.pki.files import read_certificates
from authd.pki.holders import Holders, as_verified
from authd.pki.mapping import Verified
from authd.pki.names import describe
from authd.pki.profile import Use, check_use, end_entity, is_authority, is_proxy
from authd.pki.trust import Signers, Trust


class _Findings:
    def __init__(self, given: Sequence[x509.Certificate]) -> None:
        self.path = given
        self.checks: list[dict[str, object]] = []
        self.account: str | None = None

    @property
    def passed(self) -> bool:
        return all(check["ok"] for check in self.checks)

    def note(self, title: str, error: AuthdError | None = None, remark: str = "") -> None:
        detail, reason = str(error or remark), getattr(error, "reason", None)
        self.checks.append(
            {"check": title, "ok": error is None, "reason": reason, "detail": detail}
        )

    def run(self, title: str, check: Callable[[], object]) -> None:
        try:
            self.note(title, remark="its CA has no CRL" if check() is False else "")
        except (Refused, Malformed) as error:
            self.note(title, error)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--scheme", help="Whose settings to use, if several take certificates.")
@json_option
@on_site
async def explain(site: SiteState, file: Path, scheme: str | None, as_json: bool) -> int:
    """Show a certificate's path, each check of it, and its account.

    FILE is what the client sends, such as a grid proxy. The status is 1 if it would be refused.
    """
    schemes = trusting(site.settings)
    name = scheme or min(schemes, default="")
    if name not in schemes:
        raise Misconfigured(f"these schemes take certificates: {', '.join(schemes) or 'none'}")
    found = _Findings(read_certificates(file))
    with closing(Configuration(site, site.settings)) as configuration:
        holders = configuration.schemes[name].authorities
        # Without a header of its own, a scheme has a handshake in which the client decrypts.
        verified = _verify(
            found, trust_of(schemes[name]), by_tls_only=hasattr(schemes[name], "header")
        )
        if verified is not None and isinstance(holders, Holders):
            await _find_account(found, holders, verified, site.reactor.seconds())
    _show(found, name, as_json)
    return int(not found.passed)


def _verify(found: _Findings, trust: Trust, by_tls_only: bool) -> Verified | None:
    signers, title = (
        Signers(found.path),
        "a path to a trusted CA, its signatures, dates and constraints",
    )
    try:
        found.path = trust.path(found.path)
    except (Refused, Malformed) as error:
        found.note(title, error)
        return None
    found.note(title)
    uses = [Use.SIGN] if by_tls_only else [Use.DECRYPT, Use.SIGN]
    use = next((use for use in uses if _suits(found.path[0], use)), uses[0])
    for title, check in trust.checks(found.path, use, signers):
        found.run(title, check)
    if not by_tls_only and use is Use.SIGN:
        found.note(
            "its key", remark="it cannot decrypt, so it serves by TLS and not in system.auth"
        )
    return as_verified(trust, found.path, signers) if len(found.path) > 1 else None


def _suits(leaf: x509.Certificate, use: Use) -> bool:
    try:
        check_use(leaf, use)
    except Refused:
        return False
    return True


async def _find_account(found: _Findings, holders: Holders, verified: Verified, now: float) -> None:
    try:
        account = await holders.screen(verified)
        if account is not None and not account.is_active(now):
            raise shut_out(account, Blame.NOBODY)
    except Refused as error:
        found.note("its account", error)
        return
    found.account = account.name if account else verified.subject.account_names()[0]
    found.note(
        "its account", remark=found.account + ", to be made at the first login" * (not account)
    )


def _show(found: _Findings, scheme: str, as_json: bool) -> None:
    holder = end_entity(found.path)
    path = [
        {
            "role": "proxy"
            if is_proxy(c)
            else "holder"
            if c is holder and not is_authority(c)
            else "CA",
            "certificate": describe(c),
            "expires": timestamp(c.not_valid_after_utc.timestamp()),
        }
        for c in found.path
    ]
    if as_json:
        verdict = {"accepted": found.passed, "account": found.account, "scheme": scheme}
        print_json(verdict | {"path": path, "checks": found.checks})
        return
    for link in path:
        say("{role}: {certificate}, until {expires}".format_map(link))
    for check in found.checks:
        detail = f": {check['detail']}" if check["detail"] else ""
        say(f"{'ok' if check['ok'] else 'failed'}: {check['check']}{detail}")
    say(f"{scheme} logs it in as {found.account}" if found.passed else f"{scheme} refuses it")
