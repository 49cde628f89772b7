"""What a command does to its process."""

import gc
import subprocess
import sys

import pytest

from nsgp_jax.cli import main

OWN_PROCESS = """
import contextlib, gc, sys, weakref
from nsgp_jax.cli import main
sys.argv = ["nsgp", "score", "--help"]
with contextlib.suppress(SystemExit):
    main()
assert "nsgp_jax.cli.study" not in sys.modules
gc.collect()
assert gc.get_freeze_count() > 0

class Cycle:
    def __init__(self):
        self.own = self

first = weakref.ref(Cycle())
for _ in range(50_000):
    Cycle()
assert first() is None
"""


def test_a_call_with_arguments_leaves_the_collector_alone(capsys):
    before = gc.get_threshold(), gc.get_freeze_count(), list(gc.callbacks)
    with pytest.raises(SystemExit):
        main(["score", "--help"])
    assert "nsgp score" in capsys.readouterr().out
    assert (gc.get_threshold(), gc.get_freeze_count(), gc.callbacks) == before


def test_a_process_loads_one_command_and_still_collects_garbage():
    done = subprocess.run([sys.executable, "-c", OWN_PROCESS], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
