"""Predict sites that are really held out: the model is fitted again without them."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.refits import fits_without
from nsgp_jax.model.model import Model
from nsgp_jax.model.padding import bucket, extra_sites
from nsgp_jax.prediction.conditional import Law, conditional_law
from nsgp_jax.prediction.draws import affordable_draws, map_draws, with_extra_sites
from nsgp_jax.prediction.leave_one_out import checked_times, new_site_mixture
from nsgp_jax.prediction.mixture import Mixture
from nsgp_jax.prediction.targets import series_of
from nsgp_jax.solvers.base import Series

_DRAWS = 20


def _law(
    model: Model, frame: Frame, params: Params, series: Series, points: Points, hidden: jax.Array
) -> Law:
    return conditional_law(model, frame, series, points, params, hidden)


def _batch(fit: Fit, folds: Bool[np.ndarray, "k n"]) -> int:
    """Return how many places are predicted at once. It is the same for every fold, and for places
    near the sites, so that they share one compiled program."""
    largest = int(folds.sum(axis=1).max())
    if fit.model.solver.local:
        return largest
    return max(bucket(largest), bucket(folds.shape[1]) * 3 // 8)


def _kriged(fit: Fit, series: Series, points: Points, hidden: Bool[np.ndarray, " n"]) -> Law:
    """Return the law at some points, given the sites that are not hidden, at a few of the draws."""
    frame = fit.frame_for(points)
    draws = fit.thinned(affordable_draws(fit, _DRAWS))
    extra = extra_sites(fit.model, frame)
    frame, series, draws, unseen = with_extra_sites(extra, frame, series, draws, hidden)
    return map_draws(_law, fit, draws, series, points, unseen, frame=frame)


def _joined(laws: list[Law], order: Int[np.ndarray, " m"]) -> Law:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., order], *laws)


def held_out_mixture(fit: Fit, folds: Bool[np.ndarray, "k n"], seed: int) -> Mixture | None:
    """Return the predictions, at the `checked_times`, for the sites that are in a fold; or None if
    a refit has no finite estimate."""
    series = series_of(fit)._replace(rows=checked_times(fit))
    batch = _batch(fit, folds)
    laws = []
    for refit, hidden in zip(fits_without(fit, folds, seed), folds, strict=True):
        if not all(np.isfinite(values).all() for values in refit.draws.values()):
            return None
        points = fit.located.as_new(np.resize(np.flatnonzero(hidden), batch), series.rows)
        laws.append(_kriged(refit, series, points, hidden))
    fold, sites = np.nonzero(folds)
    seat = np.cumsum(folds, axis=1)[fold, sites] - 1
    law = _joined(laws, (fold * batch + seat)[sites.argsort()])
    return new_site_mixture(fit, law, np.sort(sites))


def mixture_near_sites(
    fit: Fit,
    coords: Float[np.ndarray, "m d"],
    parent: Int[np.ndarray, " m"],
    folds: Bool[np.ndarray, "k n"],
) -> Mixture:
    """Return the fit's own predictions, at the `checked_times`, for new places that each have the
    covariates of a `parent` site. It compiles nothing after `held_out_mixture` with these folds."""
    series = series_of(fit)._replace(rows=checked_times(fit))
    batch = _batch(fit, folds)
    none_hidden = np.zeros(folds.shape[1], bool)
    laws = []
    for start in range(0, len(parent), batch):
        rows = np.arange(start, start + batch) % len(parent)
        points = fit.located.as_new(parent[rows], series.rows)
        points = fit.located.located(points._replace(coords=coords[rows], stencil=None))
        laws.append(_kriged(fit, series, points, none_hidden))
    return new_site_mixture(fit, _joined(laws, np.arange(len(parent))), parent)
