"""Tell a unit from other text, as in a row under the header or in a heading's brackets."""

import re
import unicodedata

from nsgp_jax.core.headings import measured
from nsgp_jax.io.numbers import MISSING
from nsgp_jax.io.table import Table

_POWER = r"(\^?[-\u2212]?[1-3])?"
_SCALED = r"[pnuμmcdhkM]?(g|m|l|L|s|S|V|W|J|T|Pa|bar|mol|eq|Bq|Ci|Sv|Gal|Hz|[Oo]hm)"
_WORDS = (
    r"(?i:pp[mbt]v?|(wt|vol)?\.? ?[%‰]|pct|percent|per ?mil|ft|feet|in|inch(es)?|met(er|re)s?"
    r"|m ?[ab]\.?[sg]\.?l\.?|t|ha|ac|oz|lb|mb|[nf][tn]u|psu|s\.?u\.?|cfu|mpn|cfs|mph|kts?|knots"
    r"|(ph )?units?|counts?|[mμu]g|ml)"
)
_FACTOR = rf"({_SCALED}|{_WORDS}){_POWER}"
_DIVISOR = rf"(\d+ ?)?({_FACTOR}|(?i:h|hr|d|day|a|yr?|year|min))"
_PHYSICAL = re.compile(rf"{_FACTOR}(/{_DIVISOR}|[ .·*]{_FACTOR})*( (as )?[A-Z]\w*)?")
_DEGREES = re.compile(r"°.?|deg(rees?)?([_ ].*|[cfnsew])?", re.IGNORECASE)
_OF_TIME = re.compile(r"m?s", re.IGNORECASE)


def is_unit(text: str) -> bool:
    """Say whether text is a common unit, such as m, ug/l, mg kg-1 or degC."""
    text = unicodedata.normalize("NFKC", text).strip()
    if text.casefold() in MISSING:
        return False
    lowered = text.lower() if "/" in text else text  # as in MG/L
    return any(form.fullmatch(t) for form in (_PHYSICAL, _DEGREES) for t in (text, lowered))


def is_not_of_time(unit: str) -> bool:
    """Say whether a column in this unit cannot be a time, or a part of one."""
    return (is_unit(unit) and not _OF_TIME.fullmatch(unit)) or unit.casefold() in ("c", "k", "f")


def stated_unit(table: Table, column: int) -> str:
    """Return the unit that a column's source, row of units or heading states, or ""."""
    described = measured(table.header[column], table.described.get(column, {}))[1]
    return table.units.get(column, described)
