"""Predictions as points: a GeoDataFrame."""

from typing import Any

import pandas as pd

from nsgp_jax.core import declared
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io.gis import need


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
