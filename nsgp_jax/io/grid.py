"""Regular grids to predict on."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.projection import unproject
from nsgp_jax.errors import InputError
from nsgp_jax.limits import check_limit


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid in the plane of a fit.

    Attributes:
        axes: The positions along x, then y, then z; in kilometres if there is a projection.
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
    check_limit("grid points", int(size) ** data.coords.shape[1])
    low, high = data.coords.min(axis=0), data.coords.max(axis=0)
    if (low == high).any():
        raise InputError(
            f"every site has the same {'xyz'[np.argmax(low == high)]}, so they span no grid; "
            "list the places to predict at in a file"
        )
    axes = tuple(np.linspace(a, b, int(size)) for a, b in zip(low, high, strict=True))
    mesh = np.meshgrid(*axes[::-1], indexing="ij", copy=False)
    coords = np.stack(mesh[::-1], axis=-1).reshape(-1, len(axes))
    crs, given, lonlat = data.sites.crs, data.sites.lonlat, None
    if crs is not None:
        lonlat = unproject(coords, crs)
        if given is not None and (given[:, 0] > 180).any():
            lonlat[:, 0] %= 360
    return Grid(axes, Sites(coords, crs=crs, lonlat=lonlat))
