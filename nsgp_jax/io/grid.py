"""Regular grids to predict on."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from nsgp_jax.core import projection
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.errors import InputError
from nsgp_jax.limits import check_limit

Run = tuple[slice, dict[str, np.ndarray]]
"""Some consecutive places, and a table of times by those places for each name."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid in the plane of a fit, or of longitude and latitude on the sphere.

    Attributes:
        axes: The positions along x, then y, then z; in kilometres if there is a projection.
            On the sphere they are longitude, which rises past 180 if need be, and latitude.
        sites: Every point, with x varying fastest.
    """

    axes: tuple[Float[np.ndarray, " size"], ...]
    sites: Sites

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape, (x,), (y, x) or (z, y, x), into which one value a point folds."""
        return tuple(len(axis) for axis in reversed(self.axes))


def make_grid(data: Data, size: int) -> Grid:
    """Return `size` points along each axis of the box that bounds the data's sites."""
    if size != int(size) or size < 2:
        raise InputError(f"the grid size is {size}; give a whole number, 2 or more")
    crs, given = data.sites.crs, data.sites.lonlat
    names, low, high = ["x", "y", "z"], data.coords.min(axis=0), data.coords.max(axis=0)
    if projection.on_sphere(crs):
        given = projection.unproject(data.coords, projection.SPHERE) if given is None else given
        names = ["longitude", "latitude"]
        low, high = np.transpose(
            [projection.longitude_span(given), (given[:, 1].min(), given[:, 1].max())]
        )
    check_limit("grid points", int(size) ** len(low))
    if (low == high).any():
        raise InputError(
            f"every site has the same {names[np.argmax(low == high)]}, so they span no grid; "
            "list the places to predict at in a file"
        )
    axes = tuple(np.linspace(a, b, int(size)) for a, b in zip(low, high, strict=True))
    mesh = np.meshgrid(*axes[::-1], indexing="ij", copy=False)
    points = np.stack(mesh[::-1], axis=-1).reshape(-1, len(axes))
    if crs is None:
        return Grid(axes, Sites(points))
    lonlat = points if projection.on_sphere(crs) else projection.unproject(points, crs)
    lonlat[:, 0] = projection.wrapped(lonlat[:, 0], given)
    coords = projection.project(lonlat, crs) if projection.on_sphere(crs) else points
    return Grid(axes, Sites(coords, crs=crs, lonlat=lonlat))
