"""Bring the places that a user asks about into the plane of the fitted sites."""

import copy
import logging
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from nsgp_jax.core import axis_names, projection
from nsgp_jax.core.data import Sites
from nsgp_jax.core.declared import coordinates, in_degrees, is_geo
from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.core.headings import role
from nsgp_jax.core.named_system import lonlat_of, system_of_bare
from nsgp_jax.core.sites import as_numbers, as_times
from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import check_limit
from nsgp_jax.prediction.place_columns import (
    are_like,
    history_of,
    site_names,
    time_column,
    with_coordinates,
)

_DEGREES = ("lon", "lat")

logger = logging.getLogger(__name__)


def in_plane_of(own: Sites, at: Any, record: np.ndarray | None = None) -> Sites:
    """Match labelled places by name, project degrees, and refuse what fits neither way.

    Given the `record` of a network's times, each row of a table keeps any time of its own.
    """
    declared = isinstance(at, Sites) and at.crs is not None
    sites = at if isinstance(at, Sites) else _read(own, at, record)
    check_limit("grid points", len(sites))
    if projection.on_sphere(own.crs) and sites.lonlat is None:
        sites = _onto_sphere(own, sites)
    if own.crs is not None and sites.crs != own.crs and sites.lonlat is not None:
        sites = _with_coords(sites, _projected(own, sites.lonlat), own.crs)
    if sites.coords.shape[1] != own.coords.shape[1]:
        raise InputError(
            f"the points have {sites.coords.shape[1]} coordinates and the fit has "
            f"{own.coords.shape[1]}; give one row a point"
        )
    if sites.crs not in (None, own.crs):
        raise InputError(
            "the points are in another map projection than the fit; read them with like=fit.data"
        )
    if own.axes and sites.axes and own.axes != sites.axes:
        table = pd.DataFrame(sites.coords, columns=sites.axes)
        sites = _with_coords(sites, table[_columns(own, table)].to_numpy(), sites.crs)
        sites.axes = own.axes
    if own.crs is not None and not declared and sites.lonlat is None:
        sites = _from_bare_numbers(own, sites)
    if not _near(sites.coords, own.coords, 3.0).any():
        logger.warning("every point is far from the fitted sites; check the coordinates' units")
    return sites.coded_like(own)


def _from_bare_numbers(own: Sites, sites: Sites) -> Sites:
    """They are kilometres in the fit's plane; or, if too large for that, in the unit of the system
    that the fit's sites came in."""
    assert own.crs is not None
    source = own.source_crs if own.source_crs and not in_degrees(own.source_crs) else own.crs
    if "+proj=aeqd" not in source and (system := system_of_bare(sites.coords, source)):
        lonlat = lonlat_of(sites.coords, system, "the points")
        sites = _with_coords(sites, _projected(own, lonlat), own.crs)
        sites.lonlat, sites.source_crs = lonlat, system
        return sites
    _check_not_degrees(own, sites.coords)
    return _with_coords(sites, sites.coords, own.crs)


def _onto_sphere(own: Sites, sites: Sites) -> Sites:
    """Two bare numbers are longitude and latitude, and three are Cartesian kilometres."""
    if sites.crs not in (None, own.crs):
        lonlat = _degrees(sites)
        moved = _with_coords(sites, projection.project(lonlat, projection.SPHERE), own.crs)
        moved.lonlat, moved.axes = lonlat, ()
        return moved
    if sites.coords.shape[1] == 3:
        projection.check_on_sphere(sites.coords)
        return sites
    if sites.coords.shape[1] != 2 or sites.axes:
        raise InputError(
            "the fit is on the sphere; give a row of longitude and latitude for each point, or a "
            "table with the columns lon and lat"
        )
    moved = _with_coords(sites, _projected(own, sites.coords), own.crs)
    moved.lonlat = sites.coords
    return moved


def _from_geopandas(own: Sites, at: Any, record: np.ndarray | None) -> Sites:
    """A fit with no coordinate system takes columns of its own axes, or else the bare points."""
    table = pd.DataFrame(at)
    axes = own.axes or axis_names.AXES[: own.coords.shape[1]]
    if own.crs is None and axis_names.find(table, axes):
        return _read(own, table, record)
    points, crs = coordinates(at, planar=own.crs is None, axes=len(axes))
    if crs is None and own.crs is not None and axis_names.find(table, _DEGREES):
        return _read(own, table, record)
    if crs is None and own.crs is not None:
        raise InputError("the points declare no coordinate system; give them one with set_crs")
    if own.crs is None and "x" in points:
        points = points.iloc[:, : len(axes)].rename(columns=dict(zip("xyz", axes, strict=False)))
    others = [c for c in table if role(c) not in axis_names.AXES or c in own.covariates]
    located = table[others].assign(**{name: points[name].to_numpy() for name in points})
    sites = _read(own, located, record)
    sites.source_crs = crs
    return sites


def _read(own: Sites, at: Any, record: np.ndarray | None) -> Sites:
    if is_geo(at):
        return _from_geopandas(own, at, record)
    table = _table(own, at)
    if not isinstance(table, pd.DataFrame) or not axis_names.of(table):
        return Sites(table)
    table = with_coordinates(own, table.copy(deep=False))
    if own.times is not None:
        return _from_table(own, table, time_column(own, table))
    is_long = bool(own.histories.keys() & set(table.columns))
    may_have_times = record is not None and table.shape[1] + table.index.nlevels > 2
    time = time_column(own, table) if is_long or may_have_times else None
    if time is None:
        return _from_table(own, table, None)
    if is_long and (record is None or _is_whole_record(own, table, time, record)):
        return _from_long_table(own, table, time)
    assert record is not None
    if not are_like(time, record):
        return _from_table(own, table, None)
    rows = _from_table(own, table, time)
    if (names := site_names(table)) is not None:
        rows._names = tuple(map(str, names))
    return rows


def _is_whole_record(own: Sites, table: pd.DataFrame, time: pd.Series, record: np.ndarray) -> bool:
    """Whether a long table holds every place at just the fit's times, which text always must."""
    if record.dtype.kind not in "Miuf":
        return True
    if not are_like(time, record) or not np.array_equal(np.unique(as_times(time)), np.sort(record)):
        return False
    histories = _from_long_table(own, table, time).histories.values()
    return not any(np.isnan(history.values).any() for history in histories)


def _from_long_table(own: Sites, table: pd.DataFrame, time: pd.Series) -> Sites:
    """Make a site of each name, or else of each place, and histories of its rows."""
    rows = _from_table(
        own.without(*own.histories),
        table.drop(columns=list(own.histories), errors="ignore").reset_index(drop=True),
        None,
    )
    names = site_names(table)
    site = groups(*(rows.coords + 0.0).T, *([] if names is None else [names]))
    first = firsts(site)
    for name, column in rows.covariates.items():
        if (column != column[first][site]).any():
            raise InputError(
                f"covariate {name!r} differs between the rows of one place, and the fit has one "
                "number a site; correct it"
            )
    sites = rows.select(first)
    sites._names = None if names is None else tuple(map(str, names[first]))
    sites.rows = None
    for name in (name for name in own.histories if name in table):
        numbers = as_numbers(f"covariate {name!r}", table[name])
        sites.histories[name] = history_of(name, own.histories[name].times, time, site, numbers)
    return sites


def _from_table(own: Sites, table: pd.DataFrame, times: pd.Series | None) -> Sites:
    covariates = {name: table[name] for name in (*own.covariates, *own.histories) if name in table}
    for name in own.categories.keys() & covariates.keys():
        covariates[name] = covariates[name].astype("category")
    degrees = axis_names.find(table, _DEGREES)
    if degrees and own.crs is not None:
        lonlat = Sites(table[degrees].to_numpy()).coords
        coords = pd.DataFrame(_projected(own, lonlat), index=table.index)
        return Sites(coords, covariates=covariates, crs=own.crs, lonlat=lonlat, times=times)
    columns = table[_columns(own, table)]
    return Sites(
        columns.set_axis(range(columns.shape[1]), axis=1), covariates=covariates, times=times
    )


def _table(own: Sites, at: Any) -> Any:
    """Return a labelled object as a table with a row a point. A grid is unrolled."""
    d = own.coords.shape[1]
    if hasattr(at, "dims"):
        variables = {**at.coords, **getattr(at, "data_vars", {})}
        axes = [k for k in variables if role(k) in axis_names.AXES or k in own.axes]
        dims = {dim for name in axes for dim in variables[name].dims}
        listed = not hasattr(at, "data_vars") and (at.ndim == 1 == d or _lists_axes(own, at))
        if len(axes) >= d - projection.on_sphere(own.crs) and not listed:
            dataset = at if hasattr(at, "data_vars") else at.coords.to_dataset()
            dataset = dataset.drop_dims(set(dataset.dims) - dims)
            order = [dim for dim in at.dims if dim in dims]
            table = dataset.to_dataframe(order) if order else pd.DataFrame([dataset.to_pandas()])
            return table.reset_index([name for name in axes if name in table.index.names])
    table = axis_names.table_of(at)
    if isinstance(table, pd.DataFrame):
        if d > 1 and own.axes and set(own.axes) == set(table.index[: d + 1]):
            return table.T
        if d == 1 == table.shape[1] and not isinstance(at, pd.DataFrame):
            return table.set_axis([0], axis=1)
        levels = [k for k in table.index.names if role(k) in axis_names.AXES or k in own.axes]
        return table.reset_index([name for name in levels if name not in table])
    return table


def _lists_axes(own: Sites, array: Any) -> bool:
    """Whether a DataArray holds the coordinates as its values, along a dimension of their names."""
    return any(
        all(role(label) in axis_names.AXES or label in own.axes for label in index)
        for index in array.indexes.values()
    )


def _columns(own: Sites, table: pd.DataFrame) -> list[Any]:
    """Return the columns that hold the fit's axes, in its order."""
    d = own.coords.shape[1]
    wanted = own.axes or axis_names.AXES[:d]
    if found := axis_names.find(table, wanted):
        return found
    if axis_names.find(table, _DEGREES):
        raise InputError(
            "the points are longitudes and latitudes, but the fit was made in plane coordinates; "
            "give points in that plane, or fit data that have longitudes and latitudes"
        )
    others = table[
        [name for name in table.columns if name not in (*own.covariates, *own.histories)]
    ]
    if (d == 1 or not own.axes) and others.shape[1] == d:
        return list(axis_names.in_order(others).columns)
    raise InputError(
        f"the points have the columns {listing(table.columns)}, and the fit needs "
        f"{listing(_DEGREES if own.crs else wanted)}; rename them, or give an array "
        + ("of longitudes and latitudes" if projection.on_sphere(own.crs) else "in that plane")
    )


def _projected(own: Sites, lonlat: Float[np.ndarray, "m 2"]) -> Float[np.ndarray, "m d"]:
    assert own.crs is not None
    if projection.look_swapped(lonlat, _degrees(own)):
        raise InputError(
            "the points are far from the fitted sites, and longitude and latitude look swapped; "
            "exchange them"
        )
    return projection.project(lonlat, own.crs)


def _check_not_degrees(own: Sites, points: Float[np.ndarray, "m d"]) -> None:
    """Object to points that, read as degrees in either order, all fall among the fitted sites.

    They are refused if they make no sense as kilometres, or are those sites' very degrees.
    """
    if points.shape[1] != 2 or np.abs(points).max() > 360:
        return
    known = _degrees(own)
    around = known[0, 0] - 180
    known, *readings = (
        np.column_stack([(lon - around) % 360, lat])
        for lon, lat in (known.T, points.T, points.T[::-1])
    )
    for degrees in readings:
        if _near(degrees, known, 0.5).all():
            advice = (
                "the points look like longitudes and latitudes, but bare numbers are kilometres "
                "in the fit's plane. Give a table with columns lon and lat; or, if they are "
                "kilometres, ns.Sites(points, crs=fit.data.sites.crs)"
            )
            sites = np.isin(degrees.round(4) @ [1, 1j], known.round(4) @ [1, 1j]).all()
            if (sites and points.any()) or not _near(points, own.coords, 0.5).any():
                raise InputError(advice)
            logger.warning(advice)
            return


def _degrees(own: Sites) -> Float[np.ndarray, "n 2"]:
    assert own.crs is not None
    coords = own.coords if projection.on_sphere(own.crs) else own.coords[:, :2]
    return projection.unproject(coords, own.crs) if own.lonlat is None else own.lonlat


def _near(points: np.ndarray, known: np.ndarray, margin: float) -> Bool[np.ndarray, " m"]:
    """Return which points lie in the box round the known ones, widened by `margin` of its size."""
    low, high = known.min(axis=0), known.max(axis=0)
    reach = margin * np.max(high - low)
    return ((points >= low - reach) & (points <= high + reach)).all(axis=1)


def _with_coords(sites: Sites, coords: np.ndarray, crs: str | None) -> Sites:
    moved = copy.copy(sites)
    moved.coords, moved.crs = Sites(coords).coords, crs
    return moved
