import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax import kernels

import oracles
import samples

DATA = samples.network(spread=1.5)
NAMES = "sigma2", "tau2", "phi_z", "nugget"


@pytest.fixture(scope="module")
def fit():
    return ns.fit(ns.shp(), DATA)


@jax.jit
def likelihood(p):
    apart = kernels.distances(DATA.coords)
    r_z = kernels.exponential(apart, p["phi_z"]) + p["nugget"] * np.eye(12)
    r_alpha, residuals = kernels.exponential(apart, p["phi_alpha"]), DATA.values - p["beta"]
    key = jax.random.key(0)
    return kernels.shp_log_likelihood(key, residuals, r_z, r_alpha, p["sigma2"], p["tau2"], 20_000)


def test_trusted_weights_give_a_maximum_of_the_monte_carlo_likelihood(fit, x64, tmp_path):
    found, top = fit.diagnostics, float(likelihood(fit.params).value)
    assert (fit.status, found["likelihood"]) == ("ok", "monte_carlo")
    assert found["field_sampler"] == "importance"
    assert found["log_likelihood"] == pytest.approx(top, abs=0.05)
    for name in NAMES:
        for factor in (0.8, 1.25):
            assert likelihood(fit.params | {name: factor * fit.params[name]}).value < top
    assert fit.standard_errors.keys() >= {*NAMES}
    samples.assert_survives_saving(fit, tmp_path)


def test_the_fitted_variance_follows_the_true_one(fit):
    truth, found = np.exp(3 * (DATA.coords[:, 0] - 0.5)), ns.variance_field(fit, DATA)
    assert np.corrcoef(np.log(truth), np.log(found.mean))[0, 1] > 0.97


def test_annealing_agrees_with_importance_sampling_where_that_works(fit, x64):
    found = ns.annealed_likelihood(fit, particles=32, stages=20)
    assert found.value == pytest.approx(float(likelihood(fit.params).value), abs=0.03)
    assert 0 < found.standard_error < 0.03


def test_an_additive_nugget_and_gaps_give_the_dense_laplace_likelihood():
    values = DATA.values[:12, :6].copy()
    values[2, 3] = values[7, 0] = np.nan
    coords, fixed = DATA.coords[:6], {"phi_alpha": 1.0, "tau2": 1.0, "nugget": 0.1}
    model = ns.shp(nugget="additive", fixed=fixed)
    fit = ns.fit(model, ns.Data(coords, values), refine=False, standard_errors=False)
    p, root = fit.params, np.linalg.cholesky(oracles.exponential(coords, coords, 1))

    def joint(v):
        sd = np.sqrt(p["sigma2"] * np.exp(root @ v))
        covariance = oracles.exponential(coords, coords, p["phi_z"]) * np.outer(sd, sd)
        return oracles.log_likelihood(values - p["beta"], covariance + 0.1 * np.eye(6)) - v @ v / 2

    assert fit.status == "ok"
    assert fit.diagnostics["log_likelihood"] == pytest.approx(oracles.laplace(joint, 6), abs=1e-3)


def test_a_low_rank_field_with_a_knot_at_most_sites_comes_close(fit, tmp_path):
    low = ns.fit(ns.shp(rank=8), DATA, refine=False, standard_errors=False)
    assert low.status == "ok"
    np.testing.assert_allclose(*(ns.variance_field(f, DATA).mean for f in (low, fit)), rtol=0.25)
    samples.assert_survives_saving(low, tmp_path)


@pytest.mark.slow
def test_huangs_recipe_takes_sigma2_from_the_median_absolute_deviation():
    data = samples.surface(spread=3)
    fit = ns.fit(ns.shp(), data, recipe="huang")
    p, y = fit.params, data.values[0]
    r_z, r_alpha = (
        oracles.exponential(data.coords, data.coords, p[k]) for k in ("phi_z", "phi_alpha")
    )
    total = np.sum(np.exp(p["tau2"] * (r_alpha - 1) / 4) * r_z)
    deviation = np.median(np.abs(y - np.median(y))) / 0.6745
    assert p["sigma2"] == pytest.approx(870 * np.exp(-p["tau2"] / 2) * deviation**2 / (900 - total))
