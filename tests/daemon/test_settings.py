import codecs
from dataclasses import replace

import pytest

from authd.daemon.settings import load_settings
from authd.errors import Misconfigured


def load(tmp_path, content):
    (tmp_path / "authd.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_settings(tmp_path / "authd.toml")


def test_setting_left_out_takes_its_default(tmp_path):
    settings = load(tmp_path, "[schemes.wsse]\n")
    assert settings.server.listen == ("tcp:8080:interface=127.0.0.1",)
    assert (settings.server.trusted_proxies, settings.server.allow_cleartext) == ((), False)
    assert list(settings.schemes) == ["wsse"]
    assert (settings.schemes["wsse"].max_age, settings.schemes["wsse"].max_skew) == (300, 60)


def test_relative_paths_start_at_the_files_folder(tmp_path):
    settings = load(tmp_path, '[tls]\nkey = "a/b.key"\ncertificate = "/c.crt"\n[schemes.clarens]')
    assert (settings.tls.key, str(settings.tls.certificate)) == (tmp_path / "a/b.key", "/c.crt")
    assert settings.schemes["clarens"].ca_directory == tmp_path / "trusted"


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("[server]\nlisen = []", "server.lisen is not a setting: the nearest is server.listen$"),
        ("[sever]", "sever is not a table: the nearest is server"),
        ("[schemes.wse]", "the nearest is schemes.wsse"),
        ("[schemes.wsse]\nmaxage = 1", "the nearest is schemes.wsse.max_age"),
        ("[schemes.basic]\nx = 1", "schemes.basic.x is not a setting: remove it"),
        ("realm = 'x'", r"realm stands outside its table: put it under \[server\]"),
        ("[schemes]\nwsse = true", r"write \[schemes.wsse\]"),
        ("schemes = ['wsse']", r"write \[schemes.NAME\]"),
        ("[server]\nlisten = 'tcp:1'", "server.listen: expected a list, got a string"),
        ("[server]\nlisten = [1]", r"server.listen\[0\]: expected a string"),
        ("[server]\nallow_cleartext = 'no'", "allow_cleartext: expected true or false"),
        ("[server]\ntrusted_proxies = ['10.0.0.1/8']", "server.trusted_proxies: .*host bits"),
        ("[server]\nrealm = 'a\"b'", "server.realm must be"),
        ("[tls]\nkey = 1", "tls.key: expected the path"),
        ("[limits]\nnesting = 0", "limits.nesting: expected a whole number >= 1"),
        ("[schemes.clarens]\nunmapped = 'DN'", 'unmapped: expected "refuse" or "dn"'),
        ("[schemes.trylogin]\npaths = ['x']", r"schemes.trylogin.paths\[0\]"),
        ("[server", "is not valid TOML"),
    ],
)
def test_bad_setting_is_named(tmp_path, content, complaint):
    with pytest.raises(Misconfigured, match=complaint):
        load(tmp_path, content)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["mark", "CRLF", "UTF-16"],
)
def test_file_as_windows_saves_it_reads_the_same(template, tmp_path, save):
    text = template.config.read_text()
    assert replace(load(tmp_path, save(text))) == load(tmp_path, text)
