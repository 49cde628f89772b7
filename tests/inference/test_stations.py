import numpy as np
import pytest
from scipy.spatial.distance import cdist

import nsgp_jax as ns

SITES, TIMES = 20, 40
ON_SLOPE = ns.Mean(covariates=["slope"])


def network(seed, level_sd, *, sites=SITES, gaps=0.0, drift=0.0):
    """Values with a coefficient of 1.5 on `slope`, which varies in time if it has a drift."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(size=(sites, 2))
    slope = rng.normal(size=sites)
    if drift:
        slope = slope + drift * rng.normal(size=(TIMES, sites))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 0.4) + 0.1 * np.eye(sites))
    values = 1.5 * slope + level_sd * rng.normal(size=sites)
    values = values + rng.normal(size=(TIMES, sites)) @ root.T
    values[rng.uniform(size=values.shape) < gaps] = np.nan
    return ns.Data(coords, values, covariates={"slope": slope})


def has_note(fit):
    return any("levels of their own" in note for note in fit.notes)


def least_squares_error(data):
    """The textbook standard error of the slope, from the stations' means alone."""
    design = np.column_stack([np.ones(len(data.sites)), data.sites.covariates["slope"]])
    squares = np.linalg.lstsq(design, np.nanmean(data.values, axis=0))[1][0]
    return np.sqrt(squares / (len(design) - 2) * np.linalg.inv(design.T @ design)[1, 1])


@pytest.mark.parametrize("drift", [0.0, 0.3])
def test_intervals_for_a_slope_cover_when_stations_have_levels(drift):
    fits = [ns.fit(ns.gp(mean=ON_SLOPE), network(seed, 1.0, drift=drift)) for seed in range(60)]
    fits = [fit for fit in fits if fit.standard_errors]  # a flat likelihood gives none
    assert len(fits) > 50
    misses = np.array([fit.params["beta"][1] - 1.5 for fit in fits])
    errors = np.array([fit.standard_errors["beta"][1] for fit in fits])
    assert all(map(has_note, fits))
    assert np.mean(np.abs(misses) < 1.96 * errors) > 0.85
    assert 0.7 < np.sqrt(np.mean(errors**2) / np.mean(misses**2)) < 1.4


def test_without_levels_the_error_is_that_of_generalised_least_squares():
    for seed in range(5):
        data = network(seed, 0.0)
        fit = ns.fit(ns.gp(mean=ON_SLOPE), data)
        params = fit.params
        covariance = params["sigma2"] * np.exp(-params["phi_z"] * cdist(data.coords, data.coords))
        covariance += params["nugget"] * np.eye(SITES)
        design = np.column_stack([np.ones(SITES), data.sites.covariates["slope"]])
        information = TIMES * design.T @ np.linalg.solve(covariance, design)
        expected = np.sqrt(np.linalg.inv(information)[1, 1])
        assert fit.standard_errors["beta"][1] == pytest.approx(expected, rel=0.02)
        assert not has_note(fit)


@pytest.mark.parametrize(
    ("parts", "design"),
    [({}, {"gaps": 0.2}), ({"solver": "vecchia"}, {}), ({}, {"sites": 6})],
    ids=["gaps", "blocks", "few stations"],
)
def test_the_error_is_near_that_of_the_stations_means(parts, design):
    data = network(0, 2.0, **design)
    fit = ns.fit(ns.gp(mean=ON_SLOPE, **parts), data)
    assert 0.8 < fit.standard_errors["beta"][1] / least_squares_error(data) < 2


def test_intervals_from_draws_are_widened_and_say_that_they_run_narrow():
    data = network(0, 2.0)
    fit = ns.fit(ns.gp(mean=ON_SLOPE), data, method="variational", steps=200)
    lower, upper = fit.intervals()["beta"][:, 1]
    assert 0.7 < (upper - lower) / (2 * 1.96 * least_squares_error(data)) < 2
    assert any("run narrow" in note for note in fit.notes)
    assert " ".join(fit.summary().split()).count("run narrow") == 1


def test_under_site_levels_the_summary_gives_the_slope_across_stations():
    data = network(0, 2.0)
    fit = ns.fit(ns.gp(mean=ns.Mean("site", covariates=["slope"])), data)
    words = fit.summary().split("standard errors:")[1].split()
    estimate, error = words[words.index("slope") + 1 :][:2]
    expected = np.polyfit(data.sites.covariates["slope"], data.values.mean(axis=0), 1)[0]
    assert float(error.strip("().")) == pytest.approx(least_squares_error(data), rel=0.2)
    assert float(estimate) == pytest.approx(expected, abs=least_squares_error(data))
