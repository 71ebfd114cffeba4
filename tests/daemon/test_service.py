import os
import resource
import signal
import socket
import ssl
import subprocess

import pytest

from tests.support import needs, speak
from tests.support.site import BIN, eventually
from tests.support.speak import basic


def failed_start(site):
    command = [BIN / "twistd", "-n", "--pidfile=", "authd", "--config", site.config]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    (line,) = (done.stdout + done.stderr).splitlines()
    return line


def test_busy_port_ends_the_start_with_one_line(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        where = f"tcp:{taken.getsockname()[1]}:interface=127.0.0.1"
        site.configure(server={"listen_tls": [where]})
        assert failed_start(site) == f"authd: cannot listen on {where}: Address already in use"


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"server": {"relm": "x"}}, "the nearest is server.realm"),
        ({"server": {"listen": ["8080"]}}, "write it as tcp:8080"),
        ({"server": {"listen": ["tcp:eighty"]}}, "write it as tcp:8080"),
        ({"server": {"listen": ["tcp:99999:interface=127.0.0.1"]}}, "cannot listen"),
        ({"server": {"listen": [], "listen_tls": []}}, "both empty"),
        ({"tls": {"key": "clarens.key"}}, "is not the key of"),
        ({"tls": {"certificate": "gone.crt"}}, "No such file"),
        ({"audit": {"file": "gone/audit.log"}}, "audit.file: cannot open"),
        ({"schemes": {"clarens": {"ca_directory": "gone"}}}, "schemes.clarens: cannot read"),
        ({"schemes": {"trylogin": {"paths": ["/clarens"]}}}, "both want the path"),
        ({"schemes": {"trylogin": {"callers": ["apps"]}}}, "group:NAME"),
    ],
)
def test_bad_setting_ends_the_start_with_one_line(site, tables, complaint):
    assert complaint in failed_start(site.configure(**tables))


def test_authd_serve_runs_survives_a_hangup_and_stops_cleanly(site):
    visitor = site.start(command=[BIN / "authd", "serve"]).visitor()
    site.process.send_signal(signal.SIGHUP)
    assert visitor.whoami(basic()).status == 200
    site.stop()
    assert "Server Shut Down" in site.log


def test_twistd_can_detach(site):
    log, pidfile = site.folder / "daemon.log", site.folder / "twistd.pid"
    needs.output(BIN / "twistd", "-l", log, "--pidfile", pidfile, "authd", "-c", site.config)
    try:
        eventually(lambda: "Serving" in site.log)
        site.port = int(site.log.split("http://127.0.0.1:")[1].split()[0])
        assert all(speak.logs_in(site.visitor()).values())
    finally:
        os.kill(int(pidfile.read_text()), signal.SIGTERM)
    eventually(lambda: not pidfile.exists())


def test_unix_socket_counts_as_local_and_is_taken_over_after_a_crash(site):
    site.configure(server={"listen": ["unix:authd.sock"]}).start().crash_and_restart()
    curl = [needs.program("curl", "curl"), "-s", "--unix-socket", site.folder / "authd.sock"]
    assert '"bob"' in needs.output(*curl, "-u", f"bob:{speak.PASSWORD}", "http://x/authd/whoami")
    assert site.audit[-1]["address"] == "127.0.0.1"


def test_scheme_is_off_without_its_table_and_its_paths_can_move(site):
    site.configure(schemes={"basic": None, "pixelpost": None, "trylogin": {"paths": ["/check/"]}})
    visitor = site.start().visitor()
    assert visitor.whoami(basic()).status == 401
    assert visitor.post("/api/json/", "{}").status == speak.trylogin(visitor).status == 404
    assert visitor.post("/check", f"user=bob&passwd={speak.PASSWORD}").text == "OK"


def test_connections_stay_within_the_descriptor_limit(site):
    site.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200)))
    idlers = []
    for _ in range(30):
        idlers += [socket.create_connection(("127.0.0.1", site.port)) for _ in range(10)]
        assert site.visitor().whoami(speak.wsse()).status == 200
    for idler in idlers:
        idler.close()


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_tls_serves_1_2_and_later(visitor, version):
    visitor = visitor.over_tls()
    visitor.tls.minimum_version = visitor.tls.maximum_version = version
    assert visitor.whoami(basic()).status == 200


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion")
def test_tls_refuses_1_1(visitor):
    visitor = visitor.over_tls()
    visitor.tls.set_ciphers("ALL:@SECLEVEL=0")
    visitor.tls.minimum_version = visitor.tls.maximum_version = ssl.TLSVersion.TLSv1_1
    with pytest.raises(ssl.SSLError, match="ALERT_PROTOCOL_VERSION"):
        visitor.whoami()


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "DELETE", "PROPFIND"])
def test_whoami_takes_any_verb(visitor, method):
    answer = visitor.request(method, "/authd/whoami/", b"", basic())
    assert answer.json == {"user": "bob", "groups": ["authors"], "scheme": "basic"}
    assert answer.headers["Cache-Control"] == "no-store"


def test_whoami_challenges_with_wsse_first_and_each_on_its_own_line(visitor):
    answer = visitor.whoami()
    assert answer.status == 401
    assert answer.headers.get_all("WWW-Authenticate") == [
        'WSSE realm="authd", profile="UsernameToken"',
        'Basic realm="authd"',
    ]
    assert visitor.audit == []
