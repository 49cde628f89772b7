"""Which places are far from any data."""

import numpy as np
from jaxtyping import Bool, Float

from nsgp_jax.core.data import Sites
from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.core.projection import on_sphere

_SAMPLED = 20_000


def far_from(sites: Sites, coords: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
    """Return which points are over twice the network's spacing from every site.

    The spacing is the distance within which nine sites in ten have a neighbour. For tracks and
    clusters that is too short, so it is at least that of as many sites spread evenly.
    """
    from scipy.spatial import KDTree

    places = sites.coords[firsts(groups(*sites.coords.T))]
    tree, sample = KDTree(places, balanced_tree=False), places[:: 1 + len(places) // _SAMPLED]
    gap = np.quantile(tree.query(sample, 2)[0][:, 1], 0.9) if len(places) > 1 else 0.0
    axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2]
    sides = np.ptp(sample @ axes[: 2 if on_sphere(sites.crs) else None].T, axis=0)
    reach = 2 * max(gap, (sides.prod() / len(places)) ** (1 / len(sides)))
    return np.isinf(tree.query(coords, distance_upper_bound=max(reach, 1e-100))[0])
