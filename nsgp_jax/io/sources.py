"""Turn any source into a table: a text file, a workbook, NetCDF, a GIS file, pandas or xarray."""

from __future__ import annotations

import io
import json
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from nsgp_jax.core.declared import is_geo
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.archives import read_bytes, unpack_shapefiles
from nsgp_jax.io.decoding import decode
from nsgp_jax.io.dialects import Record
from nsgp_jax.io.gis import kind_of, rasters, vectors
from nsgp_jax.io.gis.geometry import with_geometry
from nsgp_jax.io.gis.short_names import restored
from nsgp_jax.io.gis.text_grids import read_text_grid
from nsgp_jax.io.headings import ROLE_OF, key
from nsgp_jax.io.options import Options
from nsgp_jax.io.records import Expected, table_from_records, table_from_text
from nsgp_jax.io.table import Table, label

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset"

log = logging.getLogger("nsgp_jax")

_START = 16
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def load_table(
    source: Source, options: Options, expected: Expected, *, of_sites: bool = False
) -> Table:
    """Read a source's cells. A file's kind comes from its content, not from its suffix."""
    name = "the sites table" if of_sites else "the table"
    selecting = [condition.partition("=")[0] for condition in options.select]
    named = [*expected.headings, *selecting, *options.ignore_column]
    named += (options.time_column or "").split(",")
    if is_geo(source):
        return _from_features(vectors.from_geopandas(source), name, named)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, name)
    if not isinstance(source, str | os.PathLike):
        from nsgp_jax.io.cf import table_from_xarray

        return table_from_xarray(source, name, options)
    name = os.fspath(source)
    layer = (options.sites_sheet, "--sites-sheet") if of_sites else (options.layer, "--layer")
    with opened(name) as (raw, path):
        if path is not None and raw.startswith(_NETCDF):
            from nsgp_jax.io.cf import table_from_netcdf

            return table_from_netcdf(str(path), raw[:4], options)
        if path is not None and kind_of(raw) == "GeoTIFF":
            return rasters.table_from_raster(path, name)
        if features := _features(raw, path, name, "Point", *layer, options.encoding):
            return _from_features(features, name, named)
    if grid := read_text_grid(raw, name):
        return rasters.table_from_text_grid(grid, name)
    if raw.startswith((b"DSBB", b"DSRB\x04")):
        raise InputError(f"{name} is a binary Surfer grid; save it as GeoTIFF or Surfer 6 text")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        sheet = (options.sites_sheet, "--sites-sheet") if of_sites else (options.sheet, "--sheet")
        return table_from_records(_sheet_records(raw, name, *sheet), name, expected)
    table = table_from_text(decode(raw, name, options.encoding), name, expected)
    return _with_metadata(table, Path(f"{name}-metadata.json").expanduser())


def load_features(name: str, shape: str, layer: str | None, flag: str) -> vectors.Features | None:
    """Read a file's features, if it is of a format that has them."""
    with opened(name) as (raw, path):
        return _features(raw, path, name, shape, layer, flag, None)


@contextmanager
def opened(name: str) -> Iterator[tuple[bytes, Path | None]]:
    """Yield a file's content, unpacked; or, if a library must open it, its start and a path."""
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            raw = file.read(_START)
            direct = raw.startswith(_NETCDF) or (kind_of(raw) and file.seekable())
            if not direct:
                raw = read_bytes(file if file.seekable() else io.BytesIO(raw + file.read()), name)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if direct:
        yield raw, path if raw.startswith(_NETCDF) else path.absolute()
    elif raw.startswith(_NETCDF):
        raise InputError(f"{name} is a compressed NetCDF file; unpack it first")
    elif kind_of(raw) or raw.startswith(b"PK\x03\x04"):
        with tempfile.TemporaryDirectory() as folder:
            if kind_of(raw):
                (path := Path(folder, "unpacked")).write_bytes(raw)
                yield raw[:_START], path
            else:
                yield raw, Path(folder) if unpack_shapefiles(raw, name, Path(folder)) else None
    else:
        yield raw, None


def _features(
    raw: bytes,
    path: Path | None,
    name: str,
    shape: str,
    layer: str | None,
    flag: str,
    encoding: str | None,
) -> vectors.Features | None:
    if path is None:
        braced = re.match(rb'[\s\0\xef\xbb\xbf\xfe\xff]*\{[\s\0]*"', raw)
        return vectors.read_geojson(decode(raw, name, encoding), name) if braced else None
    kind = "shapefile" if path.is_dir() else kind_of(raw)
    if kind in ("GeoPackage", "shapefile"):
        return vectors.read_layer(path, name, kind, shape, layer, flag, encoding)
    return vectors.read_parquet(path, name) if kind == "Parquet" else None


def _from_features(features: vectors.Features, name: str, named: list[str]) -> Table:
    table = _from_frame(features.attributes, name)
    if features.geometries is None:
        return table
    # A shapefile's short names live on in whatever is made from it.
    table = replace(table, header=restored(table.header, named, name))
    return with_geometry(table, features.points(name), features.crs)


def _with_metadata(table: Table, path: Path) -> Table:
    """Add the titles and units in a file of CSV on the Web metadata, if there is one."""
    if not os.path.isfile(path):
        return table
    described = dict(table.described)
    try:
        for column in json.loads(path.read_bytes())["tableSchema"]["columns"]:
            if (heading := column.get("titles", column.get("name"))) in table.header:
                said = {"long_name": column.get("dc:title"), "units": column.get("schema:unitText")}
                said = {attribute: text for attribute, text in said.items() if type(text) is str}
                position = table.header.index(heading)
                described[position] = said | described.get(position, {})
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        log.info("%s lists no columns that can be read, and is passed over", path)
    return replace(table, described=described)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of headings; keep one")
    if not len(frame):
        raise InputError(f"{name} is empty")
    header = [re.sub(r"^Unnamed: \d+$", "", label(heading)) for heading in frame.columns]
    columns = [frame.iloc[:, i].to_numpy() for i in range(len(header))]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        for level in reversed(range(frame.index.nlevels)):
            index = frame.index.get_level_values(level)
            heading = label(index.name)
            dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
            if dated and not heading and "time" not in [ROLE_OF.get(key(h)) for h in header]:
                heading = "time"
            if not heading or heading not in header:
                header.insert(0, heading)
                columns.insert(0, index.to_numpy())
    kinds = enumerate(frame.dtypes, len(header) - frame.shape[1])
    categorical = frozenset(i for i, kind in kinds if isinstance(kind, pd.CategoricalDtype))
    return Table(name, header, columns, np.arange(1, len(frame) + 1), categorical=categorical)


def _sheet_records(raw: bytes, name: str, sheet: str | None, flag: str) -> list[Record]:
    sheets = _workbook(raw, name, computed=True)
    filled = [title for title, rows in sheets.items() if any(map(_has_content, rows))]
    if sheet is None and len(filled) > 1:
        raise InputError(f"{name} has several sheets ({listing(filled)}); pick one with {flag}")
    if sheet is not None and sheet not in sheets:
        raise InputError(f"{name} has no sheet {sheet!r}; give {flag} one of: {listing(sheets)}")
    sheet = sheet or (filled or list(sheets))[0]
    rows = sheets[sheet]
    if any(None in cells for cells in rows):
        written = _workbook(raw, name, computed=False)[sheet]
        for row, (cells, formulas) in enumerate(zip(rows, written, strict=True), 1):
            if any(a is None and b is not None for a, b in zip(cells, formulas, strict=True)):
                raise InputError(
                    f"{name}, row {row}: a formula has no stored result; open the workbook in a "
                    "spreadsheet program and save it again"
                )
    width = max(map(len, rows), default=0)
    return [
        (row, cells + [None] * (width - len(cells)))
        for row, cells in enumerate(rows, 1)
        if _has_content(cells)
    ]


def _has_content(cells: list[Any]) -> bool:
    return any(map(label, cells))


def _workbook(raw: bytes, name: str, computed: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs record the wrong extent.
                sheets[sheet.title] = [[_shown(cell) for cell in row] for row in sheet.iter_rows()]
    except Exception as error:  # A damaged archive fails in zipfile, zlib, XML or openpyxl.
        raise InputError(
            f"cannot read {name} as an xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None
    return sheets


def _shown(cell: Any) -> Any:
    """Return a cell's value, with the leading zeros that its format shows."""
    if cell.value is None and cell.data_type in ("s", "str"):
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return str(cell.value) if isinstance(cell.value, bool) else cell.value
