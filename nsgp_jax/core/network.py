"""How the sites lie."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Sites
from nsgp_jax.core.groups import groups
from nsgp_jax.core.labels import picked_names


def count_places(coords: Float[np.ndarray, "n d"]) -> int:
    """Count the distinct locations."""
    return int(groups(*coords.T).max()) + 1


def repeated_sites(sites: Sites) -> list[str]:
    """Name the groups of sites that share a location."""
    place = groups(*sites.coords.T)
    shared = np.flatnonzero(np.bincount(place)[place] > 1)
    shared = shared[np.lexsort(sites.coords[shared].T[::-1])]
    names = list(picked_names(sites.lazy_names, shared))
    bounds = np.flatnonzero(np.diff(place[shared], prepend=-1, append=-1)).tolist()
    return [" = ".join(names[start:end]) for start, end in pairwise(bounds)]


def spans_space(sites: Sites) -> bool:
    """Whether the sites are off any one line, or in three dimensions any one plane."""
    centred, size = sites.coords - sites.coords.mean(axis=0), np.abs(sites.coords).max(axis=0)
    if sites.crs is None:  # each axis may have its own unit, but rounding is no spread
        sd = centred.std(axis=0)
        if np.any(sd <= np.maximum(1e-13 * size, 2e-16 * centred.std(axis=0).max())):
            return False
        centred = centred / sd
    spread = np.linalg.svdvals(centred)
    return len(spread) == sites.coords.shape[1] and bool(spread[-1] > 1e-6 * spread[0])
