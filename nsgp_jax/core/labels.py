"""Match pandas and xarray objects to sites and times by their labels.

An array has no labels, and nor has an axis that counts 0, 1, 2, ...: these go by position.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp_jax.core.headings import role
from nsgp_jax.core.masked import unmasked
from nsgp_jax.core.offsets import in_utc
from nsgp_jax.errors import InputError, listing

_REMEDY = "correct the labels, or give .to_numpy() to match by position"


class Numbered(Sequence[str]):
    """Names that are whole numbers, and become text only when they are read."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers

    @cached_property
    def text(self) -> tuple[str, ...]:
        """All the names."""
        return tuple(map(str, self.numbers.tolist()))

    def __getitem__(self, index: Any) -> Any:
        return self.text[index] if isinstance(index, slice) else str(self.numbers[index])

    def __iter__(self) -> Iterator[str]:
        return iter(self.text)

    def __len__(self) -> int:
        return len(self.numbers)


def picked_names(names: Sequence[str], positions: np.ndarray) -> Sequence[str]:
    """Return the names at some positions."""
    if isinstance(names, Numbered):
        return Numbered(names.numbers[positions])
    return tuple(map(names.__getitem__, positions.tolist()))


class Known(NamedTuple):
    """The number of some sites, any names, and the index of any table that they came from."""

    size: int
    names: Sequence[str] | None
    rows: pd.Index | None


def align(values: Any, sites: Known, times: np.ndarray | None) -> Any:
    """Return labelled values in the order of these sites and times, and others as they are.

    A table comes back as (times, sites), and a series as (sites,). It may hold more of either.
    """
    table = as_pandas(values)
    if isinstance(table, pd.Series) and times is not None and sites.size == 1 < len(times):
        table = table.to_frame(0) if len(table) == len(times) else table
    table = _oriented(table, sites)
    if not isinstance(table, pd.DataFrame):
        return by_site("the values", table, sites)
    table = by_site("the values", table.T, sites).T
    if times is None or _counts_up(table.index):
        return table
    order = _time_order(table.index, times)
    if order is None:
        raise InputError(
            f"the values are at the times {listing(table.index)}, and are wanted at "
            f"{listing(times)}; {_REMEDY}"
        )
    return table.iloc[order]


def as_pandas(given: Any) -> Any:
    """Return an xarray object as a pandas one, whose axes keep the names of the dimensions."""
    if hasattr(given, "data_vars"):
        return given.to_dataframe()[list(given.data_vars)]
    if hasattr(given, "dims") and given.ndim in (1, 2) and len(set(given.dims)) == given.ndim:
        return given.to_pandas().rename(given.name) if given.ndim == 1 else given.to_pandas()
    return given


def index_of(*tables: Any) -> pd.Index | None:
    """Return the index of the first of these that has one."""
    labelled = (t for t in map(as_pandas, tables) if isinstance(t, pd.Series | pd.DataFrame))
    return next((table.index for table in labelled), None)


def site_names(names: Any, sites: Known) -> Sequence[str] | None:
    """Return the names given, or else those in the sites' index."""
    rows = sites.rows
    named = rows is not None and rows.is_unique and rows.nlevels == 1 and rows.dtype.kind != "f"
    own = sites.names or (_text(rows) if named and not _numbers_rows(rows) else None)
    if names is None:
        return own
    names = by_site("the site names", names, sites)
    names = names.to_numpy() if hasattr(names, "iloc") else names
    found = names if isinstance(names, Numbered) else tuple(map(str, names))
    if len(found) != sites.size:
        raise InputError(f"there are {len(found)} site names for {sites.size} sites")
    if own and tuple(own) != tuple(found) and set(own) == set(found):
        raise InputError(
            f"the site names ({listing(found)}) are the coordinates' own labels in another order "
            f"({listing(own)}); leave the names out"
        )
    return found


def by_site(what: str, given: Any, sites: Known) -> Any:
    """Return the rows of a labelled object that belong to these sites, in their order."""
    table = as_pandas(given)
    if not isinstance(table, pd.Series | pd.DataFrame):
        return table
    order = _site_order(what, table.index, sites)
    return table if order is None else table.iloc[order]


def by_column(values: Any, sites: Known, *, renaming: bool) -> tuple[Any, Known]:
    """Put a column for each site in order, and lend its labels to sites that have none.

    Args:
        renaming: The sites' names were given with the values, so may replace their labels.
    """
    table = _oriented(as_pandas(values), sites)
    if not isinstance(table, pd.Series | pd.DataFrame):
        return table, sites
    index = table.axes[-1]
    renamed = renaming and not set(_text(index)) & set(sites.names or ())
    order = _site_order("the values", index, sites._replace(names=None) if renamed else sites)
    if order is not None:
        if len(order) < len(index):
            extra = listing(index.delete(order))
            raise InputError(f"there are values for {extra} but no coordinates; add or drop them")
        table = table.take(order, axis=table.ndim - 1)
        index = table.axes[-1]
    if len(index) != sites.size:
        return table, sites
    wide = isinstance(values, pd.DataFrame) and table.ndim == 2
    lent = tuple(map(str, index)) if wide else site_names(None, Known(sites.size, None, index))
    return table, Known(
        sites.size, sites.names or lent, index if sites.rows is None else sites.rows
    )


def with_times(values: Any, times: ArrayLike | None) -> tuple[Any, ArrayLike | None]:
    """Return a table and its own times; or, if the times given are its own, it in their order."""
    if not isinstance(values, pd.DataFrame):
        return values, times
    if times is None:
        return values, values.index.to_numpy()
    wanted = time_labels(times)
    comparable = wanted.shape == (len(values),) and not _counts_up(values.index)
    order = _time_order(values.index, wanted) if comparable else None
    return (values if order is None else values.iloc[order]), times


def square(matrix: Any) -> Any:
    """Put the rows of a labelled covariance matrix in the order of its columns."""
    table = as_pandas(matrix)
    if not isinstance(table, pd.DataFrame) or len(table) != len(table.columns):
        return table
    index = table.index if _counts_up(table.columns) else table.columns
    table = by_site("the covariance's rows", table, Known(len(index), _text(index), None))
    return table.set_axis(index, axis=0).set_axis(index, axis=1)


def time_labels(times: ArrayLike) -> np.ndarray:
    """Return times as dates to the second (in UTC if they have a zone), numbers or text."""
    if np.ma.is_masked(times):
        raise InputError("a time is missing; fill it in or remove its row")
    found = np.array(in_utc(unmasked(times)))
    if found.dtype.kind == "O":
        dated = all(hasattr(label, "year") for label in found.flat)
        with suppress(ValueError, TypeError):  # another calendar's dates stay as text
            found = found.astype("datetime64[s]") if dated else found
        found = found.astype(str) if found.dtype.kind == "O" else found
    return found.astype("datetime64[s]") if found.dtype.kind == "M" else found


def _time_order(index: pd.Index, times: np.ndarray) -> np.ndarray | None:
    own = time_labels(index.to_numpy())
    with suppress(ValueError):
        if {own.dtype.kind, times.dtype.kind} == {"M", "U"}:
            own, times = own.astype("datetime64[s]"), times.astype("datetime64[s]")
    return _look_up(_text(times), _text(own))


def _site_order(what: str, index: pd.Index, sites: Known) -> np.ndarray | None:
    """Return where each site is in the index, or None to go by position."""
    if _counts_up(index) and len(index) == sites.size:
        return None
    given, numbers = _text(index), _numbers_rows(index)
    default = () if numbers else Numbered(np.arange(1, sites.size + 1))
    rows = () if sites.rows is None else _text(sites.rows)
    names = () if _counts_up(index) else sites.names or default
    if (
        sites.rows is not None
        and _counts_up(sites.rows)
        and (len(index) > len(rows) or not numbers)
    ):
        rows = ()
    for wanted in (rows, names) if numbers else (names, rows):
        if wanted and (order := _look_up(tuple(wanted), given)) is not None:
            return order
    own = sites.names or (() if sites.rows is None or _counts_up(sites.rows) else rows)
    # Leftover numbers of rows say nothing about names, nor names about them.
    unrelated = not set(own) & set(given) and (numbers != (not sites.names))
    if not own or unrelated or _counts_up(index):
        return None
    absent = sorted(set(own) - set(given))
    cause = f"lack site {listing(absent)}" if absent else "name a site twice"
    raise InputError(f"the labels of {what} ({listing(given)}) {cause}; {_REMEDY}")


def _look_up(wanted: tuple[str, ...], given: tuple[str, ...]) -> np.ndarray | None:
    if wanted == given:
        return np.arange(len(given))
    position = {label: i for i, label in enumerate(given)}
    distinct = len(position) == len(given) and len(set(wanted)) == len(wanted)
    if not distinct or not position.keys() >= set(wanted):
        return None
    return np.array([position[label] for label in wanted])


def _oriented(table: Any, sites: Known) -> Any:
    """Turn a table so that its columns are the sites. A lone column of them is a series."""
    if not isinstance(table, pd.DataFrame):
        return table
    if table.shape[1] == 1 < sites.size and _site_likeness(table.columns, sites) >= 0:
        return table.iloc[:, 0]
    down, across = (_site_likeness(axis, sites) for axis in table.axes)
    doubtful = _numbers_rows(table.index) and table.shape[1] == sites.size and across >= 0
    return table.T if down > across and not (doubtful and table.index.name is None) else table


def _site_likeness(index: pd.Index, sites: Known) -> int:
    labels = set() if _counts_up(index) else set(_text(index))
    rows = () if sites.rows is None else _text(sites.rows)
    matched = any(own and labels >= set(own) for own in (sites.names, rows))
    shared = index.name is not None and sites.rows is not None and index.name == sites.rows.name
    timed = role(index.name) == "time" or index.dtype.kind == "M"
    return 2 * matched + (shared or role(index.name) == "site") - 3 * timed


def _counts_up(index: pd.Index) -> bool:
    """Whether an index is the default one. A named one of whole numbers may hold real labels."""
    plain = isinstance(index, pd.RangeIndex) or (index.name is None and index.dtype.kind in "iu")
    return plain and np.array_equal(index, np.arange(len(index)))


def _numbers_rows(index: Any) -> bool:
    """Whether an index may be only what is left of the default one after sorting or filtering."""
    return _counts_up(index) or (index.name is None and index.dtype.kind in "iu")


def _text(labels: Any) -> tuple[str, ...]:
    if isinstance(labels, pd.Index) and labels.dtype.kind in "iu":
        return tuple(map(str, labels.tolist()))
    return tuple(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels)
