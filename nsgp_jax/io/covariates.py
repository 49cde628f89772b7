"""From a column to a covariate: numbers or categories, fixed or varying in time."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nsgp_jax.core.covariates import History, Levels, encode, is_word
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io.headings import key
from nsgp_jax.io.numbers import MISSING, read_numbers
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table, first_of


def read_covariate(
    table: Table, column: int, name: str, like: Sites | None, options: Options
) -> tuple[Float[np.ndarray, " rows"], Levels | None]:
    """Return each row's number, or NaN. For a category these count its levels, which follow."""
    if like is not None and name in like.covariates:
        forced = name in like.categories
    else:
        forced = column in table.categorical or key(name) in map(key, options.categorical)
    if not forced:
        try:
            return read_numbers(table, [column], options, "covariate")[:, 0], None
        except InputError:
            counts = pd.Series(_labels(table, column, (), options)).value_counts()
            counts = counts.drop("", errors="ignore")
            if 2 * counts[list(map(is_word, counts.index))].sum() <= counts.sum():
                raise
    known = () if like is None else like.categories.get(name, ())
    return encode(_labels(table, column, known, options))


def varies(site: Int[np.ndarray, " rows"], numbers: Float[np.ndarray, " rows"]) -> bool:
    """Say whether the numbers of any one site differ."""
    return bool((abs(numbers - pd.Series(numbers).groupby(site).transform("first")) > 0).any())


def read_history(
    table: Table,
    column: int,
    numbers: Float[np.ndarray, " rows"],
    times: np.ndarray,
    cell: Int[np.ndarray, " rows"],
    sites: int,
    options: Options,
) -> History:
    """Lay a covariate out as times by sites, given each row's flat position there."""
    grouped = pd.Series(numbers).groupby(cell)
    if options.repeats in (None, "keep"):
        for row in np.flatnonzero(abs(numbers - grouped.transform("first")) > 0)[:1]:
            earlier = table.rows[first_of((cell == cell[row]) & ~np.isnan(numbers))]
            cause = f"it differs from row {earlier}, which is the same site and time; correct it"
            raise table.error(row, column, cause)
    merged = grouped.agg("first" if options.repeats in (None, "keep") else options.repeats)
    values = np.full((len(times), sites), np.nan)
    values.flat[merged.index.to_numpy()] = merged.to_numpy()
    values.flags.writeable = False
    return History(times, values)


def _labels(table: Table, column: int, known: Sequence[str], options: Options) -> np.ndarray:
    """Return a column as text, with its missing marks blank. 11.0 is the code 11."""
    marks = MISSING | {mark.casefold() for mark in options.missing}
    marks -= {text.casefold() for text in (*options.not_missing, *known)}
    codes, texts = pd.factorize(table.labels(column))
    texts = [text if text in known else re.sub(r"^(-?\d+)[.,]0$", r"\1", text) for text in texts]
    return np.array(["" if text.casefold() in marks else text for text in texts], object)[codes]
