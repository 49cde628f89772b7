"""Simulated surveys with the faults that real ones have, to try the default on.

Each set is a stationary field on the unit square, spoilt in one way. How rough the field is, and
how badly it is spoilt, are drawn from the seed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

import nsgp_jax as ns

TEST_SITES = 400

Coords = Float[np.ndarray, "n 2"]
Values = Float[np.ndarray, " n"]
Spoiler = Callable[[np.random.Generator, int], tuple[Coords, Values]]


class Outcome(NamedTuple):
    """How the default did on one set."""

    status: str
    rmse_ratio: float  # to that of ns.gp()
    quantile_ratio: float  # the highest 97.5% quantile, over the largest value in the set


def _field(rng: np.random.Generator, coords: Coords) -> Values:
    """Draw an exponential or a Matern 3/2 field of unit variance, and add a little noise."""
    lags = cdist(coords, coords) / rng.uniform(0.05, 0.25)
    correlation = np.exp(-lags) * (1 + lags * rng.integers(2))
    nugget = rng.uniform(0.05, 0.3) ** 2
    root = np.linalg.cholesky(correlation + nugget * np.eye(len(coords)))
    return root @ rng.normal(size=len(coords))


def _survey(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    coords = rng.uniform(size=(fitted + TEST_SITES, 2))
    return coords, _field(rng, coords)


def wild_values(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """One to four of the fitted values are out by 30 to a million standard deviations."""
    coords, values = _survey(rng, fitted)
    count = rng.integers(1, 5)
    values[:count] += rng.choice([-1, 1], count) * 10 ** rng.uniform(1.5, 6)
    return coords, values


def outliers(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """One to four of the fitted values are out by 5 to 20, too little to be sure mistakes."""
    coords, values = _survey(rng, fitted)
    count = rng.integers(1, 5)
    values[:count] += rng.uniform(5, 20, count)
    return coords, values


def zeros(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """Rounded amounts, of which 50% to 92% are zero."""
    coords, field = _survey(rng, fitted)
    excess = np.maximum(field - np.quantile(field, rng.uniform(0.5, 0.92)), 0)
    return coords, np.round(10 ** rng.uniform(1, 3) * excess ** rng.uniform(1, 2), 1)


def skewed(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """A log-normal field, whose logarithm has a standard deviation of 1 to 2.5."""
    coords, field = _survey(rng, fitted)
    return coords, np.exp(rng.uniform(0, 4) + rng.uniform(1, 2.5) * field)


def heavy_tails(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """The noise is Student's t, with 1 to 3 degrees of freedom."""
    coords, field = _survey(rng, fitted)
    return coords, field + 0.3 * rng.standard_t(rng.uniform(1, 3), len(field))


def clusters(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """The fitted sites lie in 4 to 15 tight clusters, and the test sites anywhere."""
    coords = rng.uniform(size=(fitted + TEST_SITES, 2))
    centres = rng.uniform(size=(rng.integers(4, 16), 2))
    scatter = 10 ** rng.uniform(-3, -1.3) * rng.normal(size=(fitted, 2))
    coords[:fitted] = rng.choice(centres, fitted) + scatter
    return coords, _field(rng, coords)


def far_site(rng: np.random.Generator, fitted: int) -> tuple[Coords, Values]:
    """One fitted site has been misplaced, by 10 to a million times the survey's width."""
    coords, values = _survey(rng, fitted)
    coords[0] += 10 ** rng.uniform(1, 6) * rng.normal(size=2)
    return coords, values


KINDS: dict[str, Spoiler] = {
    kind.__name__: kind
    for kind in (wild_values, outliers, zeros, skewed, heavy_tails, clusters, far_site)
}


def hard_set(kind: str, seed: int, fitted: int = 150) -> tuple[ns.Data, ns.Data]:
    """Return the sites to fit and the sites to test."""
    rng = np.random.default_rng([seed, *kind.encode()])
    data = ns.Data(*KINDS[kind](rng, fitted))
    return data.select(slice(fitted)), data.select(slice(fitted, None))


def against_kriging(train: ns.Data, test: ns.Data) -> Outcome:
    """Fit the default and the stationary model, and compare them at the test sites."""
    default = ns.fit(None, train)
    kriging = ns.fit(ns.gp(), train, standard_errors=False)
    prediction = ns.predict(default, test)
    errors = prediction.mean - test.values[0]
    kriging_errors = ns.predict(kriging, test).mean - test.values[0]
    largest = max(train.values.max(), test.values.max())
    return Outcome(
        default.status,
        float(np.linalg.norm(errors) / np.linalg.norm(kriging_errors)),
        float(prediction.quantile(0.975).max() / largest),
    )
