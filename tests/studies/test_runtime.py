"""The compilation cache. It is set for a whole process, so JAX runs in a child."""

import os
import subprocess
import sys
from functools import partial

import pytest

from nsgp_jax import runtime

PROGRAM = """
from nsgp_jax.runtime import use_compilation_cache
import jax
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
use_compilation_cache()
print(jax.jit(lambda x: 2 * x + 1)(3.0), any(event.endswith("cache_hits") for event in events))
"""


def compile_with(cache):
    environment = os.environ | runtime.single_thread_environment() | {"NSGP_CACHE_DIR": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    return done.stdout.split()


def test_a_quick_compilation_is_reused_in_silence_and_damage_is_harmless(tmp_path):
    assert compile_with(tmp_path) == ["7.0", "False"]
    assert compile_with(tmp_path) == ["7.0", "True"]
    for entry in tmp_path.glob("compiled/*-cache"):
        entry.write_bytes(entry.read_bytes()[:50])
    assert compile_with(tmp_path) == ["7.0", "False"]


def test_an_unusable_folder_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    assert compile_with(tmp_path / "file") == ["7.0", "False"]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no owners to tell apart")
def test_a_folder_that_another_could_have_filled_is_not_used(tmp_path, monkeypatch):
    assert compile_with(tmp_path) == ["7.0", "False"]
    (tmp_path / "compiled").chmod(0o777)
    assert compile_with(tmp_path) == ["7.0", "False"]
    (tmp_path / "compiled").chmod(0o700)
    assert compile_with(tmp_path) == ["7.0", "True"]
    monkeypatch.setenv("NSGP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert runtime.use_compilation_cache() is None


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/not/mounted", {"cpu.max": "20000 100000"}, 1),
        (
            "3:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"},
            4,
        ),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("3:cpuset:/", {}, 64),
    ],
)
def test_a_containers_quota_bounds_the_cores(membership, files, cores, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(runtime, "_cpu_quota", partial(runtime._cpu_quota, tmp_path))
    assert runtime.available_cores() == cores


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [(None, "/xdg/nsgp_jax/compiled"), ("/mine", "/mine/compiled"), ("off", "None"), ("", "None")],
)
def test_the_cache_can_be_moved_or_turned_off(chosen, expected, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "/xdg")
    monkeypatch.delenv("NSGP_CACHE_DIR", raising=False)
    if chosen is not None:
        monkeypatch.setenv("NSGP_CACHE_DIR", chosen)
    assert str(runtime.cache_folder()) == expected


def test_tidying_drops_half_written_and_surplus_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "CACHE_ENTRIES", 1)
    for age, name in enumerate(["old-cache", "old-atime", "new-cache", "new-atime", "cut-cache"]):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (age, age))
    runtime._tidy(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new-atime", "new-cache"]
