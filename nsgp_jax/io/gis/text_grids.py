"""Rasters written as text: ESRI's ASCII grid, and Surfer's. They need no library of the extra."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.core import declared
from nsgp_jax.errors import InputError
from nsgp_jax.io.grid import Raster
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_ESRI_LINE = re.compile(
    rb"\s*(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata_value)[ \t]+"
    rb"([-+.,\d]\S*|nan|null)(?=\s)",
    re.IGNORECASE,
)
_ESRI_NODATA = b"-9999"  # where the header names none
_SURFER_HEADER = re.compile(rb"DSAA" + 8 * rb"\s+(\S+)")
_SURFER_BLANK = 1.7014e38  # and all that is above it


class TextGrid(NamedTuple):
    """A raster's one band, from north to south, with NaN for nodata."""

    raster: Raster
    values: Float[np.ndarray, "rows columns"]


def read_text_grid(raw: bytes, name: str) -> TextGrid | None:
    """Return the grid in a file's content, or None if it holds something else."""
    raw = raw.removeprefix(_BYTE_ORDER_MARK)
    if header := _SURFER_HEADER.match(raw):
        return _surfer(header, raw, name)
    entries = {}
    end = 0
    while line := _ESRI_LINE.match(raw, end):
        entries[line[1].decode().lower().replace("centre", "center")] = line[2]
        end = line.end()
    return _esri(entries, raw[end:], name) if {"ncols", "nrows"} <= set(entries) else None


def _esri(entries: dict[str, bytes], body: bytes, name: str) -> TextGrid:
    """The header places the south-west cell by its corner or its centre. Rows run southwards."""

    def number(*keywords: str) -> float:
        for keyword in keywords:
            if keyword in entries:
                return float(_numbers(entries[keyword], name)[0])
        raise InputError(f"{name} is an ESRI grid whose header lacks {keywords[-1]}; add it")

    values = _cells(body, number("nrows"), number("ncols"), name)
    values[values == _numbers(entries.get("nodata_value", _ESRI_NODATA), name)] = np.nan
    dx = number("dx", "cellsize")
    dy = number("dy", "cellsize")
    west = number("xllcenter") - dx / 2 if "xllcenter" in entries else number("xllcorner")
    south = number("yllcenter") - dy / 2 if "yllcenter" in entries else number("yllcorner")
    return _placed(values, west, south, dx, dy, name)


def _surfer(header: re.Match[bytes], raw: bytes, name: str) -> TextGrid:
    """The header gives the first and last nodes, which are cells' centres. Rows run northwards."""
    width, height, x_low, x_high, y_low, y_high = _numbers(b" ".join(header.groups()[:6]), name)
    values = _cells(raw[header.end() :], height, width, name)[::-1]
    values[values >= _SURFER_BLANK] = np.nan
    if min(values.shape) < 2:
        raise InputError(f"{name} is a Surfer grid, which needs two nodes each way; correct it")
    dx = (x_high - x_low) / (width - 1)
    dy = (y_high - y_low) / (height - 1)
    return _placed(values, x_low - dx / 2, y_low - dy / 2, dx, dy, name)


def _placed(
    values: Float[np.ndarray, "rows columns"],
    west: float,
    south: float,
    dx: float,
    dy: float,
    name: str,
) -> TextGrid:
    if not (dx > 0 and dy > 0 and np.isfinite([west, south, dx, dy]).all()):
        raise InputError(f"{name}: its header gives cells of {dx:g} by {dy:g}; correct it")
    height, width = values.shape
    transform = tuple(map(float, (dx, 0, west, 0, -dy, south + height * dy)))
    return TextGrid(Raster(system_beside(name), transform, (height, width)), values)


def _cells(
    body: bytes, height: float, width: float, name: str
) -> Float[np.ndarray, "rows columns"]:
    """A row of the grid may be wrapped over several lines."""
    if not all(size >= 1 and float(size).is_integer() for size in (height, width)):
        raise InputError(f"{name}: its header gives {height:g} rows of {width:g}; correct it")
    check_limit("grid points", int(height * width))
    numbers = _numbers(body, name)
    if numbers.size != height * width:
        raise InputError(
            f"{name} has {numbers.size:,} values, and its header gives {height:,.0f} rows of "
            f"{width:,.0f}; fetch or save it again"
        )
    return numbers.reshape(int(height), int(width))


def _numbers(text: bytes, name: str) -> Float[np.ndarray, " n"]:
    # ArcGIS writes the decimal comma of its locale, and GRASS writes null.
    lines = text.rstrip(b"\x1a").lower().replace(b",", b".").replace(b"null", b"nan").splitlines()
    try:
        return np.concatenate([np.empty(0), *(np.array(line.split(), float) for line in lines)])
    except ValueError as error:
        word = str(error).partition(": ")[2].removeprefix("b")
        raise InputError(f"{name}: {word} in the grid is not a number; correct it") from None


def system_beside(name: str) -> str | None:
    """Return the coordinate system in the `.prj` file of a grid, if it has one."""
    grid = Path(re.sub(r"\.(gz|bz2|xz)$", "", name)).expanduser()
    for path in (grid.with_suffix(".prj"), grid.with_suffix(".PRJ")):
        if path.is_file():
            text = path.read_bytes().removeprefix(_BYTE_ORDER_MARK).decode(errors="replace").strip()
            if re.match(r"(?i)projection\s", text):
                return _arcinfo_system(grid, path)
            try:
                return declared.system(text)
            except InputError:
                raise InputError(f"{path} is no coordinate system; correct or delete it") from None
    return None


def _arcinfo_system(grid: Path, prj: Path) -> str | None:
    """ArcGIS may describe a grid's system by keywords that predate WKT, which only GDAL reads."""
    try:
        import rasterio

        with rasterio.open(grid.absolute()) as file:
            system = declared.system(file.crs and file.crs.to_wkt())
    except (ImportError, OSError):
        system = None
    if system is None:
        log.warning(
            "%s is in ArcInfo's old form, and is not used; save it as WKT, or run pip install "
            "'nsgp-jax[gis]'",
            prj,
        )
    return system
