import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.inference.common.runners import Lockstep

import oracles

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(0, 2, 15)
RNG = np.random.default_rng(0)
VALUES = np.exp(np.sin(3 * X)) * RNG.multivariate_normal(
    0 * X, oracles.exponential(X, X, 3), (11, 4), method="cholesky"
)


def test_map_and_vmap_agree_and_a_bad_data_set_spoils_no_other():
    model, spoilt = ns.shp(nugget="none"), VALUES.copy()
    spoilt[2, 0, 5], spoilt[7] = np.nan, 1.0
    clean, together = ns.fit_batch(model, X, VALUES), ns.fit_batch(model, X, spoilt, batch="vmap")
    good = ~np.isin(np.arange(11), [2, 7])
    assert clean.labels() == ["ok"] * 11
    assert [label == "ok" for label in together.labels()] == good.tolist()
    np.testing.assert_allclose(together.log_likelihood[good], clean.log_likelihood[good], atol=1e-3)
    np.testing.assert_allclose(
        together.params["phi_z"][good], clean.params["phi_z"][good], rtol=0.01
    )


def test_several_devices_agree_with_one(tmp_path):
    np.savez(tmp_path / "in.npz", X, VALUES)
    program = f"""
import jax, numpy as np, nsgp_jax as ns
assert jax.local_device_count() == 3
found = ns.fit_batch(ns.gp(), *np.load({str(tmp_path / "in.npz")!r}).values(), batch="vmap")
print(*found.log_likelihood.tolist())
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    expected = ns.fit_batch(ns.gp(), X, VALUES, batch="map").log_likelihood
    np.testing.assert_allclose(np.array(printed.split(), float), expected, atol=1e-6)


@pytest.mark.parametrize(("lanes", "executed"), [(2, 80), (4, 4 * 22 + 18)])
def test_finished_lanes_are_refilled_and_the_last_search_runs_alone(lanes, executed):
    from nsgp_jax.inference.common import optimise

    def step(_, search, length):
        done = search.evaluations + 1
        return search._replace(evaluations=done, status=-(done < length).astype("int32"))

    lengths, runner = np.array([40, 2, 2, 2, 2, 10, 20, 2]), Lockstep(lanes)
    searches = runner.solve(step, None, jax.vmap(optimise.begin)(np.zeros((8, 1))), lengths)
    np.testing.assert_array_equal(searches.evaluations, lengths)
    assert (runner.useful, runner.executed) == ([80], [executed])


@pytest.mark.parametrize(
    ("coords", "values"),
    [
        (X[:-1], VALUES),
        (X, VALUES[0, 0]),
        (X, VALUES[:, 0, :, None]),
        (np.ones((3, 15, 1)), VALUES),
    ],
)
def test_mismatched_shapes_are_refused(coords, values):
    with pytest.raises(ns.InputError, match="do not match coords"):
        ns.fit_batch(ns.gp(), coords, values)


@pytest.mark.parametrize(
    ("model", "cause"), [(ns.gp(solver="vecchia"), "dense solver"), (ns.Auto(), "is a Auto")]
)
def test_a_model_that_cannot_be_batched_is_refused(model, cause):
    with pytest.raises(ns.InputError, match=cause):
        ns.fit_batch(model, X, VALUES)
