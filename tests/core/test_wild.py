"""Wild values are named, and long tails are not."""

import numpy as np
import pytest

from nsgp_jax.core.data import Data
from nsgp_jax.core.wild import wild, wild_notes

TAME = np.random.default_rng(0).normal(20, 3, 30)


@pytest.mark.parametrize("planted", [[2e6], [200], [-150], [2e6, 2.1e6, 9e9], [1e6, -1e6]])
@pytest.mark.parametrize("scale", [1, -1e-9, 1e12])
def test_planted_values_are_found_in_any_unit(planted, scale):
    values = scale * np.array([*TAME, np.nan, *planted])
    assert np.flatnonzero(wild(values)).tolist() == list(range(31, len(values)))


def test_wild_values_are_found_below_the_rest_and_past_a_long_tail():
    assert wild(np.array([*(1000 + TAME), 0])).tolist() == [False] * 30 + [True]
    skewed = np.exp(TAME - 20)
    assert wild(np.array([*skewed, 200 * skewed.max()])).tolist() == [False] * 30 + [True]


@pytest.mark.parametrize("size", [5, 24, 300])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(size=n),
        lambda rng, n: rng.standard_t(4, n),
        lambda rng, n: rng.lognormal(0, 2, n),
        lambda rng, n: rng.poisson(0.3, n).astype(float),
        lambda rng, n: rng.gamma(0.7, 10, n) * (rng.random(n) < 0.3),
    ],
)
def test_ordinary_samples_are_seldom_flagged(draw, size):
    rng = np.random.default_rng(1)
    assert np.mean([wild(draw(rng, size)).any() for _ in range(300)]) < 0.03


def test_the_note_names_the_site_and_time():
    values = TAME.reshape(10, 3).copy()
    data = Data([0, 1, 2], values, sites=["a", "b", "c"], times=np.arange(1990, 2000))
    assert wild_notes(data) == []
    values[4, 1] = 2e6
    (note,) = wild_notes(data.with_values(values))
    assert "2000000 (at site b, time 1994)" in note
    assert "(at site 14)" in wild_notes(Data(np.arange(30), values.ravel()))[0]
    assert wild_notes(Data.from_covariance([0, 1], np.eye(2), 5)) == []
