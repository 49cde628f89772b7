"""Find a table's columns by their headings."""

import re

from nsgp_jax.core import headings
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.table import Table, label

HEADINGS, ROLE_OF = headings.HEADINGS, headings.ROLE_OF
# These may as well number the rows, or name something other than a site.
VAGUE_SITE_HEADINGS = ("id", "name", "code", "location")
# Columns that say what was measured, or in what unit.
QUANTITY = re.compile(
    r"(result|value|measure|measurement|resultmeasure)?(units?|uom)(ofmeasure(ment)?|code|name)?"
    r"|resultmeasuremeasureunitcode|einheit|unit[ée]|unidad"
    r"|(param(eter)?|parm|var(iable)?|(air)?pollutant|species|analyte|element|quantity|measurand"
    r"|characteristic|constituent|compound|component|substance|determinand|indicator|metric"
    r"|datatype)(name|code|cd|id)?"
)
_UNITS = re.compile(r"\s*[(\[](.*)[)\]]$")


def key(heading: object) -> str:
    """Return a heading without its case, punctuation and units."""
    return headings.key(label(heading))


def word(table: Table, column: int) -> str:
    """Return the key of a column's heading, unless its source says what it holds."""
    return table.declared.get(column, key(table.header[column]))


def unit_of(table: Table, column: int) -> str:
    """Return the unit that a column's source or heading states, or ""."""
    heading = table.header[column]
    stated = _UNITS.search(heading) or re.fullmatch(r"(?i)[xy][\W_]*(k?m)", heading)
    unit = table.units.get(column, stated[1] if stated else "")
    return re.sub(r"met(er|re)s?", "m", unit.strip().casefold()).replace("kilo", "k")


def find(table: Table, name: str) -> int | None:
    """Return the column with this heading, or failing that with a loose match for it."""
    exact = [i for i, heading in enumerate(table.header) if heading == label(name)]
    loose = [i for i, heading in enumerate(table.header) if key(heading) == key(name) != ""]
    declared = [i for i, role in table.declared.items() if role == key(name) != ""]
    return only(table, exact or loose or declared)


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


def only(table: Table, columns: list[int]) -> int | None:
    """Return the one column, if any, and refuse several."""
    if len(columns) > 1:
        raise InputError(
            f"{table.name}: columns {listing(column + 1 for column in columns)} have the same "
            f"heading ({listing(repr(table.header[column]) for column in columns)}); rename all "
            "but one"
        )
    return columns[0] if columns else None
