"""Whether the period of a mean's harmonics suits the times at which there are observations.

A period in the wrong unit still gives a fit, with absurd coefficients and no cycle in it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Data, as_days
from nsgp_jax.errors import InputError
from nsgp_jax.parts.means import Mean

_YEAR = 365.25
_CALENDAR_CYCLES = {"day": 1.0, "week": 7.0, "year": _YEAR}  # in days
_LEAST_COVERED = 0.6  # of the cycle; four evenly spread phases cover 0.75


class _Clock(NamedTuple):
    """The distinct times that the harmonics run along, in order; in days if they are `dated`."""

    times: Float[np.ndarray, " T"]
    dated: bool
    axis: str

    def length(self, amount: float) -> str:
        """Give a length of time with its unit."""
        return f"{amount:.6g} days" if self.dated else f"{amount:.6g} units of {self.axis}"

    @property
    def step(self) -> float:
        """The median interval."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0


def _clock(mean: Mean, data: Data) -> _Clock:
    observed = ~np.isnan(data.values)
    if mean.own_times:
        times = np.asarray(data.sites.times)[observed.any(axis=0)]
    elif len(data.values) > 1:
        times = np.asarray(data.times)[observed.any(axis=1)]
    else:
        return _Clock(np.unique(data.coords[:, 0]), False, "the coordinate")
    return _Clock(np.unique(as_days(times)), times.dtype.kind == "M", "the times")


def cycle_caption(mean: Mean, data: Data) -> str | None:
    """Say what the harmonics are, if there are any."""
    if not mean.harmonics:
        return None
    clock = _clock(mean, data)
    start = "1970-01-01" if clock.dated else "0"
    return (
        f"Harmonic k is the cosine and sine of 2 pi k t / period, with t counted from {start} and "
        f"a period of {clock.length(mean.period)}."
    )


def check_period(mean: Mean, data: Data) -> None:
    """Refuse harmonics that the times cannot tell from a constant, or from each other.

    The waves have unit size, so one that is nothing but rounding error shows as such here. A
    check of the scaled design would take it for a term like any other.
    """
    if not mean.harmonics:
        return
    clock = _clock(mean, data)
    angles = 2 * np.pi / mean.period * np.outer(clock.times, np.arange(1, mean.harmonics + 1))
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    if np.linalg.svdvals(waves - waves.mean(axis=0))[-1] > 1e-9 * np.sqrt(len(waves)):
        return
    message = (
        f"harmonics of period {clock.length(mean.period)} are collinear or constant at these "
        "times; correct the period, or use fewer"
    )
    raise InputError(". ".join([message, *period_notes(mean, data)]))


def period_notes(mean: Mean, data: Data) -> list[str]:
    """Say if the times cannot resolve the harmonics, or if the period may be in another unit."""
    if not mean.harmonics:
        return []
    clock = _clock(mean, data)
    doubts = _unresolved(mean, clock), _other_unit(mean, clock)
    return [doubt for doubt in doubts if doubt]


def _unresolved(mean: Mean, clock: _Clock) -> str | None:
    period = clock.length(mean.period)
    shortest = mean.period / mean.harmonics
    # Uneven times do see a cycle that is shorter than their usual interval.
    even = clock.step > 0 and np.mean(np.abs(np.diff(clock.times) / clock.step - 1) < 0.15) > 0.5
    if even and shortest < 2.05 * clock.step:
        return (
            f"With a period of {period}, the shortest harmonic lasts {shortest:.6g} and the times "
            f"are {clock.step:.6g} apart. A wave needs over two times in each cycle, or it passes "
            "for a slower one. Check the period's unit, or use fewer harmonics."
        )
    phases = np.sort(clock.times / mean.period % 1)
    covered = 1 - np.diff(phases, append=phases[0] + 1).max()
    if covered < _LEAST_COVERED:
        return (
            f"The record spans {np.ptp(clock.times):.6g}, and covers {covered:.0%} of the cycle of "
            f"the harmonics, whose period is {period}. Their coefficients mean little one by one, "
            "and say nothing of the rest of the cycle. Check the period's unit."
        )
    return None


def _other_unit(mean: Mean, clock: _Clock) -> str | None:
    if not clock.dated:
        if mean.period != _YEAR:
            return None
        return (
            f"The period of the harmonics is {clock.length(_YEAR)}, which is a year only if those "
            "are days. For a year give period=1 if they are years, 12 if months, 8766 if hours and "
            "31557600 if seconds."
        )
    if abs(clock.step - 1) < 0.1 or mean.period in _CALENDAR_CYCLES.values():
        return None
    for name, days in _CALENDAR_CYCLES.items():
        if abs(mean.period * clock.step / days - 1) < 0.03:
            return (
                f"The times are dates, so the period of the harmonics is {mean.period:.6g} days, "
                f"not that many steps. For a {name} give period={days:g}."
            )
    return None
