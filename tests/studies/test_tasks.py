"""The bundled studies, on both batching paths."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns
from nsgp_jax.studies import tasks
from nsgp_jax.studies.config import bundled_configs, read_config

SMALL = """
replicates = 6
generator = { kind = "shp", sigma2 = 0.2, tau2 = 4, phi_alpha = 40, phi_z = 80 }
design = { kind = "regular", points = 200, extent = 2.0 }
grid = { n = [30] }
methods = { gp = { model = "gp" }, pbp = { model = "shp" } }
"""


def first_cell(path):
    config = read_config(path)
    return tasks.get(config.task), config.cells[0]


def lowered_for_cuda(task, cell):
    with jax.enable_x64(True):
        runner, stack = task.stacked(cell, range(32))
        program = jax.jit(lambda stack: task.analyse(runner, cell, stack))
        return jax.export.export(program, platforms=["cuda"])(stack).platforms


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


@pytest.mark.parametrize("name", bundled_configs())
def test_a_replicate_of_each_study_depends_on_its_seed_and_index_only(name, x64):
    config = read_config(bundled_configs()[name])
    task, cell = tasks.get(config.task), config.cells[0]
    for each in config.cells:
        task.check(each)
    third, second, again = (jax.tree.leaves(task.simulate(cell, i)) for i in (3, 2, 3))
    np.testing.assert_equal(third, again)
    assert not np.array_equal(third[2], second[2])


def test_the_vmap_path_lowers_for_cuda(small):
    assert lowered_for_cuda(*first_cell(small)) == ("cuda",)


def on_both_paths(task, cell, count):
    return (pd.DataFrame(task.run(cell, range(count), batch)) for batch in ("map", "vmap"))


def test_map_and_vmap_give_the_same_errors(small):
    alone, together = on_both_paths(*first_cell(small), 6)
    assert {*alone.status, *together.status} == {"ok"}
    np.testing.assert_allclose(together.phi_z_hat, alone.phi_z_hat, rtol=0.01)
    np.testing.assert_allclose(together.mspe, alone.mspe, rtol=0.05)


@pytest.mark.timeout(900)
def test_map_and_vmap_agree_on_the_stiffest_cell(small):
    """The likelihood has several maxima there, and rounding may tip a search to another."""
    stiffest = SMALL.replace("phi_alpha = 40, phi_z = 80", "phi_alpha = 80, phi_z = 40")
    small.write_text(stiffest.replace("[30]", "[60]").replace('gp = { model = "gp" }, ', ""))
    alone, together = on_both_paths(*first_cell(small), 16)
    assert {*alone.status, *together.status} == {"ok"}
    assert np.isclose(together.phi_z_hat, alone.phi_z_hat, rtol=0.01).mean() >= 0.75


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", bundled_configs())
def test_map_and_vmap_agree_for_every_study(name):
    """Of the cells with the most sites, the one with the most methods. In lockstep a posterior
    is drawn by another sampler, so it agrees only to within the Monte Carlo error."""
    config = read_config(bundled_configs()[name])
    cell = max(config.cells, key=lambda cell: (cell.settings.get("n", 0), len(cell.methods)))
    sampled = config.task == "posterior"
    alone, together = on_both_paths(tasks.get(config.task), cell, 4 if sampled else 8)
    estimates = [key for key in alone if key.endswith("_hat")]
    metrics = ["covariance_rmse"] if sampled else estimates or alone.columns[3:]
    close = np.isclose(together[metrics], alone[metrics], 0.1 if sampled else 0.01, 1e-3, True)
    failed = [(rows.status != "ok").sum() for rows in (alone, together)]
    print(f"{name}: {close.all(axis=1).sum()} of {len(close)} fits agree; failed {failed}")
    assert close.all(axis=1).mean() >= 0.85
    assert failed[1] <= failed[0] + sampled


def test_an_unknown_key_is_named_with_a_remedy(small):
    small.write_text(SMALL.replace("phi_z", "phiz"))
    with pytest.raises(ns.InputError, match=r"phiz.*phi_z"):
        ns.run_study(small, out=small.parent / "out")


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled_configs())
def test_every_study_lowers_for_cuda(name):
    config = read_config(bundled_configs()[name])
    fullest = max(config.cells, key=lambda cell: len(cell.methods))
    assert lowered_for_cuda(tasks.get(config.task), fullest) == ("cuda",)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("name", "metric", "tolerance"),
    [
        ("sim-gp", "mspe", 0.05),
        ("sim-screen", "p_value", 1e-9),
        ("sim-lambda", "dispersion_rmse", 0.01),
        ("sim-variance", "covariance_rmse", 0.1),
    ],
)
def test_several_devices_agree_with_the_cpu_path(name, metric, tolerance):
    program = f"""
import json, jax
from nsgp_jax.studies import config, tasks
assert jax.local_device_count() == 3
study = config.read_config(config.bundled_configs()[{name!r}])
print(json.dumps(tasks.get(study.task).run(study.cells[0], range(5), "vmap")))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment)
    task, cell = first_cell(bundled_configs()[name])
    shared, alone = pd.DataFrame(json.loads(printed)), pd.DataFrame(task.run(cell, range(5), "map"))
    print(f"{name}: relative difference {(shared[metric] / alone[metric] - 1).abs().max():.2g}")
    np.testing.assert_allclose(shared[metric], alone[metric], rtol=tolerance)


def test_the_smoothing_task_takes_a_rule_only_with_cross_validation(tmp_path):
    text = bundled_configs()["sim-lambda"].read_text()
    (tmp_path / "a.toml").write_text(
        text.replace("penalty = 10\n", 'penalty = 10\nrule = "minimum"\n')
    )
    task, cell = first_cell(tmp_path / "a.toml")
    with pytest.raises(ns.InputError, match="needs penalty"):
        task.check(cell)


@pytest.mark.slow
def test_the_whitened_search_finds_the_highest_mode_from_each_start():
    task, cell = first_cell(bundled_configs()["sim-mode"])
    heights = pd.DataFrame(task.run(cell, range(10), "map")).groupby("method").log_joint.median()
    for start in (1, 2, 3):
        assert heights[[f"direct_{start}", f"knots_{start}"]].max() < heights[f"whitened_{start}"]
