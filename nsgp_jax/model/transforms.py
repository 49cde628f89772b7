"""Transforms of the values. The model is Gaussian on the transformed scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nsgp_jax.errors import InputError, check_choice

Moments = tuple[np.ndarray, np.ndarray]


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
