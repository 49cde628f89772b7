"""Longitude and latitude to kilometres on a plane, and back."""

import logging
from functools import lru_cache

import numpy as np
import pyproj
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.errors import InputError

log = logging.getLogger("nsgp_jax")

_EARTH_RADIUS = 6371.0
_DISTORTION_NOTED = 0.01
_DISTORTION_REFUSED = 0.20


def project(lonlat: ArrayLike, crs: str) -> Float[np.ndarray, "n 2"]:
    """Return kilometres east and north in the projection `crs`, from degrees on WGS 84.

    Args:
        lonlat: A row of longitude and latitude for each point.
        crs: A projection, such as "EPSG:5070" or `data.sites.crs`.

    Returns:
        A row of x and y for each point.

    Raises:
        InputError: A point is out of range, or `crs` is not a usable projection.

    Example:
        >>> print(ns.project([[-105, 40]], "EPSG:32613").round())
        [[ 500. 4428.]]
    """
    degrees = _pairs(lonlat)
    if problem := out_of_range(degrees):
        raise InputError(f"point {problem[0] + 1}: {problem[1]}")
    lon = np.where(degrees[:, 0] > 180, degrees[:, 0] - 360, degrees[:, 0])
    coords = _transform(crs, lon, degrees[:, 1], "FORWARD")
    return coords * metres_per_unit(crs) / 1000


def unproject(coords: ArrayLike, crs: str) -> Float[np.ndarray, "n 2"]:
    """Return longitude (-180 to 180) and latitude, from kilometres in the projection `crs`."""
    x, y = _pairs(coords).T * 1000 / metres_per_unit(crs)
    return _transform(crs, x, y, "INVERSE")


def choose_crs(lonlat: Float[np.ndarray, "n 2"]) -> str:
    """Return the azimuthal equidistant projection about the middle of the points.

    The middle is that of the box round the points in three dimensions, so neither their order nor
    the date line nor a pole affects it. At an angle c from it, distances along a radius are true
    and those across it are stretched by c / sin(c).
    """
    vectors = _unit_vectors(lonlat)
    x, y, z = middle = (vectors.min(axis=0) + vectors.max(axis=0)) / 2
    reach = np.arctan2(np.linalg.norm(np.cross(vectors, middle), axis=1), vectors @ middle).max()
    if np.linalg.norm(middle) < 0.1 or np.sinc(reach / np.pi) < 1 / (1 + _DISTORTION_REFUSED):
        raise InputError(
            f"the region is too large for a plane: the sites reach "
            f"{max(reach, 1) * _EARTH_RADIUS:,.0f} km or more from their centre, so distances "
            f"would be over {_DISTORTION_REFUSED:.0%} wrong. Look for a wrong sign or a stray "
            "site, fit sub-regions separately, or name a projection with --crs"
        )
    lon, lat = np.round(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), 2) + 0.0
    if lat < -60:
        log.warning("the sites are in the Antarctic; if not, longitude and latitude are swapped")
    return f"+proj=aeqd +lat_0={lat:g} +lon_0={lon:g} +datum=WGS84 +units=m"


def crs_for(lonlat: Float[np.ndarray, "n 2"]) -> str:
    """Return the projection of `choose_crs`, for points that have not been checked."""
    if problem := out_of_range(lonlat):
        raise InputError(f"point {problem[0] + 1}: {problem[1]}")
    return choose_crs(lonlat)


def note_distortion(lonlat: Float[np.ndarray, "n 2"], crs: str) -> None:
    """Warn if the projection changes short distances by more than 1% at any of the points."""
    lon, lat = lonlat[:: 1 + len(lonlat) // 20_000].T
    factors = pyproj.Proj(parse_crs(crs)).get_factors(lon, np.clip(lat, -89.9, 89.9))
    worst = np.abs(np.array([factors.tissot_semimajor, factors.tissot_semiminor]) - 1).max()
    if worst > _DISTORTION_NOTED:
        log.warning(
            "the map projection distorts distances by up to %.1f%% at the outermost sites",
            100 * worst,
        )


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
            f"unknown projection {crs!r}; give --crs a code such as EPSG:5070, or a PROJ string"
        ) from None
    if not parsed.is_projected:
        raise InputError(
            f"{crs!r} is not a map projection; --crs names the plane to project onto, such as "
            "EPSG:5070. Leave it out to have one chosen"
        )
    return parsed


def metres_per_unit(crs: str) -> float:
    """Return the length of the projection's own unit."""
    return parse_crs(crs).axis_info[0].unit_conversion_factor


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
