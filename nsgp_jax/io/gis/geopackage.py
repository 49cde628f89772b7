"""Predictions as one layer of a GeoPackage, which may have others and be open in another program.

A GeoPackage is an SQLite database. A program that has it open keeps recent changes in a log beside
it, and would apply them to any file that took its place. So one that exists is never replaced.
GDAL adds the layer to a copy, and SQLite brings the copy back in one transaction, under its locks.
"""

import itertools
import logging
import re
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from nsgp_jax.atomic import move_into_place, raise_if_no_room, scratch_path
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io.gis import need
from nsgp_jax.io.gis.points import with_points
from nsgp_jax.io.grid import FAR

log = logging.getLogger("nsgp_jax")

_WRITING = "writing a GeoPackage"
_DESCRIPTION = "Written by nsgp-jax"
_MOST_FIELDS = 1990
_ROWS_AT_ONCE = 500_000
_SECONDS_FOR_A_LOCK = 15.0
_ATTEMPTS = 3
# More than a row takes on the disk: for its point and its entry in the index, and for each field.
_ROW_BYTES = 200
_FIELD_BYTES = 16


def write_geopackage(
    path: Path, frames: Iterable[pd.DataFrame], sites: Sites, attrs: Mapping[str, Any]
) -> None:
    """Write a layer of points, named after the file, a block of rows at a time."""
    layer = re.sub(r"(?i)^(gpkg|sqlite_|\W)", r"_\1", path.stem)
    metadata = {name: str(text) for name, text in attrs.items()}
    with scratch_path(path) as folder:
        folder.mkdir()
        predictions = folder / "predictions.gpkg"
        try:
            _is_geopackage(path)  # Refuse now, before the long work.
            blocks = (with_points(frame, sites, _WRITING) for frame in frames)
            _write_layer(predictions, layer, blocks, metadata)
            if _is_geopackage(path):
                _add_layer(path, predictions, layer, metadata)
                return
        except sqlite3.Error as error:
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise _in_use() from error
            if error.sqlite_errorname.startswith(("SQLITE_IOERR", "SQLITE_FULL")):
                files = [file for file in (path, Path(f"{path}-wal")) if file.exists()]
                raise_if_no_room(predictions, sum(file.stat().st_size for file in files))
            raise OSError(str(error)) from error
        # The logs of a database that is gone would be applied to this one.
        for ending in ("-wal", "-shm", "-journal"):
            path.with_name(path.name + ending).unlink(missing_ok=True)
        move_into_place(predictions, path)


def _is_geopackage(path: Path) -> bool:
    """Say whether there is a GeoPackage at this path, and refuse any other database."""
    if not path.is_file():
        return False
    try:
        with _connected(path) as database:
            tables = _table_names(database)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname == "SQLITE_NOTADB":
            return False
        if error.sqlite_errorname == "SQLITE_CORRUPT":
            raise InputError(f"cannot add to {path}: it is damaged; give another name") from None
        raise
    if tables and "gpkg_contents" not in tables:
        raise InputError(
            f"cannot add to {path}: it is a database but no GeoPackage; give another name"
        )
    return bool(tables)


def _add_layer(path: Path, predictions: Path, layer: str, metadata: dict[str, str]) -> None:
    """Copy the layer of `predictions` into the GeoPackage at `path`, or else change nothing."""
    with _connected(path) as database:
        for attempt in range(_ATTEMPTS):
            version = _data_version(database)
            copy_path = predictions.with_name(f"copy{attempt}.gpkg")
            with _connected(copy_path) as copy:
                _transfer(database, copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                tables = _table_names(copy)
                name = _name_for(layer, copy)
            _write_layer(copy_path, name, _blocks_of(predictions), metadata)
            with _connected(copy_path) as copy:
                # pyogrio starts afresh if GDAL cannot open a file.
                if not tables <= _table_names(copy):
                    raise OSError("GDAL cannot add a layer to it and keep the others")
                # What another program has saved since the copy was made must not be undone.
                if _data_version(database) == version:
                    _transfer(copy, database)
                    break
            copy_path.unlink()
        else:
            raise _in_use()
    if name != layer:
        log.warning("%s has other data in the layer %r, so this one is %r", path, layer, name)


def _name_for(layer: str, database: sqlite3.Connection) -> str:
    """Return a name that is free, or is that of earlier output. Other data are never replaced."""
    numbered = (f"{layer}_predictions_{number}" for number in itertools.count(2))
    names = itertools.chain([layer, f"{layer}_predictions"], numbered)
    taken = _table_names(database)
    return next(name for name in names if name.lower() not in taken or _is_output(name, database))


def _is_output(layer: str, database: sqlite3.Connection) -> bool:
    query = "SELECT description FROM gpkg_contents WHERE table_name = ?"
    entry = database.execute(query, [layer]).fetchone()
    if entry is None:
        return False
    # Earlier releases gave their layers no description.
    fields = {
        name for (name,) in database.execute("SELECT name FROM pragma_table_info(?)", [layer])
    }
    return entry[0] == _DESCRIPTION or {"site", FAR} <= fields


def _write_layer(path: Path, layer: str, blocks: Iterable[Any], metadata: dict[str, str]) -> None:
    """Write GeoDataFrames to a temporary file, in place of any layer of this name."""
    pyogrio = need("pyogrio", _WRITING)
    creation = {
        # Version 1.2 has all that is used here, and older programs warn of later ones.
        "dataset_options": {"VERSION": "1.2"},
        "layer_options": {"DESCRIPTION": _DESCRIPTION},
        "layer_metadata": metadata,
    }
    rows = 0
    for block in blocks:
        if block.shape[1] > _MOST_FIELDS:
            raise InputError(f"a GeoPackage cannot hold {block.shape[1]:,} columns; write NetCDF")
        options = {"append": True} if rows else creation
        rows += len(block)
        try:
            with warnings.catch_warnings(action="ignore"):  # Of having no coordinate system.
                pyogrio.write_dataframe(block, path, layer, "GPKG", **options)
            _check_whole(path, layer, rows)
        except (RuntimeError, sqlite3.Error) as error:
            # SQLite has undone the failed write, and so freed the room that it took.
            raise_if_no_room(path, len(block) * (_ROW_BYTES + _FIELD_BYTES * block.shape[1]))
            raise OSError(str(error)) from error


def _check_whole(path: Path, layer: str, rows: int) -> None:
    """GDAL builds the spatial index as it closes the file, and a failure then is only logged."""
    with _connected(path) as database:
        for table in (layer, f"rtree_{layer}_geom"):
            quoted = table.replace('"', '""')
            if database.execute(f'SELECT count(*) FROM "{quoted}"').fetchone()[0] != rows:
                raise RuntimeError("the layer is cut short")


def _blocks_of(path: Path) -> Iterator[Any]:
    pyogrio = need("pyogrio", _WRITING)
    for start in range(0, pyogrio.read_info(path)["features"], _ROWS_AT_ONCE):
        yield pyogrio.read_dataframe(path, skip_features=start, max_features=_ROWS_AT_ONCE)


def _transfer(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    """Make one database the same as another, in one transaction."""

    def stop_if_locked(status: int, remaining: int, total: int) -> None:
        # SQLite has waited for the lock already, and Python would try again for ever.
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise _in_use()

    source.backup(target, progress=stop_if_locked)


def _connected(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(path.absolute(), timeout=_SECONDS_FOR_A_LOCK))


def _table_names(database: sqlite3.Connection) -> set[str]:
    """Return the names of the tables and views. SQLite takes no account of their case."""
    query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
    return {name.lower() for (name,) in database.execute(query)}


def _data_version(database: sqlite3.Connection) -> int:
    """Return a number that changes whenever another connection commits."""
    return database.execute("PRAGMA data_version").fetchone()[0]


def _in_use() -> OSError:
    return OSError("another program is changing it; save the edits there, or give another name")
