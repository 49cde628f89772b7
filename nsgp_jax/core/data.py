"""Observations, validated once on the way in."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.core import labels, projection
from nsgp_jax.core.covariates import History
from nsgp_jax.core.headings import measured
from nsgp_jax.core.masked import unmasked
from nsgp_jax.core.named_system import system_of_bare
from nsgp_jax.core.sites import Sites, as_numbers
from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import check_limit

__all__ = ["Data", "History", "Sites", "as_days", "numeric_times"]


class Data:
    """Values at sites, for one realisation or for replicates in time.

    Args:
        coords: Shape (n,) or (n, d), or `Sites`.
        values: Shape (n,) or (T, n). NaN or a mask is missing. A pandas or xarray object is
            matched to the sites and times by its labels, and lends them where there are none.
        sites: One text label a site.
        times: One label a replicate: dates, numbers or text. 0, 1, ... by default.
        covariates: For each name, one number or category a site; or shape (T, n) for one that
            varies in time, which may be NaN only where the value is.
        crs: The map projection that gave `coords`, in kilometres, from longitude and latitude.
            Degrees, and numbers too large for kilometres, are in the system's own unit.
        name: What was measured; by default, what a pandas or xarray object calls itself.
        units: Its units; by default, those in that object's name or `attrs`.

    Attributes:
        values: Always of shape (T, n); (0, n) when only a covariance matrix is known.
        times: None for a single realisation.
        copies: The sites that were left out as copies of others, in words.
    """

    covariance: Float[np.ndarray, "n n"] | None = None
    copies: tuple[str, ...] = ()
    sample_size: int

    def __init__(
        self,
        coords: ArrayLike | Sites,
        values: ArrayLike,
        *,
        sites: Iterable[object] | None = None,
        times: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        crs: str | None = None,
        name: str = "",
        units: str = "",
    ) -> None:
        own = measured(getattr(values, "name", None), getattr(values, "attrs", {}))
        self.name, self.units = str(name or own[0]), str(units or own[1])
        coords, values = _with_sites(coords, values, sites, crs)
        values, times = labels.with_times(values, times)
        self.sites = coords
        table = as_numbers("values", values)
        if table.ndim not in (1, 2) or table.shape[-1] != len(coords):
            raise InputError(
                f"values has shape {table.shape} but there are {len(coords)} sites; "
                "give shape (sites,) or (times, sites)"
            )
        check_limit("observations", table.size)
        self.values: Float[np.ndarray, "T n"] = np.atleast_2d(table)
        infinite = np.flatnonzero(np.isinf(self.values).any(axis=0))
        if infinite.size:
            raise InputError(
                f"a value is infinite at site {listing(coords.select(infinite).names)}; "
                "use NaN for a missing value"
            )
        self.sample_size = len(self.values)
        scattered = coords.times is not None
        single = times is None and (table.ndim == 1 or (scattered and len(table) == 1))
        if scattered and not single:
            raise InputError(
                "sites with their own times are one realisation; give one value a site and no "
                "other times, or sites without times"
            )
        self.times = None if single else _times(times, self.sample_size)
        if covariates is not None:
            self._add_covariates(covariates)
        self._check_histories()

    @classmethod
    def from_covariance(
        cls,
        coords: ArrayLike | Sites,
        covariance: ArrayLike,
        sample_size: int,
        *,
        sites: Iterable[object] | None = None,
        crs: str | None = None,
        name: str = "",
        units: str = "",
    ) -> Data:
        """Build data from a sample covariance (divisor T - 1) and its sample size T."""
        places, covariance = _with_sites(coords, labels.square(covariance), sites, crs)
        covariance = labels.square(covariance)
        if sample_size != int(sample_size) or sample_size < 2:
            raise InputError(f"the sample size is {sample_size}; give a whole number, 2 or more")
        data = cls(places, np.empty((0, len(places))), name=name, units=units)
        data.covariance = _covariance(as_numbers("covariance", covariance), places.names)
        data.sample_size = int(sample_size)
        return data

    @property
    def coords(self) -> Float[np.ndarray, "n d"]:
        """The sites' coordinates."""
        return self.sites.coords

    @property
    def replicated(self) -> bool:
        """Whether the values have a time axis."""
        return self.times is not None

    def select(self, sites: ArrayLike | slice) -> Data:
        """Return the data at the sites picked by positions, a mask or a slice."""
        index = self.sites.positions(sites)
        places = self.sites.select(index)
        if self.covariance is not None:
            block = self.covariance[np.ix_(index, index)]
            return Data.from_covariance(
                places, block, self.sample_size, name=self.name, units=self.units
            )
        return self._with(places, self.values[:, index])

    def with_values(self, values: ArrayLike) -> Data:
        """Return other values, of the same shape, at the same sites and times."""
        table = as_numbers("values", labels.align(values, self.sites.known, self.times))
        turned = table.ndim == 2 and min(table.shape) > 1 and table.shape != self.values.shape
        if turned or table.size != self.values.size:
            raise InputError(f"values has shape {table.shape}; give {self.values.shape}")
        return self._with(self.sites, table.reshape(self.values.shape))

    def without_covariate(self, name: str | None) -> Data:
        """Return the same data without this covariate, if they have it."""
        data = copy.copy(self)
        data.sites = self.sites.without(name)
        return data

    def describe(self) -> str:
        """Give the size of the data in words."""
        round_world = projection.on_sphere(self.sites.crs)
        where = "on the sphere" if round_world else f"in {self.coords.shape[1]}-D"
        size = f"{len(self.sites)} sites {where}"
        if self.covariance is not None:
            return f"{size}, covariance of {self.sample_size} times"
        times = f", {self.sample_size} times" if self.replicated else ""
        if (own := self.sites.times) is not None:
            ends = (f"{t:.10g}" if t.dtype.kind == "f" else str(t) for t in (own.min(), own.max()))
            times = ", at times from " + " to ".join(end.removesuffix("T00:00:00") for end in ends)
        return f"{size}{times}, {int(np.isnan(self.values).sum())} missing"

    def __repr__(self) -> str:
        return f"Data({self.describe()})"

    def _with(self, sites: Sites, table: np.ndarray) -> Data:
        values = table if self.replicated else table[0]
        return Data(sites, values, times=self.times, name=self.name, units=self.units)

    def _add_covariates(self, covariates: Mapping[str, Any]) -> None:
        self.sites = sites = self.sites.without(*map(str, covariates))
        for name, given in covariates.items():
            what = f"covariate {name!r}"
            given = unmasked(given)
            if self.times is None or np.ndim(given) != 2:
                sites._add(str(name), given)
                continue
            table = np.atleast_2d(as_numbers(what, labels.align(given, sites.known, self.times)))
            if table.shape != self.values.shape or np.isinf(table).any():
                raise InputError(
                    f"{what} has shape {table.shape}; give one finite number a site, or one for "
                    f"each time and site, {self.values.shape}"
                )
            sites.histories[str(name)] = History(self.times, table)

    def _check_histories(self) -> None:
        if self.times is None:
            return
        for name, history in self.sites.histories.items():
            unknown = np.isnan(history.at(self.times)) & ~np.isnan(self.values)
            for time, site in np.argwhere(unknown)[:1]:
                raise InputError(
                    f"covariate {name!r} is missing at site {self.sites.lazy_names[int(site)]}, "
                    f"time {self.times[time]}, where there is a value; fill it in or remove that"
                )


def _with_sites(
    coords: ArrayLike | Sites, values: Any, names: Iterable[object] | None, crs: str | None
) -> tuple[Sites, Any]:
    """Return the sites, named by the values if need be, and the values in their order."""
    sites = coords if isinstance(coords, Sites) else Sites(coords, names=names, crs=crs)
    if isinstance(coords, Sites) and crs is not None:
        if sites.crs is not None and crs not in (sites.crs, sites.source_crs):
            raise InputError("the sites have another projection than crs; leave crs out")
        if sites.crs is None and system_of_bare(sites.coords, crs):
            raise InputError("the sites are not in kilometres; give crs to Sites, not to Data")
    sites = copy.copy(sites)
    sites.crs = sites.crs or crs
    if isinstance(coords, Sites):
        sites._names = labels.site_names(names, sites.known) if names is not None else sites._names
    values, (_, sites._names, sites.rows) = labels.by_column(
        values, sites.known, renaming=names is not None
    )
    return sites, values


def numeric_times(data: Data) -> Float[np.ndarray, " T"]:
    """Return days since 1970 for dates, numbers as they are, and positions for text."""
    if data.times is None or data.covariance is not None or data.times.dtype.kind not in "Miuf":
        return np.arange(max(len(data.values), 1), dtype=float)
    return as_days(data.times)


def as_days(times: np.ndarray) -> Float[np.ndarray, " T"]:
    """Return days since 1970 for dates, and numbers as they are."""
    if times.dtype.kind == "M":
        return (times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return times.astype(float)


def _times(times: ArrayLike | None, count: int) -> np.ndarray:
    found = labels.time_labels(np.arange(count) if times is None else times)
    if found.shape != (count,):
        raise InputError(f"times has shape {found.shape} but values has {count} rows")
    if (found != found).any():
        raise InputError("a time is missing; fill it in or remove its row")
    repeated = [label for label, seen in Counter(found.astype(str)).items() if seen > 1]
    if repeated:
        raise InputError(f"time {listing(repeated)} is given twice; merge or remove the repeats")
    return found


def _covariance(matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(
            f"the covariance must be a finite {len(names)} x {len(names)} matrix, a row a site"
        )
    flat = np.flatnonzero(np.diag(matrix) <= 0)
    if flat.size:
        sites = listing(names[int(i)] for i in flat)
        raise InputError(f"the variance is not positive at site {sites}; remove it")
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(sd, sd)
    skew = np.abs(correlation - correlation.T)
    if skew.max() > 1e-6:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"the covariance is not symmetric: see sites {names[int(i)]} and {names[int(j)]}; "
            "give the whole matrix"
        )
    eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -1e-8 * eigenvalues[-1]:
        worst = listing(names[int(i)] for i in np.argsort(-np.abs(vectors[:, 0]))[:3])
        raise InputError(
            f"the covariance is not positive semidefinite (its correlation matrix has eigenvalue "
            f"{eigenvalues[0]:.3g}, mostly from sites {worst}). Rounding or pairwise deletion "
            "can cause this; give the observations themselves, gaps and all"
        )
    return (matrix + matrix.T) / 2
