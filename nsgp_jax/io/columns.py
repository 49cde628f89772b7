"""Which column holds what: the usual headings, and the options that override them."""

import logging
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nsgp_jax.core.headings import ELAPSED
from nsgp_jax.io import zones
from nsgp_jax.io.abbreviations import meaning
from nsgp_jax.io.axes import find_axes
from nsgp_jax.io.headings import HEADINGS, QUANTITY, ROLE_OF, find, key, no_column, only, word
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, label
from nsgp_jax.io.times import DAYS_OF_YEAR, HOURS, MINUTES, SECONDS

log = logging.getLogger("nsgp_jax")

# These may as well number the rows.
_VAGUE_VALUE_HEADINGS = ("obs", "observation", "measurement")
_NEVER_THE_VALUE = re.compile(
    r"|elev(ation)?|alt(itude)?|height|depth|se|sd|split|quality|coverage|flag|index|row|hour|n"
    r"|no|nr|\d+|[of]?id|objectid|(row|rec(ord)?|obs|sample)(no|num(ber)?|id|names?)"
    r"|(agency|tz|\d+)cd"
)
# The parts of a time, from the coarsest to the finest.
_PARTS = (
    ("year", "yr"),
    ("month", "mon", "mo", "quarter", "qtr", "season"),
    ("week", "wk", "dekad", "pentad", "period"),
    ("date", "datelocal", "datum", "sampledate", "day", "dy", *DAYS_OF_YEAR),
    ("time", *HOURS),
    MINUTES,
    SECONDS,
)
_RANK = {part: rank for rank, parts in enumerate(_PARTS) for part in parts}
_RANK |= {"yearmonth": 1, "datetime": 3, "timestamp": 3}


class Roles(NamedTuple):
    """The positions of the columns. `time` has several when a date is split over columns."""

    site: int | None
    time: tuple[int, ...]
    value: int | None
    coords: tuple[int, ...]
    geographic: bool
    spare: tuple[int, ...]


def named_columns(options: Options) -> list[str]:
    """Return the headings that the options give a role to."""
    single = [options.site_column, options.time_column, options.value_column]
    return [*filter(None, single), *options.coord_columns, *options.lonlat_columns]


def time_names(table: Table, options: Options) -> list[str]:
    """Return the heading that `--time-column` gives, or the several that commas divide."""
    name = options.time_column
    if name is None:
        return []
    return [name] if find(table, name) is not None else name.split(",")


def assign_roles(
    table: Table, options: Options, *, planar: bool = False, reserved: Iterable[int] = ()
) -> Roles:
    """Find each role's column. A heading that an option names but the table lacks is passed over.

    Args:
        planar: Prefer x, y to lon, lat where a table has both.
        reserved: Columns that have no role, whatever their headings.
    """
    ignored = {key(name) for name in options.ignore_column}
    free = {i: meaning(table, i) for i, name in enumerate(table.header) if key(name) not in ignored}
    free = {i: heading for i, heading in free.items() if i not in set(reserved)}

    def named(names: Sequence[str | None]) -> tuple[int, ...]:
        found = [find(table, name) for name in names if name]
        columns = tuple(column for column in found if column is not None)
        if len(columns) < len(found):
            return ()
        for column in columns:
            free.pop(column, None)
        return columns

    site, time = named([options.site_column]), named(time_names(table, options))
    value = named([options.value_column])
    lonlat, coords = named(options.lonlat_columns), named(options.coord_columns)
    site = site or _take(table, free, *HEADINGS["site"])
    if not value:
        vague = [i for i in free if free[i] in _VAGUE_VALUE_HEADINGS]
        free |= {i: "" for i in vague if table.counts_rows(i, loosely=True)}
        value = _take(table, free, *HEADINGS["value"])
    if not time:
        time = _take_time(table, free)
        if time and word(table, time[0]) == "time" and _holds_clock_times(table, time[0]):
            time = _take_date(table, free) + time
    if not lonlat and not coords:
        lonlat, coords = find_axes(table, free, planar)
        axes = ("lon", "lat", "x", "y", "z")
        free = {i: heading for i, heading in free.items() if ROLE_OF.get(heading) not in axes}
    return Roles(
        site[0] if site else None,
        time,
        value[0] if value else None,
        lonlat or coords,
        bool(lonlat),
        tuple(free),
    )


def finer_time(table: Table, roles: Roles) -> tuple[int, ...]:
    """Return the columns of time with any that add to them, such as an hour beside a date."""
    free = {column: meaning(table, column) for column in roles.spare}
    time = roles.time
    if len(time) == 1 and word(table, time[0]) == "time":
        time = _take_date(table, free) + time
    for parts in _PARTS[_RANK.get(word(table, time[-1]), len(_PARTS)) + 1 :]:
        time += _take(table, free, *parts)
    return time


def quoted_headings(table: Table, columns: Iterable[int]) -> str:
    """Name every one of some columns, for a note on what was done with them."""
    return ", ".join(repr(table.header[column]) for column in columns)


def note_joined_time(table: Table, time: Sequence[int], options: Options) -> None:
    """Say which columns make the time, if there are several and the user did not name them."""
    if len(time) > 1 and options.time_column is None:
        log.info(
            "%s: the times are taken from columns %s; --time-column names others",
            table.name,
            quoted_headings(table, time),
        )


def value_column(table: Table, roles: Roles, covariates: Sequence[str]) -> int:
    """Return the column of values: the one headed so, or the only one left over."""
    if roles.value is not None:
        return roles.value
    spare = value_candidates(table, roles, covariates)
    if len(spare) != 1:
        raise no_column(
            table,
            "no column 'value'; name the measurements with --value-column or, if there is a "
            "column for each site, give their coordinates with --sites",
        )
    log.info("%s: the values are taken from column %r", table.name, table.header[spare[0]])
    if table.counts_rows(spare[0]):
        log.warning("%s: the values look like row numbers; see --value-column", table.name)
    return spare[0]


def value_candidates(table: Table, roles: Roles, covariates: Sequence[str]) -> list[int]:
    """Return the columns with no role that could hold the values."""
    taken = {key(name) for name in covariates}
    spare = [
        column
        for column in roles.spare
        if (heading := key(table.header[column])) not in taken
        and meaning(table, column) not in ROLE_OF
        and not zones.HEADING.fullmatch(heading)
        and not (_NEVER_THE_VALUE.fullmatch(heading) or QUANTITY.fullmatch(heading))
        and column not in table.labelling
    ]
    if len(spare) > 1:
        spare = [column for column in spare if meaning(table, column) not in (*_RANK, *ELAPSED)]
        spare = [column for column in spare if not table.counts_rows(column)]
    if not spare and len(table.labelling) == len(table.header) - 1:  # An array's one variable.
        spare = [
            column
            for column in set(roles.spare) - table.labelling
            if key(table.header[column]) not in taken
        ]
    return spare


def _take(table: Table, free: dict[int, str], *words: str) -> tuple[int, ...]:
    """Remove from the free columns the one with the earliest of the headings, and return it."""
    for wanted in words:
        column = only(table, [i for i in free if free[i] == wanted])
        if column is not None:
            del free[column]
            return (column,)
    return ()


def _take_time(
    table: Table, free: dict[int, str], words: Sequence[str] = HEADINGS["time"]
) -> tuple[int, ...]:
    time = _take(table, free, *words)
    if time and word(table, time[0]) in _PARTS[0]:
        month = _take(table, free, "month", "mon", "mo")
        time += month and month + _take(table, free, "day", "dy")
    return time


def _take_date(table: Table, free: dict[int, str]) -> tuple[int, ...]:
    """Take the date that a time of day belongs to."""
    date = _take_time(table, free, [name for name in HEADINGS["time"] if _RANK.get(name, 4) < 4])
    if date and _RANK[word(table, date[-1])] < 3:
        date += _take(table, free, *_PARTS[3])
    return date


def _holds_clock_times(table: Table, column: int) -> bool:
    return re.match(r"\d\d?:\d\d", label(table.columns[column][0])) is not None
