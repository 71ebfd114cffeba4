"""The options with which authd connects to PostgreSQL: the URL's, and safe defaults."""

import os
import ssl
from ipaddress import ip_address
from itertools import zip_longest
from pathlib import Path
from typing import Any

from psycopg import pq
from psycopg.conninfo import conninfo_to_dict, make_conninfo


def connection_options(url: str, folder: Path) -> tuple[dict[str, Any], str]:
    """With a name for the database that is fit for the log. Raises `psycopg.Error`."""
    options: dict[str, Any] = dict(conninfo_to_dict(url))
    found, ambient = _as_libpq_sees(options), _ambient()

    def default(name: str, value: object) -> None:
        """Unless the URL or its service file has chosen."""
        if found.get(name) == ambient.get(name):
            options.setdefault(name, value)

    hosts, addresses = found.get("host", ""), found.get("hostaddr", "")
    default("connect_timeout", 4)
    default("target_session_attrs", "read-write")
    places = zip_longest(addresses.split(","), hosts.split(","), fillvalue="")
    if not all(_is_local(address or host) for address, host in places):
        default("sslmode", "verify-full")  # libpq's own default takes any certificate, or none
    if (options.get("sslmode") or found.get("sslmode", "")).startswith("verify"):
        if "sslmode" in options or found.get("sslmode") != ambient.get("sslmode"):
            default("sslrootcert", ssl.get_default_verify_paths().cafile or "system")
        if not hosts and addresses:
            options["host"] = addresses  # the name to look for in the certificate
    for name in ("sslrootcert", "sslcert", "sslkey", "passfile"):
        if options.get(name, "system") != "system":
            options[name] = str(folder / options[name])
    return options, f"PostgreSQL {hosts or addresses}/{found.get('dbname', '')}"


def _ambient() -> dict[str, str]:
    """What libpq takes from the environment, or else from its own defaults."""
    values = {
        each.keyword: os.environb.get(each.envvar or b"", each.compiled)
        for each in pq.Conninfo.parse(b"")
    }
    return {name.decode(): os.fsdecode(value) for name, value in values.items() if value}


def _as_libpq_sees(options: dict[str, Any]) -> dict[str, str]:
    """With what the environment and a service file add. The bad value stops it from connecting."""
    attempt = pq.PGconn.connect_start(
        make_conninfo("", **options | {"channel_binding": "?"}).encode()
    )
    try:
        return {each.keyword.decode(): os.fsdecode(each.val) for each in attempt.info if each.val}
    finally:
        attempt.finish()


def _is_local(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host in ("", "localhost") or host.startswith(("/", "@"))
