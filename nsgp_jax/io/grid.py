"""Regular grids to predict on."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nsgp_jax.core import declared, projection
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.errors import InputError
from nsgp_jax.limits import check_limit

Run = tuple[slice, dict[str, np.ndarray]]
"""Some consecutive places, and a table of times by those places for each name."""
FAR = "far"
"""The column that marks places far from any data. It is the same at every time."""
_FILLED_AT_ONCE = 250_000


def has_units(column: str) -> bool:
    """Say whether a written column is in the units of the data."""
    return column not in (FAR, "order")


class Raster(NamedTuple):
    """Cells as a GIS has them, in the unit of `crs`.

    With `transform` as a to f, a corner lies at (a column + b row + c, d column + e row + f).
    """

    crs: str | None
    transform: tuple[float, ...]
    shape: tuple[int, int]

    def centres(self, cells: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n 2"]:
        """Return the middle of the cells at these flat positions."""
        a, b, c, d, e, f = self.transform
        row, column = np.add(divmod(cells, self.shape[1]), 0.5)
        return np.column_stack([a * column + b * row + c, d * column + e * row + f])


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid in the plane of a fit, or of degrees on the sphere, or a raster's.

    Attributes:
        axes: The positions along x, then y, then z; in kilometres if there is a projection.
            On the sphere they are longitude, which rises past 180 if need be, and latitude.
            Those of a raster are in its own system, unit and order.
        sites: The points, with x varying fastest.
        cells: Their flat positions in the grid, if some points are left out.
        raster: The raster that the grid is taken from.
    """

    axes: tuple[Float[np.ndarray, " _"], ...]
    sites: Sites
    cells: Int[np.ndarray, " n"] | None = None
    raster: Raster | None = None

    @classmethod
    def of_raster(cls, raster: Raster, cells: Int[np.ndarray, " n"], sites: Sites) -> "Grid":
        """Return the grid of a raster, with a site in each of some cells."""
        height, width = raster.shape
        x, y = (
            raster.centres(np.arange(width))[:, 0],
            raster.centres(width * np.arange(height))[:, 1],
        )
        return cls((x, y), sites, cells, raster)

    @property
    def crs(self) -> str | None:
        """The coordinate system of `own_axes`."""
        if self.raster is not None:
            return self.raster.crs
        return declared.WGS84 if projection.on_sphere(self.sites.crs) else self.sites.crs

    @property
    def own_axes(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """The axes in the unit of the coordinate system, as GIS programs expect."""
        if self.raster is not None or self.crs is None or declared.in_degrees(self.crs):
            return self.axes
        return tuple(axis * 1000 / projection.metres_per_unit(self.crs) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape, (x,), (y, x) or (z, y, x), into which one value a point folds."""
        return tuple(len(axis) for axis in reversed(self.axes))

    def as_raster(self) -> Raster:
        """Return the cells whose centres are the points; north is up, unless it is a raster's."""
        if self.raster is not None:
            return self.raster
        x, y = self.own_axes
        dx, dy = (float(np.ptp(axis)) / (len(axis) - 1) for axis in (x, y))
        transform = dx, 0.0, x[0] - dx / 2, 0.0, -dy, y[-1] + dy / 2
        return Raster(self.crs, transform, (len(y), len(x)))

    def select(self, kept: Bool[np.ndarray, " n"]) -> "Grid":
        """Return the same grid with only some of its sites."""
        cells = np.flatnonzero(kept) if self.cells is None else self.cells[kept]
        return replace(self, sites=self.sites.select(kept), cells=cells)

    def filled(self, runs: Iterable[Run]) -> Iterator[Run]:
        """Turn runs of the sites into runs of all the grid's points, with NaN where none is."""
        if self.cells is None:
            yield from runs
            return
        done = 0
        for run, tables in runs:
            cells, times = self.cells[run], len(next(iter(tables.values())))
            end = math.prod(self.shape) if run.stop == len(self.cells) else int(cells[-1]) + 1
            step = max(_FILLED_AT_ONCE // times, 1)
            for start in range(done, end, step):
                stop = min(start + step, end)
                part = slice(*np.searchsorted(cells, [start, stop]))
                wide = {name: np.full((times, stop - start), np.nan) for name in tables}
                for name, table in tables.items():
                    wide[name][:, cells[part] - start] = table[:, part]
                yield slice(start, stop), wide
            done = end


def boxes(run: slice, shape: tuple[int, ...]) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Yield the boxes of an array that a run of its flat positions fills, and each one's part."""
    done = 0
    for box in _boxes(run.start, run.stop, shape):
        yield box, slice(done, done := done + math.prod(side.stop - side.start for side in box))


def _boxes(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    row = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, row)
        if not offset and (whole := (stop - start) // row):
            yield slice(index, index + whole), *(slice(0, size) for size in shape[1:])
            start += whole * row
        else:
            end = min(stop - index * row, row)
            yield from ((slice(index, index + 1), *box) for box in _boxes(offset, end, shape[1:]))
            start = index * row + end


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
