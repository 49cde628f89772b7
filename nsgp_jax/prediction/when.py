"""Check the times that a user asks about, and place them among those of the data."""

import logging
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from nsgp_jax.core.clock import Clock, are_whole, clock_of
from nsgp_jax.core.data import Data, Sites, as_days, numeric_times
from nsgp_jax.core.offsets import in_utc
from nsgp_jax.core.sites import as_times
from nsgp_jax.errors import InputError, listing
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.limits import check_limit
from nsgp_jax.solvers.base import Asked

logger = logging.getLogger(__name__)


def asked_times(fit: Fit, times: ArrayLike | None) -> np.ndarray | None:
    """Return these times as labels of the data's kind, or by default the data's own."""
    data = fit.data
    if times is None:
        return data.times
    own, asked = data.sites.times if data.times is None else data.times, np.atleast_1d(times)
    if own is None:
        raise InputError("the fit is of one realisation, with no times; leave the times out")
    if asked.ndim != 1 or not asked.size:
        raise InputError(f"the times have shape {asked.shape}; give a list of one or more")
    if own.dtype.kind not in "Miuf":
        if unknown := [label for label in asked.tolist() if label not in set(own.tolist())]:
            raise InputError(
                f"time {listing(unknown)} is not in the fit, whose times are text and so have no "
                "order; give some of those, or fit data whose times are dates or numbers"
            )
        return asked
    if own.dtype.kind == "M":
        asked = in_utc(asked)
    found = None
    with suppress(ValueError):
        dated = own.dtype.kind == "M" and asked.dtype.kind == "U"
        found = as_times(pd.to_datetime(asked, format="ISO8601").to_numpy() if dated else asked)
    if (
        found is None
        or (found.dtype.kind == "M") != (own.dtype.kind == "M")
        or not np.isfinite(found).all()
    ):
        kind = "dates" if own.dtype.kind == "M" else "numbers"
        raise InputError(
            f"time {listing(asked)} is not like those of the fit; give {kind}, such as {own.max()}"
        )
    whole = own.dtype.kind in "iu" and np.all((found % 1 == 0) & (np.abs(found) < 2**53))
    return found.astype(own.dtype) if whole else found


def has_row_times(fit: Fit, sites: Sites) -> bool:
    """Whether the fit is of a network, and each of these places has a time of its own."""
    return fit.data.times is not None and sites.times is not None


def time_rows(data: Data, times: np.ndarray | None) -> Int[np.ndarray, " t"]:
    """Return the position of each of these times among those of the data, or -1."""
    if data.times is None or times is None:
        return np.arange(len(data.values))
    return pd.Index(data.times).get_indexer(pd.Index(times))


def placed(data: Data, times: np.ndarray, known: Float[np.ndarray, " T"], clock: Clock) -> Asked:
    """Place times, of which some are new, among the data's, which are at the `known` steps."""
    days, own = as_days(times), numeric_times(data)
    order = np.argsort(own)
    after = np.searchsorted(own[order], days, side="right")
    sides = order[np.clip([after - 1, after], 0, len(own) - 1)]
    is_new = ~np.isin(days, own)
    present = np.stack([after > 0, (after < len(own)) & is_new])
    # A calendar may have moved a time onto its mark, past one that is very near it.
    earliest = np.where(present[0], known[sides[0]], -np.inf)
    latest = np.where(present[1], known[sides[1]], np.inf)
    place = np.where(is_new, np.clip(clock.steps(days), earliest, latest), earliest)
    return Asked(days, place, sides, present, known)


def placed_rows(fit: Fit, sites: Sites, rows: Any = slice(None)) -> Asked | None:
    """Place the times of some places among a network's, if they have their own."""
    if not has_row_times(fit, sites):
        return None
    assert sites.times is not None
    clock = clock_of(fit.data)
    return placed(fit.data, sites.times[rows], clock.steps(numeric_times(fit.data)), clock)


def note_times(fit: Fit, sites: Sites, times: np.ndarray | None) -> None:
    """Say where the answer may not be what the user expects."""
    models = [member.model for _, member in fit.members]
    times = sites.times if has_row_times(fit, sites) else times
    if (time_rows(fit.data, times) < 0).any() and not any(m.autocorrelation for m in models):
        logger.warning(
            "the fit takes its times to be independent, so at a new time it can only give the "
            "climate; to forecast, fit with autocorrelation"
        )
    if fit.model.autocorrelation and "time_bounds" not in fit.frame.constants:
        steps = clock_of(fit.data).steps(numeric_times(fit.data))
        if not are_whole(steps):
            logger.warning(
                "the fit's times are uneven, and the version that made it rounded their intervals "
                "to whole steps; fit again, so that the autocorrelation follows the real ones"
            )
    untimed = times is None and sites.times is None
    if untimed and any(model.timed or model.mean.own_times for model in models):
        logger.warning(
            "the places have no time, so they are predicted in the middle of the record; give "
            "times, or places with a time column"
        )


def at_each_time(fit: Fit, sites: Sites, times: np.ndarray | None) -> Sites:
    """For scattered data, repeat the places with each of the times as their own."""
    if fit.data.times is not None or times is None:
        return sites
    check_limit("grid points", len(sites) * len(times))
    points = sites.select(np.tile(np.arange(len(sites)), len(times)))
    points.times = as_times(np.repeat(times, len(sites)))
    return points


def history_at(
    fit: Fit, sites: Sites, times: np.ndarray | None
) -> Float[np.ndarray, "m t c"] | None:
    """Return the covariates that vary in time. One number a place stands for every time."""
    tables, times = [], fit.data.times if times is None else times
    for name in fit.model.mean.changing:
        assert times is not None
        table = np.broadcast_to(sites.covariates.get(name, np.nan), (len(times), len(sites)))
        if name in sites.histories:
            table = sites.histories[name].at(times)
        for time, site in np.argwhere(np.isnan(table))[:1]:
            raise InputError(
                f"the mean needs the covariate {name!r} at site {sites.lazy_names[int(site)]}, "
                f"time {times[time]}; give it there, or ask only for the times that have it"
            )
        tables.append(table)
    return np.transpose(tables) if tables else None
