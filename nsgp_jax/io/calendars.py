"""CF times: any epoch, months and years as units, and the calendars of climate models."""

import logging
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nsgp_jax.errors import InputError

log = logging.getLogger("nsgp_jax")

_SINCE = re.compile(r"\s*(\w+)\s+(?:since|after|from|ref)\s+((-?\d+).*)", re.IGNORECASE)
_MONTHS = {"month": 1, "year": 12, "common_year": 12}
_ABBREVIATIONS = {
    "us": "microsecond",
    "usec": "microsecond",
    "microsec": "microsecond",
    "ms": "millisecond",
    "msec": "millisecond",
    "millisec": "millisecond",
    "ns": "nanosecond",
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "mon": "month",
    "yr": "year",
}
_USUAL = ("standard", "gregorian", "proleptic_gregorian")


def decoded(array: xr.Variable, where: str) -> xr.Variable:
    """Return numbers in units such as "days since 1850-01-01" as dates, and others as they are."""
    since = _SINCE.fullmatch(str(array.attrs.get("units", "")))
    if since is None or array.dtype.kind not in "fiu":
        return array
    unit = _in_full(since[1])
    calendar = str(array.attrs.get("calendar", "standard")).strip().lower()
    if unit == "week":
        unit = "day"
        array = array.copy(data=7.0 * array.values)
    try:
        with warnings.catch_warnings(action="ignore"):
            if calendar in _USUAL and unit not in _MONTHS and int(since[3]) > 1677:
                spelt = array.copy(deep=False)
                spelt.attrs = array.attrs | {"units": f"{unit}s since {since[2]}"}
                return xr.coders.CFDatetimeCoder().decode(spelt).load()
            codes, numbers = pd.factorize(array.values.ravel())
            dates = _dates(numbers.astype(float), unit, since[2], calendar, int(since[3]) == 0)
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f"{where}: cannot read times in {since[0]!r} on the calendar {calendar!r}; correct "
            "those attributes, or the times"
        ) from None
    attrs = {name: text for name, text in array.attrs.items() if name not in ("units", "calendar")}
    return xr.Variable(array.dims, np.array([*dates, None])[codes].reshape(array.shape), attrs)


def on_our_calendar(array: xr.Variable, where: str) -> xr.Variable:
    """Return cftime's dates as the same days of our calendar, or as labels if it lacks one."""
    if array.dtype.kind != "O" or not any(hasattr(cell, "calendar") for cell in array.values.flat):
        return array
    codes, dates = pd.factorize(array.values.ravel())
    texts = [date.isoformat() for date in dates]
    try:
        ours = np.array([*texts, "NaT"], dtype="datetime64[us]")
        if min(date.year for date in dates) > 0:
            return xr.Variable(array.dims, ours[codes].reshape(array.shape), array.attrs)
    except ValueError:
        pass
    log.info(
        "%s: some dates are only in the calendar %s, so all are labels", where, dates[0].calendar
    )
    if all(text.endswith("T00:00:00") for text in texts):
        texts = [text.removesuffix("T00:00:00") for text in texts]
    labels = np.array([*texts, ""])[codes].reshape(array.shape)
    return xr.Variable(array.dims, labels, array.attrs | {"standard_name": "time", "labels": True})


def _in_full(unit: str) -> str:
    """Return a unit of time in the singular, from any of the ways that UDUNITS spells it."""
    unit = unit.lower()
    singular = unit if unit in _ABBREVIATIONS else unit.removesuffix("s")
    return _ABBREVIATIONS.get(singular, singular)


def _dates(numbers: np.ndarray, unit: str, epoch: str, calendar: str, year_zero: bool) -> list:
    """A month is one of the calendar's, and a fraction of it is a share of that month's days."""
    import cftime

    epoch = re.sub(r"^(-?\d+)(-\d\d?)?$", lambda m: f"{m[1]}{m[2] or '-1'}-1", epoch.strip())
    zero = {"has_year_zero": True} if year_zero else {}
    if unit not in _MONTHS:
        return list(cftime.num2date(numbers, f"{unit}s since {epoch}", calendar, **zero))
    start = cftime.num2date(0, f"days since {epoch}", calendar, **zero)

    def after(months: float) -> Any:
        year, month = divmod(12 * start.year + start.month - 1 + int(months), 12)
        first = start.replace(year=year, month=month + 1, day=1)
        return first.replace(day=min(start.day, first.daysinmonth))

    whole, shares = np.divmod(np.round(numbers * _MONTHS[unit], 4), 1)
    return [after(n) + (after(n + 1) - after(n)) * s for n, s in zip(whole, shares, strict=True)]
