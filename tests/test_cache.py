"""Programs on disk. Each case is a fresh process, as a user's would be."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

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


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that holds the programs of a fit, and that fit's answer."""
    folder = tmp_path_factory.mktemp("filled")
    return folder, finish(start(folder, 30))[1]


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


@pytest.mark.parametrize(
    "breakage",
    [
        "sys.modules['jax.experimental.serialize_executable'] = None",
        "from jax.experimental import serialize_executable as s; s.serialize = fail",
        "from jax.experimental import serialize_executable as s; s.deserialize_and_load = fail",
        "jax.stages.Lowered.compile = fail",
        "jax.stages.Compiled.__call__ = fail",
        "import nsgp_jax.compiling as c; c._options = lambda level: {'xla_no_such_option': 1}",
        "import nsgp_jax.compiling as c; c._SETTINGS = ('jax_no_such_setting',)",
    ],
)
def test_a_jax_that_has_changed_costs_only_time(breakage, filled, tmp_path):
    folder, mean = filled
    if "deserialize" in breakage:
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    preamble = f"import sys, jax\ndef fail(*_, **__): raise AttributeError('gone')\n{breakage}\n"
    count, found = finish(start(tmp_path, 30, program=preamble + PROGRAM))
    assert count > 0
    assert found == pytest.approx(mean, rel=1e-6)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no owners to tell apart")
def test_a_file_that_another_could_have_written_is_not_loaded(filled, tmp_path, monkeypatch):
    path = shutil.copy(next((filled[0] / "programs").iterdir()), tmp_path / "program")
    assert cache.load(path) is not None
    path.chmod(0o666)
    assert cache.load(path) is None
    path.chmod(0o600)
    monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    assert cache.load(path) is None


def test_an_upgrade_under_an_open_process_leaves_no_old_program_under_the_new_name(tmp_path):
    package = shutil.copytree(Path(cache.__file__).parent, tmp_path / "nsgp_jax")
    (package / "toy.py").write_text("def work(x):\n    return 2 * x\n")
    program = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
sys.dont_write_bytecode = True
import numpy as np
from nsgp_jax import toy
if sys.argv[1:]:
    open(toy.__file__, "w").write("def work(x):\\n    return " + sys.argv[1] + " * x\\n")
from nsgp_jax.compiling import compiled
print(0, compiled(toy.work)(np.float32(1)))
"""
    steps = [[], [30], [], [400], []]
    answers = [finish(start(tmp_path / "cache", *step, program=program))[1] for step in steps]
    assert answers == [2, 2, 30, 30, 400]
    assert len(list((tmp_path / "cache" / "programs").iterdir())) == 3


@pytest.mark.parametrize("bound", ["CACHE_ENTRIES", "CACHE_BYTES"])
def test_tidying_keeps_the_newest_and_what_is_not_ours(bound, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, bound, 2)
    ages = {"a" * 40: 10, "b" * 40: 20, "c" * 40: 30, "d" * 40 + ".part": 9000, "notes": 9999}
    for name, age in ages.items():
        (tmp_path / name).write_text("x")
        os.utime(tmp_path / name, (time.time() - age,) * 2)
    cache._tidy(tmp_path)
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == ["a", "b", "n"]
