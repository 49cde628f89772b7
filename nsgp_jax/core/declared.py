"""Points in a coordinate system that their source declares, as a GeoDataFrame does."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from jaxtyping import Float

from nsgp_jax.core import projection
from nsgp_jax.errors import InputError

WGS84 = "EPSG:4326"

log = logging.getLogger("nsgp_jax")


def system(crs: Any) -> str | None:
    """Return a horizontal system as text, or None if it is undefined or is not on the Earth."""
    if not crs:
        return None
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"the declared coordinate system {crs!r} is unknown; correct it") from None
    parsed = parsed.sub_crs_list[0] if parsed.is_compound else parsed
    if not (parsed.is_projected or parsed.is_geographic) or parsed.name.startswith("Undefined"):
        return None
    if parsed.equals(WGS84, ignore_axis_order=True):
        return WGS84
    code = parsed.to_authority(min_confidence=100)
    return ":".join(code) if code else parsed.to_wkt()


def in_degrees(crs: str | None) -> bool:
    """Say whether a system's coordinates are longitude and latitude."""
    return crs is not None and pyproj.CRS(crs).is_geographic


def convert(points: Float[np.ndarray, "n 2"], source: str, target: str) -> Float[np.ndarray, "n 2"]:
    """Return points in another system, each in its own unit, and NaN where it has none."""
    if source == target:
        return points
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"cannot convert the coordinates ({error}); check their system") from None
    # pyproj takes an array of one for a scalar.
    moved = np.column_stack(
        transformer.transform(*(points.T.tolist() if len(points) == 1 else points.T))
    )
    return np.where(np.isfinite(moved), moved, np.nan)


def to_lonlat(points: Float[np.ndarray, "n 2"], crs: str, name: str) -> Float[np.ndarray, "n 2"]:
    """Return degrees on WGS 84, and refuse a point that the system cannot hold."""
    lonlat = convert(points, crs, WGS84)
    lost = ~(abs(lonlat[:, 1]) <= 90) & ~np.isnan(points).any(axis=1)
    for x, y in points[lost][:1]:
        raise InputError(
            f"{name}: the point {x:.10g}, {y:.10g} lies outside its declared coordinate system, "
            f"{pyproj.CRS(crs).name}; correct the point or the system"
        )
    return lonlat


def plane_for(lonlat: Float[np.ndarray, "n 2"], crs: str | None) -> str:
    """Return the declared projection if it keeps these points' distances, or else choose one."""
    if crs is not None and not in_degrees(crs):
        if projection.distortion(lonlat, crs) <= projection.DISTORTION_NOTED:
            return crs
        log.info("%s distorts distances, so the model has its own plane", pyproj.CRS(crs).name)
    return projection.crs_for(lonlat)


def is_geo(table: Any) -> bool:
    """Say whether this is a GeoSeries, or a GeoDataFrame that has a geometry."""
    return hasattr(type(table), "total_bounds") and hasattr(table, "geometry")


def points_of(geometries: np.ndarray, name: str) -> Float[np.ndarray, "n 3"]:
    """Return the x, y and z of shapely's points, with NaN for what is absent."""
    import shapely

    counts = shapely.get_num_coordinates(geometries)
    for row in np.flatnonzero(counts > 1)[:1]:
        raise not_a_point(name, int(row), geometries[row].geom_type)
    points = np.full((len(geometries), 3), np.nan)
    points[counts == 1] = shapely.get_coordinates(geometries, include_z=True)
    return points


def not_a_point(name: str, row: int, kind: str) -> InputError:
    """Return the error for a line or a polygon."""
    return InputError(
        f"{name}, row {row + 1}: the geometry is a {kind}; give single points, such as centroids. "
        "A polygon to predict within goes to --mask"
    )


def varies(heights: Float[np.ndarray, " n"]) -> bool:
    """Say whether points differ in their z. Many programs give flat data a z of 0."""
    known = heights[~np.isnan(heights)]
    return bool(known.size and known.min() < known.max())


def note_dropped_height(what: str, heights: Float[np.ndarray, " n"], remedy: str) -> None:
    """Warn that a third coordinate plays no part in the distances."""
    log.warning(
        "%s, a height or depth from %g to %g, is not used as a coordinate; %s",
        what,
        np.nanmin(heights),
        np.nanmax(heights),
        remedy,
    )


def coordinates(geo: Any, planar: bool = False, axes: int = 3) -> tuple[pd.DataFrame, str | None]:
    """Return a geopandas object's lon and lat, or x and y if it has no system; and that system.

    Args:
        planar: Return projected coordinates as they are, for a fit that has no system.
        axes: The number of that fit's coordinates. With three, any z is returned too.
    """
    crs = system(geo.crs)
    points = points_of(np.asarray(geo.geometry), "the table")
    heights = points[:, 2]
    if planar and axes == 3 and not in_degrees(crs) and not np.isnan(heights).all():
        return pd.DataFrame(points, geo.index, ["x", "y", "z"]), crs
    if varies(heights):
        remedy = "to use it, fit the data at get_coordinates(include_z=True), all in one unit"
        note_dropped_height("the points' z", heights, remedy)
    if crs is None or (planar and not in_degrees(crs)):
        return pd.DataFrame(points[:, :2], geo.index, ["x", "y"]), crs
    return pd.DataFrame(to_lonlat(points[:, :2], crs, "the table"), geo.index, ["lon", "lat"]), crs
