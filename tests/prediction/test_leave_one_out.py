import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.fitting.stacking import stacking_weights
from nsgp_jax.inference.levels import left_out_levels
from nsgp_jax.model.conditionals import conditional
from nsgp_jax.model.problem import log_likelihood, prepare
from nsgp_jax.prediction import leave_one_out
from nsgp_jax.prediction.process import level_law

import oracles
import samples

NETWORK = samples.network(times=20)
LEVELS = np.random.default_rng(1).normal(size=12) + 3 * NETWORK.coords[:, 0]
DATA = NETWORK.with_values(NETWORK.values + LEVELS)
OTHERS = np.arange(12) != 4


@pytest.fixture(scope="module")
def fit():
    return ns.fit(ns.gp(mean="site"), DATA, standard_errors=False)


def without_site_4(model, data):
    refit = ns.fit(model, data.select(OTHERS), standard_errors=False)
    return refit, ns.predict(refit, data.select([4])).log_density(data.values[:, [4]])[:, 0]


@pytest.mark.parametrize("autocorrelation", [False, True])
def test_a_site_without_observations_drops_out_of_the_likelihood(autocorrelation, x64):
    values = DATA.values.copy()
    values[[1, 2, 7], [4, 4, 3]] = np.nan
    data, model = DATA.with_values(values), ns.shp(mean="site", autocorrelation=autocorrelation)
    whole, fewer = prepare(model, data), prepare(model, data.select(OTHERS))
    masked = whole._replace(observations=whole.observations.without(4))
    eta = np.linspace(-1, 1, 12)

    @jax.jit
    def heights(problem, eta, shift):
        given = {"sigma2": 1 + shift, "phi_z": 2 - shift, "autocorrelation": shift}
        params = model.complete(given, problem.frame)
        direct = log_likelihood(model, problem, params, shift * eta)
        return direct, conditional(model, problem, params).log_density(shift * eta)

    found, expected = (
        np.subtract(heights(problem, own, 0.6), heights(problem, own, 0.1))
        for problem, own in ((masked, eta), (fewer, eta[OTHERS]))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_leaving_out_a_site_equals_a_true_refit_with_a_trend():
    model, data = ns.gp(mean="linear"), DATA
    found = leave_one_out.left_out_log_densities(ns.fit(model, data, standard_errors=False))
    np.testing.assert_allclose(found[:, 4], without_site_4(model, data)[1], atol=2e-3)


def test_leaving_out_a_site_equals_a_true_refit_with_site_levels(fit):
    refit, expected = without_site_4(fit.model, DATA)
    np.testing.assert_allclose(leave_one_out.left_out_log_densities(fit)[:, 4], expected, atol=0.04)
    found = np.array(left_out_levels(fit))[:, 4]
    np.testing.assert_allclose(found, np.ravel(level_law(refit, DATA.sites.select([4]))), rtol=0.05)


def test_a_left_out_site_does_not_inform_its_own_prediction(fit):
    values = DATA.values.copy()
    values[:, 4] = 3 * values[:, 4] - 5
    laws = [
        leave_one_out._mixture(one, leave_one_out._refitted_law(one, 0))[0]
        for one in (fit, ns.fit(fit.model, DATA.with_values(values), standard_errors=False))
    ]
    for name in ("means", "variances"):
        np.testing.assert_allclose(*(getattr(law, name)[..., 4] for law in laws), rtol=2e-3)


def test_a_new_level_has_the_moments_of_its_posterior_predictive(fit):
    """By Monte Carlo over the priors, with the mean and the scale integrated out."""
    rng, (n, y), new = np.random.default_rng(0), (12, fit.levels), np.array([[0.5, 0.9]])
    rows = []
    for score, share in zip(rng.normal(size=3000), rng.beta(0.5, 0.5, 3000), strict=True):
        phi, ratio = np.exp(1.5 * score) / fit.frame.radius, share / (1 - share)
        inverse = np.linalg.inv(
            oracles.exponential(DATA.coords, DATA.coords, phi) + ratio * np.eye(n)
        )
        cross, total = oracles.exponential(DATA.coords, new, phi)[:, 0], inverse.sum()
        beta = inverse.sum(axis=0) @ y / total
        squares, weights = (y - beta) @ inverse @ (y - beta), inverse @ cross
        variance = 1 + ratio - weights @ cross + (1 - weights.sum()) ** 2 / total
        height = (np.linalg.slogdet(inverse)[1] - np.log(total) - (n - 1) * np.log(squares)) / 2
        rows.append((np.exp(height), beta + weights @ (y - beta), variance * squares / (n - 3)))
    weights, means, variances = np.transpose(rows)
    mean = np.average(means, weights=weights)
    variance = np.average(variances + (means - mean) ** 2, weights=weights)
    np.testing.assert_allclose(np.ravel(level_law(fit, ns.Sites(new))), [mean, variance], rtol=0.04)


def test_observations_that_count_for_less_leave_the_weights_nearer_even():
    logs = np.log([[0.6] * 20, [0.3] * 20])
    for worth in (1.0, 0.1):
        share = np.linspace(1e-6, 1 - 1e-6, 100_001)
        height = 20 * worth * np.log(0.3 + 0.3 * share) + np.log(share * (1 - share))
        assert stacking_weights(logs, worth)[0] == pytest.approx(share[height.argmax()], abs=1e-4)


@pytest.mark.slow
def test_short_chains_forget_a_noisy_site():
    values = NETWORK.values.copy()
    values[:, 4] += 3 * np.random.default_rng(0).normal(size=20)
    model, data = ns.shp(nugget="additive", site_effects=True), NETWORK.with_values(values)
    found = leave_one_out.left_out_log_densities(ns.fit(model, data, method="bayes"))[:, 4]
    refit = ns.fit(model, data.select(OTHERS), method="bayes")
    assert -found.mean() == pytest.approx(ns.score(refit, data.select([4])).log_score, rel=0.2)
