"""Predict each site from the others without refitting.

The site's own variance, nugget effect and image are forgotten and taken from what the other
sites imply, so that a flexible model is not credited for having seen it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp

from nsgp_jax.compiling import compiled
from nsgp_jax.inference.result import Fit
from nsgp_jax.kernels.linalg import invert
from nsgp_jax.model import gaps
from nsgp_jax.model.frame import Frame
from nsgp_jax.model.model import Model
from nsgp_jax.model.parameters import Params
from nsgp_jax.prediction.conditional import Law, Local, Series, over_draws, trend_at
from nsgp_jax.prediction.mixture import Mixture, mixture_of
from nsgp_jax.prediction.process import affordable_draws
from nsgp_jax.prediction.targets import series_of

_MOST_TIMES = 200


def _site_laws(model: Model, frame: Frame, series: Series, rows: Array, params: Params) -> Law:
    """With Q the precision of a time, that of all sites but i is Q - q_i q_i' / Q_ii."""
    sites, n = model.at_sites(params, frame), len(frame.coords)
    images = model.warp.left_out(params, frame)
    cross = model.rho(params, images, sites.images) * (1 - jnp.eye(n))
    precision = invert(sites.core)[0]
    trend = trend_at(model, frame, params, frame.coords, frame.covariates)[rows]
    standardised = jnp.nan_to_num((series.values[rows] - trend) / sites.sd)
    missing = series.missing[rows]
    solved = gaps.fill_independent(precision, standardised[None], missing).tables[0] @ precision

    lost, reach = gaps.downdates(precision, missing), cross @ precision
    lost_cross = lost @ cross.T
    own = jnp.maximum(jnp.diagonal(precision) - jnp.sum(lost**2, axis=1), 1e-12)
    mixed = jnp.diagonal(reach) - jnp.sum(lost_cross * lost, axis=1)
    explained = jnp.sum(reach * cross, axis=1) - jnp.sum(lost_cross**2, axis=1) - mixed**2 / own
    z_mean = solved @ cross.T - mixed / own * solved
    z_variance = jnp.maximum(model.rho_diagonal(params, images) - explained, 0)

    eta, spread, zeros = jnp.zeros(n), jnp.zeros(n), jnp.zeros(n)
    if model.field and sites.loading is not None:
        eta, spread = model.field.left_out(
            params, sites.loading, sites.images, model.knots(params, frame)
        )
    nugget = zeros + model.nugget.level(params), zeros + model.nugget.spread(params) ** 2
    local = Local(model.log_variance(params, frame.coords) + eta, spread, *nugget)
    return Law(trend, zeros[None], z_mean, z_variance, local)


@compiled
def _laws(
    model: Model, frame: Frame, series: Series, rows: Array, shared: Params, varying: Params
) -> Law:
    return over_draws(model, lambda p: _site_laws(model, frame, series, rows, p), shared, varying)


def checked_times(fit: Fit) -> np.ndarray:
    """Return the times at which sites are left out: all, or an even spread of a long record."""
    return np.unique(np.linspace(0, len(fit.data.values) - 1, _MOST_TIMES).round().astype(int))


def _mixture(fit: Fit) -> tuple[Mixture, int]:
    rows, single = checked_times(fit), len(fit.data.values) == 1
    draws = fit.thinned(affordable_draws(fit, 400 if single else 40))
    with jax.enable_x64(True):
        law = jax.device_get(_laws(fit.model, fit.frame, series_of(fit), rows, *draws))
    if fit.levels is not None:
        n = len(fit.levels)
        mean, variance = (fit.levels.sum() - fit.levels) / (n - 1), fit.levels.var() + np.zeros(n)
        if fit.level_fit is not None:
            kriged = _mixture(fit.level_fit)[0]
            mean, variance = kriged.means[0, 0], kriged.variances[0, 0]
        law = law._replace(trend=law.trend + mean, trend_variance=law.trend_variance + variance)
    each = (8 if single else 4) if fit.model.field or fit.model.nugget.site_effects else 1
    return mixture_of(fit.model, law, each), each


def left_out_log_densities(fit: Fit) -> Float[np.ndarray, "t n"]:
    """Return the log density of each observation given the other sites.

    The draws still know the observation through its neighbours' variances and the parameters.
    Truncated importance weights, one over each draw's density, take that knowledge out.
    """
    mixture, each = _mixture(fit)
    logs = mixture.log_densities(fit.data.values[checked_times(fit)])
    logs = logsumexp(logs.reshape(each, -1, *logs.shape[1:]), axis=0) - np.log(each)
    weights = np.minimum(-logs, logsumexp(-logs, axis=0) - np.log(len(logs)) / 2)
    return logsumexp(weights + logs, axis=0) - logsumexp(weights, axis=0)


def left_out_probabilities(fit: Fit) -> Float[np.ndarray, "t n"]:
    """Return where each observation falls in its distribution given the other sites."""
    values = fit.data.values[checked_times(fit)]
    return np.sum(
        [weight * _mixture(member)[0].cdf(values) for weight, member in fit.members], axis=0
    )
