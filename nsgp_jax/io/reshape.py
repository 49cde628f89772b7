"""Turn other wide tables into the usual ones: two rows of headings, or a column for each date."""

import calendar
import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from nsgp_jax.core.headings import measured, role
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.columns import Roles, quoted_headings, value_candidates
from nsgp_jax.io.headings import key, word
from nsgp_jax.io.numbers import MISSING, is_number
from nsgp_jax.io.options import Options
from nsgp_jax.io.records import are_units
from nsgp_jax.io.table import Table, label
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")

_REMARK = re.compile(r".*(status|flags?|quality|qualifiers?|validity)|q[ac]|units?|")
_MOST_NAMED = 100
_MONTHS = {month.casefold() for month in (*calendar.month_abbr[1:], *calendar.month_name[1:])}
_YEAR = r"(1[6-9]|2[01])\d\d"
_DATE = re.compile(
    rf"{_YEAR}(\d{{4}}|[-/.]\d.*)?|\d\d?[-/. ]\w+[-/. ]\d+.*|\d\d?[-/.]{_YEAR}"
    rf"|({'|'.join(_MONTHS)})[-/. ]+\d.*",
    re.IGNORECASE,
)


def under_one_header(table: Table, sites: Collection[str], options: Options) -> Table | None:
    """Keep one column a site, if a row of sites' names lies above a row of what each measures."""
    named = [column for column, heading in enumerate(table.header) if heading in sites]
    below = [label(cells[0]) for cells in table.columns]
    marks = MISSING | {mark.casefold() for mark in options.missing}
    worded = (below[c].casefold() not in marks and not re.match(r"\W*\d", below[c]) for c in named)
    if (
        len(named) < 2
        or len(table) < 2
        or not all(worded)
        or re.search(r"\d", below[0] * bool(named[0]))
    ):
        return None
    above = list(table.header)
    spread = [c for c in range(named[0], len(below)) if above[c] or role(below[c]) != "time"]
    for column in spread:
        above[column] = above[column] or above[column - 1]
    kinds = list(dict.fromkeys(below[c] for c in spread if above[c] in sites and below[c]))
    if options.value_column is None:
        chosen = [kind for kind in kinds if not _REMARK.fullmatch(key(kind))]
    else:
        chosen = [kind for kind in kinds if key(kind) == key(options.value_column)]
        chosen = [kind for kind in chosen if kind == options.value_column] or chosen
    if len(chosen) != 1:
        raise InputError(
            f"{table.name}, row {table.rows[0]}: the sites have columns for "
            f"{listing(map(repr, kinds))}; name one with --value-column"
        )
    kept = [c for c, kind in enumerate(below) if c not in spread or kind == chosen[0]]
    others = ", ".join(repr(kind) for kind in kinds if kind not in chosen)
    log.info(
        "%s: each site's column %r is read%s. The sites are %s",
        table.name,
        chosen[0],
        others and f", and not {others}",
        ", ".join(repr(above[column]) for column in kept if column in spread),
    )
    name, units = measured(chosen[0], {})
    second = [cells[1] for cells in table.columns]
    stated = are_units(second)
    described = {
        i: {"long_name": name, "units": label(second[c]).strip("()[]") if stated else units}
        for i, c in enumerate(kept)
    }
    body = table.take(np.arange(1 + stated, len(table)))
    header = [above[c] if c in spread else below[c] or above[c] for c in kept]
    columns = [body.columns[column] for column in kept]
    return replace(body, header=header, columns=columns, described=described, parsed={})


def with_dates_in_rows(table: Table, roles: Roles, covariates: Sequence[str]) -> Table | None:
    """Return the long form of a table with a row for each site and a column for each date."""
    # R puts an X before a heading that starts with a digit.
    texts = {c: re.sub(r"^X(?=\d)", "", table.header[c]) for c in roles.spare}
    texts = {c: text for c, text in texts.items() if table.header[c] not in covariates}
    dated = [column for column, text in texts.items() if _DATE.fullmatch(text)]
    # Among other numbers, such as wavelengths or depths, 1800 and 2000 are no years.
    if any(text.isdecimal() and column not in dated for column, text in texts.items()):
        dated = [column for column in dated if not texts[column].isdecimal()]
    heading, time = "time", [word(table, column) for column in roles.time]
    if not dated:
        dated = [column for column, text in texts.items() if text.casefold() in _MONTHS]
        heading, time = "month", [part for part in time if part not in ("year", "yr")]
    if (
        len(dated) < 2
        or time
        or roles.value is not None
        or not (roles.coords or roles.site is not None)
    ):
        return None
    spare = value_candidates(table, roles, covariates)
    if len(spare) == 1 and spare[0] not in dated and is_number(label(table.columns[spare[0]][0])):
        return None
    check_limit("observations", len(table) * len(dated))
    log.info("%s: %d columns are times: %s", table.name, len(dated), _runs(table, dated))
    kept = [column for column in range(len(table.header)) if column not in dated]
    times = np.array([texts[column] for column in dated], dtype=object)
    times = np.strings.encode(times.astype(str)) if table.encoded else times
    values = [table.columns[column] for column in dated]
    if not table.encoded and len({cells.dtype for cells in values}) > 1:
        values = [cells.astype(object) for cells in values]
    columns = [np.repeat(table.columns[column], len(dated)) for column in kept]
    return replace(
        table,
        header=[*(table.header[column] for column in kept), heading, "value"],
        columns=[*columns, np.tile(times, len(table)), np.stack(values, axis=1).ravel()],
        rows=np.repeat(table.rows, len(dated)),
        declared={i: table.declared[c] for i, c in enumerate(kept) if c in table.declared},
        units={i: table.units[c] for i, c in enumerate(kept) if c in table.units},
        described={len(kept) + 1: {"units": table.described.get(dated[0], {}).get("units")}},
        labelling=frozenset(range(len(kept))),
        categorical=frozenset(i for i, c in enumerate(kept) if c in table.categorical),
        geometry=tuple(map(kept.index, table.geometry)),
        parsed={},
    )


def _runs(table: Table, columns: Sequence[int]) -> str:
    """Name every column or, if there are very many, both ends of each unbroken run of them."""
    if len(columns) <= _MOST_NAMED:
        return quoted_headings(table, columns)
    runs = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    return ", ".join(
        f"all from {table.header[run[0]]!r} to {table.header[run[-1]]!r}" for run in runs
    )
