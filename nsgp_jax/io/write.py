"""Write tables and predictions. A failure leaves any earlier file as it was."""

import csv
import itertools
import math
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import ArrayLike

from nsgp_jax.atomic import atomic_path, check_destination
from nsgp_jax.core.coverage import far_from
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.declared import in_degrees
from nsgp_jax.core.projection import unproject
from nsgp_jax.errors import InputError
from nsgp_jax.io.gis import need
from nsgp_jax.io.gis.geopackage import write_geopackage
from nsgp_jax.io.gis.geotiff import write_geotiff
from nsgp_jax.io.gis.points import with_points
from nsgp_jax.io.gis.sidecars import remove_sidecars
from nsgp_jax.io.grid import FAR, Grid, Run, make_grid
from nsgp_jax.io.table import FORMULA
from nsgp_jax.io.times import time_labels

__all__ = [
    "Grid",
    "check_prediction_path",
    "make_grid",
    "time_labels",
    "to_geopandas",
    "write_csv",
    "write_pieces",
    "write_predictions",
]

_ROWS_AT_ONCE = 500_000
_TIFF = (".tif", ".tiff")
# The libraries of the extra that each needs.
_FORMATS = {".csv": (), ".nc": (), ".gpkg": ("geopandas", "pyogrio")} | dict.fromkeys(
    _TIFF, ("rasterio",)
)
# A spreadsheet may split a row at these too, and so start a cell in the middle of a name.
_OTHER_SEPARATORS = re.compile("[;\t\r]")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, without its index, as UTF-8.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_data`
    and `read_sites` remove. Numbers are written in full.
    """
    _write_frames([frame], path)


def check_prediction_path(path: str | os.PathLike[str], where: Sites | Grid | None = None) -> Path:
    """Refuse a path that predictions cannot be written to, or not those at these places."""
    path = check_destination(path)
    suffix, cause = path.suffix.lower(), ""
    if suffix not in _FORMATS:
        cause = "end the name with .csv, .nc, .tif or .gpkg"
    elif (
        suffix in _TIFF
        and where is not None
        and not (isinstance(where, Grid) and len(where.axes) == 2)
    ):
        cause = "GeoTIFF holds a flat grid, from --grid or a raster; for others use .gpkg or .nc"
    elif (
        suffix == ".nc"
        and isinstance(where, Grid)
        and where.raster
        and any(where.raster.transform[1:4:2])
    ):
        cause = "the raster is rotated, which NetCDF cannot express; use .tif"
    elif suffix == ".nc" and isinstance(where, Grid) and _has_odd_angles(where.crs):
        cause = "the raster's axes are angles, but not degrees east and north; use .tif or .gpkg"
    if cause:
        raise InputError(f"cannot write predictions to {path}: {cause}")
    for module in _FORMATS[suffix]:
        need(module, f"writing {path}")
    return path


def write_predictions(
    path: str | os.PathLike[str],
    where: Sites | Grid,
    times: ArrayLike | None,
    columns: Mapping[str, ArrayLike],
    attrs: Mapping[str, Any] | None = None,
    data: Data | None = None,
) -> None:
    """Write predictions as CSV, CF NetCDF, GeoTIFF or GeoPackage, according to the suffix.

    A GeoPackage that exists keeps its other layers.

    Args:
        where: The m places.
        times: The T times, or None for a single realisation.
        columns: Arrays of shape (m,) or (T, m), by name.
        attrs: What made the predictions. All but CSV keep these as metadata.
        data: Those fitted, which give the name, the units and the column `far`.
    """
    write_pieces(path, where, times, [columns], attrs, data)


def write_pieces(
    path: str | os.PathLike[str],
    where: Sites | Grid,
    times: ArrayLike | None,
    pieces: Iterable[Mapping[str, ArrayLike]],
    attrs: Mapping[str, Any] | None = None,
    data: Data | None = None,
) -> None:
    """Do as `write_predictions`, given the columns for one run of the places after another.

    Each piece is written before the next is asked for.
    """
    path = check_prediction_path(path, where)
    sites = where.sites if isinstance(where, Grid) else where
    moments = None if times is None else np.asarray(times)
    shape = (1 if moments is None else len(moments), len(sites))
    runs = _runs(pieces, *shape)
    about = {} if data is None else _about(data)
    attrs = {name: value for name, value in (attrs or {}).items() if value is not None} | about
    if data is not None:
        runs = _with_far(runs, far_from(data.sites, sites.coords))
    first, suffix = next(runs), path.suffix.lower()
    runs, tabular = itertools.chain([first], runs), suffix in (".csv", ".gpkg")
    count = math.prod(where.shape) if isinstance(where, Grid) and not tabular else len(sites)
    # In text, a number takes at least a digit and a comma.
    _check_room(path, shape[0] * count * len(first[1]) * (2 if tabular else 4))
    if data is not None and moments is not None and suffix in (".csv", *_TIFF):
        moments = _spelt_like(moments, data)
    frames = (
        frame.assign(**about) for frame in _long_frames(where, moments, runs, suffix == ".csv")
    )
    if suffix == ".csv":
        _write_frames(frames, path)
        return
    if suffix == ".gpkg":
        write_geopackage(path, frames, sites, attrs)
        return
    with atomic_path(path) as temporary:
        if isinstance(where, Grid) and suffix in _TIFF:
            write_geotiff(temporary, where, moments, where.filled(runs), attrs)
        else:
            from nsgp_jax.io.netcdf import write_dataset

            runs = where.filled(runs) if isinstance(where, Grid) else runs
            write_dataset(temporary, where, _own_coordinates(sites), moments, runs, attrs)
    remove_sidecars(path)


def to_geopandas(prediction: Any) -> Any:
    """Return a prediction as a GeoDataFrame of points; this needs the `gis` extra.

    Args:
        prediction: What `predict` returned.

    Returns:
        The columns that `nsgp predict` writes, with a row for each place and time. The points are
        in the coordinate system that the places declared, or else on WGS 84. With one row a
        place, the index is that of the places' table.

    Raises:
        InputError: The places have one coordinate, or geopandas is not installed.

    Example:
        >>> data = ns.Data([[0, 0], [1, 0], [0, 2], [2, 1], [3, 3]], [1.0, 2.0, 1.5, 2.5, 4.0])
        >>> table = ns.to_geopandas(ns.predict(ns.fit(ns.gp(), data), [[1, 1]]))
        >>> print(table.geometry[0])
        POINT (1 1)
    """
    if not hasattr(prediction, "latent_variance"):
        raise InputError(f"to_geopandas takes a prediction, not a {type(prediction).__name__}")
    sites, times, data = prediction.sites, prediction.times, prediction._data
    columns = {"mean": prediction.mean, "sd": prediction.variance**0.5}
    columns["sd_latent"] = prediction.latent_variance**0.5
    columns |= zip(
        ("q025", "q975", "median"), prediction.quantile([0.025, 0.975, 0.5]), strict=True
    )
    runs = _runs([columns], 1 if times is None else len(times), len(sites))
    frames = _long_frames(sites, times, _with_far(runs, far_from(data.sites, sites.coords)), False)
    frame = pd.concat(frames, ignore_index=True).assign(**_about(data))
    if sites.rows is not None and len(frame) == len(sites):
        frame.index = sites.rows
    return with_points(frame, sites, "to_geopandas")


def _has_odd_angles(crs: str | None) -> bool:
    """Say whether a system's longitude and latitude are in grads, say, or about a rotated pole."""
    if not in_degrees(crs):
        return False
    system = pyproj.CRS(crs)
    radians_per_unit = system.axis_info[0].unit_conversion_factor
    return system.is_derived or not math.isclose(radians_per_unit, math.radians(1))


def _spelt_like(times: np.ndarray, data: Data) -> np.ndarray:
    """Spell dates at least as finely as the data's, or the first of a month would lose its day."""
    own = data.sites.times if data.times is None else data.times
    if own is None or not own.dtype.kind == times.dtype.kind == "M":
        return times
    return np.array(time_labels(np.append(times, own[:1000]))[: len(times)], dtype=object)


def _about(data: Data) -> dict[str, str]:
    return {key: text for key, text in (("quantity", data.name), ("units", data.units)) if text}


def _with_far(runs: Iterable[Run], far: np.ndarray) -> Iterator[Run]:
    for run, tables in runs:
        shape = next(iter(tables.values())).shape
        yield run, tables | {FAR: np.broadcast_to(far[run].astype(np.int32), shape)}


def _runs(pieces: Iterable[Mapping[str, ArrayLike]], times: int, count: int) -> Iterator[Run]:
    """Check that the pieces cover the places, and yield each with the places that it holds."""
    start = 0
    for columns in pieces:
        shapes = {name: np.shape(column) for name, column in columns.items()}
        size = max((shape[-1] for shape in shapes.values() if shape), default=count)
        size = min(size, count - start)
        for name, shape in shapes.items():
            if shape not in ((times, size), (size,)):
                raise InputError(f"{name} has shape {shape}, not (times, sites) = {times, size}")
        tables = {name: np.broadcast_to(column, (times, size)) for name, column in columns.items()}
        yield slice(start, start + size), tables
        start += size
    if start != count:
        raise InputError(f"the columns have a shape for {start} sites, and there are {count}")


def _check_room(path: Path, least: int) -> None:
    usage = shutil.disk_usage(path.parent)
    if usage.total and least > usage.free:  # Some mounts report no size.
        raise InputError(
            f"cannot write {path}: it needs over {least / 1e9:,.1f} GB, and "
            f"{usage.free / 1e9:,.1f} GB are free; ask for fewer times or fewer points"
        )


def _own_coordinates(sites: Sites) -> dict[str, np.ndarray]:
    if sites.crs is None:
        return dict(zip("xyz", sites.coords.T, strict=False))
    lonlat = unproject(sites.coords, sites.crs) if sites.lonlat is None else sites.lonlat
    return {"lon": lonlat[:, 0], "lat": lonlat[:, 1]}


def _long_frames(
    where: Sites | Grid, times: np.ndarray | None, runs: Iterable[Run], as_text: bool
) -> Iterator[pd.DataFrame]:
    """Yield a row for each site and time, a block of sites at once. A grid's sites are numbered."""

    def spelt(moments: np.ndarray) -> np.ndarray:
        plain = moments.dtype.kind in ("iuf" if as_text else "iufM")
        return moments if plain else np.array(time_labels(moments), dtype=object)

    if isinstance(where, Grid):
        sites = where.sites
        names = 1 + (np.arange(len(sites)) if where.cells is None else where.cells)
    else:
        sites, names = where, np.array(where.names, dtype=object)
    places = {"site": names, **_own_coordinates(sites)}
    if times is not None:
        times = spelt(times)
    elif sites.times is not None:
        places["time"] = spelt(sites.times)
    count = 1 if times is None else len(times)
    step = max(_ROWS_AT_ONCE // max(count, 1), 1)
    for run, tables in runs:
        for start in range(0, run.stop - run.start, step):
            block = slice(start, start + step)
            rows = {name: np.repeat(column[run][block], count) for name, column in places.items()}
            if times is not None:
                rows["time"] = np.tile(times, len(names[run][block]))
            yield pd.DataFrame(rows | {name: t[:, block].T.ravel() for name, t in tables.items()})


def _write_frames(frames: Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for position, frame in enumerate(frames):
            safe, quoting = _guarded(frame)
            safe.to_csv(
                file, index=False, header=not position, quoting=quoting, lineterminator="\n"
            )


def _guarded(frame: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    """Return the frame with its formulas disarmed, and the quoting that its text needs."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    safe = frame.rename(columns=guard)
    texts = list(frame.columns)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            cells = frame.iloc[:, position].astype(object)
            safe.isetitem(position, np.array([guard(cell) for cell in cells], dtype=object))
            texts.extend(cells)
    splits = _OTHER_SEPARATORS.search("".join(text for text in texts if isinstance(text, str)))
    return safe, csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
