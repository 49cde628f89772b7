"""Standard errors of the mean's slopes when stations have levels of their own.

Without site levels, a model takes each time for new evidence on a slope across stations. If each
station keeps a level of its own, all its times repeat one error, and only the number of stations
counts. So the levels are tested for. If they are there, each coefficient is estimated again, as c
with variance v, in a way that allows for them: across stations from a stationary model of the
levels, and in time from the changes within stations. The fit's own estimate b then has the standard
error sqrt(v + (b - c)^2).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import fdtrc, ndtri, stdtrit

from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import listing
from nsgp_jax.inference.common.result import Fit, level_coefficients, middle_draw
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import prepare
from nsgp_jax.parts.means import Mean
from nsgp_jax.solvers.observations import Observations

_SIGNIFICANCE = 0.001


class Regression(NamedTuple):
    """Generalised least squares: the coefficients and their variances, and the residuals' sum of
    squares and degrees of freedom."""

    beta: Float[np.ndarray, " p"]
    variance: Float[np.ndarray, " p"]
    squares: float
    freedom: float


def across_stations(mean: Mean) -> Mean:
    """Return the terms that do not vary in time. They come first among the coefficients."""
    return Mean(mean.kind, covariates=mean.covariates, levels=mean.levels)


def within_stations_if_levels(fit: Fit) -> Regression | None:
    """Return the regression on the terms in time with a level for each station, if the fit gives
    the uncertainty of some slope and an F test finds levels that it lacks."""
    if not _reports_slopes(fit):
        return None
    levelled = fit.model.replacing(mean=dataclasses.replace(fit.model.mean, kind="site"))
    pooled = _regression(fit, fit.model)
    within = _regression(fit, levelled)
    if pooled is None or within is None or pooled.freedom <= within.freedom:
        return None
    between = pooled.freedom - within.freedom
    ratio = (pooled.squares - within.squares) / between / (within.squares / within.freedom)
    return within if fdtrc(between, within.freedom, ratio) < _SIGNIFICANCE else None


def with_station_errors(
    fit: Fit, within: Regression, levels: Float[np.ndarray, " n"], level_fit: Fit | None
) -> Fit:
    """Widen the standard errors of the mean, and say so. The `levels` are those of the residuals,
    so the coefficients of their model, `level_fit`, are corrections to the fit's."""
    beta = fit.params["beta"]
    spatial = len(beta) - len(within.beta)
    if level_fit is None:
        design = fit.model.mean.design(fit.frame, fit.frame.points)[:spatial, 0]
        correction, variance = _least_squares(np.asarray(design).T, levels)
    else:
        correction, variance = level_coefficients(level_fit)
    # With few stations, widen until the usual 1.96 standard errors reach Student's quantile.
    variance = variance * (stdtrit(len(levels) - spatial, 0.975) / ndtri(0.975)) ** 2
    in_time = within.variance + (beta[spatial:] - within.beta) ** 2
    allowed = np.sqrt(np.concatenate([variance + correction**2, in_time]))

    stated = fit.standard_errors.get("beta", fit.draws["beta"].std(axis=0))
    errors = np.maximum(allowed, stated)
    terms = fit.model.mean.labels(fit.data.coords.shape[1])
    changes = [
        f"beta[{terms[i]}] from {stated[i]:.2g} to {errors[i]:.2g}"
        for i in np.flatnonzero(errors > 1.2 * stated)
    ]
    note = (
        "The stations have levels of their own, which this mean lacks, so a slope is known only "
        f"as well as {len(levels):,} stations allow, however many the times."
    )
    if changes:
        note += f" The standard errors are widened for that: {listing(changes)}."
    note += " Predictions do not allow for the levels; with the mean 'site' they would."
    return dataclasses.replace(
        fit, standard_errors=fit.standard_errors | {"beta": errors}, notes=(*fit.notes, note)
    )


def _reports_slopes(fit: Fit) -> bool:
    mean = fit.model.mean
    if mean.kind == "site" or len(fit.data.values) < 2 or "beta" not in fit.draws:
        return False
    slopes = mean.kind in ("linear", "quadratic") or mean.covariates or mean.changing
    uncertain = "beta" in fit.standard_errors or len(fit.draws["beta"]) > 1
    return bool(slopes and uncertain)


@compiled_quickly
def _forms(model: Model, frame: Frame, params: Params, seen: Observations) -> Float[Array, "q q"]:
    return model.at_sites(params, frame).factor.forms(seen, jnp.eye(len(seen.complete)))[0]


def _regression(fit: Fit, model: Model) -> Regression | None:
    """Regress on this model's mean, under the fit's covariance. Return None if the data cannot."""
    frame, seen = prepare(model, fit.data)
    start = frame.constants["beta_start"]
    freedom = float(np.sum(seen.counts)) - len(start)
    if freedom < 1 or not np.isfinite(start).all():
        return None
    fitted = fit.located._replace(plan=frame.plan)
    forms = jax.device_get(_forms(fit.model.shared(), fitted, middle_draw(fit), seen))
    if not np.isfinite(forms).all():
        return None
    sizes = np.sqrt(np.diag(forms)[1:])
    spread = np.linalg.pinv(forms[1:, 1:] / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
    shift = spread @ forms[1:, 0]
    squares = max(float(forms[0, 0] - shift @ forms[1:, 0]), np.finfo(float).eps)
    return Regression(start + shift, np.diag(spread) * squares / freedom, squares, freedom)


def _least_squares(
    design: Float[np.ndarray, "n p"], levels: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """Return the coefficients and their variances, for levels too few to have a spatial model."""
    weights = np.linalg.pinv(design)
    beta = weights @ levels
    variance = np.sum((levels - design @ beta) ** 2) / (len(levels) - len(beta))
    return beta, variance * np.sum(weights**2, axis=1)
