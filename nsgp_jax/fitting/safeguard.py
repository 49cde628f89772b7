"""Keep the default within reach of plain kriging.

Held-out scores judge refits, at the sites. A final fit can still go wrong between them: under a
transform, or a variance field, one high value can raise a peak many times the largest datum. So
predictions are also compared with kriging's at probes among the sites, where no truth is needed.

If kriging is right, with mean squared error V, a predictor whose means differ from it by D in root
mean square has the error V + D^2. If that predictor is right, kriging's error exceeds its own by
D^2, which held-out sites would have shown. A larger D than these allow is a fault. Only what lies
farther from the data's median than kriging counts toward D: to pass over a spike that kriging
follows is safe, whereas a false peak is too rare for held-out sites to find.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from nsgp_jax.core.data import Data
from nsgp_jax.core.extent import strays
from nsgp_jax.fitting.holdouts import Holdout
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.held_out import mixture_near_sites
from nsgp_jax.prediction.mixture import Mixture

_PREDICTIONS = 500  # probes times the times that each is predicted at
_LEAST_PROBES = 20
_FARTHEST_NEIGHBOUR = 100
_EXTREME_SITES = 5
_TRIES = 10  # for each probe in a gap
_UNEARNED = 0.1  # the D^2 / V that needs no held-out gain
_REACH = 5.0  # in ranges of the data
_TAIL = 0.025
LEAST_SHARE = 0.5
"""A member answers for its tail as if it had at least this weight, since probes miss its worst."""


class Probes(NamedTuple):
    """Places among the sites. Each has the covariates and the time of its `parent` site. The
    `typical` ones are spread as the sites are."""

    coords: Float[np.ndarray, "m d"]
    parent: Int[np.ndarray, " m"]
    typical: Bool[np.ndarray, " m"]


class Outlook(NamedTuple):
    """A predictor at the probes: its moments, and its chance of a value far outside the data."""

    mean: Float[np.ndarray, "t m"]
    variance: Float[np.ndarray, "t m"]
    beyond: Float[np.ndarray, "t m"]


def probes_among(data: Data, seed: int) -> Probes:
    """Spread half of the probes as the sites are. Put the others where a tail is likeliest to run
    away: in gaps, and about the most extreme values."""
    in_bulk = np.flatnonzero(~strays(data.coords))
    places, first = np.unique(data.coords[in_bulk], axis=0, return_index=True)
    site = in_bulk[first]
    tree = KDTree(places)
    rng = np.random.default_rng(seed)
    count = max(_PREDICTIONS // len(data.values), _LEAST_PROBES)
    typical_count = count // 2
    extreme_count = count // 6
    gap_count = count - typical_count - extreme_count

    departure = np.nanmax(np.abs(data.values - np.nanmedian(data.values)), axis=0)[site]
    extreme = np.argsort(-departure, stable=True)[:_EXTREME_SITES]
    anywhere = np.resize(rng.permutation(len(places)), typical_count + _TRIES * gap_count)
    start = np.append(np.resize(extreme, extreme_count), anywhere)
    coords = _towards_neighbours(tree, start, rng)

    # The rest are sampled by their squared distance from the sites, in an exponential race.
    settled = extreme_count + typical_count
    emptiness = tree.query(coords[settled:])[0] ** 2
    in_gaps = np.argsort(-emptiness / rng.exponential(size=len(emptiness)))[:gap_count]
    kept = np.append(np.arange(settled), settled + in_gaps)
    return Probes(coords[kept], site[start[kept]], (kept >= extreme_count) & (kept < settled))


def _towards_neighbours(
    tree: KDTree, start: Int[np.ndarray, " m"], rng: np.random.Generator
) -> Float[np.ndarray, "m d"]:
    """Step from some places along the line to a neighbour, whose rank is log-uniform, but not out
    of the places' bounding box. A third of the steps go backwards, and so reach past the hull."""
    ranks = min(_FARTHEST_NEIGHBOUR, tree.n)
    neighbours = tree.query(tree.data[start], np.arange(1, ranks + 1))[1]
    rank = np.minimum(ranks ** rng.random(len(start)), ranks - 1).astype(int)
    end = neighbours[np.arange(len(start)), rank]
    along = rng.uniform(-0.4, 0.8, (len(start), 1))
    coords = tree.data[start] + along * (tree.data[end] - tree.data[start])
    return np.clip(coords, tree.mins, tree.maxes)


def at_probes(fit: Fit, probes: Probes, holdout: Holdout) -> Mixture:
    """Predict at the probes, by the programs that predicted these holdouts."""
    return mixture_near_sites(fit, probes.coords, probes.parent, holdout.folds)


def outlook_of(mixture: Mixture, data: Data) -> Outlook:
    """Summarise a predictive distribution against the range of the data."""
    low = np.nanmin(data.values)
    high = np.nanmax(data.values)
    margin = np.full(mixture.means.shape[1:], _REACH * (high - low))
    with np.errstate(all="ignore"):
        mean, variance, _ = mixture.moments()
        beyond = np.maximum(mixture.cdf(low - margin), 1 - mixture.cdf(high + margin))
    return Outlook(mean, variance, beyond)


class Safeguard(NamedTuple):
    """Plain kriging at the probes, its held-out mean squared error, and the data's median."""

    probes: Probes
    holdout: Holdout
    kriging: Outlook
    held_out_error: float
    median: float

    def outlook(self, fit: Fit) -> Outlook:
        """Predict at the probes."""
        return outlook_of(at_probes(fit, self.probes, self.holdout), fit.data)

    def excess(self, outlooks: Sequence[Outlook], weights: np.ndarray, error: float) -> float:
        """Return how far a blend strays from kriging, as a multiple of what is allowed, given its
        held-out mean squared `error`. Its 95% intervals must also stay near the data."""
        typical = self.probes.typical
        with np.errstate(all="ignore"):
            mean = np.tensordot(weights, [outlook.mean for outlook in outlooks], 1)
            overshoot = np.abs(mean - self.median) - np.abs(self.kriging.mean - self.median)
            departure = np.mean(np.maximum(overshoot[:, typical], 0) ** 2)
        each_beyond = np.array([outlook.beyond for outlook in outlooks])
        beyond = np.maximum(
            np.tensordot(weights, each_beyond, 1), LEAST_SHARE * each_beyond.max(axis=0)
        )
        kriging_error = max(self.kriging.variance[:, typical].mean(), self.held_out_error)
        gain = max(1 - error / self.held_out_error, 0)
        in_means = departure / (kriging_error * (_UNEARNED + gain))
        in_tails = np.max(beyond / (_TAIL + self.kriging.beyond))
        return float(np.nan_to_num(np.maximum(in_means, in_tails), nan=np.inf))


def safeguard_from(
    kriging: Fit, errors: Float[np.ndarray, " N"], holdout: Holdout, seed: int
) -> Safeguard:
    """Take this fit, which has these held-out errors, as the standard."""
    probes = probes_among(kriging.data, seed)
    outlook = outlook_of(at_probes(kriging, probes, holdout), kriging.data)
    error = max(float(np.mean(errors**2)), 1e-300)
    return Safeguard(probes, holdout, outlook, error, float(np.nanmedian(kriging.data.values)))
