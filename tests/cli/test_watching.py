"""Progress and Ctrl-C, while the main thread is inside a call that Python cannot interrupt."""

import os
import signal
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")

PROGRAM = """
import hashlib, logging, signal, sys
from nsgp_jax import progress
from nsgp_jax.atomic import atomic_path
from nsgp_jax.cli._watching import watched

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
progress.PATIENCE = 0.1
logging.basicConfig(level=logging.INFO, format="%(message)s")
with watched(logging.root.handlers[0]), atomic_path(sys.argv[1]) as temporary:
    temporary.write_text("half")
    step = progress.Progress("sampling", 1000)
    step.advance(100)
    step.began -= 1
    step.first = step.first[0] - 100, 100
    step.advance(400)
    with progress.Progress("compiling"):
        hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
"""


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_and_an_interrupt_leaves_the_earlier_file(terminal, tmp_path):
    (tmp_path / "fit.nc").write_text("earlier")
    ours, theirs = pty.openpty() if terminal else os.pipe()
    child = subprocess.Popen(
        [sys.executable, "-c", PROGRAM, tmp_path / "fit.nc"],
        stderr=theirs,
        env=os.environ | {"COLUMNS": "100"},
    )
    try:
        shown = b""
        while b"(compiling)" not in shown:
            shown += os.read(ours, 1000)
        child.send_signal(signal.SIGINT)
        assert child.wait(60) == 130
    finally:
        child.kill()
        os.close(ours)
        os.close(theirs)
    assert b"sampling: 50%, about 2 min left" in shown
    assert (b"\r[##########          ]" in shown) == terminal
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
