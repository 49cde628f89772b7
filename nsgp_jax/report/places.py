"""Where a figure looks: meshes, the sites' hull, and chosen sites."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import ConvexHull

from nsgp_jax.core.data import Sites
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import InputError, listing

MANY_SITES = 5_000
"""Above this many sites, figures are drawn for a crowd."""
MOST_DOTS = 20_000


def is_crowded(sites: Sites) -> bool:
    """Whether there are too many sites to show each, or to form all their pairs."""
    return len(sites) > MANY_SITES


def sample(points: Float[np.ndarray, "n k"], most: int = MOST_DOTS) -> Int[np.ndarray, " m"]:
    """Return the positions of all the points, or of a random `most` that ignores their order."""
    if len(points) <= most:
        return np.arange(len(points))
    return np.lexsort(points.T)[np.random.default_rng(0).choice(len(points), most, replace=False)]


def check_plane(sites: Sites, figure: str) -> None:
    """Refuse sites that do not span a plane."""
    d = sites.coords.shape[1]
    if d != 2 or not spans_space(sites):
        found = "lie on one line" if d == 2 else f"are in {d}-D"
        found = "are on the sphere" if on_sphere(sites.crs) else found
        raise InputError(f"{figure} needs sites that span a plane, and these {found}")


def mesh(points: Float[np.ndarray, "n d"], size: int) -> Float[np.ndarray, "*size d"]:
    """Return a regular mesh, indexed by x and then y, a little beyond the box of the points.

    In three dimensions it is the horizontal slice through the middle of the box.
    """
    if size != int(size) or size < 2:
        raise InputError(f"the size is {size}; give a whole number, 2 or more")
    low, high = points.min(axis=0), points.max(axis=0)
    ticks = np.linspace(low - 0.03 * (high - low), high + 0.03 * (high - low), int(size)).T
    columns = list(np.meshgrid(*ticks[:2], indexing="ij"))
    columns += [np.full_like(columns[0], z) for z in (low + high)[2:] / 2]
    return np.stack(columns, axis=-1)


def near_hull(sites: Sites, points: Float[np.ndarray, "*m 2"]) -> Bool[np.ndarray, "*m"]:
    """Return which points lie in the sites' convex hull or just outside it."""
    centre, margin = sites.coords.mean(axis=0), 0.02 * np.ptp(sites.coords, axis=0).min()
    faces = ConvexHull(sites.coords - centre).equations
    return ((points - centre) @ faces[:, :-1].T + faces[:, -1] <= margin).all(axis=-1)


def spread_sites(sites: Sites, count: int) -> Int[np.ndarray, " count"]:
    """Return up to `count` sites that cover the region, each at the heart of its own part."""
    among = sample(sites.coords)
    coords = sites.coords[among]

    def distances(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(coords[:, None] - points, axis=-1)

    chosen = [distances(coords.mean(axis=0)).argmin()]
    while len(chosen) < count and (apart := distances(coords[chosen]).min(axis=1)).any():
        chosen.append(apart.argmax())
    part = distances(coords[chosen]).argmin(axis=1)
    hearts = np.array([coords[part == k].mean(axis=0) for k in range(len(chosen))])
    return np.unique(among[distances(hearts).argmin(axis=0)])


def site_indices(sites: Sites, given: Any, default: int) -> Int[np.ndarray, " m"]:
    """Return the positions of the named sites, or of `default` well-spread ones."""
    if given is None:
        return spread_sites(sites, default)
    names, wanted = sites.names, [str(name) for name in np.atleast_1d(given)]
    if (unknown := [name for name in wanted if name not in names]) or not wanted:
        raise InputError(f"there is no site {listing(unknown)}; the sites are {listing(names)}")
    return np.array([names.index(name) for name in wanted])
