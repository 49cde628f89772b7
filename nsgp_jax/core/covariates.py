"""Covariates that are more than one number a site: categories, and histories in time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nsgp_jax.errors import InputError, listing

Levels = tuple[str, ...]
_TRUTHS = {"false": "0", "true": "1"}


class History(NamedTuple):
    """A covariate at each site and time, with NaN where it is unknown."""

    times: np.ndarray
    values: Float[np.ndarray, "T n"]

    def at(self, times: np.ndarray) -> Float[np.ndarray, "t n"]:
        """Return the rows of these times, and NaN for a time that the history lacks."""
        rows = pd.Index(self.times).get_indexer(pd.Index(times))
        return np.where(rows[:, None] < 0, np.nan, self.values[rows])


def is_categorical(given: Any) -> bool:
    """Say whether a column is a pandas Categorical, or is mostly words."""
    if isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
        return np.ndim(given) == 1
    try:
        cells = np.asarray(given)
    except ValueError:
        return False
    if cells.ndim != 1 or cells.dtype.kind not in "OUST":
        return False
    counts = pd.Series(cells, dtype=object).value_counts()
    words = [isinstance(cell, str | bytes) and is_word(_text(cell)) for cell in counts.index]
    return bool(2 * counts[words].sum() > counts.sum())


def is_word(text: str) -> bool:
    """Say whether text is no number, nor an attempt at one such as <5 or 12 m."""
    return _number(text) is None and re.match(r"\W*\d|$", text) is None


def encode(given: Any) -> tuple[Float[np.ndarray, " n"], Levels]:
    """Return each cell's position among the sorted labels, or NaN if it is blank, and those."""
    codes, cells = pd.factorize(np.asarray(given, dtype=object))
    texts = [_text(cell) for cell in cells]
    levels = sorted(set(texts) - {""})
    if all(_number(level) is not None for level in levels):
        levels.sort(key=float)
    position = {level: float(i) for i, level in enumerate(levels)}
    return np.array([position.get(text, np.nan) for text in (*texts, "")])[codes], tuple(levels)


def recode(
    name: str, column: Float[np.ndarray, " m"], given: Levels | None, known: Levels | None
) -> Float[np.ndarray, " m"]:
    """Return a covariate of new places as a fit has it: as codes of the `known` levels, if any."""
    if given == known:
        return column
    if given is None:
        column, given = encode(column)
    used, codes = np.unique(column.astype(int), return_inverse=True)
    labels = [given[code] for code in used]
    found = [_number(text) if known is None else _position(text, known) for text in labels]
    if unseen := [repr(text) for text, code in zip(labels, found, strict=True) if code is None]:
        has = "numbers" if known is None else f"only {listing(map(repr, known), 30)}"
        raise InputError(
            f"covariate {name!r} is {listing(unseen)} at some of the places, and the fit's data "
            f"have {has}; correct it, or leave those places out"
        )
    return np.array(found, dtype=float)[codes]


def _position(text: str, known: Sequence[str]) -> int | None:
    """Find a level. Programs spell true and false in several ways."""
    if text in known:
        return known.index(text)
    truths = [_TRUTHS.get(level.casefold()) for level in known]
    truth = _TRUTHS.get(text.casefold(), text)
    return truths.index(truth) if truth in truths else None


def _text(cell: Any) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return (cell.decode() if isinstance(cell, bytes) else str(cell)).strip()


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None
