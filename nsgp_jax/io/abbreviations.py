"""Short headings that may be a part of the time, or a measurement.

Mn is a minute or manganese, Mo a month or molybdenum, SS a second or suspended solids, HR an hour
or humidity, and T a time or a temperature.
"""

import re
from typing import NamedTuple

from nsgp_jax.io.headings import word
from nsgp_jax.io.numbers import MISSING, is_number
from nsgp_jax.io.table import Table, label
from nsgp_jax.io.times import HOURS, MINUTES
from nsgp_jax.io.units import is_not_of_time, stated_unit

_CELLS_CHECKED = 200
_ELEMENTS = ("Mo", "Dy", "Mn")


class _Count(NamedTuple):
    """A part of the time that counts up to `largest` within the part headed by one of `within`."""

    within: tuple[str, ...]
    largest: int


_COUNTS = {
    "mo": _Count(("year", "yr"), 12),
    "dy": _Count(("month", "mon", "mo", "yearmonth"), 31),
    **dict.fromkeys(("min", "mi", "mn"), _Count(("time", *HOURS), 59)),
    "ss": _Count(MINUTES, 59),
}


def meaning(table: Table, column: int) -> str:
    """Return the key of a column's heading, or "" if it only looks like a part of the time."""
    heading = word(table, column)
    if column in table.declared or heading not in (*_COUNTS, "t", "hr"):
        return heading
    if is_not_of_time(stated_unit(table, column)):
        return ""
    if heading in _COUNTS and not _is_count(table, column, _COUNTS[heading]):
        return ""
    return heading


def _is_count(table: Table, column: int, count: _Count) -> bool:
    words = [word(table, other) for other in range(len(table.header))]
    coarser = [other for other, heading in enumerate(words) if heading in count.within]
    # A time such as 8:30 has its minutes already.
    if all(re.search(r"\d:\d", label(table.columns[other][0])) for other in coarser):
        return False
    if table.header[column] in _ELEMENTS and not {"yr", "hr"} & set(words):
        return False
    if words[column] == "min" and "max" in words:
        return False
    texts = [label(cell) for cell in table.columns[column][:_CELLS_CHECKED]]
    texts = [text for text in texts if text.casefold() not in MISSING]
    # A few slips do not make it a measurement. They are refused by their rows, later.
    counts = sum(
        int(text) <= count.largest if text.isdecimal() else not is_number(text) for text in texts
    )
    return counts >= 0.9 * len(texts)
