"""The cluster path, with scripts in place of SLURM's commands."""

import os
import sys
from pathlib import Path

import pytest

from nsgp_jax.errors import FitError, InputError
from nsgp_jax.studies import slurm


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Put scripts ahead of any real SLURM, and return a function that rewrites one."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(name, body):
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)

    for name in ("sbatch", "srun", "squeue", "scancel", "scontrol", "sacct"):
        write(name, "exit 0")
    return write


@pytest.fixture
def arrays(commands, tmp_path):
    """Run jobs on fake_slurm.py, and return a function that lists the submitted arrays' sizes."""
    script = Path(__file__).with_name("fake_slurm.py")
    for name in ("sbatch", "squeue", "scontrol"):
        commands(name, f'exec "{sys.executable}" "{script}" "{tmp_path}" {name} "$@"')
    return lambda: list(map(int, (tmp_path / "submitted").read_text().split()))


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ("die-once", "killed by signal 9"),
        ("time-out-once", "jobs ended with 14 replicates to go"),
        ("hang-once", "still running after timeout_minutes"),
    ],
)
def test_what_a_job_left_undone_is_submitted_again(toy, finished, arrays, caplog, order, message):
    toy.order(order)
    limit = "timeout_minutes = 0.1" if order == "hang-once" else ""
    toy.edit("[generator]", f"{limit}\n[slurm]\nminutes = 1\n[generator]")
    study = toy.run(executor="slurm", jobs=1)
    assert message in caplog.text
    assert arrays() == [1, 1]
    assert len(toy.computed()) == 20 + 3
    assert toy.csv() == finished.csv()
    assert study.record["runs"][0]["device"] == "cpu"


def test_one_capped_array_does_the_work_despite_filters_and_a_percent_sign(
    toy, finished, arrays, monkeypatch
):
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    monkeypatch.setenv("SBATCH_JOB_NAME", "mine")
    toy.out = toy.folder / "95%up 5%"
    study = toy.run(executor="slurm", jobs=5)
    assert arrays() == [2]
    assert study.record["runs"][0]["jobs"] == 2
    assert len(toy.computed()) == 20
    assert toy.csv() == finished.csv()
    assert len(list(toy.out.glob("slurm/*_log.*"))) == 4
    assert os.environ["SBATCH_JOB_NAME"] == "mine"


@pytest.mark.parametrize("name", ["run%j", "100%all", "%A", "5%tail", "a\\b"])
def test_a_path_that_cannot_be_escaped_is_refused_untouched(toy, commands, name):
    with pytest.raises(InputError, match="as a pattern"):
        toy.run(executor="slurm", out=toy.folder / name / "out")
    assert not (toy.folder / name).exists()


@pytest.mark.parametrize(
    ("answer", "most"),
    [
        ("echo 'MaxArraySize = 40'; echo 'SchedulerParameters = defer,max_array_tasks=7'", 7),
        ("echo 'MaxArraySize = 0'", 1),
        ("exit 1", 1001),
    ],
)
def test_the_largest_array(commands, answer, most):
    commands("scontrol", answer)
    assert slurm.largest_array() == most


@pytest.mark.parametrize(
    ("answer", "failed"),
    [("exit 0", False), ("exit 1", True), ("echo 'scancel: error: denied' >&2", True)],
)
def test_ctrl_c_cancels_the_jobs_or_says_how_to(toy, commands, monkeypatch, caplog, answer, failed):
    def interrupt(*_):
        raise KeyboardInterrupt

    commands("sbatch", "echo Submitted batch job 1")
    commands("scancel", f'echo "$@" > "{toy.folder}/cancelled"; {answer}')
    monkeypatch.setattr(slurm, "_watch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        toy.run(executor="slurm")
    filters = (toy.folder / "cancelled").read_text().strip()
    assert filters.startswith("--name=nsgp-")
    assert (f"may still be running; to end them, run: scancel {filters}" in caplog.text) == failed


def test_a_tasks_error_comes_back_from_the_job(toy, arrays):
    toy.order("raise")
    with pytest.raises(FitError, match="ZeroDivisionError: no luck"):
        toy.run(executor="slurm")


def test_the_batch_script_and_jobs_that_vanish(toy, commands):
    options = 'partition = "gpu"\ngpus = 2\nminutes = 45\nmemory_gb = 16\nsetup = ["module load x"]'
    toy.edit("[grid]", f"[slurm]\n{options}\n[grid]")
    commands("sbatch", f'cp "$1" "{toy.folder}/script"; echo Submitted batch job $$')
    with pytest.raises(FitError, match="ended without finishing a chunk"):
        toy.run(executor="slurm", jobs=None)
    lines = (toy.folder / "script").read_text().splitlines()
    flags = ("array=0-1%2", "partition=gpu", "gpus-per-node=2", "time=45", "mem=16G")
    assert {f"#SBATCH --{flag}" for flag in flags} <= set(lines)
    assert {"module load x", "export OPENBLAS_NUM_THREADS=1"} <= set(lines)
    assert not any("JAX_PLATFORMS" in line for line in lines)


def test_slurms_own_complaints_are_passed_on(toy, commands):
    commands("squeue", "echo no controller >&2; exit 1")
    with pytest.raises(FitError, match="cannot reach SLURM: no controller"):
        toy.run(executor="slurm")
    commands("squeue", "exit 0")
    commands("sbatch", "echo invalid partition >&2; exit 1")
    with pytest.raises(InputError, match="invalid partition"):
        toy.run(executor="slurm")


def test_a_machine_without_slurm_is_told_so(toy, monkeypatch):
    monkeypatch.setenv("PATH", str(toy.folder))
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        toy.run(executor="slurm")
