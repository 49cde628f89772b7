"""Adaptive sampling (Huang 2008, section 5.2)."""

import numpy as np
import pytest

import nsgp_jax as ns
from experiments.applications import adaptive_sampling
from nsgp_jax.evaluate.network import conditional_variance

import oracles
import samples

DATA = samples.surface(spread=3)
POINTS = np.random.default_rng(1).uniform(-0.2, 1.2, (7, 2))


def kriging(phi):
    """The weights of the sites at POINTS, and the share of the variance that they leave."""
    cross = oracles.exponential(DATA.coords, POINTS, phi)
    weights = np.linalg.solve(oracles.exponential(DATA.coords, DATA.coords, phi), cross)
    return weights, 1 - np.sum(weights * cross, axis=0)


@pytest.fixture(scope="module")
def fit():
    draws = {"sigma2": [0.5], "tau2": [3], "phi_z": [2], "phi_alpha": [4], "beta": [[-5]]}
    draws["latent"] = np.random.default_rng(2).standard_normal((20, 30))
    return samples.stand_in(ns.shp(nugget="none"), DATA, draws)


def test_the_conditional_variance_is_the_mean_of_eq_3_18(fit):
    root = np.linalg.cholesky(oracles.exponential(DATA.coords, DATA.coords, 4))
    weights, left = kriging(4)
    scale = np.exp(np.sqrt(3) * fit.draws["latent"] @ root.T @ weights + 3 * left / 2)
    expected = 0.5 * scale.mean(axis=0) * kriging(2)[1]
    np.testing.assert_allclose(conditional_variance(fit, ns.Sites(POINTS)), expected, rtol=1e-5)


def test_for_a_gp_it_is_eq_3_23_without_the_error_of_the_mean():
    fit = ns.fit(ns.gp(nugget="none", fixed={"sigma2": 0.5, "phi_z": 2}), DATA)
    found = conditional_variance(fit, ns.Sites(POINTS))
    np.testing.assert_allclose(found, 0.5 * kriging(2)[1], rtol=1e-5)


def test_the_conditional_design_draws_in_proportion_to_it(fit):
    shares = [conditional_variance(fit, ns.Sites(POINTS)), ns.predict(fit, POINTS).latent_variance]
    own, whole = (variance / variance.sum() for variance in shares)
    chosen = ns.design(fit, np.tile(POINTS, (3000, 1)), count=1000, strategy="conditional")
    found = np.bincount(chosen % 7, minlength=7) / 1000
    assert np.abs(found - own).max() < 0.05 < np.abs(found - whole).max()


def test_a_regions_error_leaves_out_its_fitted_stations():
    rows = [[1, np.nan, 3, 50], [np.nan, np.nan, np.nan, 50], [2, 4, 9, np.nan]]
    errors = [{"GP30": np.array(row)} for row in rows]
    assert adaptive_sampling.mspe(errors, "GP30", np.arange(3)).tolist() == [2, 5]
