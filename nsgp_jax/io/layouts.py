"""The layouts of observations: long, wide, and a covariance matrix."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nsgp_jax.core.data import Data
from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.core.labels import Numbered
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.columns import Roles, finer_time, time_names
from nsgp_jax.io.depths import Dropped, site_at_each_depth
from nsgp_jax.io.headings import VAGUE_SITE_HEADINGS, no_column, word
from nsgp_jax.io.numbers import is_number, read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.places import look_up, read_coordinates, site_names, unknown_site
from nsgp_jax.io.scattered import is_scattered, repeats_are_expected
from nsgp_jax.io.table import Table, first_of
from nsgp_jax.io.zones import zone_column
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")


class Network(NamedTuple):
    """The table of sites, with a row and a distinct name for each."""

    table: Table
    roles: Roles
    names: list[str]


class Entries(NamedTuple):
    """Observations, none missing: each has a row of `table`, a site among `names` and a value."""

    table: Table
    roles: Roles
    names: Sequence[str]
    row: Int[np.ndarray, " k"]
    site: Int[np.ndarray, " k"]
    value: Float[np.ndarray, " k"]
    columns: Sequence[int]  # those of the values
    row_sites: Int[np.ndarray, " rows"] | None = None  # of a long table, blank values too; or -1
    depth: Dropped | None = None


def long_entries(
    table: Table,
    roles: Roles,
    value: int,
    network: Network | None,
    depth: Dropped | None,
    like: Data | None,
    options: Options,
) -> Entries:
    """Read a table with a row for each observation."""
    values = read_numbers(table, [value], options, "value")[:, 0]
    observed = ~np.isnan(values)
    repeats = 0
    if network is None:
        roles, site, names, repeats = _own_sites(table, roles, observed, like, options)
    elif roles.site is None:
        raise no_column(
            table,
            f"no column 'site' to match with {network.table.name}, and no column headed by one of "
            "its sites; name the column with --site-column",
        )
    else:
        codes, names = table.codes(roles.site), network.names
        labels = table.take(firsts(codes)).labels(roles.site)
        site_names(table.take(observed & (labels == "")[codes]), roles.site)
        site = look_up(labels.tolist(), names)[codes]
        if (unknown := observed & (site < 0)).any():
            row = first_of(unknown)
            cause = unknown_site(labels[codes[row]], names, network.table.name)
            raise table.error(row, roles.site, f"{cause}; add it there or correct the name")
    _note_repeats(table.name, repeats, depth, like)
    roles = roles._replace(value=value, spare=tuple(c for c in roles.spare if c != value))
    rows = np.flatnonzero(observed)
    return Entries(table, roles, names, rows, site[rows], values[rows], [value], site, depth)


def _own_sites(
    table: Table, roles: Roles, observed: np.ndarray, like: Data | None, options: Options
) -> tuple[Roles, np.ndarray, Sequence[str], int]:
    """Tell sites apart by name, or by place when replicated, or else make one of each row.

    Returns:
        The roles, each row's site, the names, and how many rows repeat a location unexpectedly.
    """
    place = np.arange(len(table))
    if roles.coords:
        place = groups(*(read_coordinates(table, roles, options) + 0.0).T)
    if roles.site is not None:
        site = table.codes(roles.site)
        names = table.take(firsts(site)).labels(roles.site)
        vague = options.site_column is None and word(table, roles.site) in VAGUE_SITE_HEADINGS
        pairs = groups(site, place).max() + 1
        numbers_rows = bool(roles.time) and len(names) == len(table) > place.max() + 1
        if not (vague and roles.coords and (pairs > len(names) or numbers_rows)):
            site_names(table.take(observed & (names == "")[site]), roles.site)
            site, names = site_at_each_depth(table, roles, options)
            if roles.time and roles.coords:
                seen = np.flatnonzero(observed)[firsts(groups(site[observed], place[observed]))]
                _note_shared_places(table.name, names[site[seen]], place[seen])
            return roles, site, list(names), 0
    replicated = bool(roles.time)
    if replicated and options.time_column is None and not (like and like.sites.histories):
        # Times of which no two rows share one cannot be replicates: they label a single series.
        replicated = groups(*map(table.codes, roles.time)).max() + 1 < len(table)
    observation = np.arange(len(table))
    if replicated and options.merges_repeats:
        time = roles.time if options.time_column else finer_time(table, roles)
        observation = groups(place, *map(table.codes, time))
    seen = np.flatnonzero(observed)[firsts(groups(observation[observed]))]
    if replicated and np.bincount(place[seen], minlength=1).max() > 1:
        replicated = not is_scattered(table.take(seen), roles, place[seen], like, options)
    site = place if replicated else observation
    repeats = int(site.max() - place.max())
    if repeats_are_expected(table, roles, repeats, like):
        repeats = 0
    if roles.site is not None:
        roles = roles._replace(site=None, spare=(*roles.spare, roles.site))
    return roles, site, Numbered(np.arange(1, site.max() + 2)), repeats


def _note_repeats(source: str, repeats: int, depth: Dropped | None, like: Data | None) -> None:
    """Say what became of rows that share a location, and of a third coordinate."""
    by_depth = depth is not None and depth.parts_rows
    if repeats:
        log.warning(
            "%s: %d rows repeat a location, and are read as sites of one realisation. %s",
            source,
            repeats,
            depth.remark
            if depth and by_depth
            else "If they are replicates, name their time with --time-column",
        )
    elif depth is not None and (by_depth or like is None):
        log.log(logging.WARNING if by_depth else logging.INFO, "%s: %s", source, depth.remark)


def _note_shared_places(source: str, names: np.ndarray, place: np.ndarray) -> None:
    """Point out names at one location, since one may be a misspelling of the other."""
    pairs = pd.DataFrame({"name": names, "place": place})
    shared = pairs[pairs.duplicated("place", keep=False)].sort_values("place", kind="stable")
    if len(shared):
        log.warning(
            "%s: these sites share a location: %s", source, listing(shared["name"].map(repr))
        )


def site_columns(table: Table, network: Network, options: Options) -> dict[int, int]:
    """Map each column that is headed by a site's name to that site."""
    skipped = {*time_names(table, options), *options.ignore_column}
    sites = look_up(table.header, network.names)
    return {i: site for i, site in enumerate(sites) if site >= 0 and table.header[i] not in skipped}


def wide_entries(
    table: Table, roles: Roles, columns: dict[int, int], network: Network, options: Options
) -> Entries:
    """Read a table with a row for each time and a column for each site."""
    _refuse_repeated_columns(table, columns)
    strays = {*roles.spare, *roles.coords, roles.site, roles.value} - {None, *table.labelling}
    if roles.time:
        strays -= {*finer_time(table, roles), zone_column(table, options)}
    for column in sorted(c for c in strays if c is not None):
        heading, labels = table.header[column], table.labels(column)
        numeric = any(map(is_number, labels))
        if column == 0 and not roles.time and labels.any() and not (heading and numeric):
            roles = roles._replace(time=(0,))
            log.info("%s: the times are taken from the first column, %r", table.name, heading)
        elif numeric and (heading or column > 0):
            raise InputError(
                f"{table.name}, column {column + 1}: "
                f"{unknown_site(heading, network.names, network.table.name)}. Add it there or, if "
                "the column is not a site, name it with --time-column or --ignore-column"
            )
    values = read_numbers(table, list(columns), options, "value")
    row, column_of = np.nonzero(~np.isnan(values))
    site = np.array(list(columns.values()))[column_of]
    roles = roles._replace(coords=())
    return Entries(table, roles, network.names, row, site, values[row, column_of], list(columns))


def covariance_matrix(
    table: Table, roles: Roles, columns: dict[int, int], network: Network, options: Options
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n n"]] | None:
    """Return the sites and the matrix, in the network's order, if the table is a covariance."""
    headings = [table.header[column] for column in columns]
    others = [column for column in range(len(table.header)) if column not in columns]
    labelled = [c for c in others if c not in roles.time and table.labels(c).any()]
    names = table.labels(labelled[0]).tolist() if labelled else headings
    declared = options.sample_size is not None
    square = len(table) == len(columns) > 1 and sorted(names) == sorted(headings)
    by_name = bool(labelled) and any(name in headings and not is_number(name) for name in names)
    if not declared and (roles.time or not (square or by_name)):
        return None
    _refuse_repeated_columns(table, columns)
    if not square:
        unknown = [name for name in names if name not in network.names]
        odd = unknown_site(unknown[0], network.names, network.table.name) if unknown else ""
        raise InputError(
            f"{table.name}: a covariance matrix (--sample-size) needs the same sites down "
            f"the first column and along the header, but {odd or 'they differ'} "
            f"({len(table)} rows, {len(columns)} columns of sites)"
        )
    check_limit("sites", len(columns))
    cells = read_numbers(table, list(columns), options, "covariate")
    matrix = cells[look_up(headings, names)]
    if not declared:
        symmetric = np.allclose(matrix, matrix.T, atol=1e-8 * np.nanmax(np.abs(matrix)))
        if not (by_name or roles.site is not None or symmetric):
            return None
        raise InputError(
            f"{table.name} is a covariance matrix; give the number of times behind it with "
            "--sample-size"
        )
    for row, column in np.argwhere(np.isnan(cells))[:1]:
        raise table.error(row, list(columns)[column], "the cell is empty; give the whole matrix")
    sites = np.array(list(columns.values()))
    order = np.argsort(sites)
    return sites[order], matrix[np.ix_(order, order)]


def _refuse_repeated_columns(table: Table, columns: dict[int, int]) -> None:
    headings = pd.Index([table.header[column] for column in columns])
    if not headings.is_unique:
        repeated = listing(headings[headings.duplicated()].unique())
        raise InputError(f"{table.name}: site {repeated} heads two columns; merge or rename them")
