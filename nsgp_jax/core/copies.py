"""Sites that repeat another's place and values. The likelihood takes such a pair for proof that
there is no noise, and grows without bound as the nugget shrinks."""

import copy
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from nsgp_jax.core.data import Data

_NEAR = 0.03  # in standard deviations of the coordinates, over the sites along one axis
_ALIKE = 1e-5  # in the values' median absolute deviation


def without_copies(data: Data) -> Data:
    """Keep the first site of each set of copies, with any values that only the others have."""
    original = _originals(data)
    kept = original == np.arange(len(original))
    if kept.all():
        return data
    merged, names = copy.copy(data), data.sites.names
    merged.values = values = data.values.copy()
    for site in np.flatnonzero(~kept):
        gaps = np.isnan(values[:, original[site]])
        values[gaps, original[site]] = values[gaps, site]
    merged = merged.select(kept)
    merged.copies = tuple(f"{names[i]} (of {names[original[i]]})" for i in np.flatnonzero(~kept))
    return merged


def _originals(data: Data) -> np.ndarray:
    """Return the site that each one copies, or itself.

    Coarse values such as counts tie by chance. Their ties are kept where some pair about as close
    differs, for that pair keeps the nugget up; and between places that are only near each other,
    if the value is a common one.
    """
    values = data.values[~np.isnan(data.values)]
    tolerance = _ALIKE * np.median(np.abs(values - np.median(values))) if values.size else 0.0
    original, gap = np.arange(len(data.sites)), np.zeros(len(data.sites))
    closest_unlike = np.inf
    for site, others, apart in _earlier_neighbours(data.coords):
        same, unlike = _compare(data, site, others, tolerance)
        closest_unlike = np.min(apart[unlike], initial=closest_unlike)
        if same.any():
            nearest = np.argmin(np.where(same, apart, np.inf))
            original[site], gap[site] = original[others[nearest]], apart[nearest]
    own = np.arange(len(original))
    if (original == own).all() or not values.size:
        return original
    kinds = np.unique(np.nan_to_num(data.values, nan=np.inf), axis=1, return_inverse=True)[
        1
    ].ravel()
    counts = np.bincount(kinds[original == own], minlength=len(own))
    common = counts[kinds] > max(2, len(own) / 10)
    by_chance = (closest_unlike <= 10 * gap + 1e-9) | (common & (gap > 1e-5))
    return np.where(by_chance & (counts.max() > 1), own, original)


def _earlier_neighbours(
    coords: Float[np.ndarray, "n d"],
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each site that has earlier ones within rounding of it, those, and their distances."""
    n, d = coords.shape
    spread = np.maximum(coords.std(axis=0), 1e-9 * np.abs(coords).max(axis=0))
    points = (coords - coords.mean(axis=0)) / np.where(spread > 0, spread, 1)
    tree, reach = KDTree(points), _NEAR / n ** (1 / d)
    for site in np.flatnonzero(tree.query(points, k=[2])[0] <= reach):
        others = np.sort(tree.query_ball_point(points[site], reach))
        if (others := others[others < site]).size:
            yield int(site), others, np.linalg.norm(points[others] - points[site], axis=1)


def _compare(
    data: Data, site: int, others: np.ndarray, tolerance: float
) -> tuple[Bool[np.ndarray, " k"], Bool[np.ndarray, " k"]]:
    """Return which of the others agree with a site whenever both report, and which disagree."""
    if data.covariance is not None:
        total = data.covariance[site, site] + np.diag(data.covariance)[others]
        same = total - 2 * data.covariance[site, others] <= _ALIKE**2 * total
        return same, ~same
    differences = np.abs(data.values[:, others] - data.values[:, [site]])
    unlike = (differences > tolerance).any(axis=0)
    return ~unlike & ~np.isnan(differences).all(axis=0), unlike
