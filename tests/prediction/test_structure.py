import numpy as np
import pytest
from scipy import stats

import nsgp_jax as ns

import oracles
import samples

X, NEW = np.array([0.0, 0.5, 1.2, 2.0]), np.array([0.7, 3.0])
EVERY, ETA = np.append(X, NEW), np.array([0.2, 1.5, 0.4, -1.0])
FIELD = 0.4 * oracles.exponential(EVERY, EVERY, 0.7)
MEAN, SPREAD = oracles.condition(FIELD, np.append(ETA, np.nan * NEW))


@pytest.fixture(scope="module")
def fit():
    latent = np.linalg.solve(np.linalg.cholesky(FIELD[:4, :4]), ETA)
    draws = {"sigma2": [2], "tau2": [0.4], "phi_z": [1], "phi_alpha": [0.7], "latent": [latent]}
    return samples.stand_in(ns.shp(mean="zero", nugget="none"), ns.Data(X, ETA), draws)


def test_the_variance_at_an_ungauged_site_is_that_of_equations_21_and_23(fit):
    law = stats.lognorm(np.sqrt(np.diag(SPREAD)), scale=2 * np.exp(MEAN))
    expected = law.mean(), law.std(), *law.interval(0.95)
    np.testing.assert_allclose(ns.variance_field(fit, NEW), expected, rtol=1e-5)
    alpha = ns.variance_field(fit, NEW, quantity="alpha")
    np.testing.assert_allclose(alpha.mean, MEAN / np.sqrt(0.4), rtol=1e-5)


def test_covariances_between_new_points_average_over_the_field(fit):
    halves = np.add.outer(MEAN, MEAN) / 2
    halves += (np.add.outer(np.diag(SPREAD), np.diag(SPREAD)) + 2 * SPREAD) / 8
    expected, found = 2 * np.exp(halves) * oracles.exponential(NEW, NEW, 1), ns.covariance(fit, NEW)
    np.testing.assert_allclose(found.mean, expected, rtol=0.07)
    assert np.all((found.lower < expected) & (expected < found.upper))
    dispersion = ns.covariance(fit, NEW[:1], NEW[1:], kind="dispersion").mean
    assert dispersion.item() == pytest.approx(2 * (1 - np.exp(-2.3)))
    paths = ns.simulate(fit, NEW, draws=20_000, conditional=False)
    np.testing.assert_allclose(np.cov(paths.T), expected, atol=0.15)


def test_a_noisy_station_stands_out_by_its_site_effect():
    base = samples.network(times=200)
    values = base.values.copy()
    values[:, 4] += 2 * np.random.default_rng(0).normal(size=200)
    model = ns.gp(nugget=ns.Nugget(site_effects=True))
    effects = ns.site_effects(ns.fit(model, base.with_values(values), standard_errors=False))
    assert np.flatnonzero(effects.unusual).tolist() == [4]
