"""CF's grid mappings: where on the Earth the x and y of a NetCDF file lie.

CF states the false easting and northing in the unit of the coordinates, where pyproj takes metres.
A geostationary grid's coordinates are scanning angles, where PROJ has the angle in radians times
the satellite's height.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyproj
from jaxtyping import Float

from nsgp_jax.core import declared
from nsgp_jax.errors import InputError

ROTATED_AXES = ("grid_longitude", "grid_latitude")
"""The standard names of longitude and latitude about a rotated pole."""

_FALSE_ORIGIN = ("false_easting", "false_northing")
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"ft|(international)?f(oo|ee)t": 0.3048,
    r"us(survey)?(ft|f(oo|ee)t)|(ft|foot)us": 1200 / 3937,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
}
_RADIANS = {
    r"rad(ians?)?": 1.0,
    r"mrad|millirad(ians?)?": 1e-3,
    r"[uµμ]rad|microrad(ians?)?": 1e-6,
    r"deg(rees?)?(e|east|n|north)?": math.radians(1),
}
_MULTIPLE = re.compile(r"(\d[\d.]*(?:e[-+]?\d+)?)?[\s*]*(.*)")


def mapping_names(attribute: str) -> dict[str, list[str]]:
    """Return the mappings that `grid_mapping` names, each with any coordinates listed for it.

    The attribute is one name, or is like "osgb: x y wgs84: lat lon".
    """
    if ":" not in attribute:
        return {name: [] for name in attribute.split()}
    entries = re.findall(r"(\S+?)\s*:\s*((?:[^\s:]+(?:\s+(?![\s:])|$))*)", attribute.strip())
    return {name: coordinates.split() for name, coordinates in entries}


def is_rotated(mapping: Mapping[str, Any]) -> bool:
    """Say whether the coordinates are degrees about a rotated pole."""
    return mapping.get("grid_mapping_name") == "rotated_latitude_longitude"


def has_angles(mapping: Mapping[str, Any]) -> bool:
    """Say whether the coordinates are angles, and so are no plane to measure distances in."""
    return is_rotated(mapping) or mapping.get("grid_mapping_name") == "geostationary"


def in_system(
    points: Float[np.ndarray, "n 2"], units: Sequence[str], mapping: Mapping[str, Any], name: str
) -> tuple[Float[np.ndarray, "n 2"], str | None]:
    """Return a file's points in the unit of their coordinate system, and that system.

    Args:
        units: Those that the file states for x and for y, or "".
    """
    try:
        stated = system_of(mapping, (1.0, 1.0))
        if stated.is_geographic:
            radians = [_size(unit or "degrees", _RADIANS, name) for unit in units]
            return points * radians / _unit_size(stated), declared.system(stated)
        metres = [_metres_per(unit, stated, name) for unit in units]
        system = system_of(mapping, metres)
    except KeyError as error:
        raise InputError(f"{name}: its grid mapping lacks {error}; add that attribute") from None
    except pyproj.exceptions.CRSError as error:
        reason = str(error).partition(":")[0] if "{" in str(error) else str(error)
        raise InputError(f"{name}: cannot use its grid mapping ({reason}); correct it") from None
    return points * metres / _unit_size(system), declared.system(system)


def system_of(mapping: Mapping[str, Any], metres: Sequence[float]) -> pyproj.CRS:
    """Return a mapping's coordinate system, given the metres in a unit of x and in one of y.

    Its WKT, which has units of its own, outranks its parameters.
    """
    parameters = {name: np.asarray(value).tolist() for name, value in mapping.items()}
    for name, size in zip(_FALSE_ORIGIN, metres, strict=True):
        if name in parameters:
            parameters[name] = float(np.squeeze(parameters[name])) * size
    parallel = parameters.get("standard_parallel")
    origin = parameters.get("latitude_of_projection_origin", parallel)
    conic = parameters.get("grid_mapping_name") == "lambert_conformal_conic"
    if conic and isinstance(parallel, int | float) and origin != parallel:
        # Given one parallel, pyproj would put the origin on it.
        parameters["standard_parallel"] = [parallel, parallel]
    return pyproj.CRS.from_cf(parameters)


def satellite_height(system: pyproj.CRS) -> float | None:
    """Return the metres from the ground to the satellite, if the projection is geostationary."""
    operation = (system.source_crs if system.is_bound else system).coordinate_operation  # type: ignore[union-attr]
    for parameter in operation.params if operation else ():
        if parameter.name.lower().replace("_", " ") == "satellite height":
            return float(parameter.value) * parameter.unit_conversion_factor
    return None


def _metres_per(unit: str, system: pyproj.CRS, name: str) -> float:
    """Return the projection's metres in a unit of a coordinate."""
    own_unit = _unit_size(system)
    if not unit:
        return own_unit
    height = satellite_height(system)
    angles = {} if height is None else {spelling: height * r for spelling, r in _RADIANS.items()}
    metres = _size(unit, _METRES | angles, name)
    # "ft" beside WKT in US survey feet means those. The two differ by 2 parts in a million.
    return own_unit if math.isclose(metres, own_unit, rel_tol=1e-5) else metres


def _unit_size(system: pyproj.CRS) -> float:
    """Return the metres, or the radians, in a system's own unit."""
    return system.axis_info[0].unit_conversion_factor


def _size(unit: str, sizes: Mapping[str, float], name: str) -> float:
    """Return the size of a unit such as "km" or "100 km", by a table of spellings."""
    multiple, word = _MULTIPLE.findall(unit.strip().lower())[0]
    for spelling, size in sizes.items():
        if re.fullmatch(spelling, re.sub(r"[\s_-]", "", word)):
            return float(multiple or 1) * size
    raise InputError(
        f"{name}: a coordinate is in {unit!r}, which does not suit its grid mapping; correct its "
        "units"
    )
