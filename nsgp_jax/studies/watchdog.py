"""End a worker that hangs. Slow work uses the processor, and a deadlock does not."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

IDLE_MINUTES = 15.0
_LOOKS = 30


@contextmanager
def watched(process: "subprocess.Popen[bytes]", minutes: float | None) -> Iterator[list[str]]:
    """Kill the process if the block lasts `minutes`, or by default if it idles for IDLE_MINUTES.

    The list that is yielded gets the reason.
    """
    finished, reasons = threading.Event(), []
    pause = min(60 * (minutes or IDLE_MINUTES) / _LOOKS, threading.TIMEOUT_MAX)

    def watch() -> None:
        # Counting looks, not reading a clock, forgives the time that a run spends suspended.
        looks, before = 0, None
        while looks < _LOOKS:
            if finished.wait(pause):
                return
            looks += 1
            if minutes is None and (not (now := _family(process.pid)) or now != before):
                looks, before = 0, now
        reasons.append(
            f"still running after timeout_minutes = {minutes:g}"
            if minutes
            else f"idle for {IDLE_MINUTES:g} minutes, the limit unless timeout_minutes is set"
        )
        # Its own children go too: they may hold its pipes open.
        for child in _family(process.pid).keys() - {process.pid}:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
        process.kill()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield reasons
    finally:
        finished.set()


def _family(pid: int) -> dict[int, str]:
    """Give the processor time of a process and of its descendants, or nothing without `ps`."""
    command = ["ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "time="]
    try:
        lines = subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
        table = [(int(a), int(b), time) for a, b, time in map(str.split, lines.splitlines())]
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return {}
    family: dict[int, str] = {}
    while more := {
        child: time
        for child, parent, time in table
        if child not in family and (child == pid or parent in family)
    }:
        family |= more
    return family
