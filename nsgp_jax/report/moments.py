"""The one time that a figure of values shows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.errors import InputError, listing
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.when import asked_times, time_rows
from nsgp_jax.report.page import plain_label

_NEAR = 0.025  # of the record, on each side


class Moment(NamedTuple):
    """A time, with the values observed at or about it."""

    times: np.ndarray | None
    observed: Float[np.ndarray, " n"]

    @property
    def caption(self) -> str:
        """The end of a title."""
        return "" if self.times is None else f", time {plain_label(time_captions(self.times)[0])}"


def is_timed(fit: Fit) -> bool:
    """Whether each observation has its own time, and the model uses it."""
    return any(member.model.timed or member.model.mean.own_times for _, member in fit.members)


def moment_of(fit: Fit, time: Any) -> Moment:
    """Return the time with this label; by default the last of the fullest rows, or the middle of
    a record of scattered times."""
    data = fit.data
    if data.covariance is not None:
        raise InputError("this fit saw only a covariance matrix, so it has no values to predict")
    if is_timed(fit):
        own: Any = data.sites.times
        times = asked_times(fit, [_middle(own) if time is None else time])
        near = abs(own - times) <= _NEAR * np.ptp(own)
        return Moment(times, np.where(near, data.values[0], np.nan))
    if time is None:
        row = len(data.values) - 1 - int(np.isnan(data.values[::-1]).sum(axis=1).argmin())
        return Moment(None if data.times is None else data.times[[row]], data.values[row])
    if data.times is None:
        raise InputError("this fit has no use for a time; leave it out")
    times = asked_times(fit, [time])
    if (row := time_rows(data, times)[0]) >= 0:
        return Moment(times, data.values[row])
    if not any(member.model.autocorrelation for _, member in fit.members):
        raise InputError(
            f"there is no time {time!r}; the times are {listing(time_captions(data.times), 3)}. "
            "To map a forecast, fit with autocorrelation"
        )
    return Moment(times, np.full(len(data.sites), np.nan))


def time_captions(times: np.ndarray | None) -> list[str]:
    """Return each time as text, with no more of a date than is needed."""
    if times is None:
        return []
    if times.dtype.kind == "M":
        return np.datetime_as_string(times, unit="auto").tolist()
    return [f"{label:.12g}" if times.dtype.kind == "f" else str(label) for label in times]


def _middle(times: np.ndarray) -> Any:
    """Return the middle of a record; of dates, to the day or the hour if that is near enough."""
    middle, slack = times.min() + np.ptp(times) / 2, _NEAR * np.ptp(times)
    rounded = [middle.astype(f"M8[{unit}]") for unit in "Dh"] if times.dtype.kind == "M" else []
    return next((time for time in rounded if middle - time <= slack), middle)
