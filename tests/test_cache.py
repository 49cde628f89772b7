"""Programs on disk. Each case is a fresh process, as a user's would be."""

import os
import subprocess
import sys
import time

import pytest

from nsgp_jax import cache

PROGRAM = """
import sys
import jax, numpy as np, nsgp_jax as ns

settings, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
)

class Own(ns.Correlation):
    def __call__(self, params, distance):
        return jax.numpy.exp(-params["phi"] * distance ** float(sys.argv[2]))

x = np.linspace(0, 6, int(sys.argv[1]))
family = Own() if sys.argv[2:] else ["exponential", "matern32"][len(x) % 2]
model = ns.gp(correlation=family, transform="sqrt")
fit = ns.fit(model, ns.Data(x, 2 + np.sin(x) + np.cos(7 * x) / 3))
mean = ns.predict(fit, x[:-3] + 0.1).mean[0]
assert settings.items() <= jax.config.values.items()
print(len(compiled), mean)
"""

RETURNS_A_MODULE = """
import jax, numpy as np, nsgp_jax as ns
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.studies.tasks.prediction import _problem

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
)
x = np.linspace(0, 6, 9)[:, None]
problem = Runner().call(_problem, (ns.shp(), 1), x, np.sin(x.T))
print(len(compiled), np.sum(np.asarray(problem.observations.counts)))
"""


def start(folder, *arguments, program=PROGRAM):
    environment = os.environ | {"NSGP_CACHE_DIR": str(folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(child):
    printed, errors = child.communicate()
    assert (child.returncode, errors) == (0, "")
    return int(printed.split()[0]), float(printed.split()[1])


def test_another_data_set_compiles_nothing_and_damage_costs_only_time(tmp_path):
    first, second = map(finish, [start(tmp_path, 30), start(tmp_path, 30)])
    assert first[0] > 0
    assert first[1] == second[1]
    assert finish(start(tmp_path, 29))[0] == 0
    for number, path in enumerate(sorted((tmp_path / "programs").iterdir())):
        content = path.read_bytes()
        path.write_bytes(content[:50] if number % 2 else content[:60] + b"\0\1" + content[62:])
    count, mean = finish(start(tmp_path, 30))
    assert (count > 0, mean) == (True, first[1])
    assert finish(start(tmp_path, 30)) == (0, first[1])


def test_a_program_that_returns_a_module_is_loaded_whole(tmp_path):
    assert finish(start(tmp_path, program=RETURNS_A_MODULE))[1] == 9
    assert finish(start(tmp_path, program=RETURNS_A_MODULE)) == (0, 9)


def test_a_users_part_is_never_taken_from_the_disk(tmp_path):
    rough, smooth = (finish(start(tmp_path, 30, power))[1] for power in (0.5, 1.9))
    assert abs(rough - smooth) > 1e-3


def test_an_unusable_folder_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file", 30))[0] > 0


def test_other_source_has_other_files(monkeypatch, tmp_path):
    monkeypatch.setenv("NSGP_CACHE_DIR", str(tmp_path))
    names = set()
    for source in "a = 1", "a = 2", "a = 1":
        (tmp_path / "cache.py").write_text(source)
        monkeypatch.setattr(cache, "__file__", str(tmp_path / "cache.py"))
        cache._installation.cache_clear()
        names.add(cache.path_for(("call", 1)))
    cache._installation.cache_clear()
    assert len(names - {None}) == 2


@pytest.mark.parametrize("bound", ["CACHE_ENTRIES", "CACHE_BYTES"])
def test_tidying_keeps_the_newest_and_what_is_not_ours(bound, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, bound, 2)
    ages = {"a" * 40: 10, "b" * 40: 20, "c" * 40: 30, "d" * 40 + ".part": 9000, "notes": 9999}
    for name, age in ages.items():
        (tmp_path / name).write_text("x")
        os.utime(tmp_path / name, (time.time() - age,) * 2)
    cache._tidy(tmp_path)
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == ["a", "b", "n"]
