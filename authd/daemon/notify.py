"""Telling systemd how things stand, by the protocol of sd_notify(3)."""

import os
import socket
import time
from contextlib import suppress
from typing import Any

from twisted.internet.task import LoopingCall


def notify(*assignments: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address[:1] in ("/", "@"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            target = "\0" + address[1:] if address[0] == "@" else address
            manager.sendto("\n".join(assignments).encode(), target)


def reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def start_watchdog(reactor: Any) -> None:
    """The beat comes from the reactor, so it stops if that is stuck."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    if ours and microseconds.isdecimal() and int(microseconds):
        beat = LoopingCall(notify, "WATCHDOG=1")
        beat.clock = reactor
        beat.start(int(microseconds) / 3e6)
