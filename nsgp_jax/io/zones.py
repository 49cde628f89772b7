"""A column that gives each row's time zone, as `tz_cd` does in the files of the USGS."""

import logging
import re
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from nsgp_jax.errors import listing
from nsgp_jax.io.headings import key, only, word
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, distinct, first_of

log = logging.getLogger("nsgp_jax")

HEADING = re.compile(r"tz(cd|code|name)?|.*timezone(cd|code|name)?|.*timedatumcd|(utc|gmt)offset")
# Hours east of Greenwich. Where countries share an abbreviation, it is the North American one.
_HOURS_EAST = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9, "SST": -11, "CHST": 10},
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_OFFSET = re.compile(
    r"(UTC|GMT)? ?(?P<sign>[-+]?)(?P<hours>\d\d?(\.\d+)?)(:?(?P<minutes>[0-5]\d))?"
)
_WIDEST_OFFSET = 14


def zone_column(table: Table, options: Options) -> int | None:
    """Return the column of time zones, if there is one."""
    ignored = {key(name) for name in options.ignore_column}
    headings = {column: word(table, column) for column in range(len(table.header))}
    zones = [c for c, text in headings.items() if HEADING.fullmatch(text) and text not in ignored]
    # A sample's end may have a zone too.
    return only(table, [c for c in zones if "end" not in headings[c]])


def to_utc(table: Table, column: int, local: np.ndarray) -> np.ndarray:
    """Return each row's time in UTC, from its local time and the zone in this column."""
    codes, zones = distinct(table.labels(column))
    if len(zones) == 1 and _hours_east(zones[0]) is None and _region(zones[0]) is None:
        return local  # Whatever it is, all the times are on one clock.
    utc = np.empty_like(local)
    used = []
    for code, zone in enumerate(zones):
        rows = codes == code
        if (hours := _hours_east(zone)) is not None:
            utc[rows] = local[rows] - np.timedelta64(round(3600 * hours), "s")
            used.append(f"{zone} is UTC{hours:+g}")
        elif (region := _region(zone)) is not None:
            dates = pd.DatetimeIndex(local[rows])
            dates = dates.tz_localize(region, ambiguous="NaT", nonexistent="NaT")
            utc[rows] = dates.tz_convert(None).to_numpy()
            used.append(zone)
        else:
            raise table.error(
                first_of(rows),
                column,
                f"{zone!r} is not a known time zone; give an offset such as -05:00 or a name such "
                "as America/Chicago, or pass over the zones with --ignore-column",
            )
    if np.isnat(utc).any():
        row = first_of(np.isnat(utc))
        raise table.error(
            row,
            column,
            f"the clocks there skip or repeat {local[row]}; give its offset, such as -05:00, or "
            "pass over the zones with --ignore-column",
        )
    if (utc != local).any():
        log.info(
            "%s: the times are converted to UTC by column %r (%s); --ignore-column keeps them",
            table.name,
            table.header[column],
            listing(used, 12),
        )
    return utc


def _hours_east(zone: str) -> float | None:
    offset = _OFFSET.fullmatch(zone.upper())
    if offset is None:
        return _HOURS_EAST.get(zone.upper())
    hours = float(offset["hours"]) + float(offset["minutes"] or 0) / 60
    if hours > _WIDEST_OFFSET:
        return None
    return -hours if offset["sign"] == "-" else hours


def _region(zone: str) -> ZoneInfo | None:
    """Return the clock of a name such as Europe/Paris."""
    try:
        return ZoneInfo(zone) if "/" in zone else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None
