"""Which column holds what: the usual headings, and the options that override them."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, label

log = logging.getLogger("nsgp_jax")

# Within a role, an earlier heading wins over a later one.
_HEADINGS = {
    "site": "site siteid sitecode siteno sitenumber station stationid stationcode stationno "
    "stationnumber stn stnid sitename stationname monitor gauge location locationid id name code",
    "time": "time datetime timestamp date datelocal datum sampledate yearmonth year yr month day "
    "week period replicate t",
    "value": "value values val observation obs observed measurement response",
    "lon": "lon longitude long lng londd longdd londeg decimallongitude",
    "lat": "lat latitude latdd latdeg decimallatitude",
    "x": "x easting eastings east xcoord xcoordinate utmx xkm xm",
    "y": "y northing northings north ycoord ycoordinate utmy ykm ym",
    "z": "z zcoord zcoordinate",
}
HEADINGS = {role: words.split() for role, words in _HEADINGS.items()}
ROLE_OF = {word: role for role, words in HEADINGS.items() for word in words}
# These may as well number the rows, or name something other than a site.
VAGUE_SITE_HEADINGS = ("id", "name", "code", "location")
_NEVER_THE_VALUE = re.compile(
    r"|elev(ation)?|alt(itude)?|height|depth|se|sd|split|quality|coverage|flag|index|row|hour|n"
)
_UNITS = re.compile(r"\s*[(\[].*[)\]]$")


class Roles(NamedTuple):
    """The positions of the columns. `time` has several when a date is split over columns."""

    site: int | None
    time: tuple[int, ...]
    value: int | None
    coords: tuple[int, ...]
    geographic: bool
    spare: tuple[int, ...]


def key(heading: object) -> str:
    """Return a heading without its case, punctuation and units."""
    text = unicodedata.normalize("NFKC", label(heading)).casefold()
    return re.sub(r"[\W_]", "", _UNITS.sub("", text))


def named_columns(options: Options) -> list[str]:
    """Return the headings that the options give a role to."""
    single = [options.site_column, options.time_column, options.value_column]
    return [*filter(None, single), *options.coord_columns, *options.lonlat_columns]


def find(table: Table, name: str) -> int | None:
    """Return the column with this heading, or failing that with a loose match for it."""
    exact = [i for i, heading in enumerate(table.header) if heading == label(name)]
    loose = [i for i, heading in enumerate(table.header) if key(heading) == key(name) != ""]
    return _only(table, exact or loose)


def require(table: Table, name: str, flag: str) -> int:
    """Return the column that a flag names."""
    column = find(table, name)
    if column is None:
        raise no_column(table, f"no column {name!r}, which {flag} names")
    return column


def no_column(table: Table, cause: str) -> InputError:
    """Return the error for an absent column, with the headings that are there."""
    found = listing((repr(heading) for heading in table.header), 12)
    return InputError(f"{table.name} has {cause}. Its columns are {found}")


def assign_roles(
    table: Table, options: Options, *, planar: bool = False, reserved: Iterable[int] = ()
) -> Roles:
    """Find each role's column. A heading that an option names but the table lacks is passed over.

    Args:
        planar: Prefer x, y to lon, lat where a table has both.
        reserved: Columns that have no role, whatever their headings.
    """
    ignored = {key(name) for name in options.ignore_column}
    free = {i: key(heading) for i, heading in enumerate(table.header)}
    free = {i: word for i, word in free.items() if word not in ignored and i not in set(reserved)}

    def named(names: Sequence[str | None]) -> tuple[int, ...]:
        found = [find(table, name) for name in names if name]
        columns = tuple(column for column in found if column is not None)
        if len(columns) < len(found):
            return ()
        for column in columns:
            free.pop(column, None)
        return columns

    def headed(*words: str) -> tuple[int, ...]:
        for word in words:
            column = _only(table, [i for i in free if free[i] == word])
            if column is not None:
                del free[column]
                return (column,)
        return ()

    site, time = named([options.site_column]), named([options.time_column])
    value = named([options.value_column])
    lonlat, coords = named(options.lonlat_columns), named(options.coord_columns)
    site, value = site or headed(*HEADINGS["site"]), value or headed(*HEADINGS["value"])
    if not time:
        time = headed(*HEADINGS["time"])
        word = key(table.header[time[0]]) if time else ""
        if word in ("year", "yr") and (month := headed("month", "mon", "mo")):
            time += month + headed("day", "dy")
        elif word == "time" and _holds_clock_times(table, time[0]):
            time = headed("date", "datum", "day") + time
    if not lonlat and not coords:
        axes = {role: headed(*HEADINGS[role]) for role in ("lon", "lat", "x", "y", "z")}
        lonlat, coords = _coordinates(table, axes, planar)
    return Roles(
        site[0] if site else None,
        time,
        value[0] if value else None,
        lonlat or coords,
        bool(lonlat),
        tuple(free),
    )


def value_column(table: Table, roles: Roles, covariates: Sequence[str]) -> int:
    """Return the column of values: the one headed so, or the only one left over."""
    if roles.value is not None:
        return roles.value
    taken = {key(name) for name in covariates} | set(ROLE_OF)
    spare = [
        column
        for column in roles.spare
        if (word := key(table.header[column])) not in taken and not _NEVER_THE_VALUE.fullmatch(word)
    ]
    if len(spare) != 1:
        raise no_column(
            table,
            "no column 'value'; name the measurements with --value-column or, if there is a "
            "column for each site, give their coordinates with --sites",
        )
    log.info("%s: the values are taken from column %r", table.name, table.header[spare[0]])
    return spare[0]


def _coordinates(
    table: Table, axes: dict[str, tuple[int, ...]], planar: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    lonlat, coords = axes["lon"] + axes["lat"], axes["x"] + axes["y"] + axes["z"]
    if len(lonlat) == 2 and not (planar and axes["x"]):
        if axes["x"] and axes["y"]:
            log.info(
                "%s: longitude and latitude are used; to use %s instead, give --coord-columns",
                table.name,
                listing(table.header[column] for column in coords),
            )
        return lonlat, ()
    if len(lonlat) == 1 and not axes["y"]:
        lacking = "latitude" if axes["lon"] else "longitude"
        raise no_column(table, f"no {lacking}; name both columns with --lonlat-columns")
    if (axes["y"] and not axes["x"]) or (axes["x"] and axes["z"] and not axes["y"]):
        lacking = "y" if axes["x"] else "x"
        raise no_column(table, f"no column {lacking!r}; name the coordinates with --coord-columns")
    return (), coords if axes["x"] else ()


def _holds_clock_times(table: Table, column: int) -> bool:
    return re.match(r"\d\d?:\d\d", label(table.columns[column][0])) is not None


def _only(table: Table, columns: list[int]) -> int | None:
    if len(columns) > 1:
        raise InputError(
            f"{table.name}: columns {listing(column + 1 for column in columns)} have the same "
            f"heading ({listing(repr(table.header[column]) for column in columns)}); rename all "
            "but one"
        )
    return columns[0] if columns else None
