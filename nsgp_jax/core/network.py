"""How the sites lie."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Sites
from nsgp_jax.core.extent import strays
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
    bulk = sites.coords[~strays(sites.coords)]  # beside a far site the rest would look like a point
    return _spans(bulk, sites.crs is None) or _spans(sites.coords, sites.crs is None)


def _spans(coords: Float[np.ndarray, "n d"], own_units: bool) -> bool:
    centred = coords - coords.mean(axis=0)
    if own_units:  # each axis may have its own unit, but rounding is no spread
        sd = centred.std(axis=0)
        if np.any(sd <= np.maximum(1e-13 * np.abs(coords).max(axis=0), 2e-16 * sd.max())):
            return False
        centred = centred / sd
    spread = np.linalg.svdvals(centred)
    return len(spread) == coords.shape[1] and bool(spread[-1] > 1e-6 * spread[0])
