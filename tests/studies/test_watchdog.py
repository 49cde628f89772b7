"""Hung workers are ended, and slow ones are not."""

import subprocess
from types import SimpleNamespace

import pytest

from nsgp_jax.errors import FitError, InputError
from nsgp_jax.studies import watchdog


def test_a_worker_past_the_limit_is_replaced(toy, finished, caplog):
    toy.edit("chunk = 3", "chunk = 3\ntimeout_minutes = 0.08")
    toy.order("hang-once")
    study = toy.run()
    assert "still running after timeout_minutes = 0.08" in caplog.text
    assert toy.csv() == finished.csv()
    assert study.record["config"] == finished.study.record["config"]


def test_a_chunk_that_always_hangs_stops_the_run_and_can_be_resumed(toy, finished, monkeypatch):
    order = toy.order("hang")
    with monkeypatch.context() as patch:
        patch.setattr("nsgp_jax.studies.local.ATTEMPTS", 1)
        patch.setattr(watchdog, "IDLE_MINUTES", 0.08)
        with pytest.raises(FitError, match=r"idle for.*replicates 6 to 8.*longer timeout_minutes"):
            toy.run()
    order.unlink()
    toy.run()
    assert toy.csv() == finished.csv()


def test_a_worker_lives_for_as_long_as_its_child_uses_the_processor(monkeypatch):
    looks = []

    def ps(command, **_):
        looks.append(command)
        child = f"{2**30} {process.pid} {min(len(looks), 100)}"
        return subprocess.CompletedProcess(
            command, 0, f"{process.pid} 1 0\n{child}\n7 1 {len(looks)}"
        )

    killed = []
    monkeypatch.setattr(watchdog, "IDLE_MINUTES", 1e-4)
    monkeypatch.setattr(watchdog, "os", SimpleNamespace(kill=lambda pid, _: killed.append(pid)))
    monkeypatch.setattr(subprocess, "run", ps)
    with subprocess.Popen(["sleep", "600"]) as process, watchdog.watched(process, None):
        process.wait()
    assert len(looks) == 100 + watchdog._LOOKS + 1
    assert killed == [2**30]


def test_a_hung_workers_children_end_with_it():
    process = subprocess.Popen(["sh", "-c", "sleep 600 & echo; wait"], stdout=subprocess.PIPE)
    with process:
        process.stdout.readline()
        with watchdog.watched(process, 0.001) as reasons:
            assert process.stdout.read() == b""
    assert len(reasons) == 1


@pytest.mark.parametrize("value", ["0", "-1", "inf", '"1h"', "true"])
def test_a_bad_limit_is_refused(toy, value):
    toy.edit("chunk = 3", f"timeout_minutes = {value}")
    with pytest.raises(InputError, match="timeout_minutes must be"):
        toy.run()
