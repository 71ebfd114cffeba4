import json
import os
import stat
import tomllib

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.support.site import authd


def extension(path, kind):
    return (
        x509.load_pem_x509_certificate(path.read_bytes())
        .extensions.get_extension_for_class(kind)
        .value
    )


def test_init_makes_a_closed_site_that_passes_its_check(tmp_path):
    folder = tmp_path / "a site"
    made = json.loads(authd("init", folder, "--host", "auth.example.org", "--json").stdout)

    settings = tomllib.loads((folder / "authd.toml").read_text())
    assert settings["server"]["listen"] == ["tcp:8080:interface=127.0.0.1"]
    assert settings["server"]["listen_tls"] == ["tcp:8443:interface=127.0.0.1"]
    assert len(settings["schemes"]) == 6
    assert settings["gate"] == {"placeholder": "", "stream_chunks": True}
    for name in ("master.key", "ca.key", "tls.key", "clarens.key", "accounts.db", "ledger.db"):
        assert stat.S_IMODE((folder / name).stat().st_mode) == 0o600
    for name in ("tls.crt", "clarens.crt"):
        names = {str(name.value) for name in extension(folder / name, x509.SubjectAlternativeName)}
        assert names >= {"auth.example.org", "localhost", "127.0.0.1"}
    assert ExtendedKeyUsageOID.SERVER_AUTH not in extension(
        folder / "clarens.crt", x509.ExtendedKeyUsage
    )
    assert authd("-c", made["config"], "user", "list", "--json").stdout == "[]\n"
    assert "warning" not in authd("check", cwd=folder).stdout


@pytest.mark.parametrize("name", ["authd.toml", "master.key", "accounts.db"])
def test_init_never_overwrites(tmp_path, name):
    (tmp_path / name).write_text("precious")
    assert "never overwritten" in authd("init", tmp_path, status=1).stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "precious")]


def test_settings_are_found_by_flag_then_environment_then_folder(site, tmp_path):
    env = os.environ | {"AUTHD_CONFIG": str(tmp_path / "named.toml")}
    assert "bob" in authd("user", "list", cwd=site.folder).stdout
    assert "named.toml" in authd("user", "list", cwd=site.folder, env=env, status=1).stderr
    assert "bob" in authd("-c", site.config, "user", "list", env=env).stdout


def test_check_finds_open_secrets_and_a_shared_key(site):
    site.configure(schemes={"clarens": {"certificate": "tls.crt", "key": "tls.key"}})
    assert "warning: clarens signs strangers' nonces with the TLS key" in site.run("check").stdout
    (site.folder / "master.key").chmod(0o644)
    errors = [f["message"] for f in site.json("check", status=1) if f["level"] == "error"]
    assert len(errors) == 1
    assert "master.key is open to every user" in errors[0]


def test_plugins_lists_the_schemes():
    found = json.loads(authd("plugins", "--json").stdout)
    names = [plugin["name"] for plugin in found if plugin["kind"] == "scheme"]
    assert names == [
        "basic",
        "certificate",
        "clarens",
        "livejournal",
        "pixelpost",
        "trylogin",
        "wsse",
    ]


@pytest.mark.parametrize(
    "args",
    [
        ["nonsense"],
        ["user", "add"],
        ["key", "add", "bob"],
        ["try", "x"],
        ["user", "add", "caf\udce9"],
    ],
)
def test_wrong_usage_is_one_line_and_status_2(args):
    assert len(authd(*args, status=2).stderr.splitlines()) == 1
