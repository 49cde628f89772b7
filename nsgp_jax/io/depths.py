"""A third coordinate, as in drill holes, soil cores and ocean profiles."""

import logging
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.io.columns import Roles
from nsgp_jax.io.headings import ROLE_OF, key, word
from nsgp_jax.io.numbers import is_number, read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, label

log = logging.getLogger("nsgp_jax")

_DEPTH = re.compile(r".*(depth|tiefe|profondeur|profundidad).*|(tvd|mbsf|mbgl|z)(m|cm|ft)?")
# These often describe a place or the weather, so count only where they tell rows apart.
_LEVEL = re.compile(
    r"(elev(ation)?|alt(itude)?|height|rl|p?lev(el)?|pres(s(ure)?)?|from|top|upper|mid(point)?)"
    r"(m|cm|ft|dbar|hpa)?"
)
_HOLE = re.compile(r"((bore|drill)?hole|[bd]h|boring|core|well|profile|cast)(id|no|name)?")


class Dropped(NamedTuple):
    """A column that may be a coordinate but is not used as one, and what to tell the user."""

    parts_rows: bool  # Rows at one location, or in one hole, differ in it.
    remark: str


def dropped_depth(
    table: Table,
    roles: Roles,
    covariates: Sequence[str],
    listed: bool,
    options: Options,
) -> Dropped | None:
    """Find an unused column of depths or heights.

    Args:
        listed: The sites are listed in a table of their own, so their names are their locations.
    """
    if len(roles.coords) == 3:
        return None
    candidates = _vertical_columns(table, roles, covariates, options)
    if not candidates:
        return None
    if roles.coords and not listed:
        place = groups(*map(table.codes, roles.coords))
    elif roles.site is not None:
        place = table.codes(roles.site)
    else:
        return None
    for column in candidates:
        if _parts_rows(table, roles, place, column):
            return Dropped(True, _remark(table, roles, column, True, options))
    for column in candidates:
        if roles.coords and _is_depth(table, column) and not options.coord_columns:
            return Dropped(False, _remark(table, roles, column, False, options))
    return None


def site_at_each_depth(
    table: Table, roles: Roles, options: Options
) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
    """Return each row's site and the sites' names. A name at several depths is several sites."""
    assert roles.site is not None
    site = table.codes(roles.site)
    names = table.take(firsts(site)).labels(roles.site)
    if len(roles.coords) < 3:
        return site, names
    depth = read_numbers(table, roles.coords[2:], options, "coordinate")[:, 0] + 0.0
    level = groups(site, depth)
    if level.max() == site.max() or np.isnan(depth).any():
        return site, names
    log.info(
        "%s: each name in column %r is a site at each of its values of %r",
        table.name,
        table.header[roles.site],
        table.header[roles.coords[2]],
    )
    first = firsts(level)
    pairs = zip(names[site[first]], depth[first], strict=True)
    return level, np.array([name and f"{name} at {label(z)}" for name, z in pairs], dtype=object)


def _vertical_columns(
    table: Table, roles: Roles, covariates: Sequence[str], options: Options
) -> list[int]:
    """Return the unused columns that are headed as a depth or a level, and hold several numbers."""
    used = {roles.site, roles.value, *roles.time, *roles.coords, *table.geometry}
    spoken_for = {key(name) for name in (*covariates, *options.ignore_column)}
    columns = []
    for column, heading in enumerate(table.header):
        if column in used or key(heading) in spoken_for:
            continue
        is_z = ROLE_OF.get(word(table, column)) == "z"
        if is_z and table.geometry:  # It is noted with the geometry's own z.
            continue
        if is_z or _DEPTH.fullmatch(key(heading)) or _LEVEL.fullmatch(key(heading)):
            texts = map(label, table.columns[column][firsts(table.codes(column))[:50]])
            if sum(re.match(r"\W*\d", text) is not None for text in texts) > 1:
                columns.append(column)
    return columns


def _is_depth(table: Table, column: int) -> bool:
    is_z = ROLE_OF.get(word(table, column)) == "z"
    return is_z or _DEPTH.fullmatch(key(table.header[column])) is not None


def _parts_rows(table: Table, roles: Roles, place: Int[np.ndarray, " rows"], column: int) -> bool:
    """Say whether the column tells apart rows at one location, or along one slanting hole."""
    level = table.codes(column)
    if _varies_within(place, level).any():
        visit = groups(place, *map(table.codes, roles.time))
        if _varies_within(visit, level).any():
            return True
    holes = [c for c in roles.spare if _HOLE.fullmatch(word(table, c))]
    holes += [] if roles.site is None else [roles.site]
    # Each depth may have a time of its own. But so may a few stations that were visited twice.
    if roles.time and not _is_depth(table, column):
        return False
    return any(
        _varies_within(group, level).mean() > 0.5 for group in (place, *map(table.codes, holes))
    )


def _varies_within(
    group: Int[np.ndarray, " rows"], level: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Flag the rows of groups with several levels. Groups are numbered as they first appear."""
    differs = level != level[firsts(group)][group]
    return np.bincount(group, differs)[group] > 0


def _remark(table: Table, roles: Roles, column: int, parts_rows: bool, options: Options) -> str:
    heading = table.header[column]
    plane = [table.header[axis] for axis in roles.coords]
    if roles.geographic or table.geometry or not plane:
        plane = ["x", "y"]
    use = f"give --coord-columns {shlex.quote(','.join([*plane, heading]))}"
    if roles.geographic or table.geometry or not roles.coords:
        use = f"add columns x and y in its unit of length and {use}"
    if options.crs is not None:
        use += " without --crs"
    remark = f"Column {heading!r} is not used as a coordinate"
    if not parts_rows:
        return f"{remark}. To use it, {use}; or give --covariate {shlex.quote(heading)}"
    level = next(filter(is_number, table.labels(column)), table.labels(column)[0])
    return (
        f"{remark}, though it tells apart the rows of a location. To use it, {use}; or read one "
        f"level, as in --select {shlex.quote(f'{heading}={level}')}"
    )
