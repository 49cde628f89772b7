"""Greedy design for a fit to many sites.

The kriging errors of distant candidates are all but independent, so a candidate's gain is summed
over a window of the others, given the sites around that window.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.core.data import Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.kernels.linalg import cholesky
from nsgp_jax.kernels.vecchia import solve_lower
from nsgp_jax.model.model import Model
from nsgp_jax.prediction import forecast
from nsgp_jax.prediction.draws import map_draws
from nsgp_jax.prediction.structure import local_at
from nsgp_jax.prediction.targets import targets_of
from nsgp_jax.prediction.when import placed_rows
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.base import Asked
from nsgp_jax.solvers.neighbours import Surroundings, neighbourhoods
from nsgp_jax.solvers.ordering import coarse_to_fine

_OWN, _WINDOW, _SITES = 64, 256, 512


def _errors(
    model: Model,
    frame: Frame,
    params: Params,
    sites: Int[Array, " w"],
    targets: Points,
    asked: Asked | None,
) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    """Return the covariance of the kriging errors from these sites, and the targets' noise."""
    near, local = model.at_rows(params, frame, sites), local_at(model, frame, params, targets)
    new = model.features(params, frame, targets, model.warp(params, frame, targets.coords))
    white, sd = solve_lower(cholesky(near.among()), near.cross(new).T), local.moment(2) ** 0.5
    prior = model.process.between(params, new, new)
    error = forecast.error_covariance(model.time, params, asked, prior, white @ white.T)
    return error * jnp.outer(sd, sd), local.noise(model) + 1e-12 * sd**2


def gains(remaining: Float[np.ndarray, "m m"], noise: Float[np.ndarray, " m"]) -> np.ndarray:
    """Return how much each candidate would lower the summed variance."""
    return np.sum(remaining**2, axis=0) / (np.maximum(np.diag(remaining), 0) + noise)


def observe(remaining: Float[np.ndarray, "m m"], noise: Float[np.ndarray, " m"], site: int) -> None:
    """Lower the covariance of the errors, in place, by an observation at one candidate."""
    total = max(remaining[site, site], 0) + noise[site]
    remaining -= np.outer(remaining[site], remaining[site]) / total


def greedy_by_windows(fit: Fit, candidates: Sites, count: int) -> Int[np.ndarray, " count"]:
    """Choose candidates one at a time. Each choice renews the windows that hold it."""
    images = fit.images(targets_of(fit, candidates, with_mean=False))
    windows = neighbourhoods(coarse_to_fine(images), _WINDOW, _OWN)
    around = Surroundings(coarse_to_fine(fit.images(fit.frame.points)), _SITES)
    members = [
        (weight, one, one.thinned(1), targets_of(one, candidates, with_mean=False))
        for weight, one in fit.members
    ]
    worth, chosen = np.zeros(len(candidates)), list[int]()

    def renew(window: np.ndarray) -> None:
        sites, remaining, noise = around.of_all(images[window]), 0.0, 0.0
        for weight, one, draws, targets in members:
            points = jax.tree.map(lambda a: a[window], targets)
            asked = placed_rows(one, candidates, window)
            error, own = map_draws(_errors, one, draws, sites, points, asked)
            remaining, noise = remaining + weight * error[0], noise + weight * own[0]
        for site in np.flatnonzero(np.isin(window, chosen)):
            observe(np.asarray(remaining), np.asarray(noise), int(site))
        worth[window[:_OWN]] = gains(np.asarray(remaining), np.asarray(noise))[:_OWN]
        worth[chosen] = -np.inf

    progress = Progress("weighing the candidates", len(windows) + 4 * count)
    stale = windows
    while len(chosen) < count:
        for window in stale:
            renew(window)
            progress.advance()
        chosen.append(int(np.argmax(worth)))
        stale = windows[(windows == chosen[-1]).any(axis=1)]
    return np.array(chosen)
