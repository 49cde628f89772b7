"""Predictions on a grid as GeoTIFF, with a band for each column and time."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nsgp_jax.atomic import raise_if_no_room
from nsgp_jax.errors import InputError
from nsgp_jax.io.gis import need
from nsgp_jax.io.grid import FAR, Grid, Run, boxes, has_units
from nsgp_jax.io.times import time_labels

_MOST_BANDS = 65_535


def write_geotiff(
    path: Path, grid: Grid, times: np.ndarray | None, runs: Iterator[Run], attrs: Mapping[str, Any]
) -> None:
    """Write runs that cover the whole grid. A grid of our own is turned so that north is up."""
    rasterio, raster, first = need("rasterio", "writing GeoTIFF"), grid.as_raster(), next(runs)
    labels = [""] if times is None else time_labels(times)
    bands = [(name, time) for name in first[1] for time in ([""] if name == FAR else labels)]
    if len(bands) > _MOST_BANDS:
        raise InputError(f"GeoTIFF cannot hold {len(bands):,} bands; give --time, or write NetCDF")
    height, width = raster.shape
    layout = {"width": width, "height": height, "count": len(bands), "interleave": "band"}
    layout |= {"crs": raster.crs, "transform": rasterio.Affine(*raster.transform)}
    # GDAL would put what the format cannot hold in a second file, under the temporary name.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), warnings.catch_warnings(action="ignore"):
        with (
            _failure_as_os_error(path, rasterio),
            rasterio.open(path, "w", "GTiff", dtype="float64", nodata=np.nan, **layout) as file,
        ):
            file.update_tags(**attrs)
            for band, (name, time) in enumerate(bands, 1):
                file.set_band_description(band, f"{name} {time}".strip())
                file.set_band_unit(band, attrs.get("units", "") if has_units(name) else "")
                file.update_tags(band, **({"time": time} if time else {}))
            for run, tables in itertools.chain([first], runs):
                stack = np.vstack([t[:1] if name == FAR else t for name, t in tables.items()])
                for (rows, columns), part in boxes(run, raster.shape):
                    block = stack[:, part].reshape(len(bands), rows.stop - rows.start, -1)
                    if grid.raster is None:
                        rows, block = slice(height - rows.stop, height - rows.start), block[:, ::-1]
                    file.write(
                        block.astype(float),
                        window=((rows.start, rows.stop), (columns.start, columns.stop)),
                    )
        with _failure_as_os_error(path, rasterio), rasterio.open(path, driver="GTiff") as file:
            _check_whole(file, path)
            if raster.crs is not None and not file.crs:
                raise InputError("GeoTIFF cannot hold this projection; write NetCDF or GeoPackage")


def _check_whole(file: Any, path: Path) -> None:
    """GDAL only logs a failure that comes as it closes a file. It leaves that file short."""
    if path.stat().st_size < 8 * file.count * file.height * file.width:
        raise_if_no_room(path)
        raise OSError("the file is cut short; the disk may be full")
    for band in file.indexes:
        file.read(band, window=((file.height - 1, file.height), (0, file.width)))


@contextmanager
def _failure_as_os_error(path: Path, rasterio: Any) -> Iterator[None]:
    try:
        yield
    except rasterio.errors.RasterioError as error:
        raise_if_no_room(path)
        raise OSError(str(error.__cause__ or error)) from error
