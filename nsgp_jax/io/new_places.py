"""From a table of places to predict at to `Sites`, with any times and histories of its rows."""

import logging
from collections.abc import Sequence

import numpy as np

from nsgp_jax.core.data import Data, History, Sites
from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.core.sites import as_times
from nsgp_jax.errors import InputError
from nsgp_jax.io.assembly import histories_of, time_columns_of
from nsgp_jax.io.columns import Roles, quoted_headings
from nsgp_jax.io.depths import site_at_each_depth
from nsgp_jax.io.headings import find
from nsgp_jax.io.layouts import Entries
from nsgp_jax.io.options import Options
from nsgp_jax.io.places import (
    Rows,
    build_sites,
    look_up,
    read_coordinates,
    site_names,
    unknown_site,
)
from nsgp_jax.io.scattered import has_own_times, own_times
from nsgp_jax.io.table import Table, first_of
from nsgp_jax.io.times import read_times, time_labels

log = logging.getLogger("nsgp_jax")


def places_of(
    table: Table, roles: Roles, covariates: Sequence[str], like: Data | None, options: Options
) -> Sites:
    """Make a site of each row that has a time of its own, and otherwise of each name or row."""
    model = None if like is None else like.sites
    times = _times_of_rows(table, roles, like, options)
    site, names = _sites_of_rows(table, roles, model, times is not None, options)
    histories: dict[str, History] = {}
    if roles.time and covariates and times is None:
        entries = _as_entries(table, roles, site)
        histories = histories_of(entries, np.arange(site.max() + 1), covariates, like, options)
    if like is not None and like.replicated and names is not None and not roles.coords:
        places = _fitted_sites(table.take(firsts(site)), roles, like.sites)
        places.times = None if times is None else as_times(times)
        places.histories |= histories
        return places
    fixed = [name for name in covariates if name not in histories]
    places = build_sites([Rows(table, roles, site)], names, fixed, model, options, times)
    places.histories = histories
    return places


def _sites_of_rows(
    table: Table, roles: Roles, like: Sites | None, timed: bool, options: Options
) -> tuple[np.ndarray, list[str] | None]:
    """Return each row's site, and any names of the sites."""
    if roles.site is None:
        if roles.time and roles.coords and like is not None and like.histories:
            return groups(*(read_coordinates(table, roles, options) + 0.0).T), None
        return np.arange(len(table)), None
    row_names = site_names(table, roles.site)
    if timed:
        return np.arange(len(table)), row_names.tolist()
    site, names = site_at_each_depth(table, roles, options)
    if len(names) < len(table):
        log.info("%s: its %d rows name %d sites", table.name, len(table), len(names))
    return site, names.tolist()


def _times_of_rows(
    table: Table, roles: Roles, like: Data | None, options: Options
) -> np.ndarray | None:
    """Return the time to predict each row at, if the rows have times of the fit's kind."""
    if has_own_times(like):
        return own_times(table, roles, like, options)
    if like is None or like.times is None or not roles.time:
        return None
    histories = like.sites.histories
    if histories and (roles.coords or any(find(table, name) is not None for name in histories)):
        return None  # The rows give each place's histories, and so its times.
    headings = quoted_headings(table, roles.time)
    if like.times.dtype.kind not in "Miuf":
        log.warning("%s: the fit's times are text, so %s is not used", table.name, headings)
        return None
    try:
        entries = _as_entries(table, roles, np.arange(len(table)))
        columns = time_columns_of(entries, like, options)
        times, position = read_times(table, columns, options)
        dated = like.times.dtype.kind == "M"
        if times.dtype.kind not in ("M" if dated else "iuf"):
            example = time_labels(like.times)[-1]
            raise table.error(0, columns[0], f"give times like the fit's, such as {example}")
    except InputError as error:
        if options.time_column is not None:
            raise
        log.warning("%s: the places are read without their times (%s)", table.name, error)
        return None
    log.info(
        "%s: each row is a place at its time in %s; --ignore-column drops the times",
        table.name,
        quoted_headings(table, columns),
    )
    return times[position]


def _as_entries(table: Table, roles: Roles, site: np.ndarray) -> Entries:
    return Entries(table, roles, (), np.arange(len(table)), site, np.zeros(len(table)), (), site)


def _fitted_sites(table: Table, roles: Roles, fitted: Sites) -> Sites:
    """Return the sites of a fit that the rows name."""
    assert roles.site is not None
    names = table.labels(roles.site)
    positions = look_up(names.tolist(), fitted.names)
    if (positions < 0).any():
        row = first_of(positions < 0)
        cause = unknown_site(names[row], fitted.names, "the fit")
        raise table.error(row, roles.site, f"{cause}; correct the name, or give coordinates")
    return fitted.select(positions)
