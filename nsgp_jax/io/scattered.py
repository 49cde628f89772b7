"""Scattered observations, as from floats or satellites: each has its own place and time."""

import logging
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from nsgp_jax.core.data import Data
from nsgp_jax.core.groups import groups
from nsgp_jax.core.headings import ELAPSED
from nsgp_jax.errors import InputError
from nsgp_jax.io.columns import Roles, finer_time, note_joined_time, quoted_headings
from nsgp_jax.io.headings import word
from nsgp_jax.io.numbers import read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, label
from nsgp_jax.io.times import is_plain_number, read_times
from nsgp_jax.io.zones import zone_column

log = logging.getLogger("nsgp_jax")

_SHARE = 2 / 3
_FEWEST_ROWS = 100
_FEWEST_NAMED = 250  # with fewer rows, --time-column asks for replicates
_VAST = 1_000_000  # cells of a table of times by sites
_FEW_TIMES = 10
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?(Z|[+-]\d\d:?\d\d)?")


def has_own_times(like: Data | None) -> bool:
    """Say whether a fit's data are scattered in time."""
    return like is not None and like.sites.times is not None


def is_scattered(
    table: Table, roles: Roles, place: np.ndarray, like: Data | None, options: Options
) -> bool:
    """Say whether most rows have a place of their own, and the times are no replicates.

    As replicates they would make a vast table of times by sites, with next to nothing in it.
    """
    if like is not None and (like.replicated or has_own_times(like)):
        return has_own_times(like)
    if len(place) < (_FEWEST_NAMED if options.time_column else _FEWEST_ROWS * (like is None)):
        return False
    if options.time_column and (
        options.date_format == "text" or not _may_be_time(table, roles.time)
    ):
        return False
    places = np.count_nonzero(np.bincount(place))
    if places <= _SHARE * len(place):
        return False
    moments = int(groups(*map(table.codes, roles.time)).max()) + 1
    return bool(
        moments > _SHARE * len(place) or (moments > _FEW_TIMES and moments * places > _VAST)
    )


def own_times(table: Table, roles: Roles, like: Data | None, options: Options) -> np.ndarray | None:
    """Return the time of each row of one realisation, if they are dates or numbers that vary.

    A column that cannot be read is passed over, unless the user or a fit asks for times.
    """
    if not (time := _columns(table, roles)):
        return None
    times, cause = None, ""
    if roles.time and not options.time_column and (finer := finer_time(table, roles)) != time:
        with suppress(InputError):
            times = _read(table, finer, options)
            time = time if times is None else finer
    headings = ("columns " if len(time) > 1 else "column ") + quoted_headings(table, time)
    try:
        times = _read(table, time, options) if times is None else times
    except InputError as error:
        if options.time_column or has_own_times(like):
            raise
        cause = f" ({error})"
    if has_own_times(like):
        if times is None:
            raise table.error(0, time[0], "the fit's times are dates or numbers; give such times")
        note_joined_time(table, time, options)
        return times
    if like is None and times is not None and (times != times[0]).any():
        log.info(
            "%s: the values are one realisation, each at its own time in %s",
            table.name,
            headings,
        )
        return times
    if roles.time or cause:
        log.log(
            logging.WARNING if cause else logging.INFO,
            "%s: each site has one observation, so %s %s ignored and the values are one "
            "realisation%s",
            table.name,
            headings,
            "are" if len(time) > 1 else "is",
            cause,
        )
    return None


def repeats_are_expected(table: Table, roles: Roles, repeats: int, like: Data | None) -> bool:
    """Say whether rows that repeat a location are only tracks that cross."""
    crossing = len(table) >= _FEWEST_NAMED and repeats < (1 - _SHARE) * len(table)
    return bool(_columns(table, roles)) and (crossing or has_own_times(like))


def _columns(table: Table, roles: Roles) -> tuple[int, ...]:
    lone = tuple(column for column in roles.spare if word(table, column) in ELAPSED)
    return roles.time or (lone if len(lone) == 1 else ())


def _may_be_time(table: Table, time: tuple[int, ...]) -> bool:
    text = label(table.columns[time[0]][0]) if len(table) else ""
    return re.search(r"^\W*\d|\d{4}", text) is not None


def _read(table: Table, time: tuple[int, ...], options: Options) -> np.ndarray | None:
    """Return dates or numbers, or None for labels. Plain ones are many, so are read in bulk."""
    cells = table.columns[time[0]]
    if len(time) == 1 and options.date_format is None and zone_column(table, options) is None:
        if is_plain_number(first := label(cells[0])):
            numbers = read_numbers(table, time, options, "coordinate")[:, 0]
            if not np.isnan(numbers).any():
                return numbers
        elif (cells.dtype.kind == "M" or _ISO.fullmatch(first)) and (
            dates := _iso_dates(cells)
        ) is not None:
            return dates
    if options.date_format is None and not _may_be_time(table, time):
        return None
    times, position = read_times(table, time, options)
    return times[position] if times.dtype.kind in "Miuf" else None


def _iso_dates(cells: np.ndarray) -> np.ndarray | None:
    if cells.dtype.kind != "M":
        cells = cells.astype(str)
        zoned = np.strings.endswith(cells, "Z")
        for sign in "+-":
            zoned |= np.strings.rfind(cells, sign) > 10
        if zoned.any() != zoned.all() or np.strings.str_len(cells).min() < 10:
            return None
    dates = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        return None
    return (dates.tz_localize(None).to_numpy() + np.timedelta64(500, "ms")).astype("datetime64[s]")
