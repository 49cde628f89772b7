"""How the sites lie."""

import numpy as np

from nsgp_jax.core.data import Sites


def repeated_sites(sites: Sites) -> list[str]:
    """Name the groups of sites that share a location."""
    _, group, counts = np.unique(sites.coords, axis=0, return_inverse=True, return_counts=True)
    names = np.array(sites.names)
    return [" = ".join(names[group.ravel() == g]) for g in np.flatnonzero(counts > 1)]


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
