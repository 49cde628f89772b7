"""The one time that a figure of values shows."""

import copy
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.errors import InputError, listing
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.report.page import plain_label

_NEAR = 0.025  # of the record, on each side


class Moment(NamedTuple):
    """A time, with its row of the data, and the values that were observed at or about it."""

    times: np.ndarray | None
    row: int
    observed: Float[np.ndarray, " n"]

    @property
    def caption(self) -> str:
        """The end of a title."""
        return "" if self.times is None else f", time {plain_label(time_captions(self.times)[0])}"


def is_timed(fit: Fit) -> bool:
    """Whether each observation has its own time, and the model uses it."""
    return fit.data.sites.times is not None and getattr(fit.model, "timed", False)


def moment_of(fit: Fit, time: Any) -> Moment:
    """Return the time with this label; by default the last of the fullest rows, or the middle of
    a record of scattered times."""
    data = fit.data
    if data.covariance is not None:
        raise InputError("this fit saw only a covariance matrix, so it has no values to predict")
    if is_timed(fit):
        return _among_scattered(data, time)
    row = _row(data, time)
    return Moment(None if data.times is None else data.times[[row]], row, data.values[row])


def with_time(sites: Sites, times: np.ndarray | None) -> Sites:
    """Return the same places, all at one time or at none."""
    sites = copy.copy(sites)
    sites.times = None if times is None else times.repeat(len(sites))
    return sites


def time_captions(times: np.ndarray | None) -> list[str]:
    """Return each time as text, with no more of a date than is needed."""
    if times is None:
        return []
    if times.dtype.kind == "M":
        return np.datetime_as_string(times, unit="auto").tolist()
    return [f"{label:.12g}" if times.dtype.kind == "f" else str(label) for label in times]


def _among_scattered(data: Data, time: Any) -> Moment:
    own = data.sites.times
    assert own is not None
    span = own.max() - own.min()
    times = Sites([0], times=[own.min() + span / 2 if time is None else time]).times
    if times is None or times.dtype != own.dtype:
        kind = "a date" if own.dtype.kind == "M" else "a number"
        raise InputError(f"the time is {time!r}; give {kind}, as the data have")
    return Moment(times, 0, np.where(abs(own - times) <= _NEAR * span, data.values[0], np.nan))


def _row(data: Data, time: Any) -> int:
    if time is None:
        return len(data.values) - 1 - int(np.isnan(data.values[::-1]).sum(axis=1).argmin())
    if data.times is None:
        raise InputError("these data are a single realisation; leave the time out")
    try:
        label = np.datetime64(time, "s").item() if data.times.dtype.kind == "M" else time
        return data.times.tolist().index(label)
    except ValueError:
        raise InputError(
            f"there is no time {time!r}; the times are {listing(time_captions(data.times), 3)}"
        ) from None
