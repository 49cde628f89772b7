import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.solvers.pools import find_leaders

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 8)] * 2), -1).reshape(-1, 2)
HELD = {"sigma2": 2.0, "phi_z": 3.0, "nugget": 0.7}


def wells(jitter=0.0, count=14):
    """Each well is read 30 to 60 times."""
    rng = np.random.default_rng(0)
    places = rng.uniform(size=(count, 2))
    well = np.repeat(np.arange(count), rng.integers(30, 60, count))
    coords = places[well] + jitter * rng.normal(size=(len(well), 2))
    values = 2 * np.sin(4 * coords[:, 0]) + rng.normal(size=len(well))
    return coords, values, well


def test_pooled_repeats_give_the_exact_likelihood_and_kriging_with_unequal_errors():
    coords, values, _ = wells()
    errors, depth = np.random.default_rng(1).uniform(0, 2, (2, len(values)))
    data = ns.Data(coords, values, covariates={"error": errors, "depth": depth})
    model = ns.gp(
        mean=ns.Mean("zero", covariates=["depth"]),
        nugget=ns.Nugget(errors="error"),
        solver="vecchia",
        fixed=HELD | {"beta": [0.0]},
        jitter=0.0,
    )
    fit = ns.fit(model, data)
    joint = 2 * np.exp(-3 * cdist(coords, coords)) + np.diag(0.7 + errors**2)
    exact = stats.multivariate_normal(cov=joint).logpdf(values)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(exact, abs=1e-8)

    cross = 2 * np.exp(-3 * cdist(coords, GRID))
    weights = np.linalg.solve(joint, cross)
    prediction = ns.predict(fit, ns.Sites(GRID, covariates={"depth": np.ones(len(GRID))}))
    np.testing.assert_allclose(prediction.mean, values @ weights, atol=1e-8)
    np.testing.assert_allclose(prediction.latent_variance, 2 - (cross * weights).sum(0), atol=1e-8)


@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_wells_read_many_times_are_mapped_as_the_dense_solver_maps_them(jitter):
    data = ns.Data(*wells(jitter)[:2])
    fits = [ns.fit(ns.gp(correlation="matern32", solver=s), data) for s in ("dense", "vecchia")]
    dense, blocks = (ns.predict(fit, GRID) for fit in fits)
    sd = np.sqrt(dense.latent_variance)
    np.testing.assert_allclose((blocks.mean - dense.mean) / sd, 0, atol=0.02)
    np.testing.assert_allclose(blocks.latent_variance, dense.latent_variance, rtol=0.02)
    if not jitter:
        scores = (ns.simulate(fits[1], GRID, draws=100) - dense.mean) / sd
        assert scores.std() == pytest.approx(1, abs=0.1)


def test_clusters_are_pooled_only_if_nothing_varies_inside_them():
    coords, values, well = wells(1e-4)
    leader = find_leaders(coords, values[None])
    assert (well[leader] == well).all()
    assert len(set(leader)) <= 3 * len(set(well))
    varying = np.sin(1e4 * coords[:, 0]) + 0.5 * values
    assert find_leaders(coords, varying[None]) is None
    scattered = np.random.default_rng(0).uniform(size=coords.shape)
    assert find_leaders(scattered, values[None]) is None


def test_pools_ignore_the_order_of_rows_and_leave_out_missing_values_and_strays():
    coords, values, _ = wells(1e-4)
    values[:5] = np.nan
    coords[5:7] = [[1e7, 1e7], [2e7, 1e7]]
    leader = find_leaders(coords, values[None])
    np.testing.assert_array_equal(leader[:7], np.arange(7))
    assert (leader[7:] >= 7).all()
    backward = find_leaders(coords[::-1], values[None, ::-1])
    np.testing.assert_array_equal(len(coords) - 1 - backward[::-1], leader)


def test_simulations_of_a_very_smooth_field_have_the_predicted_spread():
    rng = np.random.default_rng(0)
    coords, at = rng.uniform(size=(2, 900, 2))
    held = {"sigma2": 1.0, "phi_z": 180.0, "nugget": 1e-7}
    model = ns.gp(mean="zero", correlation="gaussian", solver="vecchia", fixed=held)
    fit = ns.fit(model, ns.Data(coords, np.sin(3 * coords[:, 0])))
    prediction = ns.predict(fit, at)
    scores = (ns.simulate(fit, at, draws=6) - prediction.mean) / prediction.latent_variance**0.5
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.08)


def test_readings_are_not_pooled_where_the_covariance_reads_a_covariate():
    coords, values, _ = wells()
    plain = ns.convolution(solver="vecchia")
    by_depth = ns.convolution(solver="vecchia", covariates=["depth"])
    assert plain.planner.plan(coords, values[None]).leader is not None
    assert by_depth.planner.plan(coords, values[None]).leader is None
