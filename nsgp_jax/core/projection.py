"""Longitude and latitude to kilometres, on a plane or on the sphere, and back."""

import logging
from functools import lru_cache

import numpy as np
import pyproj
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import cosdg, sindg

from nsgp_jax.errors import InputError

log = logging.getLogger("nsgp_jax")

SPHERE = "sphere"
"""The `crs` of Cartesian kilometres from the Earth's centre, under which distance is the chord.

The axes point to (0 E, 0 N), (90 E, 0 N) and the north pole. A correlation that is valid in three
dimensions is then valid on the sphere.
"""
EARTH_RADIUS = 6371.0
DISTORTION_NOTED = 0.01
_MOST_DISTORTION = 0.20
_WORTH_SAVING = 10.0  # degrees of longitude
_ELLIPSOID = pyproj.Geod(ellps="WGS84")
_STEP = 10.0  # metres, over which the scale is measured


def on_sphere(crs: str | None) -> bool:
    """Say whether coordinates in this `crs` are points of the sphere."""
    return crs == SPHERE


def project(lonlat: ArrayLike, crs: str) -> Float[np.ndarray, "n d"]:
    """Return kilometres east and north in the projection `crs`, from degrees on WGS 84.

    Args:
        lonlat: A row of longitude and latitude for each point.
        crs: A projection, such as "EPSG:5070" or `data.sites.crs`; or "sphere".

    Returns:
        A row of x and y for each point; on the sphere x, y and z from the Earth's centre.

    Raises:
        InputError: A point is out of range, or `crs` is not a usable projection.

    Example:
        >>> print(ns.project([[-105, 40]], "EPSG:32613").round())
        [[ 500. 4428.]]
    """
    degrees = _pairs(lonlat)
    if problem := out_of_range(degrees):
        raise InputError(f"point {problem[0] + 1}: {problem[1]}")
    if on_sphere(crs):
        return _cartesian(degrees)
    lon = np.where(degrees[:, 0] > 180, degrees[:, 0] - 360, degrees[:, 0])
    coords = _transform(crs, lon, degrees[:, 1], "FORWARD")
    return coords * metres_per_unit(crs) / 1000


def unproject(coords: ArrayLike, crs: str) -> Float[np.ndarray, "n 2"]:
    """Return longitude (-180 to 180) and latitude, from kilometres in the projection `crs`."""
    if on_sphere(crs):
        x, y, z = check_on_sphere(coords).T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    x, y = _pairs(coords).T * 1000 / metres_per_unit(crs)
    return _transform(crs, x, y, "INVERSE")


def check_on_sphere(coords: ArrayLike) -> Float[np.ndarray, "n 3"]:
    """Return Cartesian kilometres, or refuse them if they are off the Earth's surface."""
    points = np.atleast_2d(np.asarray(coords, dtype=float))
    if points.shape[1:] != (3,) or not np.allclose(
        np.linalg.norm(points, axis=1), EARTH_RADIUS, rtol=1e-4
    ):
        raise InputError(
            f"the points are not on the sphere, where they are three numbers {EARTH_RADIUS:,.0f} "
            "km from the origin; give longitudes and latitudes"
        )
    return points


def choose_crs(lonlat: Float[np.ndarray, "n 2"]) -> str:
    """Return the azimuthal equidistant projection about the middle of the points, or the sphere
    if that would distort too much."""
    vectors = _unit_vectors(lonlat)
    if (middle := _middle(vectors)) is None:
        _note_sphere(lonlat, vectors)
        return SPHERE
    x, y, z = middle
    lon, lat = np.round(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), 2) + 0.0
    if lat < -60:
        log.warning("the sites are in the Antarctic; if not, longitude and latitude are swapped")
    return f"+proj=aeqd +lat_0={lat:g} +lon_0={lon:g} +datum=WGS84 +units=m"


def crs_for(lonlat: Float[np.ndarray, "n 2"]) -> str:
    """Return the projection of `choose_crs`, for points that have not been checked."""
    if problem := out_of_range(lonlat):
        raise InputError(f"point {problem[0] + 1}: {problem[1]}")
    return choose_crs(lonlat)


def distortion(lonlat: Float[np.ndarray, "n 2"], crs: str) -> float:
    """Return the largest share by which a projection changes short distances at the points.

    The Jacobian holds the map's metres for each metre east and north on the ellipsoid. Its singular
    values are the largest and least scales, the semi-axes of Tissot's indicatrix. It is measured
    through the very transformation that places the points, so it holds for any prime meridian,
    unit and datum.
    """
    lon, lat = lonlat[:: 1 + len(lonlat) // 10_000].T
    lat = np.clip(lat, -89.9, 89.9)
    jacobian = np.stack([_slope(lon, lat, azimuth, crs) for azimuth in (90, 0)], axis=-1)
    if not np.isfinite(jacobian).all():
        return np.inf
    return float(np.abs(np.linalg.svd(jacobian, compute_uv=False) - 1).max())


def note_distortion(lonlat: Float[np.ndarray, "n 2"], crs: str) -> None:
    """Warn if the projection changes short distances by more than 1% at any of the points."""
    if not on_sphere(crs) and (worst := distortion(lonlat, crs)) > DISTORTION_NOTED:
        log.warning(
            "the map projection distorts distances by up to %.1f%% at the outermost sites",
            100 * worst,
        )


def longitude_span(lonlat: Float[np.ndarray, "n 2"]) -> tuple[float, float]:
    """Return the west and east ends of the shortest span of longitude that holds the points.

    The east end passes 180 if the span does. Points that go nearly right round keep their own
    range, and those at a pole do not count.
    """
    polar = np.abs(lonlat[:, 1]) == 90
    lon = np.unique(wrapped(lonlat[~polar | polar.all(), 0], lonlat))
    gaps = np.diff(lon)
    if not len(gaps) or gaps.max() <= 360 - np.ptp(lon) + _WORTH_SAVING:
        return float(lon[0]), float(lon[-1])
    east, west = map(float, lon[gaps.argmax() :][:2])
    return (west - 360, east) if west >= 180 else (west, east + 360)


def wrapped(lon: Float[np.ndarray, " m"], like: np.ndarray | None) -> Float[np.ndarray, " m"]:
    """Return longitudes from 0 to 360 if the points `like` pass 180, and else from -180 to 180."""
    west = 0 if like is not None and (like[:, 0] > 180).any() else -180
    return np.where((lon < west) | (lon > west + 360), (lon - west) % 360 + west, lon)


def out_of_range(lonlat: Float[np.ndarray, "n 2"]) -> tuple[int, str] | None:
    """Return the first point that is not on the globe, and why."""
    lon, lat = lonlat.T
    bad = ~((lon >= -180) & (lon <= 360) & (abs(lat) <= 90))
    if not bad.any():
        return None
    i = int(np.argmax(bad))
    swapped = (abs(lon) <= 90).all() and ((lat >= -180) & (lat <= 360)).all()
    remedy = (
        "the two look swapped; name them, longitude first, with --lonlat-columns"
        if swapped
        else "correct it or, if these are not degrees, name the columns with --coord-columns"
    )
    return i, (
        f"longitude {lon[i]:g}, latitude {lat[i]:g} is out of range (-180 to 360, and -90 to 90); "
        f"{remedy}"
    )


def look_swapped(lonlat: Float[np.ndarray, "n 2"], known: Float[np.ndarray, "m 2"]) -> bool:
    """Say whether points lie far from known ones, but would lie among them if swapped."""
    vectors = _unit_vectors(known)
    centre = vectors.mean(axis=0)
    reach = np.linalg.norm(vectors - centre, axis=1).max()
    given, swapped = (
        np.linalg.norm(_unit_vectors(points) - centre, axis=1)
        for points in (lonlat, lonlat[:, ::-1])
    )
    return bool(given.min() > 3 * reach and np.median(swapped) < 1.5 * reach)


@lru_cache
def parse_crs(crs: str) -> pyproj.CRS:
    """Return a projection from an authority's code, a PROJ string or WKT."""
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"unknown projection {crs!r}; give --crs a code such as EPSG:5070, a PROJ string, "
            f"or {SPHERE}"
        ) from None
    if not parsed.is_projected:
        raise InputError(
            f"{crs!r} is not a map projection; --crs names the plane to project onto, such as "
            f"EPSG:5070, or is {SPHERE}. Leave it out to have one chosen"
        )
    return parsed


def metres_per_unit(crs: str) -> float:
    """Return the length of the projection's own unit."""
    return parse_crs(crs).axis_info[0].unit_conversion_factor


def _slope(
    lon: Float[np.ndarray, " n"], lat: Float[np.ndarray, " n"], azimuth: float, crs: str
) -> Float[np.ndarray, "n 2"]:
    """Return the change in the map's x and y, in metres, for each metre along a bearing.

    A step may cross the edge of the map, or of the area in which a shift of datum holds. So of a
    step forwards and one backwards, that is taken whose length changes less.
    """
    steps = np.repeat([0, _STEP, -_STEP], len(lon))
    bearings = np.full(len(steps), float(azimuth))
    ends = _ELLIPSOID.fwd(np.tile(lon, 3), np.tile(lat, 3), bearings, steps)[:2]
    mapped = np.column_stack(_transformer(crs).transform(*ends)) * metres_per_unit(crs)
    here, ahead, behind = np.split(mapped, 3)
    with np.errstate(invalid="ignore"):  # Outside the projection, points are infinite.
        forwards = (ahead - here) / _STEP
        backwards = (here - behind) / _STEP
    forwards_change = abs(np.linalg.norm(forwards, axis=1) - 1)
    backwards_change = abs(np.linalg.norm(backwards, axis=1) - 1)
    return np.where((forwards_change <= backwards_change)[:, None], forwards, backwards)


def _middle(vectors: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " 3"] | None:
    """Return the middle of a map of these directions, or None if no plane can hold them.

    It is that of the box round them, so neither their order nor the date line nor a pole affects
    it. At an angle c from it, distances along a radius are true and those across it are stretched
    by c / sin(c).
    """
    middle = (vectors.min(axis=0) + vectors.max(axis=0)) / 2
    reach = np.arctan2(np.linalg.norm(np.cross(vectors, middle), axis=1), vectors @ middle).max()
    wide = np.linalg.norm(middle) < 0.1 or np.sinc(reach / np.pi) < 1 / (1 + _MOST_DISTORTION)
    return None if wide else middle


def _note_sphere(lonlat: Float[np.ndarray, "n 2"], vectors: Float[np.ndarray, "n 3"]) -> None:
    order = np.argsort(np.linalg.norm(vectors - np.median(vectors, axis=0), axis=1))
    few = 1 + len(order) // 20
    advice = f"give --crs {SPHERE} to say that this is meant"
    if len(order) > 3 and _middle(vectors[order[:-few]]) is not None:
        lon, lat = lonlat[order[-1]]
        advice = (
            f"a few sites alone make it so wide, such as that at longitude {lon:g}, latitude "
            f"{lat:g}: look for a wrong sign or a stray site"
        )
    log.warning(
        "the region is too large for a plane, so distances are chords of the sphere; %s", advice
    )


def _cartesian(lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 3"]:
    """Every way to write a place gives the same bits: hence the rounding, and sines of degrees."""
    lon, lat = np.round(lonlat[:, 0] % 360, 10) % 360, lonlat[:, 1]
    ring = EARTH_RADIUS * cosdg(lat)
    return np.column_stack([ring * cosdg(lon), ring * sindg(lon), EARTH_RADIUS * sindg(lat)]) + 0.0


def _transform(crs: str, first: np.ndarray, second: np.ndarray, direction: str) -> np.ndarray:
    points = np.column_stack(
        _transformer(crs).transform(first.tolist(), second.tolist(), direction=direction)
        if len(first) == 1  # pyproj takes an array of one for a scalar.
        else _transformer(crs).transform(first, second, direction=direction)
    )
    if not np.isfinite(points).all():
        raise InputError(f"some points lie outside the projection {crs!r}; name another with --crs")
    return points


@lru_cache
def _transformer(crs: str) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs("EPSG:4326", parse_crs(crs), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"cannot project onto {crs!r} ({error}); give another --crs") from None


def _pairs(points: ArrayLike) -> Float[np.ndarray, "n 2"]:
    array = np.atleast_2d(np.asarray(points, dtype=float))
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"the points have shape {array.shape}; give two numbers a point")
    return array


def _unit_vectors(lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 3"]:
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
