"""The variance screen, on a user's data."""

import logging
from typing import NamedTuple

import jax
import numpy as np

from nsgp_jax import kernels
from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Data
from nsgp_jax.core.transforms import transformed
from nsgp_jax.errors import InputError, listing
from nsgp_jax.host import on_host
from nsgp_jax.kernels.screen import lag_one_correlation
from nsgp_jax.model.checks import observed_sites
from nsgp_jax.progress import stage

logger = logging.getLogger(__name__)


class Screen(NamedTuple):
    """Each site's variance over the average, against the interval of Damian et al. (2003, eq. 10).

    `lower` and `upper` are for a complete record; `outside` judges each site on its own. The
    paper expects a share `alpha` outside. `p_value` allows for dependence in space and time.
    """

    sites: tuple[str, ...]
    ratios: np.ndarray
    outside: np.ndarray
    lower: float
    upper: float
    alpha: float
    p_value: float
    autocorrelation: float


@compiled
def _screen(key: jax.Array, z: jax.Array, alpha: float, simulations: int) -> tuple:
    found = kernels.variance_screen(z, alpha)
    ranked = z[:, found.ratios.argsort()]  # so that a site's random numbers ignore the order
    p_value = kernels.variance_screen_p_value(key, ranked, simulations=simulations)
    return found, p_value, lag_one_correlation(z)


@stage("screening")
@on_host()
def screen(
    data: Data,
    *,
    transform: str = "none",
    alpha: float = 0.05,
    simulations: int = 999,
    seed: int = 0,
) -> Screen:
    """Test whether the variance in time is the same at every site.

    Given only a covariance matrix, the times are taken to be independent.

    Args:
        data: The observations.
        transform: "none", "log", "log1p" or "sqrt".
        alpha: The share of sites expected outside the interval if the variance is constant.
        simulations: The number of data sets behind the p-value.
        seed: That of the random numbers.

    Returns:
        The `sites`, their variances' `ratios` to the average, which are `outside` the interval from
        `lower` to `upper`, `alpha`, a `p_value`, and the lag-1 `autocorrelation`.

    Raises:
        InputError: Fewer than 2 sites have 3 observations, a site is constant, or an option is out
            of range.

    Example:
        >>> values = np.random.default_rng(0).normal(size=(20, 4)) * [1, 1, 1, 9]
        >>> print(f"{ns.screen(ns.Data(np.arange(4), values), simulations=99).p_value:.2f}")
        0.01
    """
    if not 0 < alpha < 1 or simulations < 1 or seed < 0:
        raise InputError("give an alpha between 0 and 1, 1 or more simulations, and a seed from 0")
    data = observed_sites(data)
    if data.covariance is not None:
        if transform != "none":
            raise InputError("a covariance matrix cannot be transformed; give the observations")
        z = _values_with(data.covariance, data.sample_size, np.random.default_rng(seed))
    else:
        z = transformed(transform, data.values, data.sites.names)
    enough = np.sum(~np.isnan(z), axis=0) >= 3
    if enough.sum() < 2:
        raise InputError("the screen needs 2 sites observed at 3 times or more; add a time column")
    if not enough.all():
        logger.warning(
            "left out site %s: fewer than 3 observations", listing(data.sites.select(~enough).names)
        )
    z, sites = z[:, enough], data.sites.select(enough)
    if (flat := np.nanmin(z, axis=0) == np.nanmax(z, axis=0)).any():
        raise InputError(
            f"the values are constant at site {listing(sites.select(flat).names)}; remove it"
        )
    found, p_value, lag = jax.device_get(_screen(jax.random.key(seed), z, alpha, simulations))
    limits = float(found.lower), float(found.upper), alpha
    return Screen(sites.names, found.ratios, found.outside, *limits, float(p_value), float(lag))


def _values_with(covariance: np.ndarray, times: int, rng: np.random.Generator) -> np.ndarray:
    """Return a series of independent times whose sample covariance is exactly this one."""
    values, vectors = np.linalg.eigh((times - 1) * covariance)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])
    root = (vectors * np.sqrt(np.maximum(values, 0))).T[::-1][: times - 1]
    noise = rng.standard_normal((times, len(root)))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] @ root
