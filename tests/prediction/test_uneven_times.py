"""Uneven times and gaps, against the joint Gaussian of every site and time."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import nsgp_jax as ns
from nsgp_jax.core.clock import clock_of
from nsgp_jax.core.data import as_days
from nsgp_jax.model.problem import log_likelihood, prepare
from nsgp_jax.solvers import serial

import oracles

RNG = np.random.default_rng(11)
COORDS = RNG.uniform(size=(7, 2))
PLACES = np.vstack([COORDS, [[0.4, 0.6]]])
# Out of order, with intervals from a thousandth of the median to forty times it.
TIMES = np.array([3.2, 0, 0.4, 0.401, 0.45, 44, 2.1, 4.3, 45.1, 46, 46.02, 49])
STEP = np.median(np.diff(np.sort(TIMES)))
ASKED = np.array([50.5, -0.7, 0.4005, 20, 46.01, *TIMES])
COMPLETE = 3 + 0.05 * TIMES[:, None] + RNG.normal(size=(12, 7))
COMPLETE[3] = COMPLETE[2] + 0.03 * RNG.normal(size=7)
GAPPY = np.where(RNG.uniform(size=(12, 7)) < 0.25, np.nan, COMPLETE)
GAPPY[7] = np.nan
GAPPY[[2, 3, 11], 1] = np.nan
HELD = {"sigma2": 1.3, "phi_z": 1.5, "nugget": 0.25, "autocorrelation": 0.6}
IN_SPACE = 1.3 * oracles.exponential(PLACES, PLACES, 1.5) + 0.25 * np.eye(8)


WAYS = {
    "at once": lambda times, width, at_once: width,
    "time by time": lambda times, width, at_once: at_once,
    "mixed": lambda times, width, at_once: abs(width - 1.4),
}


@pytest.fixture(params=WAYS)
def either_way(request, monkeypatch):
    """Choose how the gaps are solved for, whatever their number."""
    monkeypatch.setattr(serial, "_work", WAYS[request.param])


def fitted(values, mean=None, **options):
    mean = mean or ns.Mean(trend=True)
    model = ns.gp(mean=mean, autocorrelation=True, fixed=HELD, jitter=0, **options)
    return ns.fit(model, ns.Data(COORDS, values, times=TIMES))


def joint_law(values, time, place, levels=False):
    """Universal kriging of these cells, with a trend or with a level for each site. A cell that
    has a value stands for another observation, with noise of its own."""
    rows, sites = np.nonzero(~np.isnan(values))
    observed = set(zip(TIMES[rows], sites, strict=True))
    again = [cell in observed for cell in zip(time, place, strict=True)]
    n, again = len(rows), np.append(np.zeros(len(rows), bool), again)
    time, place = np.append(TIMES[rows], time), np.append(sites, place)
    apart = (again[:, None] | again) & ~np.eye(len(time), dtype=bool) & (place[:, None] == place)
    joint = (IN_SPACE[np.ix_(place, place)] - 0.25 * apart) * oracles.in_time(time / STEP, 0.6)
    design = np.eye(7)[place] if levels else np.column_stack([np.ones(len(time)), time])
    weights = np.linalg.solve(joint[:n, :n], joint[:n, n:])
    solved = np.linalg.solve(joint[:n, :n], design[:n])
    spread, short = np.linalg.inv(design[:n].T @ solved), design[n:] - weights.T @ design[:n]
    y = values[rows, sites]
    covariance = joint[n:, n:] - joint[n:, :n] @ weights + short @ spread @ short.T
    return y @ weights + short @ spread @ (y @ solved), covariance


def every_cell(times, places=8):
    return np.repeat(times, places), np.tile(np.arange(places), len(times))


@pytest.mark.parametrize("mean", ["zero", "site"])
def test_the_likelihood_with_gaps(mean, either_way):
    expected = oracles.log_likelihood(GAPPY, IN_SPACE[:7, :7], TIMES / STEP, 0.6, mean == "site")
    assert fitted(GAPPY, mean).diagnostics["log_likelihood"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.usefixtures("x64")
def test_the_likelihood_without_a_site_and_its_slope(either_way):
    model = ns.gp(mean="site", autocorrelation=True, jitter=0)
    problem = prepare(model, ns.Data(COORDS, GAPPY, times=TIMES))
    problem = problem._replace(observations=problem.observations.without([1]))
    others = np.delete(np.arange(7), 1)

    def expected(rho):
        covariance = IN_SPACE[np.ix_(others, others)]
        return oracles.log_likelihood(GAPPY[:, others], covariance, TIMES / STEP, rho, True)

    value, slope = jax.jit(
        jax.value_and_grad(
            lambda rho: log_likelihood(
                model, jax.device_put(problem), HELD | {"autocorrelation": rho}
            )
        )
    )(0.6)
    assert value == pytest.approx(expected(0.6), abs=1e-8)
    assert slope == pytest.approx((expected(0.6001) - expected(0.5999)) / 2e-4, rel=1e-5)


def test_the_likelihood_by_blocks():
    expected = oracles.log_likelihood(COMPLETE, IN_SPACE[:7, :7], TIMES / STEP, 0.6)
    fit = fitted(COMPLETE, "zero", solver="vecchia")
    assert fit.diagnostics["log_likelihood"] == pytest.approx(expected, abs=1e-8)


def assert_joint_law(fit, values, times):
    prediction = ns.predict(fit, PLACES, times=times)
    mean, covariance = joint_law(values, *every_cell(prediction.times))
    np.testing.assert_allclose(prediction.mean.ravel(), mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(prediction.variance.ravel(), np.diag(covariance), rtol=1e-8)


@pytest.mark.parametrize("times", [None, ASKED], ids=["gaps", "forecasts"])
def test_gaps_and_forecasts(times, either_way):
    assert_joint_law(fitted(GAPPY), GAPPY, times)


def test_forecasts_by_blocks():
    assert_joint_law(fitted(COMPLETE, solver="vecchia"), COMPLETE, ASKED)


def test_a_gap_among_independent_times():
    held = {name: HELD[name] for name in ("sigma2", "phi_z", "nugget")}
    fit = ns.fit(ns.gp(mean="zero", fixed=held, jitter=0), ns.Data(COORDS, GAPPY, times=TIMES))
    prediction, gaps = ns.predict(fit, COORDS), np.isnan(GAPPY)
    mean, covariance = oracles.condition(np.kron(np.eye(12), IN_SPACE[:7, :7]), GAPPY.ravel())
    np.testing.assert_allclose(prediction.mean[gaps], mean, atol=1e-8)
    np.testing.assert_allclose(prediction.variance[gaps], np.diag(covariance), rtol=1e-8)


def test_rows_are_predicted_and_scored_at_their_own_times(monkeypatch):
    time, place = np.array([50.5, 0.4, 20, 50.5, 2.2, 0.4]), np.array([1, 1, 7, 7, 1, 1])
    table = pd.DataFrame({"x": PLACES[place, 0], "y": PLACES[place, 1], "time": time})
    fit, (mean, covariance) = fitted(GAPPY), joint_law(GAPPY, time, place)
    prediction = ns.predict(fit, table)
    assert prediction.times is None
    np.testing.assert_array_equal(prediction.sites.times, time)
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(prediction.variance, np.diag(covariance), rtol=1e-8)
    held_out = ns.Data(ns.Sites(PLACES[place], times=time), mean + 0.5)
    assert ns.score(fit, held_out).rmse == pytest.approx(0.5)
    assert ns.predict(fit, table, times=[1.0, 2.0]).mean.shape == (2, 6)

    for name, value in {"_SMALL_TABLE": 0, "_CELLS_A_ROW": 0, "_TIMES_A_TABLE": 2}.items():
        monkeypatch.setattr(f"nsgp_jax.prediction.rows.{name}", value)
    np.testing.assert_allclose(ns.predict(fit, table).quantile(0.5), mean, rtol=1e-8)


def test_stations_are_asked_for_by_name_and_date(caplog):
    dates = np.datetime64("2033-05-01") + np.rint(TIMES * 86400).astype("timedelta64[s]")
    data = ns.Data(COORDS, GAPPY, sites=list("abcdefg"), times=dates)
    fit = ns.fit(ns.gp(autocorrelation=True, fixed=HELD), data)
    table = pd.DataFrame(
        {"station": ["c", "a", "c"], "date": ["2033-06-21", "2033-05-03", "2033-05-02"]}
    )
    whole = ns.predict(fit, COORDS, times=table.date)
    np.testing.assert_allclose(ns.predict(fit, table).mean, whole.mean[[0, 1, 2], [2, 0, 2]])
    with pytest.raises(ns.InputError, match="site z is not in the fit"):
        ns.predict(fit, table.assign(station="z"))
    with pytest.raises(ns.InputError, match="'date' is not like the fit's times"):
        ns.predict(fit, table.assign(date=3))
    opened = pd.DataFrame({"station": ["a"], "year": [1990]})
    assert ns.predict(fit, opened).mean.shape == (12, 1)
    assert "'year' is not like" in caplog.text


def test_a_changing_covariate_is_read_from_each_row():
    heat = np.random.default_rng(2).normal(size=GAPPY.shape)
    data = ns.Data(COORDS, GAPPY + 2 * heat, times=TIMES, covariates={"heat": heat})
    fit = ns.fit(ns.gp(mean=ns.Mean(covariates=["heat"]), autocorrelation=True, fixed=HELD), data)
    table = pd.DataFrame({"x": 0.3, "y": [0.2, 0.2, 0.9], "time": [52, 50, 52], "heat": [1, -2, 3]})
    each = [ns.predict(fit, table.iloc[[i]], times=[table.time[i]]).mean.item() for i in range(3)]
    np.testing.assert_allclose(ns.predict(fit, table).mean, each)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_a_design_among_timed_candidates(solver):
    rng = np.random.default_rng(3)
    candidates, time = rng.uniform(size=(14, 2)), rng.choice([2.1, 2.3, 20, 20.2, 49.4], 14)
    points = np.vstack([np.tile(COORDS, (12, 1)), candidates])
    lags = oracles.in_time(np.append(np.repeat(TIMES, 7), time) / STEP, 0.6)
    joint = 1.3 * oracles.exponential(points, points, 1.5) * lags
    joint[:84, :84] += 0.25 * np.kron(oracles.in_time(TIMES / STEP, 0.6), np.eye(7))
    left, expected = oracles.condition(joint, np.append(np.zeros(84), [np.nan] * 14))[1], []
    for _ in range(5):
        gains = np.sum(left**2, axis=0) / (np.diag(left) + 0.25)
        gains[expected] = 0
        expected.append(best := gains.argmax())
        left = left - np.outer(left[best], left[best]) / (left[best, best] + 0.25)
    fit, sites = fitted(COMPLETE, solver=solver), ns.Sites(candidates, times=time)
    np.testing.assert_array_equal(ns.design(fit, sites, count=5), expected)
    for strategy in ("variance", "conditional"):
        assert len(set(ns.design(fit, sites, count=3, strategy=strategy))) == 3


def test_rolling_forecasts_keep_the_step_of_the_fit():
    """The record turns from weekly to daily, and the window of recent times with it."""
    times = np.append(7.0 * np.arange(30), 204 + np.arange(30))
    values = np.random.default_rng(4).normal(size=(60, 7))
    model = ns.gp(mean="zero", autocorrelation=True, fixed=HELD, jitter=0)
    result = ns.cross_validate(
        model, ns.Data(COORDS, values, times=times), scheme="rolling", folds=1
    )
    errors = values[30:] - 0.6 ** (1 / 7) * values[29:-1]
    assert result.scores.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-8)


@pytest.mark.parametrize(
    ("times", "rate"),
    [
        (np.append(30.0 * np.arange(25), 720 + np.arange(1, 16) / 4), 1.0),
        (np.add.outer(np.arange(8.0), np.arange(5) * 1e-5).ravel(), 0.7),
    ],
    ids=["a burst among months", "mostly bursts"],
)
def test_the_estimate_can_lie_very_near_zero_or_one(times, rate):
    root = np.linalg.cholesky(np.kron(oracles.in_time(times, np.exp(-rate)), IN_SPACE[:7, :7]))
    values = (root @ np.random.default_rng(5).normal(size=280)).reshape(40, 7)

    def loss(log_rate):
        rho = np.exp(-np.exp(log_rate))
        return -oracles.log_likelihood(values, IN_SPACE[:7, :7], times, rho)

    best = np.exp(optimize.minimize_scalar(loss, bounds=(-2, 2), method="bounded").x)
    held = {name: HELD[name] for name in ("sigma2", "phi_z", "nugget")}
    model = ns.gp(mean="zero", autocorrelation=True, fixed=held, jitter=0)
    fit = ns.fit(model, ns.Data(COORDS, values, times=times))
    assert (fit.status, fit.diagnostics["at_bound"]) == ("ok", [])
    per_unit = -np.log(fit.params["autocorrelation"]) / np.median(np.diff(times))
    assert per_unit == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("dates", "steps"),
    [
        (["2031-01-01", "2031-02-01", "2031-03-01", "2031-04-01", "2032-04-01"], [0, 1, 2, 3, 15]),
        (["2032-01-31", "2032-02-29", "2032-03-31", "2032-04-30"], [0, 1, 2, 3]),
        (["2031-01-30", "2031-02-28", "2031-03-30", "2031-04-30"], [0, 1, 2, 3]),
        (["2031-01-16T12", "2031-02-15", "2031-03-16T12", "2031-04-16"], [0, 1, 2, 3]),
        (["2031-02-01", "2031-03-01", "2031-03-31T23", "2031-04-30T23"], [0, 1, 2, 3]),
        (["1951-01-01", "1951-04-01", "1951-07-01", "1951-10-01"], [0, 1, 2, 3]),
        (["2031-01-01", "2032-01-01", "2033-01-01", "2036-01-01"], [0, 1, 2, 5]),
        (["2031-01-06", "2031-02-03", "2031-03-03", "2031-03-10"], [0, 1, 2, 2.25]),
        (["2031-03-29", "2031-03-30", "2031-03-30T23", "2031-03-31T23"], [0, 1, 47 / 24, 71 / 24]),
    ],
)
def test_what_counts_as_a_step(dates, steps):
    data = ns.Data(COORDS, COMPLETE[: len(dates)], times=np.array(dates, "datetime64[s]"))
    np.testing.assert_allclose(clock_of(data).steps(as_days(data.times)), steps, atol=1e-9)


def test_an_older_fit_to_uneven_times_asks_to_be_made_again(caplog):
    fit = fitted(GAPPY)
    ns.predict(fit, PLACES)
    assert not caplog.text
    constants = {name: a for name, a in fit.frame.constants.items() if name != "time_bounds"}
    older = dataclasses.replace(fit, frame=fit.frame._replace(constants=constants))
    assert_joint_law(older, GAPPY, None)
    assert "fit again" in caplog.text


def test_a_masked_value_is_missing_to_every_score():
    prediction = ns.predict(fitted(GAPPY), COORDS)
    masked = np.ma.array(np.nan_to_num(GAPPY, nan=-999), mask=np.isnan(GAPPY))
    for method in (prediction.crps, prediction.cdf, prediction.log_density):
        np.testing.assert_array_equal(method(masked), method(GAPPY))
        np.testing.assert_array_equal(np.isnan(method(masked)), masked.mask)


@pytest.mark.parametrize("by_row", [False, True], ids=["gaps", "rows"])
def test_simulations_have_the_joint_law(by_row):
    if by_row:
        time, place = np.array([49.2, 0.401, 49.3, 20, 49, 20.1]), np.array([1, 1, 1, 7, 1, 7])
        at = ns.Sites(PLACES[place], times=time)
    else:
        (time, place), at = every_cell(TIMES), PLACES
    draws = ns.simulate(fitted(GAPPY), at, draws=6000, noise=True).reshape(6000, -1)
    mean, covariance = joint_law(GAPPY, time, place)
    lacking = np.append(np.isnan(GAPPY), np.ones((12, 1), bool), axis=1).ravel()
    kept = slice(None) if by_row else lacking
    draws, mean, covariance = draws[:, kept], mean[kept], covariance[kept][:, kept]
    scale = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / scale, 0, atol=0.06)
    np.testing.assert_allclose(
        (np.cov(draws.T) - covariance) / np.outer(scale, scale), 0, atol=0.07
    )


@pytest.mark.parametrize("values", [COMPLETE, GAPPY], ids=["complete", "gaps"])
def test_a_burst_of_readings_counts_for_less_in_a_level(values):
    fit = fitted(values, "site")
    mean = joint_law(values, *every_cell(ASKED, 7), levels=True)[0].reshape(-1, 7)
    lacking = np.append(np.ones((5, 7), bool), np.isnan(values), axis=0)
    prediction = ns.predict(fit, COORDS, times=ASKED)
    np.testing.assert_allclose(prediction.mean[lacking], mean[lacking], rtol=1e-8)
    assert "median interval, 1.1; so the correlation halves in 1.493." in " ".join(fit.notes)


def test_the_covariance_of_rows_fades_with_their_lag():
    time = np.array([1.0, 1.7, 5.0])
    table = pd.DataFrame({"x": COORDS[:3, 0], "y": COORDS[:3, 1], "time": time})
    expected = IN_SPACE[:3, :3] * oracles.in_time(time / STEP, 0.6)
    np.testing.assert_allclose(ns.covariance(fitted(GAPPY), table).mean, expected)


def test_a_long_record_with_many_gaps_agrees_with_a_kalman_filter():
    rng, times = np.random.default_rng(6), np.cumsum(np.tile([1, 1, 0.2, 1, 3.5], 400))
    values = np.where(rng.uniform(size=(2000, 7)) < 0.4, np.nan, rng.normal(size=(2000, 7)))
    assert np.isnan(values).sum() > 5000
    climate, expected = IN_SPACE[:7, :7], 0.0
    mean, covariance = np.zeros(7), climate
    for row, carried in zip(values, 0.6 ** np.diff(times, append=times[-1] + 0.5), strict=True):
        if (seen := ~np.isnan(row)).any():
            among = covariance[np.ix_(seen, seen)]
            expected += stats.multivariate_normal(mean[seen], among).logpdf(row[seen])
            gain = np.linalg.solve(among, covariance[seen]).T
            mean = mean + gain @ (row - mean)[seen]
            covariance = covariance - gain @ covariance[seen]
        mean = carried * mean
        covariance = carried**2 * covariance + (1 - carried**2) * climate
    model = ns.gp(mean="zero", autocorrelation=True, fixed=HELD, jitter=0)
    fit = ns.fit(model, ns.Data(COORDS, values, times=times))
    assert fit.diagnostics["log_likelihood"] == pytest.approx(expected, abs=1e-8)
    forecast = ns.predict(fit, COORDS, times=[times[-1] + 0.5])
    np.testing.assert_allclose(forecast.mean[0], mean, atol=1e-8)
    np.testing.assert_allclose(forecast.variance[0], np.diag(covariance), rtol=1e-8)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_a_design_under_a_drift_looks_downstream(solver):
    """A pattern that was seen at x = 0 has moved to x = 2, so a reading there adds least."""
    sites = ns.Sites(np.column_stack([np.zeros(8), np.arange(8) / 8]), times=np.arange(8) / 80)
    held = {"sigma2": 1.0, "phi_z": 1.0, "nugget": 0.1, "speed": 0.01, "velocity": [1.0, 0.0]}
    model = ns.gp(covariance="drift", fixed=held, solver=solver)
    fit = ns.fit(model, ns.Data(sites, COMPLETE.ravel()[:8]))
    candidates = ns.Sites([[2.0, 0.5], [0.0, 0.5]], times=[2.0, 2.0])
    assert ns.design(fit, candidates, count=1).tolist() == [1]
