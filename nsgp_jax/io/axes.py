"""Which columns hold the coordinates. Their headings come in matching pairs."""

import logging
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.grid_mappings import ROTATED_AXES
from nsgp_jax.io.headings import HEADINGS, no_column, only, unit_of
from nsgp_jax.io.numbers import is_number
from nsgp_jax.io.table import Table

log = logging.getLogger("nsgp_jax")

_COMPASS = {"easting", "eastings", "east", "northing", "northings", "north"}
_NAME_THEM = "name the coordinates with --coord-columns"


def find_axes(
    table: Table, free: Mapping[int, str], planar: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the columns of longitude and latitude, or else those of a plane.

    Args:
        free: The columns that have no role yet, and their headings as keys.
        planar: Prefer x, y to lon, lat where a table has both.
    """
    found = {
        role: [i for word in HEADINGS[role] for i in free if free[i] == word]
        for role in ("lon", "lat", "x", "y", "z")
    }
    degrees = _pairs(found["lon"], found["lat"], free, "lon", "lat")
    degrees = degrees or [(i, j) for i in found["lon"] for j in found["lat"]]
    # R writes its row numbers under the heading X.
    x = [i for i in found["x"] if not table.counts_rows(i, loosely=free[i] == "x")]
    plane = _pairs(x, found["y"], free, "x", "y")
    if not plane and not degrees:
        plane = _pairs(found["x"], found["y"], free, "x", "y")
        x = x or found["x"]
    elif planar and not plane:
        plane = _pairs(found["x"], found["y"], free, "x", "y")
    if degrees and not (planar and (x or plane)):
        lonlat = _first(table, degrees, free)
        if plane:
            _note_choice(table, "longitude and latitude", plane[0])
        if "latmin" in free.values() or "latminutes" in free.values():
            _refuse_minutes(table, lonlat)
        return lonlat, ()
    if bool(found["lon"]) != bool(found["lat"]) and not found["y"]:
        lacking = "latitude" if found["lon"] else "longitude"
        raise no_column(table, f"no {lacking}; name both columns with --lonlat-columns")
    if plane:
        coords = _first(table, plane, free)
        if others := [pair for pair in plane if not set(pair) & set(coords)]:
            _note_choice(table, _headings(table, coords), others[0])
        if len({unit_of(table, column) for column in coords} - {""}) > 1:
            log.warning(
                "%s: %s have different units; convert one", table.name, _headings(table, coords)
            )
        return (), coords + (_first(table, [(i,) for i in found["z"]], free) if found["z"] else ())
    if x and found["y"]:
        unmatched = _headings(table, (x[0], found["y"][0]))
        raise no_column(table, f"the coordinates {unmatched}, which are no pair; {_NAME_THEM}")
    if found["y"] or (x and found["z"]):
        raise no_column(table, f"no column {'y' if x else 'x'!r}; {_NAME_THEM}")
    if not x:
        return (), ()
    return (), _first(table, [(i,) for i in x], free)


def note_doubtful_plane(
    table: Table, columns: tuple[int, ...], spare: tuple[int, ...], points: Float[np.ndarray, "n d"]
) -> None:
    """Point out plane coordinates that may be row numbers, or degrees."""
    if len(columns) == 1:
        numeric = [column for column in spare if is_number(table.labels(column)[0])]
        if len(numeric) >= 2 and table.counts_rows(columns[0]):
            cause = f"column {table.header[columns[0]]!r} numbers the rows"
            if table.header[columns[0]] == "X" and columns[0] == 0:
                raise no_column(table, f"no coordinates, as {cause}; {_NAME_THEM}")
            log.warning("%s: %s; if it is no coordinate, %s", table.name, cause, _NAME_THEM)
        return
    if table.described.get(columns[0], {}).get("standard_name") in ROTATED_AXES:
        log.warning(
            "%s: %s are degrees about a rotated pole that the file does not give, and are read as "
            "plane coordinates; to place them on the Earth, add the grid mapping",
            table.name,
            _headings(table, columns[:2]),
        )
        return
    units = [unit_of(table, column) for column in columns[:2]]
    if any(unit and not re.search("deg|°|dd|wgs|lon|lat", unit) for unit in units):
        return
    for order in ((0, 1), (1, 0)):
        lon, lat = points[:, order].T
        if _look_like_degrees(lon, lat) or (all(units) and abs(lat).max() <= 90):
            log.warning(
                "%s: %s are read as plane coordinates, but look like degrees. If they are, "
                "east-west distances are %.2f times too long: give --lonlat-columns %s. If not, "
                "--coord-columns says so",
                table.name,
                _headings(table, columns[:2]),
                1 / np.cos(np.radians(min(abs(lat.mean()), 89))),
                ",".join(table.header[columns[axis]] for axis in order),
            )
            return


def _look_like_degrees(lon: Float[np.ndarray, " n"], lat: Float[np.ndarray, " n"]) -> bool:
    """A plane of one's own starts near zero, and near the equator the mistake does little harm."""
    on_globe = lon.min() >= -180 and lon.max() <= 360 and abs(lat).max() <= 90
    clear = abs(lat.mean()) > 10 and abs(lat).min() > np.ptp(lat) / 4
    whole = (lon % 1 == 0).all() and (lat % 1 == 0).all()
    return bool(on_globe and clear and not whole and not (_odd_step(lon) and _odd_step(lat)))


def _odd_step(axis: Float[np.ndarray, " n"]) -> bool:
    """Say whether numbers lie on a lattice whose step is no round fraction of a degree."""
    gaps = np.diff(np.unique(axis))
    if len(gaps) < 10:
        return False
    steps = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
    step = gaps.sum() / steps.sum()
    counts = np.array([1 / step, 3600 * step, 1000 * step])
    on_lattice = abs(gaps / step - steps).max() < 0.05
    return bool(on_lattice and (abs(counts - counts.round()) > 5e-4 * counts).all())


def _pairs(
    firsts: list[int], seconds: list[int], free: Mapping[int, str], one: str, other: str
) -> list[tuple[int, ...]]:
    """Pair x with y, easting with northing, utm_x with utm_y, and so on."""

    def match(first: str, second: str) -> bool:
        partner = first.replace("longitude", "lonitude").replace(one, other)
        return partner == second or {first, second} <= _COMPASS

    return [(i, j) for i in firsts for j in seconds if match(free[i], free[j])]


def _first(
    table: Table, choices: list[tuple[int, ...]], free: Mapping[int, str]
) -> tuple[int, ...]:
    """Return the first choice, unless another has the same headings."""
    for axis, column in enumerate(choices[0]):
        only(table, sorted({c[axis] for c in choices if free[c[axis]] == free[column]}))
    return choices[0]


def _headings(table: Table, columns: tuple[int, ...]) -> str:
    return listing(table.header[column] for column in columns)


def _note_choice(table: Table, used: str, unused: tuple[int, ...]) -> None:
    log.info(
        "%s: %s are used; to use %s instead, give --coord-columns",
        table.name,
        used,
        _headings(table, unused),
    )


def _refuse_minutes(table: Table, lonlat: tuple[int, ...]) -> None:
    if all(re.fullmatch(r"[+-]?\d*", text) for text in table.labels(lonlat[1])):
        raise InputError(
            f"{table.name}: degrees and minutes are in separate columns; give decimal degrees, or "
            "name the columns that hold them with --lonlat-columns"
        )
