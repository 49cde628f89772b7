"""Predictions as points: a GeoDataFrame, or a GeoPackage."""

import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nsgp_jax.core import declared
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io.gis import need

_MOST_FIELDS = 1990


def with_points(frame: pd.DataFrame, sites: Sites, what: str) -> Any:
    """Turn a table's coordinates into points, in the system that the sites were given in."""
    geopandas, crs = need("geopandas", what), sites.source_crs
    axes = ["lon", "lat"] if sites.crs else [*"xyz"[: sites.coords.shape[1]]]
    if len(axes) < 2:
        raise InputError(f"{what} needs two coordinates, and the fit has one; use a plain table")
    points = frame[axes].to_numpy(copy=True)
    if sites.crs is not None:
        crs = crs or declared.WGS84
        if sites.source_crs is None:
            points[:, 0] -= 360 * (points[:, 0] > 180)
        points = declared.convert(points, declared.WGS84, crs)
    geometry = geopandas.points_from_xy(*points.T, crs=crs)
    return geopandas.GeoDataFrame(frame.drop(columns=axes), geometry=geometry)


def write_geopackage(
    path: Path, layer: str, frames: Iterable[pd.DataFrame], sites: Sites, attrs: Mapping[str, Any]
) -> None:
    """Write one layer of points, a block of rows at a time."""
    pyogrio = need("pyogrio", "writing a GeoPackage")
    layer = re.sub(r"(?i)^(gpkg|sqlite_|\W)", r"_\1", layer)
    # Version 1.2 has all that is used here, and older programs warn of later ones.
    new = {"dataset_options": {"VERSION": "1.2"}}
    new["layer_metadata"] = {name: str(text) for name, text in attrs.items()}
    for position, frame in enumerate(frames):
        if frame.shape[1] > _MOST_FIELDS:
            raise InputError(f"a GeoPackage cannot hold {frame.shape[1]:,} columns; write NetCDF")
        table = with_points(frame, sites, "writing a GeoPackage")
        try:
            with warnings.catch_warnings(
                action="ignore"
            ):  # Of the suffix, and of having no system.
                pyogrio.write_dataframe(
                    table, path, layer, "GPKG", append=position > 0, **({} if position else new)
                )
        except RuntimeError as error:
            raise OSError(str(error)) from None
