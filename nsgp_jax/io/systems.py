"""Read coordinates in the system that `--crs` names, as if a GIS file had declared it.

Longitudes and latitudes with a map projection are the exception: they are projected onto it.
"""

import logging
from dataclasses import replace

import numpy as np
import pyproj
from jaxtyping import Float

from nsgp_jax.core import declared, projection
from nsgp_jax.core.data import Sites
from nsgp_jax.core.named_system import lonlat_of, system_named
from nsgp_jax.errors import InputError
from nsgp_jax.io.columns import Roles
from nsgp_jax.io.headings import ROLE_OF, unit_of, word
from nsgp_jax.io.options import Options
from nsgp_jax.io.places import read_coordinates
from nsgp_jax.io.table import Table
from nsgp_jax.io.units import stated_unit

log = logging.getLogger("nsgp_jax")

_FOOT = 0.3048
_METRES_IN = {"m": 1.0, "km": 1000.0, "ft": _FOOT, "feet": _FOOT, "ftus": 1200 / 3937}


def with_assigned_system(table: Table, options: Options) -> Table:
    """Give the system to a geometry or a raster that declares none."""
    if options.crs is None or projection.on_sphere(options.crs):
        return table
    roles = (ROLE_OF.get(word(table, column)) for column in range(len(table.header)))
    if not table.geometry or table.crs is not None or "lon" in roles:
        return table
    system = system_named(options.crs)
    raster = None if table.raster is None else table.raster._replace(crs=system)
    return replace(table, crs=system, crs_is_named=True, raster=raster)


def horizontal(roles: Roles, like: Sites | None, options: Options) -> Roles:
    """Leave out a z that only its heading made a coordinate, if the points are to be on a map."""
    mapped = options.crs is not None and (like is None or like.crs is not None)
    if not mapped or options.coord_columns:
        return roles
    return roles._replace(coords=roles.coords[:2])


def in_named_system(
    table: Table, roles: Roles, like: Sites | None, options: Options
) -> tuple[Table, Roles]:
    """Make longitude and latitude on WGS 84 the coordinates, from columns in the system."""
    if options.crs is None or projection.on_sphere(options.crs):
        return table, roles
    if table.crs is not None or not roles.coords:
        return table, roles
    system = system_named(options.crs)
    in_degrees = declared.in_degrees(system)
    if roles.geographic and not in_degrees:
        return table, roles
    table = replace(table, crs=system, crs_is_named=True)
    if like is not None and like.crs is None:
        if in_degrees:
            raise InputError(
                f"{table.name} is in degrees, and the fit is in a plane with no coordinate system; "
                "give places in that plane, or fit with --crs too"
            )
        log.info("%s: the fit has no coordinate system, and is taken to be in this one", table.name)
        return table, roles
    if len(roles.coords) == 1 or len(options.coord_columns) == 3:
        raise InputError(
            f"{table.name}: a coordinate system (--crs) is for two coordinates, not "
            f"{len(roles.coords)}; name x and y with --coord-columns, or leave out --crs to use "
            "the coordinates as they are"
        )
    for z in roles.coords[2:]:
        log.info("%s: with --crs, column %r is not a coordinate", table.name, table.header[z])
    roles = roles._replace(coords=roles.coords[:2], geographic=in_degrees)
    points = read_coordinates(table, roles, options)
    if not in_degrees:
        points = points * _to_own_unit(table, roles.coords, system)
    lonlat = lonlat_of(points, system, table.name)
    x, y = (table.header[column] for column in roles.coords)
    added = (len(table.header), len(table.header) + 1)
    table = replace(
        table,
        header=[*table.header, f"longitude from {x!r}", f"latitude from {y!r}"],
        columns=[*table.columns, *lonlat.T],
        labelling=table.labelling | {*roles.coords, *added},
    )
    return table, roles._replace(coords=added, geographic=True)


def _to_own_unit(table: Table, columns: tuple[int, ...], system: str) -> Float[np.ndarray, " 2"]:
    """Return the factors that take columns from any unit they state to the system's own."""
    own = projection.metres_per_unit(system)
    factors = np.ones(2)
    for axis, column in enumerate(columns):
        unit = unit_of(table, column) or stated_unit(table, column).casefold()
        factor = _METRES_IN.get(unit, own) / own
        # Plain feet are whichever the system has: the two kinds differ by two parts in a million.
        if not np.isclose(factor, 1, rtol=1e-4):
            factors[axis] = factor
            log.info(
                "%s: column %r is converted from %s to the %s of %s",
                table.name,
                table.header[column],
                unit,
                pyproj.CRS(system).axis_info[0].unit_name,
                pyproj.CRS(system).name,
            )
    return factors
