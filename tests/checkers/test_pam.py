"""Real PAM, through libpam-wrapper, so that the host's own set-up is left alone."""

import grp
import os
import pwd
from pathlib import Path

import pytest

from tests.support.speak import basic

ME = pwd.getpwuid(os.getuid()).pw_name


@pytest.fixture
def wrapped(site):
    pytest.importorskip("pam", reason="needs python-pam")
    wrapper = next(Path("/usr/lib").glob("*/libpam_wrapper.so"), None)
    if wrapper is None:
        pytest.skip("needs the Debian package libpam-wrapper")
    folder = site.folder / "pam"
    (folder / "services").mkdir(parents=True)
    (folder / "users").write_text(f"ann:right:authd\nbarred:right:other\n{ME}:right:authd\n")
    matrix = f"required {wrapper.parent}/pam_wrapper/pam_matrix.so passdb={folder}/users"
    (folder / "services/authd").write_text(f"auth {matrix}\naccount {matrix}\n")
    (folder / "services/broken").write_text("auth required pam_missing.so\n")
    # python-pam opens the library by name, which passes LD_PRELOAD by.
    (folder / "libpam.so.0").symlink_to(wrapper)
    site.env |= {"LD_LIBRARY_PATH": str(folder), "PAM_WRAPPER": "1"}
    site.env |= {"PAM_WRAPPER_SERVICE_DIR": str(folder / "services")}
    return site


def test_password_and_account_are_both_checked(wrapped):
    visitor = wrapped.configure(checkers={"unix": "pam:authd"}).start().visitor()
    attempts = [
        ("ann", "wrong"),
        ("ann", "right\0"),
        ("barred", "right"),
        ("nobody", "right"),
        ("ann", "right"),
    ]
    assert [visitor.whoami(basic(*pair)).status for pair in attempts] == [401] * 4 + [200]


def test_system_users_bring_their_groups(wrapped):
    visitor = wrapped.configure(checkers={"unix": "pam:authd:system"}).start().visitor()
    assert grp.getgrgid(os.getgid()).gr_name in visitor.whoami(basic(ME, "right")).json["groups"]


def test_broken_service_is_unavailable(wrapped):
    visitor = wrapped.configure(checkers={"unix": "pam:broken"}).start().visitor()
    assert visitor.whoami(basic("ann", "right")).status == 503
