"""A source's geometry as a table's coordinates, in the form that a fit needs."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from nsgp_jax.core import declared
from nsgp_jax.core.axis_names import AXES
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io import grid_mappings
from nsgp_jax.io.headings import ROLE_OF, find, word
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
    _refuse_rotated_degrees(table, options)
    if options.coord_columns or options.lonlat_columns:
        return replace(table, crs=None)
    axes = {
        c: role for c in range(len(table.header)) if (role := ROLE_OF.get(word(table, c))) in AXES
    }
    planar, mapped = (
        like is not None and like.crs is None,
        like is not None and like.crs is not None,
    )
    if not planar and not table.geometry and "lon" not in axes.values():
        try:
            table = _with_grid_mapping(table, {role: c for c, role in axes.items()}, mapped)
        except InputError as error:
            if options.crs is None:
                raise
            log.info("%s. For now, --crs is used in its place", error)
    if not table.geometry:
        return table
    if (planar and {"x", "y"} <= set(axes.values())) or (
        table.crs is None and "lon" in axes.values()
    ):
        return replace(table, crs=None)
    if mapped and table.crs is None:
        raise InputError(
            f"{table.name} declares no coordinate system, and the fit has one; assign it one, as "
            "by a .prj file beside it, or give --crs"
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
    heights = [*table.geometry[2:], *(column for column, role in axes.items() if role == "z")]
    if "z" in roles:
        words |= dict.fromkeys(heights[:1], "z")
    else:
        _note_heights(table, heights, like, options)
    labelling = table.labelling | {column for column, role in axes.items() if role != "z"}
    return replace(table, columns=columns, declared=words, labelling=labelling, parsed={})


def _note_heights(table: Table, heights: list[int], like: Sites | None, options: Options) -> None:
    """Say that the points' z, or a column `z` beside them, is left out of the coordinates."""
    used = [options.value_column, *options.ignore_column, *(like.covariates if like else ())]
    headings = [table.header[column] for column in table.geometry[:2]]
    has_value = options.value_column or any(
        ROLE_OF.get(word(table, column)) == "value" for column in range(len(table.header))
    )
    for column in heights:
        if any(find(table, name) == column for name in used if name):
            continue
        # With no other column of values, a column z may be that.
        if column not in table.geometry and not (has_value or like):
            continue
        numbers = pd.to_numeric(table.columns[column], errors="coerce")
        if not declared.varies(numbers):
            continue
        remedy = "the fit has no third coordinate"
        if like is None:
            names = ",".join([*headings, table.header[column]])
            remedy = f"to use it, give --coord-columns {names!r}, which needs all three in one unit"
            if declared.in_degrees(table.crs):
                remedy = f"project the points first; then, {remedy}"
        what = "the points' z" if column in table.geometry else f"column {table.header[column]!r}"
        declared.note_dropped_height(f"{table.name}: {what}", numbers, remedy)


def _refuse_rotated_degrees(table: Table, options: Options) -> None:
    for heading in options.lonlat_columns:
        column = find(table, heading)
        attributes = {} if column is None else table.described.get(column, {})
        if attributes.get("standard_name") in grid_mappings.ROTATED_AXES:
            raise InputError(
                f"{table.name}: {heading!r} is in degrees about a rotated pole, which are not the "
                "Earth's; leave out --lonlat-columns, and the grid mapping will place them"
            )


def _with_grid_mapping(table: Table, axes: dict[str, int], for_projected_fit: bool) -> Table:
    """Make a geometry of the x and y of NetCDF, if CF's grid mapping gives their system.

    For a new fit, lengths stay the plane that they are. Angles are always converted.
    """
    mapping = table.described.get(axes.get("x", -1), {}).get("mapping")
    if not isinstance(mapping, dict) or "y" not in axes:
        return table
    angular = grid_mappings.has_angles(mapping)
    if not (angular or for_projected_fit):
        return table
    points = np.column_stack([table.columns[axes[name]] for name in "xy"]).astype(float)
    units = [table.units.get(axes[name], "") for name in "xy"]
    points, crs = grid_mappings.in_system(points, units, mapping, table.name)
    if not angular or crs is None:
        return with_geometry(table, points, crs)
    lonlat = declared.convert(points, crs, declared.WGS84)
    in_space = np.isnan(lonlat).any(axis=1) & ~np.isnan(points).any(axis=1)
    if in_space.all():
        raise InputError(f"{table.name}: no cell lies on the Earth; check the units of x and y")
    if in_space.any():
        log.info("%s: %d cells lie off the Earth, and are left out", table.name, in_space.sum())
    return with_geometry(table, lonlat, declared.WGS84).take(~in_space)
