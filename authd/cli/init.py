"""`authd init`."""

import json
import shlex
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template

import click

from authd.cli.files import new_files, refuse_existing
from authd.cli.output import json_option, print_json, say
from authd.cli.running import the_reactor
from authd.daemon.settings import load_settings
from authd.daemon.state import SiteState
from authd.pki.authority import SIGNER, TLS_SERVER, KeyPair, subject_hash
from authd.store.masterkey import dump_keys, new_key

_PORT = click.IntRange(0, 65535)
_PATH = click.Path(path_type=Path, resolve_path=True)
_SERVER_DAYS = 825  # the longest that Apple's clients accept from a private CA


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--port", type=_PORT, default=8080, show_default=True, help="For HTTP.")
@click.option("--tls-port", type=_PORT, default=8443, show_default=True, help="For HTTPS.")
@click.option("--host", "hosts", metavar="NAME", multiple=True, help="A name to certify.")
@click.option("--data", type=_PATH, metavar="DIR", help="Another folder for the databases.")
@click.option("--audit-file", type=_PATH, metavar="FILE", help="Another place for the audit log.")
@json_option
def init(
    folder: Path,
    port: int,
    tls_port: int,
    hosts: Sequence[str],
    data: Path | None,
    audit_file: Path | None,
    as_json: bool,
) -> None:
    """Set up a new site in DIR: settings, master key, databases, a CA and certificates."""
    if port == tls_port != 0:
        raise click.UsageError("--port and --tls-port must differ.")
    settings_file = folder / "authd.toml"
    refuse_existing([settings_file])
    template = Template(files(__package__).joinpath("authd.toml").read_text(encoding="utf-8"))
    databases = {name: str((data or Path()) / f"{name}.db") for name in ("accounts", "ledger")}
    places = {name: f"sqlite:{path}" for name, path in databases.items()}
    places["audit"] = str(audit_file or "audit.log")
    quoted = {name: json.dumps(place, ensure_ascii=False) for name, place in places.items()}
    contents = {
        "authd.toml": template.substitute(quoted, port=port, tls_port=tls_port).encode(),
        "master.key": dump_keys([new_key()]),
        **dict.fromkeys(databases.values(), b""),
        **_certificates([*hosts, "localhost", "127.0.0.1", "::1"]),
    }
    with new_files({folder / name: content for name, content in contents.items()}):
        SiteState(the_reactor(), load_settings(settings_file), creating=True).close()

    if as_json:
        print_json({"config": str(settings_file.absolute()), "port": port, "tls_port": tls_port})
        return
    authd = f"authd -c {shlex.quote(str(settings_file))}"
    say(f"Made a site in {folder}. Keep a copy of master.key: the accounts need it. Next:")
    say(f"  {authd} user add NAME")
    say(f"  {authd} serve")


def _certificates(hosts: Sequence[str]) -> dict[str, bytes]:
    authority = KeyPair.new_authority()
    pairs = {
        "ca": authority,
        "tls": authority.issue(hosts[0], TLS_SERVER, _SERVER_DAYS, hosts),
        # A key of its own: Clarens signs strangers' nonces, which a TLS key must never do.
        "clarens": authority.issue(f"{hosts[0]} (Clarens)", SIGNER, _SERVER_DAYS, hosts),
    }
    contents = {f"trusted/{subject_hash(authority.certificate)}.0": authority.certificate_pem}
    for name, pair in pairs.items():
        contents |= {f"{name}.crt": pair.certificate_pem, f"{name}.key": pair.key_pem}
    return contents
