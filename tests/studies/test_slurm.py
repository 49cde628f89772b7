"""The cluster path, with submitit's local executor and scripts in place of SLURM's commands."""

import os

import pytest
import submitit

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

    for name in ("sbatch", "srun", "squeue", "scancel", "sacct"):
        write(name, "exit 0")
    return write


@pytest.fixture
def local_jobs(commands, monkeypatch):
    """Run the array's elements as local processes, and return the list of them."""
    jobs, submit = [], slurm._submit

    def executor(cluster):
        local = submitit.LocalExecutor(cluster.logs)
        local.update_parameters(setup=cluster.exports, timeout_min=5)
        return local

    def remember(*arguments):
        submitted = submit(*arguments)
        jobs.extend(submitted)
        return submitted

    monkeypatch.setattr(slurm.Cluster, "executor", executor)
    monkeypatch.setattr(slurm.Cluster, "busy", lambda _: not all(job.done() for job in jobs))
    monkeypatch.setattr(slurm, "_submit", remember)
    return jobs


def test_a_dead_jobs_chunks_are_submitted_again(toy, finished, local_jobs):
    toy.order("die-once")
    study = toy.run(executor="slurm", jobs=1)
    assert len(local_jobs) == 2
    assert len(toy.computed()) == 20 + 3
    assert toy.csv() == finished.csv()
    assert study.record["runs"][0]["device"] == "cpu"


def test_a_tasks_error_comes_back_from_the_job(toy, local_jobs):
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
