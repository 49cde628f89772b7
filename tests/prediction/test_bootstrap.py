"""The least-squares bootstrap reaches predictions, simulations and scores."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import nsgp_jax as ns

import oracles
import samples

DATA, NEW = samples.network(times=12), np.array([[0.5, 0.5], [1.3, 0.2]])


@pytest.fixture(scope="module")
def fit():
    return ns.fit(ns.gp(), DATA, method="wls", bootstrap=8)


def kriged(fit):
    """Each resample's mean and variance at the new points and the first time."""
    every, found = np.vstack([DATA.coords, NEW]), []
    for k in range(8):
        p = {name: values[k % len(values)] for name, values in fit.bootstrap.items()}
        joint = p["sigma2"] * oracles.exponential(every, every, p["phi_z"])
        seen = np.append(DATA.values[0] - p["beta"], [np.nan] * 2)
        mean, covariance = oracles.condition(joint + p["nugget"] * np.eye(14), seen)
        found.append((mean + p["beta"], np.diag(covariance)))
    return np.moveaxis(found, 1, 0)


def test_predictions_and_scores_are_those_of_the_mixture_over_resamples(fit):
    assert set(fit.bootstrap) == set(fit.draws)
    (means, variances), found = kriged(fit), ns.predict(fit, NEW)
    np.testing.assert_allclose(found.mean[0], means.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(found.variance[0], variances.mean(0) + means.var(0), rtol=1e-5)
    laws = stats.norm(means, np.sqrt(variances))
    np.testing.assert_allclose(laws.cdf(found.quantile(0.9)[0]).mean(axis=0), 0.9, rtol=1e-5)
    held = ns.Data(NEW, np.vstack([[4.0, 7.0], np.full((11, 2), np.nan)]))
    expected = -np.log(laws.pdf([4, 7]).mean(axis=0)).mean()
    assert ns.score(fit, held).log_score == pytest.approx(expected, rel=1e-5)


def test_simulations_draw_from_the_finite_resamples(fit):
    apart = dict(fit.draws)
    apart["beta"] = np.array([[-5.0], [np.nan], [15.0]])
    paths = ns.simulate(
        dataclasses.replace(fit, bootstrap=apart), NEW, draws=400, conditional=False
    )
    levels = paths.mean(axis=(1, 2))
    assert np.all(np.abs(np.abs(levels - 5) - 10) < 2)
    assert np.mean(levels > 5) == pytest.approx(0.5, abs=0.1)


def test_without_a_bootstrap_the_estimate_predicts(fit):
    alone = dataclasses.replace(fit, bootstrap={})
    mean, variance = kriged(dataclasses.replace(fit, bootstrap=fit.draws))
    found = ns.predict(alone, NEW)
    np.testing.assert_allclose([found.mean[0], found.variance[0]], [mean[0], variance[0]], 1e-5)
