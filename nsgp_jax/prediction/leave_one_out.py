"""Predict each site from the others.

The site's own level, variance, nugget effect and image are forgotten and taken from what the other
sites imply, so that a flexible model is not credited for having seen it. A site also informs the
parameters, by its share of the network however many the times, so small networks are refitted.
"""

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from nsgp_jax.core.transforms import piles_at_zero
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.driver import fits_without_each_site
from nsgp_jax.inference.levels import left_out_levels
from nsgp_jax.prediction.conditional import Law, Levels, left_out_law
from nsgp_jax.prediction.mixture import Mixture, mixture_of
from nsgp_jax.prediction.process import affordable_draws, map_draws
from nsgp_jax.prediction.targets import series_of

MOST_REFITTED = 30
"""The most sites that are each left out by a refit."""
_MOST_TIMES = 200


def checked_times(fit: Fit) -> np.ndarray:
    """Return the times at which sites are left out: all, or an even spread of a long record."""
    return np.unique(np.linspace(0, len(fit.data.values) - 1, _MOST_TIMES).round().astype(int))


def _law(fit: Fit) -> Law:
    """Return the law at each site given the others, at some of the fit's draws."""
    count = affordable_draws(fit, 400 if len(fit.data.values) == 1 else 50)
    series = series_of(fit)._replace(rows=checked_times(fit))
    draws = fit.thinned(count, bootstrap=True)
    return map_draws(left_out_law, fit, draws, series, frame=fit.frame_for())


def _refitted_law(fit: Fit, seed: int) -> Law:
    """Take each site's law from a fit without it."""
    laws = [_law(refit) for refit in fits_without_each_site(fit, seed)]
    own = [jax.tree.map(lambda a, i=i: a[..., i], law) for i, law in enumerate(laws)]
    return jax.tree.map(lambda *columns: np.stack(columns, axis=-1), *own)


def _left_out_levels(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    if fit.level_fit is None or not fit.level_fit.model.solver.local:
        return left_out_levels(fit)
    mean, variance, _ = _mixture(fit.level_fit, _law(fit.level_fit))[0].moments()
    return mean[0], variance[0]


def _mixture(fit: Fit, law: Law) -> tuple[Mixture, int]:
    times = len(fit.data.values)
    if fit.levels is not None:
        with jax.enable_x64(True):
            total = np.asarray(law.moments()[1] + law.local.noise(fit.model)[:, None])
        law = Levels(*_left_out_levels(fit), np.array([-1 / times])).added_to(law, total)[0]
    each = (8 if times == 1 else 4) if fit.model.field or fit.model.nugget.site_effects else 1
    piled = piles_at_zero(fit.model.transform, fit.data.values)
    return mixture_of(fit.model, law, each)._replace(piled=piled), each


def left_out_log_densities(fit: Fit, seed: int = 0) -> Float[np.ndarray, "t n"]:
    """Return the log density of each observation given the other sites.

    Without a refit, the draws still know the observation through its neighbours' variances and the
    parameters. Truncated importance weights, one over each draw's density, take that knowledge out.
    For the posterior of a single realisation that is all there is to forget.
    """
    values = fit.data.values[checked_times(fit)]
    if len(fit.data.sites) <= MOST_REFITTED and (fit.method == "ml" or len(values) > 1):
        return _mixture(fit, _refitted_law(fit, seed))[0].log_density(values)
    mixture, each = _mixture(fit, _law(fit))
    logs = mixture.log_densities(values)
    logs = logsumexp(logs.reshape(each, -1, *logs.shape[1:]), axis=0) - np.log(each)
    weights = np.minimum(-logs, logsumexp(-logs, axis=0) - np.log(len(logs)) / 2)
    return logsumexp(weights + logs, axis=0) - logsumexp(weights, axis=0)


def left_out_probabilities(fit: Fit) -> Float[np.ndarray, "t n"]:
    """Return where each observation falls in its distribution given the other sites."""
    values = fit.data.values[checked_times(fit)]
    parts = [weight * _mixture(one, _law(one))[0].cdf(values) for weight, one in fit.members]
    return np.sum(parts, axis=0)
