"""Write tables and predictions. A failure leaves any earlier file as it was."""

import csv
import itertools
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp_jax.atomic import atomic_path, check_destination
from nsgp_jax.core.data import Sites
from nsgp_jax.core.projection import unproject
from nsgp_jax.errors import InputError
from nsgp_jax.io.grid import Grid, Run, make_grid
from nsgp_jax.io.table import FORMULA
from nsgp_jax.io.times import time_labels

__all__ = [
    "Grid",
    "check_prediction_path",
    "make_grid",
    "time_labels",
    "write_csv",
    "write_pieces",
    "write_predictions",
]

_ROWS_AT_ONCE = 500_000
# A spreadsheet may split a row at these too, and so start a cell in the middle of a name.
_OTHER_SEPARATORS = re.compile("[;\t\r]")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, without its index, as UTF-8.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_data`
    and `read_sites` remove. Numbers are written in full.
    """
    _write_frames([frame], path)


def check_prediction_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that predictions cannot be written to."""
    path = check_destination(path)
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"cannot write predictions to {path}: end the name with .csv or .nc")
    return path


def write_predictions(
    path: str | os.PathLike[str],
    where: Sites | Grid,
    times: ArrayLike | None,
    columns: Mapping[str, ArrayLike],
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Write predictions as CSV or as CF NetCDF, according to the suffix.

    Args:
        where: The m places.
        times: The T times, or None for a single realisation.
        columns: Arrays of shape (m,) or (T, m), by name.
        attrs: What made the predictions. NetCDF keeps these as global attributes.
    """
    write_pieces(path, where, times, [columns], attrs)


def write_pieces(
    path: str | os.PathLike[str],
    where: Sites | Grid,
    times: ArrayLike | None,
    pieces: Iterable[Mapping[str, ArrayLike]],
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Do as `write_predictions`, given the columns for one run of the places after another.

    Each piece is written before the next is asked for.
    """
    path = check_prediction_path(path)
    sites = where.sites if isinstance(where, Grid) else where
    moments = None if times is None else np.asarray(times)
    shape = (1 if moments is None else len(moments), len(sites))
    runs = _runs(pieces, *shape)
    first = next(runs)
    runs, text = itertools.chain([first], runs), path.suffix.lower() == ".csv"
    # In text, a number takes at least a digit and a comma.
    _check_room(path, shape[0] * shape[1] * len(first[1]) * (2 if text else 4))
    if text:
        _write_frames(_long_frames(where, sites, moments, runs), path)
        return
    from nsgp_jax.io.netcdf import write_dataset

    with atomic_path(path) as temporary:
        write_dataset(temporary, where, _own_coordinates(sites), moments, runs, attrs or {})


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
    where: Sites | Grid, sites: Sites, times: np.ndarray | None, runs: Iterable[Run]
) -> Iterator[pd.DataFrame]:
    """Yield a row for each site and time, a block of sites at once."""
    gridded = isinstance(where, Grid)
    names = np.arange(1, len(sites) + 1) if gridded else np.array(sites.names, dtype=object)
    places = {"site": names, **_own_coordinates(sites)}
    if (own := sites.times) is not None and times is None:
        places["time"] = np.array(time_labels(own), dtype=object) if own.dtype.kind == "M" else own
    if times is not None and times.dtype.kind not in "iuf":
        times = np.array(time_labels(times), dtype=object)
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
