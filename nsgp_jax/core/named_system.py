"""Plain x and y whose coordinate system the user names, with `crs`."""

import logging
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from jaxtyping import Bool, Float

from nsgp_jax.core import declared, projection
from nsgp_jax.errors import InputError

log = logging.getLogger("nsgp_jax")

# The largest false easting, that of the last Gauss-Kruger zone, is 64,500 km.
_MOST_KILOMETRES = 70_000
_MARGIN = 1.0  # degrees by which a system is often used beyond its stated area


def system_named(crs: Any) -> str:
    """Return the system that `crs` names, spelled as a GIS file's would be."""
    try:
        system = declared.system(crs)
    except InputError:
        raise InputError(
            f"unknown projection {crs!r}; give --crs a code such as EPSG:5070, a PROJ string, "
            f"or {projection.SPHERE}"
        ) from None
    if system is None:
        raise InputError(f"{crs!r} is neither a map projection nor in degrees; leave out --crs")
    return system


def system_of_bare(points: Float[np.ndarray, "n d"], crs: Any) -> str | None:
    """Return the system that `crs` names, if the points are in its own unit.

    The alternative is that they are kilometres in that projection, as a fit's coordinates are.
    They cannot be if the system is in degrees, or if they would lie far off the Earth.
    """
    parsed = None if crs is None else _parsed(str(crs))
    if parsed is None:
        return None
    off_the_earth = (np.abs(points[:, :2]) > _MOST_KILOMETRES).any()
    if not (off_the_earth or parsed.is_geographic):
        return None
    system = system_named(crs)
    if points.shape[1] != 2:
        raise InputError(
            f"points in {pyproj.CRS(system).name} have two coordinates, not {points.shape[1]}; "
            "give x and y alone, or leave out crs to use the coordinates as they are"
        )
    return system


def lonlat_of(points: Float[np.ndarray, "n 2"], system: str, name: str) -> Float[np.ndarray, "n 2"]:
    """Return degrees on WGS 84, and object to points that cannot be in the system named."""
    known = ~np.isnan(points).any(axis=1)
    area = pyproj.CRS(system).area_of_use
    title = pyproj.CRS(system).name
    if area is None or not known.any():
        return declared.to_lonlat(points, system, name)
    if not declared.in_degrees(system) and _within(area, points[known]).all():
        raise InputError(
            f"{name}: the coordinates look like degrees, but {title} is a map projection. If "
            "they are degrees, give --lonlat-columns, or --crs EPSG:4326"
        )
    lonlat = declared.to_lonlat(points, system, name)
    if not _within(area, lonlat[known]).any():
        lon, lat = lonlat[known][0]
        log.warning(
            "%s: the points lie outside the area that %s is meant for, as at longitude %.2f, "
            "latitude %.2f; check the system, the unit, and that x is east and y is north",
            name,
            title,
            lon,
            lat,
        )
    return lonlat


@lru_cache
def _parsed(crs: str) -> pyproj.CRS | None:
    """Return None for the sphere, or for a plane of the user's own such as a mine's grid."""
    if projection.on_sphere(crs):
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        return None


def _within(area: Any, lonlat: Float[np.ndarray, "n 2"]) -> Bool[np.ndarray, " n"]:
    """Say which points lie in a system's area of use, which may cross the 180th meridian."""
    lon, lat = lonlat.T
    width = area.east - area.west + (360 if area.east < area.west else 0)
    along = (np.abs(lon) <= 360) & ((lon - area.west + _MARGIN) % 360 <= width + 2 * _MARGIN)
    return along & (lat >= area.south - _MARGIN) & (lat <= area.north + _MARGIN)
