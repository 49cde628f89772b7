"""A raster as a table with a row for each cell, and its bands at given points."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from nsgp_jax.core import declared
from nsgp_jax.core.groups import groups
from nsgp_jax.errors import InputError
from nsgp_jax.io.archives import check_unpacked
from nsgp_jax.io.gis import damaged, need
from nsgp_jax.io.gis.geometry import with_geometry
from nsgp_jax.io.gis.text_grids import TextGrid
from nsgp_jax.io.grid import Raster
from nsgp_jax.io.table import Table, label
from nsgp_jax.limits import check_limit

_TILE = 1024  # cells along the side of the part of a raster that is sampled at once


def table_from_raster(path: Path, name: str) -> Table:
    """Return the centres of the cells that have data, and a column a band. Rows count the cells."""
    with _opened(path, name) as (file, raster):
        check_limit("grid points", file.width * file.height)
        bands = _bands(file)
        columns = [column.ravel() for column in _read(file, name, list(bands), None)]
        units = [file.units[band - 1] or file.tags(band).get("units") for band in bands]
        quantity = file.tags().get("quantity")
    return _table(raster, bands, columns, units, quantity, name)


def table_from_text_grid(grid: TextGrid, name: str) -> Table:
    """Do as `table_from_raster`, for a grid that was written as text."""
    return _table(grid.raster, {1: ""}, [grid.values.ravel()], [None], None, name)


def _table(
    raster: Raster,
    bands: dict[int, str],
    columns: list[np.ndarray],
    units: list[str | None],
    quantity: str | None,
    name: str,
) -> Table:
    cells = np.flatnonzero(~np.logical_and.reduce([np.isnan(column) for column in columns]))
    if not cells.size:
        raise InputError(f"{name} is empty: every cell is nodata")
    header = list(bands.values())
    if len(header) == 1 and not header[0]:
        header = ["value"]
    header = [heading or f"band {band}" for band, heading in zip(bands, header, strict=True)]
    table = Table(
        name,
        header,
        [column[cells] for column in columns],
        cells + 1,
        declared={0: "value"} if len(header) == 1 else {},
        described={i: {"units": unit, "long_name": quantity} for i, unit in enumerate(units)},
        raster=raster,
    )
    return with_geometry(table, raster.centres(cells), raster.crs)


def sample(
    path: Path, name: str, points: Float[np.ndarray, "n 2"], crs: str | None
) -> dict[str, Float[np.ndarray, " n"]]:
    """Return each band in the cell that holds each point, or NaN, by the band's description."""
    with _opened(path, name) as (file, raster):
        held, cells = _cells_at(raster, name, points, crs)
        bands = _bands(file)
        found = np.full((len(bands), len(points)), np.nan)
        tile = groups(*cells // _TILE)
        for part in np.split(np.argsort(tile), np.cumsum(np.bincount(tile))[:-1]):
            low, high = cells[:, part].min(axis=1), cells[:, part].max(axis=1) + 1
            window = tuple(zip(low, high, strict=True))
            for numbers, band in zip(found, _read(file, name, list(bands), window), strict=True):
                numbers[held[part]] = band[*(cells[:, part] - low[:, None])]
    return dict(zip(bands.values(), found, strict=True))


def sample_text_grid(
    grid: TextGrid, name: str, points: Float[np.ndarray, "n 2"], crs: str | None
) -> dict[str, Float[np.ndarray, " n"]]:
    """Do as `sample`, for a grid that was written as text. Its band has no description."""
    held, cells = _cells_at(grid.raster, name, points, crs)
    numbers = np.full(len(points), np.nan)
    numbers[held] = grid.values[*cells]
    return {"": numbers}


def _cells_at(
    raster: Raster, name: str, points: Float[np.ndarray, "n 2"], crs: str | None
) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, "2 m"]]:
    """Return the positions of the points that the raster covers, and each one's row and column."""
    if crs is not None and raster.crs is None:
        raise InputError(f"{name} declares no coordinate system; assign it one")
    if crs is not None and raster.crs is not None:
        points = declared.convert(points, crs, raster.crs)
    x, y = points.T
    a, b, c, d, e, f = raster.transform
    height, width = raster.shape
    if crs is not None and declared.in_degrees(raster.crs):
        west = c + min(a * width, 0) + min(b * height, 0)
        x = (x - west) % 360 + west
    determinant = a * e - b * d
    column = np.floor((e * (x - c) - b * (y - f)) / determinant)
    row = np.floor((a * (y - f) - d * (x - c)) / determinant)
    held = np.flatnonzero((column >= 0) & (column < width) & (row >= 0) & (row < height))
    if not held.size:
        raise InputError(f"{name} covers none of the places; check its coordinate system")
    return held, np.array([row[held], column[held]], dtype=int)


@contextmanager
def _opened(path: Path, name: str) -> Iterator[tuple[Any, Raster]]:
    rasterio = need("rasterio", f"reading {name}")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as file:
            if file.transform.is_identity:
                raise InputError(f"{name} does not say where it lies; give a georeferenced GeoTIFF")
            crs = declared.system(file.crs and file.crs.to_wkt())
            yield file, Raster(crs, tuple(file.transform[:6]), file.shape)
    except rasterio.errors.RasterioError as error:
        raise damaged(name, "a GeoTIFF", error) from None


def _bands(file: Any) -> dict[int, str]:
    """Return the description of each band but that of transparency."""
    bands = zip(file.indexes, file.descriptions, file.colorinterp, strict=True)
    return {band: label(text) for band, text, colour in bands if colour.name != "alpha"}


def _read(file: Any, name: str, bands: list[int], window: Any) -> Iterator[np.ndarray]:
    """Yield bands in their own units, with NaN for nodata."""
    if "complex" in file.dtypes[0]:
        raise InputError(f"{name} holds complex numbers; give real ones")
    shape = file.shape if window is None else [int(end - start) for start, end in window]
    # However little is asked for, whole blocks are unpacked.
    cells = max(shape[0] * shape[1], file.block_shapes[0][0] * file.block_shapes[0][1])
    check_unpacked(name, 8 * file.count * cells, "crop or coarsen it, or drop some bands")
    for band in bands:
        numbers = file.read(band, window=window, masked=True).astype(float).filled(np.nan)
        yield numbers * file.scales[band - 1] + file.offsets[band - 1]
