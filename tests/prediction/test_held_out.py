import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.inference.levels import left_out_levels
from nsgp_jax.model.conditionals import conditional
from nsgp_jax.model.problem import log_likelihood, prepare
from nsgp_jax.prediction.held_out import held_out_mixture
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


def log_densities(fit):
    return held_out_mixture(fit, ~OTHERS[None], 0).log_density(fit.data.values[:, [4]])[:, 0]


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_holding_out_a_site_equals_a_true_refit_with_a_trend(solver):
    found = log_densities(ns.fit(ns.gp(mean="linear", solver=solver), DATA, standard_errors=False))
    expected = without_site_4(ns.gp(mean="linear"), DATA)[1]
    np.testing.assert_allclose(found, expected, atol=2e-3 if solver == "dense" else 0.05)


def test_holding_out_a_site_equals_a_true_refit_with_site_levels(fit):
    refit, expected = without_site_4(fit.model, DATA)
    np.testing.assert_allclose(log_densities(fit), expected, atol=0.04)
    found = np.array(left_out_levels(fit))[:, 4]
    np.testing.assert_allclose(found, np.ravel(level_law(refit, DATA.sites.select([4]))), rtol=0.05)


@pytest.mark.parametrize("model", [ns.gp(mean="site"), ns.convolution(solver="vecchia"), ns.shp()])
def test_held_out_sites_do_not_inform_their_own_prediction(model):
    """They do set the scale of the priors, so their values are only shuffled."""
    folds = np.isin(np.arange(12), [4] if model.mean.kind == "site" else [4, 5])[None]
    values = np.where(folds, DATA.values[::-1], DATA.values)
    first, second = (
        held_out_mixture(ns.fit(model, data), folds, 0) for data in (DATA, DATA.with_values(values))
    )
    np.testing.assert_allclose(first.means, second.means, rtol=2e-3)
    np.testing.assert_allclose(first.variances, second.variances, rtol=2e-3)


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
