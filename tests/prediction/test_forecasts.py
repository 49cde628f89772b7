"""New times, against the joint Gaussian of every site and time."""

import numpy as np
import pytest

import nsgp_jax as ns

import oracles
import samples

TIMES = np.array([0.0, 1, 2, 3, 5, 6, 7])
ASKED = np.array([8.0, 11, -2, 4, 2.5, 6, 400])
BASE = samples.network(times=len(TIMES))
PLACES = np.vstack([BASE.coords[[3, 4]], [[0.5, 0.9]]])
HELD = {"sigma2": 1.3, "phi_z": 0.8, "nugget": 0.2, "autocorrelation": 0.7}


def network(gaps):
    values = BASE.values.copy()
    if gaps:
        values[[0, 2, 3, 3, 4, 6, 6], [3, 3, 3, 7, 3, 4, 9]] = np.nan
    return ns.Data(BASE.coords, values, times=TIMES)


def joint_law(data, asked, rho=0.7):
    """Universal kriging with a trend. At an old time, the noise is that of another observation."""
    seen = ~np.isnan(data.values).ravel()
    cells = [(t, i, True) for t in TIMES for i in range(12)]
    cells = [cell for cell, kept in zip(cells, seen, strict=True) if kept]
    cells += [(t, i, t not in TIMES) for t in asked for i in (3, 4, 12)]
    time, site, own = map(np.array, zip(*cells, strict=True))
    coords = np.vstack([data.coords, PLACES[2]])[site]
    shared = ((site[:, None] == site) & own[:, None] & own) | np.eye(len(site), dtype=bool)
    joint = (1.3 * oracles.exponential(coords, coords, 0.8) + 0.2 * shared) * oracles.in_time(
        time, rho
    )
    n, design = seen.sum(), np.column_stack([np.ones(len(time)), time])
    solved = np.linalg.solve(joint[:n, :n], np.hstack([joint[:n, n:], design[:n]]))
    weights, spread = solved[:, :-2], np.linalg.inv(design[:n].T @ solved[:, -2:])
    y, short = data.values.ravel()[seen], design[n:] - weights.T @ design[:n]
    mean = y @ weights + short @ spread @ (y @ solved[:, -2:])
    return mean, joint[n:, n:] - joint[n:, :n] @ weights + short @ spread @ short.T


def fitted(data, solver="dense", **held):
    mean = ns.Mean(trend=True)
    return ns.fit(
        ns.gp(mean=mean, autocorrelation=True, fixed=HELD | held, jitter=0, solver=solver), data
    )


@pytest.mark.parametrize(
    ("solver", "gaps"), [("dense", True), ("dense", False), ("vecchia", False)]
)
def test_forecasts_equal_the_joint_gaussian(solver, gaps):
    data = network(gaps)
    found = ns.predict(fitted(data, solver), PLACES, times=ASKED)
    mean, covariance = joint_law(data, ASKED)
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(found.variance.ravel(), np.diag(covariance), rtol=1e-8)
    np.testing.assert_allclose(found.quantile(0.8413447461) - found.mean, found.variance**0.5)
    np.testing.assert_array_equal(found.times, ASKED)


def test_a_negative_autocorrelation_alternates():
    data, asked = network(True), np.array([8.0, 9, 4, -1])
    found = ns.predict(fitted(data, autocorrelation=-0.6), PLACES, times=asked)
    mean, covariance = joint_law(data, asked, -0.6)
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(found.variance.ravel(), np.diag(covariance), rtol=1e-8)


def test_simulations_have_the_joint_law():
    data, asked = network(True), ASKED[:5]
    draws = ns.simulate(fitted(data), PLACES, times=asked, draws=6000, noise=True).reshape(6000, -1)
    mean, covariance = joint_law(data, asked)
    scale = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / scale, 0, atol=0.05)
    np.testing.assert_allclose(
        (np.cov(draws.T) - covariance) / np.outer(scale, scale), 0, atol=0.06
    )


def test_independent_times_give_the_climate_and_say_so(caplog):
    days = np.datetime64("2020-01-01") + TIMES.astype(int)
    held = {"sigma2": 1.3, "phi_z": 0.8, "nugget": 0.2, "beta": [5.0]}
    fit = ns.fit(ns.gp(fixed=held), ns.Data(BASE.coords, BASE.values, times=days))
    found = ns.predict(fit, PLACES, times=["2020-01-09", "2020-01-02"])
    assert "can only give the climate" in caplog.text
    np.testing.assert_allclose([found.mean[0], found.variance[0]], [[5] * 3, [1.5] * 3], rtol=1e-6)
    np.testing.assert_allclose(found.mean[1], ns.predict(fit, PLACES).mean[1])
    assert ns.simulate(fit, PLACES, times=["2020-01-02"], draws=2).shape == (2, 1, 3)
    for times in ([3.0], ["soon"], []):
        with pytest.raises(ns.InputError, match="time"):
            ns.predict(fit, PLACES, times=times)


def test_the_next_month_is_one_step():
    months = np.arange("2019-07", "2020-02", dtype="datetime64[M]")
    model = ns.gp(autocorrelation=True, mean="zero", fixed=HELD, jitter=0)
    fit = ns.fit(model, ns.Data(BASE.coords, BASE.values, times=months))
    found = ns.predict(fit, BASE.coords, times=["2020-02-01", "2020-03-01"])
    np.testing.assert_allclose(found.mean, np.outer([0.7, 0.49], BASE.values[-1]))


def test_rolling_origins_use_only_the_past():
    values = samples.network(times=12).values.copy()
    values[[2, 7, 8], [1, 5, 5]] = np.nan
    data = ns.Data(BASE.coords, values)
    model = ns.gp(autocorrelation=True, mean="zero", fixed=HELD)
    found = ns.cross_validate(model, data, scheme="rolling", folds=2, horizon=2)
    np.testing.assert_array_equal(found.fold, [-1] * 6 + [0] * 3 + [1] * 3)
    assert (found.scores.n, np.isnan(found.pit[:6]).all()) == (70, True)
    direct = ns.predict(ns.fit(model, ns.Data(BASE.coords, values[:9])), BASE.coords, times=[10])
    np.testing.assert_allclose(found.pit[10], direct.cdf(values[[10]])[0], atol=1e-9)
    for options in ({"scheme": "rolling", "horizon": 9}, {"horizon": 2}):
        with pytest.raises(ns.InputError, match="horizon"):
            ns.cross_validate(model, data, **options)
