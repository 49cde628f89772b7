"""What a table measures: its name and units, a mixture of quantities, and selecting rows."""

import logging
import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from nsgp_jax.core.headings import measured
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.headings import QUANTITY, key, require
from nsgp_jax.io.numbers import is_number
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, label

log = logging.getLogger("nsgp_jax")

_MOST_KINDS = 50


def select_rows(table: Table, options: Options) -> Table:
    """Keep the rows that `--select` asks for. Values for one column are alternatives."""
    wanted = defaultdict(list)
    for condition in options.select:
        name, _, text = condition.partition("=")
        wanted[require(table, name, "--select")].append(label(text))
    for column, texts in wanted.items():
        labels = table.labels(column)
        kept = np.zeros(len(table), dtype=bool)
        for text in texts:
            matches = _matching(table.columns[column], labels, text)
            if not matches.any():
                raise InputError(
                    f"{table.name}: --select leaves no row with {text!r} in column "
                    f"{table.header[column]!r}, which has {_kinds(labels)}"
                )
            kept |= matches
        table = table.take(kept)
    return replace(table, labelling=table.labelling | set(wanted))


def name_and_units(
    table: Table, values: Sequence[int], spare: Iterable[int], options: Options, wide: bool
) -> dict[str, Any]:
    """Say what the columns of values hold: by the options, their headings, or another column."""
    said = [measured(None if wide else table.header[c], table.described.get(c, {})) for c in values]
    name, units = (texts[0] if len(set(texts)) == 1 else "" for texts in zip(*said, strict=True))
    for column in spare:
        heading = key(table.header[column])
        if QUANTITY.fullmatch(heading) and len(kinds := set(table.labels(column)) - {""}) == 1:
            if re.search("unit|unidad|uom|einheit", heading):
                units = units or kinds.pop()
            elif not is_number(text := kinds.pop()):
                name = name or text
    return {
        "name": name if options.name is None else options.name,
        "units": units if options.units is None else options.units,
    }


def mixed_columns(table: Table, columns: Iterable[int]) -> list[int]:
    """Return the columns that name quantities or units, and more than one."""
    named = (column for column in columns if QUANTITY.fullmatch(key(table.header[column])))
    return [c for c in named if len({_plain(text) for text in set(table.labels(c))} - {""}) > 1]


def note_mixture(table: Table, columns: Iterable[int]) -> None:
    """Warn if the rows are of several quantities or units."""
    if mixed := mixed_columns(table, columns):
        log.warning(
            "%s: the values are read as one quantity, but %s. Convert them to one unit, or %s",
            table.name,
            *describe_mixture(table, mixed),
        )


def telling_columns(
    table: Table, columns: Iterable[int], cell: Int[np.ndarray, " rows"]
) -> list[int]:
    """Return the columns that differ between rows of one cell, and sort rows into a few kinds."""
    telling = []
    for column in columns:
        labels = pd.Series(table.labels(column))
        named = bool(mixed_columns(table, [column]))
        if named:
            labels = labels.map(_plain).replace("", None)
        few = labels.nunique() <= min(_MOST_KINDS, len(table) // 2)
        if (named or few) and labels.groupby(cell).nunique().max() > 1:
            telling.append(column)
    return telling


def describe_mixture(table: Table, columns: list[int]) -> tuple[str, str]:
    """Say what the columns hold, and how to pick one kind of row."""
    held = (f"column {table.header[c]!r} has {_kinds(table.labels(c))}" for c in columns[:4])
    column = (mixed_columns(table, columns) or columns)[0]
    example = f"{table.header[column]}={next(filter(None, table.labels(column)))}"
    return " and ".join(held), f"pick rows, as in --select {shlex.quote(example)}"


def _matching(cells: np.ndarray, labels: np.ndarray, text: str) -> np.ndarray:
    """Compare as text or, failing that, as numbers or dates: 850 is 850.0."""
    matches = labels == text
    if matches.any():
        return matches
    try:
        if cells.dtype.kind in "fM":
            return cells == cells.dtype.type(text)
        return pd.to_numeric(labels, errors="coerce") == float(text)
    except ValueError:
        return matches


def _kinds(labels: np.ndarray) -> str:
    return listing(map(repr, pd.unique(labels)))


def _plain(text: str) -> str:
    """Spell a unit one way: without case or spaces, and with u for micro."""
    return re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", text).casefold().replace("μ", "u"))
