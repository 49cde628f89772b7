"""Which column of a labelled table of coordinates is which axis."""

import logging
from typing import Any

import pandas as pd

from nsgp_jax.core.headings import key, role
from nsgp_jax.core.labels import as_pandas
from nsgp_jax.errors import InputError, listing

AXES = ("x", "y", "z", "lon", "lat")

logger = logging.getLogger(__name__)


def table_of(coords: Any) -> Any:
    """Return labelled coordinates as a DataFrame with a row a point, and others as they are."""
    table = as_pandas(coords)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if isinstance(table, pd.DataFrame) and _are_axes(table.index) and not _are_axes(table.columns):
        return table.T
    return table


def in_order(coords: Any) -> Any:
    """Put columns x, y and z, or longitude and latitude, in that order."""
    table = table_of(coords)
    if not isinstance(table, pd.DataFrame):
        return table
    roles = [role(heading) for heading in table.columns]
    if {"lon", "lat"} < set(roles) or ({"lon", "lat"} == set(roles) and len(roles) > 2):
        raise InputError(
            f"the coordinates ({listing(table.columns)}) hold longitude and latitude among others; "
            "give those two alone, or turn them into kilometres with ns.project"
        )
    if not _are_axes(table.columns):
        return table
    order = sorted(range(len(roles)), key=lambda i: AXES.index(roles[i]))
    if order != sorted(order) and "lon" not in roles:
        logger.warning("the coordinates are taken in the order %s", listing(table.columns[order]))
    return table.iloc[:, order]


def is_lonlat(table: Any) -> bool:
    """Whether a table that is in order holds longitudes and latitudes."""
    return [role(name) for name in of(table)] == ["lon", "lat"]


def of(table: Any) -> tuple[str, ...]:
    """Return the names of a table's columns, if they are text."""
    named = isinstance(table, pd.DataFrame) and all(isinstance(c, str) for c in table.columns)
    return tuple(table.columns) if named else ()


def find(table: pd.DataFrame, names: tuple[str, ...]) -> list[Any] | None:
    """Return the columns with these names, or else with the same meaning; None if any is absent."""
    found = []
    for name in names:
        meaning = role(name) if role(name) in AXES else None
        matches = (
            [column for column in table.columns if column == name]
            or [column for column in table.columns if key(column) == key(name)]
            or [column for column in table.columns if role(column) == meaning]
        )
        if not matches:
            return None
        if len(matches) > 1:
            raise InputError(f"the columns {listing(matches)} could each be {name}; keep one")
        found += matches
    return found


def _are_axes(index: pd.Index) -> bool:
    roles = [role(label) for label in index[:4]]
    return 1 < len(index) == len(set(roles)) and set(roles) <= set(AXES)
