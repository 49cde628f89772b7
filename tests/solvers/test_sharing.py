"""Blocks shared among devices and processes give the answer of one, and lower for CUDA."""

import os
import signal
import socket
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns
from nsgp_jax.cli import main
from nsgp_jax.cluster import membership
from nsgp_jax.inference.ml.blocked import sums_and_slopes
from nsgp_jax.model.problem import prepare

RNG = np.random.default_rng(0)
COORDS = RNG.uniform(size=(4500, 2))
VALUES = np.sin(9 * COORDS).prod(axis=1) + RNG.normal(0, 0.2, 4500)
# A background job inherits a deafness to Ctrl-C.
PROGRAM = """import signal, nsgp_jax.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
nsgp_jax.cli.main()"""


def start(folder, name, *flags, **environment):
    command = [sys.executable, "-c", PROGRAM, "fit"]
    command += [folder / "points.csv", "--model=gp", "--neighbours=16", "--out", folder / name]
    return subprocess.Popen(
        [*command, *flags], env=os.environ | environment, stderr=subprocess.PIPE, text=True
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    table = pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "value": VALUES})
    table.to_csv(folder / "points.csv", index=False)
    with start(folder, "one.nc") as alone:
        assert alone.wait() == 0, alone.stderr.read()
    return folder


def assert_as_alone(folder, name, *children):
    for child in children:
        complaint = child.communicate()[1]
        assert child.returncode == 0, complaint
    shared, alone = ns.load(folder / name), ns.load(folder / "one.nc")
    for key, value in alone.params.items():
        np.testing.assert_allclose(shared.params[key], value, rtol=1e-8)
    heights = [fit.diagnostics["log_likelihood"] for fit in (shared, alone)]
    assert heights[0] == pytest.approx(heights[1], abs=1e-7)


def test_virtual_devices_give_the_answer_of_one(folder):
    assert_as_alone(folder, "three.nc", start(folder, "three.nc", JAX_NUM_CPU_DEVICES="3"))


def test_two_processes_give_the_answer_of_one(folder):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        group = {"NSGP_COORDINATOR": f"127.0.0.1:{spare.getsockname()[1]}", "NSGP_PROCESSES": "2"}
    both = [start(folder, "two.nc", "--distributed", NSGP_PROCESS=own, **group) for own in "01"]
    assert_as_alone(folder, "two.nc", *both)


def test_a_process_must_be_told_its_group():
    assert membership({"SLURM_STEP_NODELIST": "a"}) == {"cluster_detection_method": "slurm"}
    for given in ({}, {"NSGP_COORDINATOR": "a:1", "NSGP_PROCESSES": "2", "NSGP_PROCESS": "2"}):
        with pytest.raises(ns.InputError, match="needs srun"):
            membership(given)


def test_the_default_model_is_not_shared(folder, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", str(folder / "points.csv"), "--distributed", "--out", str(folder / "no.nc")])
    assert "give --model gp" in capsys.readouterr().err


def test_an_interrupted_fit_leaves_no_file(folder):
    before = set(folder.iterdir())
    with start(folder, "cut.nc") as child:
        assert "fitting" in child.stderr.readline()
        child.send_signal(signal.SIGINT)
        assert child.wait() != 0
    assert set(folder.iterdir()) == before


def test_the_work_of_a_fit_lowers_for_cuda(x64):
    model = ns.gp(anisotropic=True, solver="vecchia")
    problem = prepare(model, ns.Data(COORDS[:200], VALUES[:200]))
    arrays, static = eqx.partition((model, problem), eqx.is_array)
    work = jax.jit(lambda arrays, *rest: sums_and_slopes(eqx.combine(arrays, static), *rest))
    blocks = problem.frame.plan.blocks
    lowered = jax.export.export(work, platforms=["cuda"])
    assert lowered(arrays, np.zeros(4), blocks, np.ones(len(blocks))).platforms == ("cuda",)
