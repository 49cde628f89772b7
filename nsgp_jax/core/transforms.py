"""Transforms of the values. The model is Gaussian on the transformed scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

from nsgp_jax.errors import InputError, check_choice

Moments = tuple[np.ndarray, np.ndarray]
Limit = np.ndarray | float
LOGARITHMS = ("log", "log1p")


class Transform(NamedTuple):
    """A transform, its inverse, the log of its slope, and the mean and variance of the inverse
    of a Gaussian with a given mean and variance."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]
    moments: Callable[[np.ndarray, np.ndarray], Moments]
    domain: str


def _log_normal_moments(mean: np.ndarray, variance: np.ndarray) -> Moments:
    first = np.exp(mean + variance / 2)
    return first, first**2 * np.expm1(variance)


def _log1p_moments(mean: np.ndarray, variance: np.ndarray) -> Moments:
    first, spread = _log_normal_moments(mean, variance)
    return first - 1, spread


def _square_moments(mean: np.ndarray, variance: np.ndarray) -> Moments:
    """Return the moments of max(z, 0)^2, from the partial moments of the Gaussian."""
    sd = np.sqrt(np.maximum(variance, 1e-300))
    above, edge = ndtr(mean / sd), sd * np.exp(-((mean / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
    first = (mean**2 + variance) * above + mean * edge
    second = (mean**4 + 6 * mean**2 * variance + 3 * variance**2) * above
    second = second + (mean**3 + 5 * mean * variance) * edge
    return first, np.maximum(second - first**2, 0)


TRANSFORMS = {
    "none": Transform(np.asarray, np.asarray, np.zeros_like, lambda m, v: (m, v), "finite"),
    "log": Transform(np.log, np.exp, lambda y: -np.log(y), _log_normal_moments, "above 0"),
    "log1p": Transform(np.log1p, np.expm1, lambda y: -np.log1p(y), _log1p_moments, "above -1"),
    "sqrt": Transform(
        np.sqrt,
        lambda z: np.maximum(z, 0) ** 2,
        lambda y: -np.log(2 * np.sqrt(y)),
        _square_moments,
        "0 or more",
    ),
}


def piles_at_zero(name: str, values: np.ndarray) -> bool:
    """Whether a fit to these values puts at zero the mass that its Gaussian has below zero."""
    return name == "sqrt" or (name == "log1p" and not np.any(values < 0))


def clipped_moments(
    name: str, mean: np.ndarray, variance: np.ndarray, low: Limit, high: Limit
) -> Moments:
    """Return the mean and variance of the inverse of a Gaussian clipped to [low, high]."""
    arrays = np.broadcast_arrays(mean, np.sqrt(np.maximum(variance, 1e-200)), low, high)
    if name not in LOGARITHMS:
        return _by_quadrature(TRANSFORMS[name].inverse, *arrays)
    with np.errstate(all="ignore"):
        first, second = (_exponential_moment(*(power * a for a in arrays)) for power in (1, 2))
        spread = second - first**2
    first -= name == "log1p"
    narrow = arrays[1] < 1e-4  # where the difference above has lost its digits
    first[narrow], spread[narrow] = _by_quadrature(
        TRANSFORMS[name].inverse, *(a[narrow] for a in arrays)
    )
    return np.maximum(first, TRANSFORMS[name].inverse(np.asarray(low))), np.maximum(spread, 0)


def _exponential_moment(
    mean: np.ndarray, sd: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return E exp(clip(Z, low, high)), with no overflow on the way however wide Z is."""
    whole, total = np.exp(mean + sd**2 / 2), np.zeros(mean.shape)
    for sign, edge in ((-1, low), (1, high)):
        score = (edge - mean) / sd
        tail = np.exp(edge - score**2 / 2) * erfcx(np.abs(sd - score) / np.sqrt(2)) / 2
        tail, piled = (np.where(np.isinf(edge), 0, a) for a in (tail, np.exp(edge)))
        total += sign * np.where(score < sd, tail, whole - tail) + piled * ndtr(-sign * score)
    return total


def _by_quadrature(
    inverse: Callable, mean: np.ndarray, sd: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Moments:
    start, end = np.clip(mean - 9 * sd, low, high), np.clip(mean + 9 * sd, low, high)
    start, end = (start - mean) / sd, (end - mean) / sd
    centre, half = inverse(np.clip(mean, low, high)), (end - start) / 2
    first, second = np.zeros((2, *mean.shape))

    def add(score: np.ndarray, mass: np.ndarray) -> None:
        offset = inverse(np.clip(mean + sd * score, low, high)) - centre
        first[...] += mass * offset
        second[...] += mass * offset**2

    add(start, ndtr(start))
    add(end, ndtr(-end))
    for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
        score = start + half * (1 + node)
        add(score, weight * half * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
    return centre + first, np.maximum(second - first**2, 0)


def transformed(name: str, values: np.ndarray, sites: tuple[str, ...]) -> np.ndarray:
    """Apply a transform to a (T, n) table, refusing values outside its domain."""
    check_choice("transform", name, TRANSFORMS)
    with np.errstate(all="ignore"):
        result = TRANSFORMS[name].forward(values)
    bad = np.argwhere(~np.isfinite(result) & ~np.isnan(values))
    if len(bad):
        time, site = bad[0]
        raise InputError(
            f"the {name} transform needs values {TRANSFORMS[name].domain}, but {len(bad)} are not "
            f"(first: {values[time, site]:g} at site {sites[site]}). Use log1p or sqrt for data "
            "with zeros, and no transform for negative data"
        )
    return result
