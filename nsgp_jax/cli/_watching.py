"""A thread that keeps a command responsive while the main one is inside compiled code."""

import logging
import os
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nsgp_jax import atomic
from nsgp_jax.progress import display

_TICK = 0.2
_GRACE = 0.8  # seconds for Python to unwind by itself after Ctrl-C
_WIDTH = 20


class _Bar(logging.Filter):
    """One line of the terminal. As a filter, it wipes itself before each message."""

    def __init__(self) -> None:
        super().__init__()
        self.shown, self.lock = 0, threading.RLock()

    def __call__(self, text: str, share: float | None) -> None:
        if text:
            filled = "#" * round(_WIDTH * (share or 0))
            if share is None:
                filled = " " * (int(5 * time.monotonic()) % (_WIDTH - 2)) + "###"
            text = f"[{filled:<{_WIDTH}}] {text}"[: shutil.get_terminal_size().columns - 1]
        with self.lock:
            if text or self.shown:
                print(f"\r{text:<{self.shown}}\r", end="", file=sys.stderr, flush=True)
            self.shown = len(text)

    def filter(self, record: logging.LogRecord) -> bool:
        self("", None)
        return True


def _watch(signals: socket.socket) -> None:
    """Python sees a signal only between its own instructions, but this socket hears at once."""
    while True:
        try:
            heard = signals.recv(16)
        except TimeoutError:
            display.refresh()
            continue
        if not heard:
            return
        if signal.SIGINT in heard:
            display.clear()
            display.draw = None
            time.sleep(_GRACE)
            atomic.abandon_writes()
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            os._exit(130)


@contextmanager
def watched(messages: logging.Handler) -> Iterator[None]:
    """Show progress, and let Ctrl-C end the process within a second. Files are written whole or
    not at all, so nothing is lost but the work since the last checkpoint."""
    if sys.stderr.isatty():
        messages.addFilter(bar := _Bar())
        display.draw = bar
    heard, told = socket.socketpair()
    told.setblocking(False)
    heard.settimeout(_TICK)
    signal.set_wakeup_fd(told.fileno())
    threading.Thread(target=_watch, args=(heard,), daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(-1)
        told.close()
        display.clear()
        display.draw = None
