"""The columns of a table of places that are no coordinates: stations' names, and times."""

import logging
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nsgp_jax.core import axis_names
from nsgp_jax.core.data import History, Sites
from nsgp_jax.core.headings import ELAPSED, HEADINGS, key, role
from nsgp_jax.core.sites import as_times
from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import check_limit

_DEGREES = ("lon", "lat")

logger = logging.getLogger(__name__)


def site_names(table: pd.DataFrame) -> np.ndarray | None:
    """Return the rows' site names, from a column or the index."""
    for name in (*table.columns, *table.index.names):
        if role(name) == "site":
            return np.asarray(table[name] if name in table else table.index.get_level_values(name))
    return None


def with_coordinates(own: Sites, table: pd.DataFrame) -> pd.DataFrame:
    """Give a table that only names fitted sites their coordinates and constant covariates."""
    names = site_names(table)
    axes = own.axes or axis_names.AXES[: own.coords.shape[1]]
    placed = any(role(name) in (*axis_names.AXES, *_DEGREES) or name in axes for name in table)
    others = [name for name in table if not role(name) and name not in own.histories]
    if names is None or placed or len(set(others) - set(own.covariates)) == len(axes):
        return table
    if len(set(own.names)) < len(own):
        raise InputError("the fit has sites that share a name; give the places' coordinates")
    site = pd.Index(own.names).get_indexer(names.astype(str))
    if (site < 0).any():
        unknown = listing(dict.fromkeys(names[site < 0].tolist()))
        raise InputError(f"site {unknown} is not in the fit; give its coordinates")
    columns: dict[str, Any] = {}
    for name, column in own.covariates.items():
        levels = own.categories.get(name)
        columns[name] = (
            column[site] if levels is None else np.take(levels, column[site].astype(int))
        )
    if own.crs is not None and own.lonlat is not None:
        columns |= zip(_DEGREES, own.lonlat[site].T, strict=True)
    else:
        columns |= zip(axes, own.coords[site].T, strict=True)
    return table.assign(**{name: column for name, column in columns.items() if name not in table})


def are_like(time: pd.Series, record: np.ndarray) -> bool:
    """Whether a column holds times of a network's kind. A list of stations may well have a `year`
    that is none, so that is only passed over."""
    if record.dtype.kind not in "Miuf":
        logger.warning(
            "the fit's times are text, so the places' column %r is not used; give the times apart",
            time.name,
        )
        return False
    with suppress(InputError):
        if (as_times(time).dtype.kind == "M") == (record.dtype.kind == "M"):
            return True
    cause = f"the places' column {time.name!r} is not like the fit's times, such as {record.max()}"
    if key(time.name) in ("time", "date"):
        raise InputError(f"{cause}; correct it, or drop it")
    logger.warning("%s, so it is not used", cause)
    return False


def time_column(own: Sites, table: pd.DataFrame) -> pd.Series | None:
    """Take the rows' times out of the table."""
    for word in (*HEADINGS["time"], *ELAPSED):
        if found := [name for name in (*table.columns, *table.index.names) if key(name) == word]:
            if word not in (*ELAPSED, "time") and "hour" in map(key, table.columns):
                raise InputError(
                    f"the time is split over {found[0]!r} and the hour; join them in a column "
                    "time, or give ns.read_sites(table, like=fit.data)"
                )
            if own.times is None and found[0] in (*own.covariates, *own.axes):
                continue  # it is one number a station
            if found[0] in table:
                return table.pop(found[0]) if found[0] not in own.covariates else table[found[0]]
            return pd.Series(table.index.get_level_values(found[0]), table.index)
    return None


def history_of(
    name: str, known: np.ndarray, time: pd.Series, site: np.ndarray, numbers: np.ndarray
) -> History:
    moments = time.to_numpy().astype(str) if known.dtype.kind == "U" else as_times(time)
    if time.isna().any() or (moments.dtype.kind == "M") != (known.dtype.kind == "M"):
        raise InputError(f"give every row a time like those of the fit, such as {known[0]}")
    if known.dtype.kind in "iu" and (moments % 1 == 0).all():
        moments = moments.astype(known.dtype)
    times, row = np.unique(moments, return_inverse=True)
    check_limit("observations", len(times) * (int(site.max()) + 1))
    values, given = np.full((len(times), site.max() + 1), np.nan), ~np.isnan(numbers)
    values[row[given], site[given]] = numbers[given]
    if (values[row, site] != numbers)[given].any() or np.isinf(numbers).any():
        raise InputError(f"covariate {name!r} needs one finite number for each place and time")
    return History(times, values)
