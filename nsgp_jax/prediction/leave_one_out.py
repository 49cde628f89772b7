"""Predict each site from the others.

The site's own level, variance, nugget effect and image are forgotten and taken from what the other
sites imply, so that a flexible model is not credited for having seen it. The parameters are kept;
`held_out.py` refits them.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.transforms import piles_at_zero
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.levels import left_out_levels
from nsgp_jax.prediction.conditional import Law, Levels, left_out_law
from nsgp_jax.prediction.draws import affordable_draws, map_draws
from nsgp_jax.prediction.laws import LEVEL_NODES
from nsgp_jax.prediction.mixture import Mixture, mixture_of
from nsgp_jax.prediction.targets import series_of

_MOST_NUMBERS = 10_000_000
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


def _left_out_levels(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    if fit.level_fit is None or not fit.level_fit.model.solver.local:
        return left_out_levels(fit)
    mean, variance, _ = new_site_mixture(fit.level_fit, _law(fit.level_fit)).moments()
    return mean[0], variance[0]


def new_site_mixture(fit: Fit, law: Law, sites: Any = slice(None)) -> Mixture:
    """Expand the law of some sites, with the levels that the other sites imply for them."""
    times = len(fit.data.values)
    if fit.levels is not None:
        with on_host():
            total = np.asarray(law.moments()[1] + law.local.noise(fit.model)[:, None])
        mean, variance = (column[sites] for column in _left_out_levels(fit))
        law = Levels(mean, variance, np.array([-1 / times])).added_to(law, total)[0]
    each = (8 if times == 1 else 4) if fit.model.has_local_effects else 1
    each = min(each, max(1, _MOST_NUMBERS // law.z_mean.size))
    each = max(each, -(-LEVEL_NODES // len(law.z_mean))) if fit.level_freedom else each
    piled = piles_at_zero(fit.model.transform, fit.data.values)
    return mixture_of(fit.model, law, each, fit.level_freedom)._replace(piled=piled)


def left_out_probabilities(fit: Fit) -> Float[np.ndarray, "t n"]:
    """Return where each observation falls in its distribution given the other sites."""
    values = fit.data.values[checked_times(fit)]
    parts = [weight * new_site_mixture(one, _law(one)).cdf(values) for weight, one in fit.members]
    return np.sum(parts, axis=0)
