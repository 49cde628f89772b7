"""Forecasts from one origin after another, each from the data up to it."""

import numpy as np
from jaxtyping import Int

from nsgp_jax.core.data import Data, numeric_times
from nsgp_jax.errors import InputError
from nsgp_jax.evaluate.scores import Errors, errors_of
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.process import Prediction
from nsgp_jax.prediction.when import note_times
from nsgp_jax.progress import Progress

_WINDOW = 24  # times that a forecast is conditional on; older ones matter only through long gaps
_MOST_ORIGINS = 200


def forecast_folds(data: Data, folds: int, horizon: int) -> list[Int[np.ndarray, " t"]]:
    """Cut the second half of the record into stretches, and return the times of each."""
    if data.times is None or data.times.dtype.kind not in "Miuf":
        raise InputError("the rolling scheme needs replicates whose times are dates or numbers")
    if np.any(np.diff(numeric_times(data)) <= 0):
        raise InputError("the rolling scheme needs the times in increasing order; sort them")
    count = len(data.times)
    if horizon != int(horizon) or not 1 <= horizon <= count // 2 - 2:
        raise InputError(
            f"the horizon is {horizon}, and there are {count} times; give a whole number from 1, "
            "which leaves 3 times in the first half to fit"
        )
    rows = np.flatnonzero(~np.isnan(data.values).all(axis=1))
    rows = rows[rows >= count // 2]
    if not 1 <= folds <= len(rows):
        raise InputError(f"folds is {folds}; give between 1 and the {len(rows)} times to forecast")
    return np.array_split(rows[:: -(-len(rows) // max(_MOST_ORIGINS, 2 * folds))], folds)


def stretch(data: Data, rows: slice) -> Data:
    """Return the data at some of their times."""
    assert data.times is not None
    values, times = data.values[rows], data.times[rows]
    return Data(data.sites, values, times=times, name=data.name, units=data.units)


def forecast_errors(fit: Fit, data: Data, rows: Int[np.ndarray, " t"], horizon: int) -> Errors:
    """Forecast each of these times with the fit's parameters, from the data `horizon` times
    before. A site that had no value when the fit was made is a new one."""
    assert data.times is not None
    position = {name: i for i, name in enumerate(data.sites.names)}
    fitted = data.select([position[name] for name in fit.data.sites.names])
    found, progress = (
        np.full((4, len(rows), len(data.sites)), np.nan),
        Progress("forecasting", len(rows)),
    )
    for i, row in enumerate(rows):
        end, seen = row - horizon + 1, ~np.isnan(data.values[row])
        recent = stretch(fitted, slice(max(end - _WINDOW, 0), end))
        sites, times = data.sites.select(seen), data.times[[row]]
        prediction = Prediction(fit, sites, False, times, warn=not i, recent=recent)
        if not i:
            note_times(fit, sites, prediction.times)
        found[:, i, seen] = np.stack(errors_of(fit, prediction, data.values[[row]][:, seen]))[:, 0]
        progress.advance()
    return Errors(*found)
