import numpy as np
import pytest
import scoringrules
from scipy import stats

import nsgp_jax as ns
from nsgp_jax.evaluate.cross_validation import assign_folds
from nsgp_jax.prediction.leave_one_out import left_out_probabilities

import oracles
import samples

FIXED = {"sigma2": 1.0, "phi_z": 2.0, "nugget": 0.15}
MODEL, DATA = ns.gp(mean="zero", fixed=FIXED), samples.surface()


def left_out(data):
    """The mean and standard deviation of each value given the other sites at its time."""
    joint = oracles.exponential(data.coords, data.coords, 2) + 0.15 * np.eye(len(data.sites))
    found = np.full((2, *data.values.shape), np.nan)
    for time, site in np.argwhere(~np.isnan(data.values)):
        row = np.where(np.arange(len(joint)) == site, np.nan, data.values[time])
        mean, covariance = oracles.condition(joint, row)
        index = np.isnan(row[:site]).sum()
        found[:, time, site] = mean[index], np.sqrt(covariance[index, index])
    return found


def test_leaving_out_each_site_gives_the_closed_form_scores():
    (mean, sd), y = left_out(DATA), DATA.values
    expected = [
        30,
        np.sqrt(np.mean((y - mean) ** 2)),
        -stats.norm(mean, sd).logpdf(y).mean(),
        scoringrules.crps_normal(y, mean, sd, backend="numpy").mean(),
        np.mean(np.abs(y - mean) < 1.96 * sd),
    ]
    np.testing.assert_allclose(
        ns.cross_validate(MODEL, DATA, scheme="sites").scores, expected, 1e-4
    )


def test_the_shortcut_without_refitting_is_exact_with_gaps():
    values = samples.network(times=6).values - 5
    values[1, [2, 7]] = values[4, 3] = np.nan
    data = ns.Data(samples.network().coords, values)
    fit = samples.stand_in(MODEL, data, {name: [value] for name, value in FIXED.items()})
    expected = stats.norm(*left_out(data)).cdf(values)
    np.testing.assert_allclose(left_out_probabilities(fit), expected, atol=1e-6)


def test_folds_keep_a_location_together_and_blocks_are_compact():
    x = np.repeat(np.append(np.arange(5), np.arange(100, 105)), 2)[:, None] * 1.0
    random, blocks = assign_folds(x, "kfold", 5, 0), assign_folds(x, "blocks", 2, 0)
    np.testing.assert_array_equal(random[::2], random[1::2])
    assert np.bincount(random).tolist() == [4] * 5
    assert np.flatnonzero(np.diff(blocks)).tolist() == [9]


def test_greedy_design_takes_the_site_that_lowers_the_total_variance_most():
    fit, candidates = ns.fit(MODEL, DATA), np.random.default_rng(5).uniform(-0.5, 1.5, (12, 2))

    def total(added):
        points = np.vstack([DATA.coords, candidates[added], candidates])
        known = np.arange(len(points)) < 30 + len(added)
        joint = oracles.exponential(points, points, 2) + 0.15 * np.diag(known)
        return np.trace(oracles.condition(joint, np.where(known, 0, np.nan))[1])

    first, second = ns.design(fit, candidates, count=2)
    assert first == np.argmin([total([i]) for i in range(12)])
    assert second == np.argmin([np.inf if i == first else total([first, i]) for i in range(12)])


def test_random_design_draws_in_proportion_to_the_variance():
    fit, candidates = ns.fit(MODEL, DATA), np.repeat([DATA.coords[0], [2, 2]], 3000, axis=0)
    variances = ns.predict(fit, candidates).latent_variance
    chosen = ns.design(fit, candidates, count=400, strategy="variance")
    assert np.mean(chosen < 3000) == pytest.approx(
        variances[:3000].sum() / variances.sum(), abs=0.04
    )


def test_the_screen_treats_a_covariance_as_it_treats_the_values():
    data = samples.network(times=200, spread=1.0)
    summary = ns.Data.from_covariance(data.sites, np.cov(data.values.T), 200)
    variances = data.values.var(axis=0)
    for found in (ns.screen(data, simulations=99), ns.screen(summary, simulations=99)):
        np.testing.assert_allclose(found.ratios, variances / variances.mean())
        assert found.p_value == 0.01
