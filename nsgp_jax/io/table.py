"""A table of raw cells that remembers where each came from, for messages."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.errors import InputError
from nsgp_jax.io.grid import Raster

# A spreadsheet runs text that starts like this as a formula, unless an apostrophe comes first.
FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))
_TIDY = b"\0" + bytes(range(33, 127)).replace(b"'", b"")


@dataclass(frozen=True)
class Table:
    """Columns under a header.

    Attributes:
        name: What to call the source in a message.
        columns: Text from a text file; text, numbers or dates from any other source.
        rows: The number that the user knows each row by.
        separator: What divided the fields of a text file.
        declared: By column, the heading that the source's attributes put in place of its own.
        units: By column, the unit that those attributes state.
        described: By column, the CF attributes that say what it measures.
        labelling: Columns that only label the rows: coordinates, and those that selected them.
        categorical: Columns that the source declares to be categories.
        geometry: The columns of a GIS source's points.
        crs: The coordinate system that it declares for them.
        crs_is_named: That system is the one that `--crs` names.
        raster: The grid whose cells the rows count, if the source is one.
        encoded: The columns are a text file's, as arrays of UTF-8 bytes, but for any added.
        parsed: By column, the numbers of such text once they are read, or None if it is not plain.
    """

    name: str
    header: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray
    separator: str | None = None
    declared: dict[int, str] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)
    described: dict[int, dict[str, Any]] = field(default_factory=dict)
    labelling: frozenset[int] = frozenset()
    categorical: frozenset[int] = frozenset()
    geometry: tuple[int, ...] = ()
    crs: str | None = None
    crs_is_named: bool = False
    raster: Raster | None = None
    encoded: bool = False
    parsed: dict[int, np.ndarray | None] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> Table:
        """Return the rows picked by positions or a mask."""
        columns = [column[index] for column in self.columns]
        parsed = {i: numbers[index] for i, numbers in self.parsed.items() if numbers is not None}
        return replace(self, columns=columns, rows=self.rows[index], parsed=dict(parsed))

    def labels(self, column: int) -> np.ndarray:
        """Return a column as tidy text."""
        codes, texts = self._labels(column)
        return np.array(texts, dtype=object)[codes]

    def codes(self, column: int) -> np.ndarray:
        """Return a number for each row's label, from 0 in order of first appearance."""
        if self._tidy(column):
            return _byte_codes(self.columns[column])
        codes, texts = self._labels(column)
        return groups(np.array(texts, dtype=object))[codes]

    def _labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        codes, cells = distinct(self.columns[column])
        return codes, list(map(bytes.decode if self._tidy(column) else label, cells))

    def _tidy(self, column: int) -> bool:
        """Say whether a column is encoded text that `label` would leave as it is."""
        cells = self.columns[column]
        return (
            self.encoded and cells.dtype.kind == "S" and not cells.tobytes().translate(None, _TIDY)
        )

    def counts_rows(self, column: int, *, loosely: bool = False) -> bool:
        """Say whether a column numbers the rows in any order; loosely, with gaps or in groups."""
        cells = self.columns[column]
        if len(cells) < 4 or column in self.units or not label(cells[0]).isdecimal():
            return False
        if self.encoded and np.strings.isdigit(cells).all():
            numbers = cells.astype(float)
        elif all(label(cell).isdecimal() for cell in cells):
            numbers = self.labels(column).astype(float)
        else:
            return False
        steps = np.diff(numbers)
        if (np.diff(np.sort(numbers)) == 1).all():
            return True
        if len(cells) < 8 or not loosely:
            return False
        restarts = (steps == 1) | (numbers[1:] == numbers[0])
        grouped = numbers[0] <= 1 and restarts.all() and np.mean(steps == 1) >= 0.5
        return bool(grouped or (column == 0 and (steps > 0).all() and steps.min() == 1))

    def error(self, row: Any, column: int | None, cause: str) -> InputError:
        """Return the error for a row, given by its position, or for one of its cells."""
        heading = "" if column is None else f", column {self.header[column] or column + 1!r}"
        return InputError(f"{self.name}, row {self.rows[row]}{heading}: {cause}")


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Return each cell's code and the distinct cells, in order of first appearance."""
    if cells.dtype.kind == "S":
        codes = _byte_codes(cells)
        return codes, cells[firsts(codes)].tolist()
    codes, uniques = pd.factorize(cells, use_na_sentinel=False)
    return codes, list(uniques)


def _byte_codes(cells: np.ndarray) -> np.ndarray:
    words = -(-cells.itemsize // 8)
    return groups(*cells.astype(f"S{8 * words}").view(np.uint64).reshape(len(cells), words).T)


def first_of(mask: np.ndarray) -> int:
    """Return the position of the first true entry."""
    return int(np.argmax(mask))


def label(cell: Any) -> str:
    """Return a cell as text, trimmed and without the apostrophe that guards a formula."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        text = cell.translate(_INVISIBLE).strip()
        if text.startswith("'") and FORMULA.match(text):
            text = text[1:].strip()
        return unicodedata.normalize("NFC", text)
    if pd.isna(cell) is True or cell is None:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)
