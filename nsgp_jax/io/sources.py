"""Turn any source into a table: a text file, a workbook, NetCDF, pandas or xarray."""

from __future__ import annotations

import io
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.columns import ROLE_OF, key
from nsgp_jax.io.decoding import decode
from nsgp_jax.io.options import Options
from nsgp_jax.io.records import Expected, Record, table_from_records, table_from_text
from nsgp_jax.io.table import Table, label
from nsgp_jax.limits import check_limit

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | xr.DataArray | xr.Dataset"

_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_CF_ROLES = {"longitude": "lon", "latitude": "lat", "time": "time", "timeseries_id": "site"}


def load_table(
    source: Source, options: Options, expected: Expected, *, of_sites: bool = False
) -> Table:
    """Read a source's cells. A file's kind comes from its content, not from its suffix."""
    name = "the sites table" if of_sites else "the table"
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, name)
    if not isinstance(source, str | os.PathLike):
        return _from_xarray(source, name, options)
    name = os.fspath(source)
    try:
        with Path(source).expanduser().open("rb") as file:
            raw = file.read(4)
            if raw in _NETCDF:
                return _from_netcdf(file.name, options)
            raw += file.read()
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        sheet = (options.sites_sheet, "--sites-sheet") if of_sites else (options.sheet, "--sheet")
        return table_from_records(_sheet_records(raw, name, *sheet), name, expected)
    return table_from_text(decode(raw, name, options.encoding), name, expected)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of headings; keep one")
    if frame.empty:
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
    return Table(name, header, columns, np.arange(1, len(frame) + 1))


def _from_netcdf(path: str, options: Options) -> Table:
    import xarray as xr

    try:
        with xr.open_dataset(path, decode_timedelta=False) as dataset:
            return _from_xarray(dataset, path, options)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"cannot read {path} as NetCDF: {reason}") from None


def _from_xarray(source: Any, name: str, options: Options) -> Table:
    """Flatten an array to the long layout, with the variables that share its dimensions."""
    import xarray as xr

    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=options.value_column or "value")
    if not isinstance(source, xr.Dataset):
        raise InputError(
            f"cannot read a {type(source).__name__}; give a path, a pandas DataFrame or an "
            "xarray object, or pass arrays to Data"
        )
    variables = {str(title): array for title, array in source.variables.items()}
    bounds = {array.attrs.get("bounds") for array in variables.values()}
    variables = {title: array for title, array in variables.items() if title not in bounds}
    if not any(array.ndim for array in variables.values()):
        raise InputError(f"{name} is empty")
    main = variables.get(options.value_column or "value")
    if main is None:
        main = max(variables.values(), key=lambda array: (array.ndim, array.size))
        if not source.data_vars:
            main = xr.Variable(tuple(source.sizes), np.broadcast_to(0, [*source.sizes.values()]))
    check_limit("observations", main.size)
    for dimension, size in main.sizes.items():
        if ROLE_OF.get(key(dimension)) in ("site", "time"):
            variables.setdefault(str(dimension), xr.Variable(dimension, np.arange(size)))
    columns = {}
    for title, array in variables.items():
        role = _CF_ROLES.get(array.attrs.get("cf_role") or array.attrs.get("standard_name", ""))
        heading = role if role and role not in variables and title not in ROLE_OF else title
        if role == "site" and "site" not in source.variables:
            heading = "site"
        if set(array.dims) <= set(main.dims) and (array.ndim or key(heading) in ROLE_OF):
            cells = array.set_dims(dict(main.sizes)).transpose(*main.dims).values.ravel()
            if role or heading not in columns:
                columns[heading] = cells
    return Table(name, list(columns), list(columns.values()), np.arange(1, main.size + 1))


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
