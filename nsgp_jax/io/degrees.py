"""Longitudes and latitudes, which may have minutes, seconds and a hemisphere."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from nsgp_jax.errors import InputError
from nsgp_jax.io.numbers import is_number, read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, distinct, first_of, label

_NUMBER = r"\d+(?:[.,]\d+)?"
_PRIME = "['\u2032\u2019\u00b4]"
_ANGLE = re.compile(
    rf"(?P<before>[NSEWnsew])? *(?P<sign>[-+\u2212])?(?P<degrees>{_NUMBER})"
    rf"(?:(?: *(?:[°º\u02da:d-]|deg) *| +)(?:(?P<minutes>{_NUMBER})"
    rf"(?:(?: *(?:{_PRIME}|[:-]|(?P<m>m)) *| +)(?:(?P<seconds>{_NUMBER})"
    rf' *(?:["\u2033\u201d]|{_PRIME}{{2}}|(?(m)s))?)?)?)?)?'
    r" *(?P<after>[NSEWnsew])?"
)


def read_degrees(
    table: Table, column: int, latitude: bool, options: Options
) -> Float[np.ndarray, "rows 1"]:
    """Return a column as decimal degrees, negative to the west and south."""
    try:
        return read_numbers(table, [column], options, "degrees")
    except InputError:
        codes, cells = distinct(table.columns[column])
    for code, text in enumerate(map(label, cells)):
        if not is_number(text) and (angle := _ANGLE.fullmatch(text)):
            try:
                cells[code] = _decimal(angle, latitude)
            except ValueError as error:
                raise table.error(first_of(codes == code), column, f"{text!r} {error}") from None
    columns = list(table.columns)
    columns[column] = np.array(cells, dtype=object)[codes]
    return read_numbers(
        replace(table, columns=columns, encoded=False), [column], options, "degrees"
    )


def _decimal(angle: re.Match[str], latitude: bool) -> float:
    parts = [float(p.replace(",", ".")) for p in angle.group("degrees", "minutes", "seconds") if p]
    side = ((angle["before"] or "") + (angle["after"] or "")).upper()
    negative = angle["sign"] in ("-", "\u2212")
    if len(side) + negative > 1:
        raise ValueError("gives its direction twice; keep one sign or letter")
    if side not in ("NS" if latitude else "EW"):
        raise ValueError(
            f"is not a {'latitude' if latitude else 'longitude'}; correct it or, if the columns "
            "are swapped, name them with --lonlat-columns"
        )
    if any(part >= 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        raise ValueError("needs minutes and seconds under 60, and a fraction only last; correct it")
    size = sum(part / 60**place for place, part in enumerate(parts))
    return -size if negative or side in ("S", "W") else size
