"""From the rows of a table to `Sites`: names, coordinates and covariates."""

import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nsgp_jax.core import projection
from nsgp_jax.core.data import Sites
from nsgp_jax.core.declared import plane_for
from nsgp_jax.core.wild import describe_wild, wild
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.axes import note_doubtful_plane
from nsgp_jax.io.columns import Roles
from nsgp_jax.io.covariates import read_covariate
from nsgp_jax.io.degrees import read_degrees
from nsgp_jax.io.headings import find, no_column
from nsgp_jax.io.numbers import read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, first_of

log = logging.getLogger("nsgp_jax")


class Rows(NamedTuple):
    """Rows that describe sites. `site` gives each row's site, and takes every value from 0 up."""

    table: Table
    roles: Roles
    site: Int[np.ndarray, " rows"]


def site_names(table: Table, column: int) -> np.ndarray:
    """Return each row's site name."""
    names = table.labels(column)
    if (names == "").any():
        raise table.error(first_of(names == ""), column, "the site has no name; fill it in")
    return names


def look_up(names: Sequence[str], known: Sequence[str]) -> Int[np.ndarray, " names"]:
    """Return each name's position among the known ones, or -1."""
    return pd.Index(known, dtype=object).get_indexer(pd.Index(names, dtype=object))


def unknown_site(name: str, known: Sequence[str], source: str) -> str:
    """Say that a site is unknown, pointing to a name that a spreadsheet may have altered."""

    def loose(text: str) -> str:
        return re.sub(r"^0+|[.,]0+$|\s", "", text.casefold())

    near = [other for other in known if loose(other) == loose(name)]
    return f"site {name!r} is not in {source}" + (f", which has {near[0]!r}" if near else "")


def read_coordinates(table: Table, roles: Roles, options: Options) -> Float[np.ndarray, "rows d"]:
    """Return each row's coordinates as the table gives them, with NaN for a missing one."""
    if roles.geographic:
        lon, lat = roles.coords
        return np.hstack([read_degrees(table, c, c == lat, options) for c in (lon, lat)])
    return np.hstack([read_numbers(table, [c], options, "coordinate") for c in roles.coords])


def build_sites(
    sources: Sequence[Rows],
    names: Sequence[str] | None,
    covariates: Sequence[str],
    like: Sites | None,
    options: Options,
    times: np.ndarray | None = None,
) -> Sites:
    """Build sites. The coordinates and each covariate come from the first source with them."""
    located = [source for source in sources if source.roles.coords]
    if not located:
        raise no_column(
            sources[0].table,
            "no coordinates (x; x,y; x,y,z; or lon,lat); name them with --coord-columns or "
            "--lonlat-columns, or list the sites in a second file and give --sites",
        )
    rows = located[0]
    if len(located) > 1:
        log.info("both tables have coordinates; those in %s are used", rows.table.name)
    points = _per_site(rows, rows.roles.coords, read_coordinates(rows.table, rows.roles, options))
    columns = {name: _covariate(sources, name, like, options) for name in covariates}
    _check_kind(rows, like, options)
    if not rows.roles.geographic:
        if like is None and not options.coord_columns:
            note_doubtful_plane(rows.table, rows.roles.coords, rows.roles.spare, points)
        coords, crs, lonlat = points, None, None
    else:
        crs, lonlat = _crs(rows, points, like, options), points
        coords = projection.project(points, crs)
        projection.note_distortion(points, crs)
    if like is None:
        _note_strays(rows, coords)
    sites = Sites(coords, names=names, covariates=columns, crs=crs, lonlat=lonlat, times=times)
    sites.source_crs = rows.table.crs
    return sites if like is None else sites.coded_like(like)


def note_wild(table: Table, row: np.ndarray, numbers: np.ndarray, what: str, remedy: str) -> None:
    """Warn of numbers that lie far from the rest, by the row of each."""
    if (far := wild(numbers)).any():
        places = [f"row {number}" for number in table.rows[row[far]]]
        log.warning("%s%s: %s; %s", table.name, what, describe_wild(numbers, far, places), remedy)


def _first_rows(rows: Rows) -> Int[np.ndarray, " n"]:
    return np.unique(rows.site, return_index=True)[1]


def _note_strays(rows: Rows, coords: Float[np.ndarray, "n d"]) -> None:
    distances = np.linalg.norm(coords - np.median(coords, axis=0), axis=1)
    # With their mirror images, distances have no long tail and no wild small values.
    far = wild(np.concatenate([distances, -distances]))[: len(coords)]
    if far.any() and len(coords) >= 8:
        log.warning(
            "%s, row %s: the site lies far from all the others; check its coordinates",
            rows.table.name,
            listing(rows.table.rows[_first_rows(rows)[far]]),
        )


def _per_site(
    rows: Rows, columns: Sequence[int], numbers: np.ndarray, levels: Sequence[str] | None = None
) -> np.ndarray:
    """Return one row of numbers a site. A site may leave them blank on all its rows but one."""
    table = rows.table
    result = pd.DataFrame(numbers).groupby(rows.site).first().to_numpy()
    expected = result[rows.site]
    for row, axis in np.argwhere(np.isnan(expected))[:1]:
        cause = f"the {'category' if levels else 'number'} is missing; fill it in or delete the row"
        if levels and (mark := table.labels(columns[axis])[row]):
            cause += f", or give --not-missing {mark!r} if that is a category"
        raise table.error(row, columns[axis], cause)
    for row, axis in np.argwhere((numbers != expected) & ~np.isnan(numbers))[:1]:
        earlier = first_of((rows.site == rows.site[row]) & ~np.isnan(numbers[:, axis]))
        this, that = (
            repr(levels[int(a[row, axis])]) if levels else a[row, axis] for a in (numbers, expected)
        )
        raise table.error(
            row,
            columns[axis],
            f"{this} differs from {that} in row "
            f"{table.rows[earlier]}, which is the same site. A coordinate or covariate is one "
            "number a site: correct it, or give the two sites different names",
        )
    return result


def _covariate(sources: Sequence[Rows], name: str, like: Sites | None, options: Options) -> Any:
    for rows in sources:
        column = find(rows.table, name)
        if column is not None:
            numbers, levels = read_covariate(rows.table, column, name, like, options)
            numbers = _per_site(rows, [column], numbers[:, None], levels)[:, 0]
            if levels is not None:
                return pd.Categorical.from_codes(numbers.astype(int), levels)
            note_wild(rows.table, _first_rows(rows), numbers, f", column {name!r}", "check it")
            return numbers
    raise no_column(sources[0].table, f"no column for the covariate {name!r}")


def _check_kind(rows: Rows, like: Sites | None, options: Options) -> None:
    table, roles = rows.table, rows.roles
    given = ",".join(table.header[column] for column in roles.coords)
    onto = None if table.crs_is_named else options.crs
    if onto is not None and not roles.geographic:
        raise InputError(
            f"{table.name}: --crs {onto} is for longitude and latitude, but {given} are read as "
            "plane coordinates. Leave out --crs or, if they are degrees, give --lonlat-columns"
        )
    if like is None:
        return
    dimension = 2 if projection.on_sphere(like.crs) else like.coords.shape[1]
    if roles.geographic != (like.crs is not None) or len(roles.coords) != dimension:
        wanted = "lon,lat" if like.crs else ",".join("xyz"[:dimension])
        flag = "--lonlat-columns" if like.crs else "--coord-columns"
        remedy = f"give the same kind, naming the columns with {flag} if need be"
        if like.crs and len(roles.coords) > 1:
            remedy += f"; or name the coordinate system of {given} with --crs"
        raise InputError(
            f"{table.name} has the coordinates {given}, but the fit was made with {wanted}; "
            f"{remedy}"
        )
    if onto is not None and onto != like.crs:
        raise InputError(f"the fit has its own projection ({like.crs}); leave out --crs")


def _crs(rows: Rows, lonlat: np.ndarray, like: Sites | None, options: Options) -> str:
    table = rows.table
    if problem := projection.out_of_range(lonlat):
        raise table.error(first_of(rows.site == problem[0]), None, problem[1])
    for column, degrees in zip(rows.roles.coords, lonlat.T, strict=True):
        heading = table.header[column]
        if re.search(r"[\W_](w|west|s|south)[)\]]?$", heading.lower()) and (degrees > 0).all():
            raise InputError(
                f"{table.name}: column {heading!r} counts degrees west or south; make them negative"
            )
    if like is not None and like.crs is not None:
        if projection.look_swapped(lonlat, projection.unproject(like.coords, like.crs)):
            raise InputError(
                f"{table.name}: the sites are far from those of the fit, and longitude and "
                "latitude look swapped; name them, longitude first, with --lonlat-columns"
            )
        return like.crs
    if options.crs is not None and not table.crs_is_named:
        return options.crs
    return plane_for(lonlat, table.crs)
