"""A command's work survives whatever becomes of its output."""

import errno
import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns
from nsgp_jax.cli import main

PROGRAM = [sys.executable, "-c", "from nsgp_jax.cli import main; main()"]


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, os.strerror(self.number))


@pytest.fixture
def fitting(tmp_path):
    x = np.linspace(0, 6, 12)
    pd.DataFrame({"x": x, "value": np.sin(x)}).to_csv(tmp_path / "wave.csv", index=False)
    return ["fit", str(tmp_path / "wave.csv"), "--model", "gp", "--out", str(tmp_path / "wave.nc")]


@pytest.mark.parametrize(("number", "code"), [(errno.EPIPE, 0), (errno.ENOSPC, 1)])
def test_a_fit_is_saved_though_its_summary_is_lost(fitting, number, code, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdout", Failing(number))
    with pytest.raises(SystemExit) as ending:
        main(fitting)
    assert ending.value.code == code
    assert ("No space left on device" in capsys.readouterr().err) == bool(code)
    assert ns.load(fitting[-1]).status == "ok"


def test_a_pipe_that_nobody_reads_is_no_failure():
    reading, writing = os.pipe()
    os.close(reading)
    ended = subprocess.run([*PROGRAM, "--help"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (0, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="needs the shell's ulimit")
def test_a_fit_with_no_room_exits_with_the_cause_and_keeps_the_earlier_file(fitting, tmp_path):
    (tmp_path / "wave.nc").write_text("earlier")
    limited = ["sh", "-c", 'ulimit -f 8; exec "$@"', "sh", *PROGRAM, *fitting]
    ended = subprocess.run(limited, capture_output=True, text=True)
    assert ended.returncode == 1
    assert "wave.nc: File too large" in ended.stderr
    assert "sigma2" in ended.stdout
    assert (tmp_path / "wave.nc").read_text() == "earlier"
