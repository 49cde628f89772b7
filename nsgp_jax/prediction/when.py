"""Check the times that a user asks about, and place them among those of the data."""

import logging
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from nsgp_jax.core.data import Data, Sites, as_days, numeric_times
from nsgp_jax.core.sites import as_times
from nsgp_jax.errors import InputError, listing
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.limits import check_limit
from nsgp_jax.solvers import gaps
from nsgp_jax.solvers.base import Asked

_NEARLY_WHOLE = 0.15  # months differ in length by a tenth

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


def time_rows(data: Data, times: np.ndarray | None) -> Int[np.ndarray, " t"]:
    """Return the position of each of these times among those of the data, or -1."""
    if data.times is None or times is None:
        return np.arange(len(data.values))
    return pd.Index(data.times).get_indexer(pd.Index(times))


def placed(data: Data, times: np.ndarray) -> Asked:
    """Place times, of which some are new, on the scale of the steps between the data's."""
    days, order = as_days(times), np.argsort(own := numeric_times(data))
    own = own[order]
    step = np.median(np.diff(own)) if len(own) > 1 else 1.0
    known = np.append(0.0, np.cumsum(gaps.time_steps(own)))
    beyond = (np.minimum(days - own[0], 0) + np.maximum(days - own[-1], 0)) / step
    place = np.interp(days, own, known) + beyond
    is_new, whole = ~np.isin(days, own), np.rint(place)
    place = np.where((np.abs(place - whole) < _NEARLY_WHOLE) & ~np.isin(whole, known), whole, place)
    after = np.searchsorted(own, days, side="right")
    sides, present = (
        np.stack([after - 1, after]),
        np.stack([after > 0, (after < len(own)) & is_new]),
    )
    return Asked(days, place, order[sides.clip(0, len(own) - 1)], present, known[order.argsort()])


def note_times(fit: Fit, sites: Sites, times: np.ndarray | None) -> None:
    """Say where the answer may not be what the user expects."""
    models = [member.model for _, member in fit.members]
    if (time_rows(fit.data, times) < 0).any() and not any(m.autocorrelation for m in models):
        logger.warning(
            "the fit takes its times to be independent, so at a new time it can only give the "
            "climate; to forecast, fit with autocorrelation"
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
