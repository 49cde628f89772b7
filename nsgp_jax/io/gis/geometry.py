"""A source's geometry as a table's coordinates, in the form that a fit needs."""

import logging
from dataclasses import replace

import numpy as np
import pyproj
from jaxtyping import Float

from nsgp_jax.core import declared
from nsgp_jax.core.axis_names import AXES
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io.headings import ROLE_OF, unit_of, word
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table

log = logging.getLogger("nsgp_jax")

_HEADINGS = ("geometry x", "geometry y", "geometry z")


def with_geometry(table: Table, points: Float[np.ndarray, "n d"], crs: str | None) -> Table:
    """Add columns for the points, as they are. `located` gives them their roles."""
    points = points[:, :2] if np.isnan(points[:, 2:]).all() else points
    added = range(len(table.header), len(table.header) + points.shape[1])
    return replace(
        table,
        header=[*table.header, *_HEADINGS[: len(added)]],
        columns=[*table.columns, *points.T],
        labelling=table.labelling | set(added),
        geometry=tuple(added),
        crs=crs,
    )


def points_in(table: Table) -> Float[np.ndarray, "n 2"]:
    """Return the x and y of a table's geometry."""
    return np.column_stack([table.columns[column] for column in table.geometry[:2]])


def located(table: Table, like: Sites | None, options: Options) -> Table:
    """Make a table's geometry its coordinates: degrees if it declares a system, or else a plane.

    A fit that has no system takes projected coordinates as they are.
    """
    if options.coord_columns or options.lonlat_columns:
        return replace(table, crs=None)
    axes = {
        c: role for c in range(len(table.header)) if (role := ROLE_OF.get(word(table, c))) in AXES
    }
    planar, mapped = (
        like is not None and like.crs is None,
        like is not None and like.crs is not None,
    )
    if mapped and not table.geometry and "lon" not in axes.values():
        table = _with_grid_mapping(table, {role: column for column, role in axes.items()})
    if not table.geometry:
        return table
    if (planar and {"x", "y"} <= set(axes.values())) or (
        table.crs is None and "lon" in axes.values()
    ):
        return replace(table, crs=None)
    if mapped and table.crs is None:
        raise InputError(
            f"{table.name} declares no coordinate system, and the fit has one; assign it one, as "
            "by a shapefile's .prj"
        )
    columns, roles = list(table.columns), AXES[: like.coords.shape[1] if like and planar else 2]
    if table.crs is not None and planar:
        if declared.in_degrees(table.crs):
            raise InputError(
                f"{table.name} is in degrees, and the fit is in a plane with no coordinate system; "
                "give places in that plane, or fit data that declare their system"
            )
        log.info("%s: the fit has no coordinate system, and is taken to be in this one", table.name)
    elif table.crs is not None:
        x, y = table.geometry[:2]
        columns[x], columns[y] = declared.to_lonlat(points_in(table), table.crs, table.name).T
        roles = ("lon", "lat")
    words = (
        table.declared | dict.fromkeys(axes, "") | dict(zip(table.geometry, roles, strict=False))
    )
    labelling = table.labelling | {column for column, role in axes.items() if role != "z"}
    return replace(table, columns=columns, declared=words, labelling=labelling, parsed={})


def _with_grid_mapping(table: Table, axes: dict[str, int]) -> Table:
    """Make a geometry of the x and y of NetCDF, if CF's grid mapping gives their system."""
    mapping = table.described.get(axes.get("x", -1), {}).get("mapping")
    if not isinstance(mapping, dict) or "y" not in axes:
        return table
    try:
        crs = declared.system(pyproj.CRS.from_cf(mapping))
    except (pyproj.exceptions.CRSError, KeyError):
        return table
    points = np.column_stack([table.columns[axes[name]] for name in "xy"]).astype(float)
    if crs and (metres := {"m": 1, "km": 1000}.get(unit_of(table, axes["x"]))):
        points *= metres / pyproj.CRS(crs).axis_info[0].unit_conversion_factor
    return with_geometry(table, points, crs)
