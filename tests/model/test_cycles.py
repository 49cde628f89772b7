"""Harmonics whose period does not suit the times."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.model.checks import checked_problem
from nsgp_jax.model.cycles import period_notes

STEPS = np.arange(36)
DAY = np.datetime64("2044-03-01")
MONTHS = np.datetime64("2044-03") + STEPS


def notes(times, **terms):
    values = np.random.default_rng(0).normal(size=(len(times), 4))
    data = ns.Data(np.arange(4.0), values, times=times)
    model, data, _ = checked_problem(ns.gp(mean=ns.Mean(**{"harmonics": 1} | terms)), data)
    return " ".join(period_notes(model.mean, data))


@pytest.mark.parametrize(
    ("times", "terms", "words"),
    [
        (1990 + STEPS / 12, {}, "covers 1% of the cycle"),
        (STEPS + 1, {}, "12 if months"),
        (50 * STEPS, {}, "8766 if hours"),
        (2e9 + 86_400 * STEPS, {}, "86400 apart"),
        (DAY + STEPS, {}, "covers 10% of the cycle"),
        (MONTHS, {"period": 12}, "For a year give period=365.25"),
        (DAY + STEPS * np.timedelta64(1, "h"), {"period": 24}, "For a day give period=1"),
        (MONTHS, {"harmonics": 7}, "use fewer harmonics"),
        (np.datetime64("2044") + STEPS, {}, "Check the period"),
    ],
)
def test_a_doubtful_period_gets_a_note(times, terms, words):
    assert words in notes(times, **terms)


@pytest.mark.parametrize(
    ("times", "terms"),
    [
        (MONTHS, {"harmonics": 3}),
        (1990 + STEPS / 12, {"period": 1}),
        (STEPS, {"period": 4}),
        (DAY + STEPS, {"period": 7}),
        (DAY + STEPS * np.timedelta64(1, "h"), {"period": 1}),
        (np.sort(np.random.default_rng(0).uniform(0, 100, 36)), {"period": 1}),
    ],
)
def test_a_sound_period_gets_none(times, terms):
    assert notes(times, **terms) == ""


@pytest.mark.parametrize(
    ("times", "terms"),
    [
        (DAY + STEPS, {"period": 1}),
        (STEPS, {"period": 12, "harmonics": 6}),
        (1990 + STEPS / 12, {"harmonics": 4}),
    ],
)
def test_waves_that_the_times_cannot_tell_apart_are_refused(times, terms):
    with pytest.raises(ns.InputError, match=r"period .* collinear or constant"):
        notes(times, **terms)


@pytest.mark.parametrize("regions", [None, 2])
def test_part_of_a_cycle_leaves_the_intervals_as_wide_as_the_errors(regions):
    """Two harmonics on forty days are a polynomial in effect, with vast coefficients."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(40, 2))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 0.3) + 0.2 * np.eye(40))
    values = rng.normal(size=(40, 40)) @ root.T + 0.2 * rng.normal(size=40)
    data = ns.Data(coords[:30], values[:, :30], times=DAY + np.arange(40))
    fit = ns.fit(ns.gp(mean=ns.Mean("site", harmonics=2, regions=regions)), data)
    prediction = ns.predict(fit, coords[30:])
    squares = np.mean((prediction.mean - values[:, 30:]) ** 2)
    assert prediction.variance.mean() / squares == pytest.approx(1, abs=0.4)
    np.testing.assert_allclose(fit.levels, data.values.mean(axis=0), atol=1e-6)
    assert "a period of 365.25 days" in " ".join(fit.summary().split())
