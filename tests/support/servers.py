"""Other people's servers, run on loopback for the length of a test."""

import socket
import subprocess
from contextlib import contextmanager

from tests.support.site import eventually


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port, address="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0


@contextmanager
def running(command, port, log, address="127.0.0.1", **options):
    with log.open("ab") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **options)

    def ready():
        assert process.poll() is None, log.read_text()[-4000:]
        return is_listening(port, address)

    try:
        eventually(ready, 60)
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()
