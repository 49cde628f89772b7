"""Give an ordinary header to tables that other programs head in their own way."""

import re
from collections.abc import Sequence
from typing import Any

from nsgp_jax.core.headings import role
from nsgp_jax.errors import InputError
from nsgp_jax.io.numbers import MISSING, is_number
from nsgp_jax.io.table import label

Record = tuple[int, list[Any]]

_UNIT = re.compile(r"[kcmµu]?m|ft|feet|met(er|re)s|pp[mbt]|%|pct|deg\w*|\w+/\w+", re.IGNORECASE)


def are_numbers(cells: Sequence[Any]) -> bool:
    """Say whether a row has two numbers or more, and otherwise only missing marks."""
    texts = [text for text in map(label, cells) if text.casefold() not in MISSING]
    return len(texts) > 1 and all(is_number(text) and " " not in text for text in texts)


def geo_eas(records: list[Record]) -> list[Record] | None:
    """Join the header of a Geo-EAS file: a title, the number of columns, and a line for each."""
    lines = [[text for text in map(label, cells) if text] for _, cells in records]
    for start, line in enumerate(lines[:2], 1):
        if not (line and line[0].isdecimal() and all(map(is_number, line))):
            continue
        end = start + int(line[0])
        if (
            end < len(lines)
            and len(lines[end]) == int(line[0])
            and are_numbers(lines[end])
            and all(words and not is_number(words[0]) for words in lines[start:end])
        ):
            header = [_heading(" ".join(words).split()) for words in lines[start:end]]
            return [(records[end - 1][0], header), *records[end:]]
    return None


def _heading(words: list[str]) -> str:
    """A name may be followed by its unit, or a coordinate's by a remark."""
    name, rest = " ".join(words[:-1]), words[-1]
    if name and _UNIT.fullmatch(rest):
        return f"{name.removesuffix(' in')} ({rest})"
    return words[0] if role(words[0]) in ("x", "y") else " ".join(words)


def is_comment(cells: Sequence[Any]) -> bool:
    """Say whether a row starts as a comment does."""
    return label(cells[0]).startswith("#")


def free_format(cells: list[Any]) -> list[Any]:
    """Split a row of numbers at its spaces as well as its tabs. Leave any other row as it is."""
    numbers = [word for cell in cells for word in ([cell] if is_number(cell) else cell.split())]
    return numbers if are_numbers(numbers) else cells


def has_row_names(headings: list[Any], body: list[list[Any]], separator: str, quoted: bool) -> bool:
    """Say whether each row starts with a name that has no heading, as R's write.table does.

    A decimal comma or a last column with no heading also makes rows too long, and must not pass.
    """
    if not body or any(len(cells) != len(headings) + 1 for cells in body):
        return False
    names = [label(cells[0]) for cells in body]
    if len(set(names)) < len(names) or not any(label(cells[-1]) for cells in body):
        return False
    numbered = all(map(str.isdecimal, names))
    if quoted and numbered:
        return True
    counting = numbered and len(names) > 3 and names == [str(i + 1) for i in range(len(names))]
    pointed = separator != "," or any("." in cell for cells in body for cell in cells)
    labelling = role(headings[0]) in ("site", "time") and is_number(label(body[0][1]))
    return (quoted or counting) and pointed and not labelling


def bare_header(records: list[Record], position: int, axes: int | None, name: str) -> list[str]:
    """Return headings for a table whose first full row, at `position`, is already numbers.

    Args:
        axes: The number of coordinates, if it is known.
    """
    texts = [label(cell) for cell in records[position][1]]
    width = max((i + 1 for i, text in enumerate(texts) if text), default=0)
    numbered = texts[:width] in ([str(i + first) for i in range(width)] for first in (0, 1))
    headed = any(role(cell) for _, cells in records[:position] for cell in cells)
    headed |= position > 0 and len(records[position - 1][1]) == width - 1 > 1  # of row names
    if numbered or headed or not are_numbers(texts):
        return []
    axes = axes or min(width - 1, 2)
    if width - axes not in (0, 1):
        raise InputError(
            f"{name} has {width} columns of numbers and no header; add a first row that names "
            "them, such as x,y,value"
        )
    return [*"xyz"[:axes], "value"][:width] + [""] * (len(texts) - width)
