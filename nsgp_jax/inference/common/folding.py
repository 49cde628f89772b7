"""Whether a fitted map folds inside the sites' convex hull."""

import jax
import numpy as np
from scipy.spatial import Delaunay

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.model.model import Model
from nsgp_jax.solvers.ordering import coarse_to_fine

_MOST_CORNERS = 2000


def hull_points(coords: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    """Return the sites and a lattice inside each Delaunay cell, so dense where the sites are."""
    if len(coords) > _MOST_CORNERS:
        coords = coords[coarse_to_fine(coords).rows[:_MOST_CORNERS]]
    if coords.shape[1] == 1:
        ordered = np.sort(coords[:, 0])
        return np.interp(np.arange(8 * len(coords) - 7) / 8, range(len(coords)), ordered)[:, None]
    corners = coords[Delaunay(coords - coords.mean(axis=0), qhull_options="QJ").simplices]
    steps = np.indices([5] * corners.shape[1]).reshape(corners.shape[1], -1).T
    lattice = steps[steps.sum(axis=1) == 4] / 4
    return np.unique((lattice @ corners).reshape(-1, coords.shape[1]), axis=0)


@compiled
def fold_share(model: Model, frame: Frame, shared: Params, varying: Params, hull: Array) -> Array:
    """Return the share of the draws whose map folds."""

    def one(own: Params) -> Array:
        return kernels.folds(model.warp.jacobians(shared | own, frame, hull))

    own = {name: varying[name] for name in model.warp.parameters(frame) if name in varying}
    return jax.lax.map(one, own).mean() if own else one({}) * 1.0
