"""The scale on which autocorrelation is measured: time as it elapses, in steps.

A step is the median interval between a record's times. Time is counted in calendar months if the
record is monthly, quarterly or yearly, so that February is as long as March.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nsgp_jax.core.data import Data, as_days, numeric_times

_CLOCK_CHANGE = 1.01 / 24  # in days; daylight saving moves a local midnight by an hour in UTC
_NEAR_MIDDLE = 1.6  # in days; the middle of a month is stamped as its 15th, or as its 16th at noon
_NEARLY_WHOLE = 0.15  # in steps
_LONG_BREAK = 10  # in steps
_IN_A_DAY = {"day": 1, "hour": 24, "minute": 1440, "second": 86400}


class Calendar(NamedTuple):
    """One mark in each month: `day` days after its start, or its middle if that is None.

    A day that a short month lacks falls on its last. A time within `slack` days of a mark is on it.
    """

    day: float | None
    slack: float

    def marks(self, months: Int[np.ndarray, "*t"]) -> Float[np.ndarray, "*t"]:
        """Return the marks of these months. Both count from the start of 1970."""
        start = as_days(months.astype("datetime64[M]"))
        length = as_days((months + 1).astype("datetime64[M]")) - start
        if self.day is None:
            return start + length / 2
        whole_days, time_of_day = divmod(self.day, 1)
        return start + np.minimum(whole_days, length - 1) + time_of_day

    def months(
        self, days: Float[np.ndarray, " t"]
    ) -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, " t"]]:
        """Return these times in months, whole at the marks, and their days from a mark."""
        month = _month_of(days)
        month = month - (days < self.marks(month))
        since = days - self.marks(month)
        until = self.marks(month + 1) - days
        return month + since / (since + until), np.minimum(since, until)


class Clock(NamedTuple):
    """Counts steps from a record's first time. `origin` and `step` are in months if there is a
    `calendar`, and otherwise in days or in the times' own unit."""

    origin: float
    step: float
    calendar: Calendar | None

    def steps(self, times: Float[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
        """Return the steps from the origin to these times, which are as `numeric_times` gives."""
        if self.calendar is not None:
            times = _in_months(self.calendar, times)
        return (times - self.origin) / self.step


def clock_of(data: Data) -> Clock:
    """Return the clock of a record, whose times may be in any order."""
    times = np.sort(numeric_times(data))
    dated = data.times is not None and data.times.dtype.kind == "M"
    calendar = _calendar_of(times) if dated else None
    if calendar is not None:
        times = _in_months(calendar, times)
    step = np.median(np.diff(times)) if len(times) > 1 else 1.0
    return Clock(float(times[0]), float(step), calendar)


def are_whole(steps: Float[np.ndarray, " T"]) -> bool:
    """Whether times lie on a regular grid, or nearly so. Some of the grid's may be absent."""
    whole = np.rint(steps)
    return bool(np.abs(steps - whole).max() < _NEARLY_WHOLE) and len(set(whole)) == len(whole)


def step_note(data: Data, autocorrelation: float) -> str | None:
    """Say what the autocorrelation refers to, if the times leave that in doubt."""
    clock = clock_of(data)
    steps = np.sort(clock.steps(numeric_times(data)))
    if are_whole(steps) and np.diff(steps).max() <= _LONG_BREAK:
        return None
    note = (
        "The times are unevenly spaced. The autocorrelation is that over their median interval, "
        f"{_in_words(data, clock, 1)}"
    )
    if not 0 < autocorrelation < 1:
        return f"{note}."
    half_life = np.log(0.5) / np.log(autocorrelation)
    return f"{note}; so the correlation halves in {_in_words(data, clock, half_life)}."


def _in_words(data: Data, clock: Clock, steps: float) -> str:
    length = steps * clock.step
    if data.times is None or data.times.dtype.kind != "M":
        return f"{length:.4g}"
    unit = "month"
    if clock.calendar is None:
        unit = next((name for name, a_day in _IN_A_DAY.items() if length * a_day > 0.999), "second")
        length *= _IN_A_DAY[unit]
    count = f"{length:.4g}"
    return f"1 {unit}" if count == "1" else f"{count} {unit}s"


def _month_of(days: Float[np.ndarray, " t"]) -> Int[np.ndarray, " t"]:
    dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
    return dates.astype("datetime64[M]").astype(np.int64)


def _calendar_of(days: Float[np.ndarray, " T"]) -> Calendar | None:
    """Return the calendar on whose marks all these dates lie, each on another, if there is one."""
    # The latest day of the month is one that no short month has moved.
    day = np.max(days - as_days(_month_of(days).astype("datetime64[M]")))
    for calendar in (Calendar(float(day), _CLOCK_CHANGE), Calendar(None, _NEAR_MIDDLE)):
        months, off_mark = calendar.months(days)
        if (off_mark <= calendar.slack).all() and len(set(np.rint(months))) == len(days):
            return calendar
    return None


def _in_months(calendar: Calendar, days: Float[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
    """A time that is near a mark is moved onto it, unless another time is near that mark too."""
    days, position = np.unique(days, return_inverse=True)
    months, off_mark = calendar.months(days)
    whole = np.rint(months)
    near = off_mark <= calendar.slack
    marks, counts = np.unique(whole[near], return_counts=True)
    return np.where(near & np.isin(whole, marks[counts == 1]), whole, months)[position]
