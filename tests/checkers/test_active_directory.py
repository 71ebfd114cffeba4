"""The manual's recipe, against Samba as a domain controller."""

import os
import shutil
import tomllib

import pytest
import tomli_w

from tests.support import manual, needs
from tests.support.servers import running
from tests.support.site import eventually
from tests.support.speak import basic

ADDRESS = f"127.2.{os.getpid() // 250 % 250}.{1 + os.getpid() % 250}"  # its ports are fixed
PASSWORD = "Crème brûlée 1"


@pytest.fixture
def samba(tmp_path):
    """Runs `samba-tool` on a domain whose LDAP server is up."""
    pytest.importorskip("ldap", reason="needs python-ldap: run `make drivers`")
    tool, server = (
        needs.program("samba-tool", "samba-ad-provision"),
        needs.program("samba", "samba"),
    )
    if os.geteuid():
        pytest.skip("needs root, for port 389")
    folder = tmp_path / "dc"
    settings = {
        "interfaces": f"{ADDRESS}/8",
        "bind interfaces only": "yes",
        "server services": "ldap",
        "pid directory": folder,
        "ncalrpc dir": folder / "rpc",
        "log file": folder / "log",
        "vfs objects": "dfs_samba4 acl_xattr xattr_tdb",
    }
    folder.mkdir()
    (folder / "empty.conf").touch()
    needs.output(
        *(tool, "domain", "provision", "--realm=AD.EXAMPLE.ORG", "--domain=AD", "--host-name=dc"),
        *("--dns-backend=NONE", f"--host-ip={ADDRESS}", f"--targetdir={folder}"),
        *(f"--configfile={folder}/empty.conf", *(f"--option={k}={v}" for k, v in settings.items())),
    )
    conf = folder / "etc/smb.conf"
    command = [server, "-i", "-M", "single", "-s", conf, "--option=server services=ldap"]
    reading, writing = os.pipe()  # it ends when its input does
    with (
        os.fdopen(reading),
        os.fdopen(writing),
        running(command, 389, folder / "out", ADDRESS, stdin=reading),
    ):
        yield lambda *args: needs.output(tool, *args, "-s", conf)


def test_recipe_gives_nested_groups_and_follows_a_disabling(clocked, samba, tmp_path):
    for name in ("authd", "ann"):
        samba(
            "user", "create", name, PASSWORD, "--given-name", name.title(), "--surname", "Example"
        )
    for group, member in (("authors", "ann"), ("staff", "authors"), ("others", "authd")):
        samba("group", "add", group)
        samba("group", "addmembers", group, member)

    (recipe,) = manual.examples("passwords.md", "Active Directory", "toml")
    shutil.copy(tmp_path / "dc/private/tls/ca.pem", clocked.folder / "ad-ca.crt")
    file = clocked.folder / "ldap.toml"
    changes = {"url": "ldap://dc.ad.example.org", "bind_password": PASSWORD}
    file.write_text(tomli_w.dumps(tomllib.loads(recipe) | changes))
    (tmp_path / "hosts").write_text(f"{ADDRESS} dc.ad.example.org\n")
    clocked.env |= {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(tmp_path / "hosts")}
    visitor = clocked.configure(checkers={"people": "ldap:ldap.toml"}).start().visitor()

    assert visitor.whoami(basic("ANN", PASSWORD)).json["groups"] == ["authors", "staff"]
    assert clocked.json("user", "show", "ann")["full_name"] == "Ann Example"
    assert [visitor.whoami(basic(n, "no")).status for n in ("ann", "DC$")] == [401, 401]
    key = basic("ann", clocked.json("key", "add", "ann", "--scheme", "basic")["secret"])
    eventually(lambda: clocked.advance(1) or visitor.whoami(key).status == 200)

    samba("user", "disable", "ann")
    clocked.advance(16)
    assert [visitor.whoami(each).status for each in (key, basic("ann", PASSWORD))] == [401, 401]
