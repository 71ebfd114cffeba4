"""Signals that arrive at the worst moments."""

import signal
import subprocess
from contextlib import suppress
from os import kill

import pytest

from tests.support.backends import family
from tests.support.servers import free_port, is_listening
from tests.support.site import BIN, eventually


@pytest.fixture(params=[1, 2], ids=["alone", "with workers"])
def just_listening(request, site):
    """Its port has been open for less than a millisecond."""
    port = free_port()
    site.configure(server={"listen": [f"tcp:{port}:interface=127.0.0.1"], "workers": request.param})
    with (site.folder / "daemon.log").open("ab") as log:
        command = [BIN / "authd", "-c", site.config, "serve"]
        site.process = subprocess.Popen(command, stdout=log, stderr=log)
    while not is_listening(port):
        assert site.process.poll() is None, site.log
    return site


def test_reload_waits_for_the_start_and_kills_no_worker(just_listening):
    site = just_listening
    while "Serving" not in site.log:
        assert site.process.poll() is None
        site.process.send_signal(signal.SIGHUP)
        for pid in family(site.process.pid)[1:]:
            with suppress(ProcessLookupError):
                kill(pid, signal.SIGHUP)
                kill(pid, signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            site.process.wait(0.3)
    eventually(lambda: "Reloaded" in site.log)
    assert "Worker" not in site.log


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_stop_during_the_start_is_a_clean_one(just_listening, how):
    just_listening.stop(how)
    assert "Server Shut Down" in just_listening.log


def test_twisted_without_a_private_name_stops_the_start_with_the_reason(site, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "from twisted.web import http\nhttp._MalformedChunkedDataError = None\n"
    )
    site.env["PYTHONPATH"] = str(tmp_path)
    for command in ("serve", "check"):
        assert "lacks _MalformedChunkedDataError" in site.run(command, status=1).stderr
