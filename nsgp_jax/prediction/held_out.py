"""Predict sites that are really held out: the model is fitted again without them."""

import jax
import numpy as np
from jaxtyping import Bool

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


def held_out_mixture(fit: Fit, folds: Bool[np.ndarray, "k n"], seed: int) -> Mixture | None:
    """Return the predictions, at the `checked_times`, for the sites that are in a fold; or None if
    a refit has no finite estimate."""
    series, frame, laws = series_of(fit)._replace(rows=checked_times(fit)), fit.located, []
    most = affordable_draws(fit, _DRAWS)
    for refit, hidden in zip(fits_without(fit, folds, seed), folds, strict=True):
        if not all(np.isfinite(values).all() for values in refit.draws.values()):
            return None
        # Every fold asks for as many places, so that they share one program.
        rows = np.resize(np.flatnonzero(hidden), folds.sum(axis=1).max())
        if not fit.model.solver.local:
            rows = np.resize(rows, max(bucket(len(rows)), bucket(len(hidden)) * 3 // 8))
        points = frame.as_new(rows, series.rows)
        own = refit.frame_for(points)
        extra = extra_sites(fit.model, own)
        own, known, draws, unseen = with_extra_sites(
            extra, own, series, refit.thinned(most), hidden
        )
        law = map_draws(_law, refit, draws, known, points, unseen, frame=own)
        laws.append(jax.tree.map(lambda a, hidden=hidden: a[..., : hidden.sum()], law))
    sites = np.nonzero(folds)[1]
    law = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., sites.argsort()], *laws)
    return new_site_mixture(fit, law, np.sort(sites))
