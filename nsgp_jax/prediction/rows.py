"""Places that each have a time of their own, after a fit to a network.

A network is predicted as a table of times by places. So such rows are laid out as cells of a table,
and the answer is read from those cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from nsgp_jax.core.data import History, Sites
from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.limits import check_limit
from nsgp_jax.prediction.targets import Places, as_sites, matching_sites
from nsgp_jax.prediction.when import asked_times, has_row_times, note_times

_SMALL_TABLE = 50_000  # cells
_CELLS_A_ROW = 8
_TIMES_A_TABLE = 64


class Cells(NamedTuple):
    """Row i is at `times[time[i]]` and at place `place[i]` of `places`."""

    places: Sites
    times: np.ndarray
    place: Int[np.ndarray, " m"]
    time: Int[np.ndarray, " m"]


def places_and_times(
    fit: Fit, at: Places, times: ArrayLike | None
) -> tuple[Sites, np.ndarray | None]:
    """Return the places that a user asks about, and the times at which all of them are wanted.
    Those are None if the fit has no times, or if each place is wanted at its own."""
    sites = as_sites(fit, at, with_row_times=times is None)
    if has_row_times(fit, sites) and times is None:
        sites.times = asked_times(fit, sites.times)
    else:
        sites = without_row_times(sites) if has_row_times(fit, sites) else sites
        times = asked_times(fit, times)
    note_times(fit, sites, times)
    return sites, times


def without_row_times(sites: Sites) -> Sites:
    """Return the places alone. Rows that repeat a name, a place and its covariates count once."""
    if sites.known.names is not None:
        columns = np.array(sites.names), *sites.coords.T, *sites.covariates.values()
        sites = sites.select(firsts(groups(*columns)))
    sites = sites.without()
    sites.times = None
    return sites


def rows_of_histories(fit: Fit, sites: Sites) -> Sites:
    """Undo the reading of a long table as places with histories: return a site for each of its
    rows, with its time. A table of just the fit's own times is left as it is."""
    ordered = fit.data.times is not None and fit.data.times.dtype.kind in "Miuf"
    if not (ordered and sites.histories and sites.times is None):
        return sites
    assert fit.data.times is not None
    times = np.unique(np.concatenate([history.times for history in sites.histories.values()]))
    tables = {name: history.at(times) for name, history in sites.histories.items()}
    given = ~np.isnan(list(tables.values())).all(axis=0)
    if given.all() and np.array_equal(times, np.sort(fit.data.times)):
        return sites
    place, time = np.nonzero(given.T)
    rows = sites.without(*tables).select(place)
    rows.covariates |= {name: table[time, place] for name, table in tables.items()}
    rows.times = times[time]
    return rows


def as_cells(fit: Fit, rows: Sites) -> Cells:
    """Lay rows out in the smallest table that holds them."""
    times, time = np.unique(asked_times(fit, rows.times), return_inverse=True)  # type: ignore[call-overload]
    changing = [name for name in fit.data.sites.histories if name in rows.covariates]
    place = _place_of(fit, rows)
    places = rows.without(*changing).select(firsts(place))
    places.times = None
    check_limit("predictions", len(times) * len(places))
    for name in changing:
        column = rows.covariates[name]
        table = np.full((len(times), len(places)), column.mean())  # the other cells are not read
        table[time, place] = column
        if (table[time, place] != column).any():
            raise InputError(f"covariate {name!r} needs one number for each place and time")
        places.histories[name] = History(times, table)
    return Cells(places, times, place, time)


def in_tables(fit: Fit, rows: Sites) -> list[Int[np.ndarray, " r"]]:
    """Split the rows by their times, if one table for them all would be nearly empty."""
    assert rows.times is not None
    times, time = np.unique(rows.times, return_inverse=True)
    cells = len(times) * (int(_place_of(fit, rows).max()) + 1)
    if cells <= max(_SMALL_TABLE, _CELLS_A_ROW * len(rows)):
        return [np.arange(len(rows))]
    order = np.argsort(time, stable=True)
    starts = np.arange(_TIMES_A_TABLE, len(times), _TIMES_A_TABLE)
    return np.split(order, np.searchsorted(time[order], starts))


def _place_of(fit: Fit, rows: Sites) -> Int[np.ndarray, " m"]:
    """Number the distinct places. Two stations at one location are two places."""
    constant = rows.without(*fit.data.sites.histories).covariates.values()
    return groups(*(rows.coords + 0.0).T, matching_sites(fit, rows), *constant)
