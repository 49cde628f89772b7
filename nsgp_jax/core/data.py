"""Observations and places, validated once on the way in."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.core import axis_names, labels, projection
from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import check_limit


class Sites:
    """Places in a plane, with the covariates that a model's mean may need there.

    Args:
        coords: Shape (n,) or (n, d), with d at most 3. A table's columns x, y and z are put in
            that order, its longitudes and latitudes are projected, and its index names the sites.
        names: One text label a site; "1", "2", ... by default.
        covariates: One number a site for each name.
        crs: The map projection that gave `coords`, in kilometres, from longitude and latitude.
            With "sphere", two columns are taken for degrees.
        lonlat: The longitudes and latitudes as they were given, shape (n, 2), for output.
            Without `coords`, they are projected.

    Attributes:
        axes: The names of the coordinates' columns, if they had any.
        rows: The index of the table that gave the coordinates, if one did.
    """

    def __init__(
        self,
        coords: ArrayLike | None = None,
        *,
        names: Iterable[object] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        crs: str | None = None,
        lonlat: ArrayLike | None = None,
    ) -> None:
        coords, lonlat = axis_names.in_order(coords), axis_names.in_order(lonlat)
        if coords is None and lonlat is None:
            raise InputError("give the sites' coords, or their lonlat")
        degrees = projection.on_sphere(crs) and np.shape(coords)[1:] == (2,)  # type: ignore[arg-type]
        if coords is None or degrees or axis_names.is_lonlat(coords):
            coords, lonlat = None, lonlat if coords is None else coords
        given = lonlat if coords is None else coords
        self.rows = labels.index_of(given, names)
        self.axes = axis_names.of(coords)
        points = _numbers("lonlat" if coords is None else "coords", given)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) == 0:
            raise InputError(
                f"coords has shape {points.shape}; give one row a site, with 1 to 3 columns"
            )
        self.coords: Float[np.ndarray, "n d"] = points
        self.crs = crs
        self._names = labels.site_names(names, labels.Known(len(points), None, self.rows))
        self._check_finite("a coordinate", points)
        self.lonlat = None if lonlat is None else self.column("lonlat", lonlat)
        if self.lonlat is not None and self.lonlat.shape != (len(points), 2):
            raise InputError(f"lonlat has shape {self.lonlat.shape}; give two numbers a site")
        if coords is None:
            self.crs = crs or projection.crs_for(points)
            self.coords = _numbers("coords", projection.project(points, self.crs))
            projection.note_distortion(points, self.crs)
        elif projection.on_sphere(crs):
            projection.check_on_sphere(points)
        self.covariates = {
            str(name): self.column(f"covariate {name!r}", column)
            for name, column in ({} if covariates is None else covariates).items()
        }
        for name, column in self.covariates.items():
            if column.shape != (len(points),):
                raise InputError(
                    f"covariate {name!r} has shape {column.shape}; give one number a site"
                )
            self._check_finite(f"covariate {name!r}", column[:, None])

    @property
    def names(self) -> tuple[str, ...]:
        """One label a site."""
        names = self.lazy_names
        return names.text if isinstance(names, labels.Numbered) else tuple(names)

    @property
    def lazy_names(self) -> Sequence[str]:
        """The names, for a message or for other `Sites`, at no cost until they are read."""
        return self._names or self._numbered

    @cached_property
    def _numbered(self) -> labels.Numbered:
        return labels.Numbered(np.arange(1, len(self) + 1))

    @property
    def known(self) -> labels.Known:
        """What the labels of a table are matched to."""
        return labels.Known(len(self), self._names, self.rows)

    def column(self, what: str, given: Any) -> np.ndarray:
        """Return a row for each site: by label if `given` has labels, and else as it is."""
        return _numbers(what, labels.by_site(what, given, self.known))

    def positions(self, index: ArrayLike | slice) -> np.ndarray:
        """Return the positions that positions, a mask or a slice pick."""
        if not isinstance(index, slice) and np.asarray(index).dtype == bool:
            index = labels.by_site("the mask", index, self.known)
        return np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)]

    def select(self, index: ArrayLike | slice) -> Sites:
        """Return the sites picked by positions, a mask or a slice."""
        picked = self.positions(index)
        chosen = Sites(
            self.coords[picked],
            names=labels.picked_names(self.lazy_names, picked),
            covariates={name: column[picked] for name, column in self.covariates.items()},
            crs=self.crs,
            lonlat=None if self.lonlat is None else self.lonlat[picked],
        )
        chosen.axes, chosen.rows = self.axes, None if self.rows is None else self.rows[picked]
        return chosen

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        return f"Sites({len(self)} in {self.coords.shape[1]}-D)"

    def _check_finite(self, what: str, table: np.ndarray) -> None:
        if not np.isfinite(table).all():
            bad, names = np.flatnonzero(~np.isfinite(table).all(axis=1)), self.lazy_names
            raise InputError(
                f"{what} is NaN or infinite at site {listing(names[int(i)] for i in bad)}; "
                "fill it in or remove the site"
            )


class Data:
    """Values at sites, for one realisation or for replicates in time.

    Args:
        coords: Shape (n,) or (n, d), or `Sites`.
        values: Shape (n,) or (T, n). NaN is missing. A pandas or xarray object is matched to
            the sites and times by its labels, and lends them where there are none.
        sites: One text label a site.
        times: One label a replicate: dates, numbers or text. 0, 1, ... by default.
        covariates: One number a site for each name.
        crs: The map projection that gave `coords`, in kilometres, from longitude and latitude.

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
    ) -> None:
        coords, values = _with_sites(coords, values, sites, covariates, crs)
        values, times = labels.with_times(values, times)
        self.sites = coords
        table = _numbers("values", values)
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
        single = table.ndim == 1 and times is None
        self.times = None if single else _times(times, self.sample_size)

    @classmethod
    def from_covariance(
        cls,
        coords: ArrayLike | Sites,
        covariance: ArrayLike,
        sample_size: int,
        *,
        sites: Iterable[object] | None = None,
        crs: str | None = None,
    ) -> Data:
        """Build data from a sample covariance (divisor T - 1) and its sample size T."""
        places, covariance = _with_sites(coords, labels.square(covariance), sites, None, crs)
        covariance = labels.square(covariance)
        if sample_size != int(sample_size) or sample_size < 2:
            raise InputError(f"the sample size is {sample_size}; give a whole number, 2 or more")
        data = cls(places, np.empty((0, len(places))))
        data.covariance = _covariance(_numbers("covariance", covariance), places.names)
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
            return Data.from_covariance(places, block, self.sample_size)
        values = self.values[:, index]
        return Data(places, values if self.replicated else values[0], times=self.times)

    def with_values(self, values: ArrayLike) -> Data:
        """Return other values, of the same shape, at the same sites and times."""
        table = _numbers("values", labels.align(values, self.sites.known, self.times))
        turned = table.ndim == 2 and min(table.shape) > 1 and table.shape != self.values.shape
        if turned or table.size != self.values.size:
            raise InputError(f"values has shape {table.shape}; give {self.values.shape}")
        table = table.reshape(self.values.shape)
        return Data(self.sites, table if self.replicated else table[0], times=self.times)

    def without_covariate(self, name: str | None) -> Data:
        """Return the same data without this covariate, if they have it."""
        data, sites = copy.copy(self), copy.copy(self.sites)
        sites.covariates = {k: column for k, column in sites.covariates.items() if k != name}
        data.sites = sites
        return data

    def describe(self) -> str:
        """Give the size of the data in words."""
        round_world = projection.on_sphere(self.sites.crs)
        where = "on the sphere" if round_world else f"in {self.coords.shape[1]}-D"
        size = f"{len(self.sites)} sites {where}"
        if self.covariance is not None:
            return f"{size}, covariance of {self.sample_size} times"
        times = f", {self.sample_size} times" if self.replicated else ""
        return f"{size}{times}, {int(np.isnan(self.values).sum())} missing"

    def __repr__(self) -> str:
        return f"Data({self.describe()})"


def _with_sites(
    coords: ArrayLike | Sites,
    values: Any,
    names: Iterable[object] | None,
    covariates: Mapping[str, ArrayLike] | None,
    crs: str | None,
) -> tuple[Sites, Any]:
    """Return the sites, named by the values if need be, and the values in their order."""
    sites = coords if isinstance(coords, Sites) else Sites(coords, names=names, crs=crs)
    if crs is not None and sites.crs not in (None, crs):
        raise InputError("the sites have another projection than crs; leave crs out")
    sites = copy.copy(sites)
    sites.crs = sites.crs or crs
    if isinstance(coords, Sites):
        sites._names = labels.site_names(names, sites.known) if names is not None else sites._names
    values, (_, sites._names, sites.rows) = labels.by_column(
        values, sites.known, renaming=names is not None
    )
    if covariates is not None:
        columns = {k: sites.column(f"covariate {k!r}", v) for k, v in covariates.items()}
        checked = Sites(sites.coords, names=sites._names, covariates=columns)
        sites.covariates = sites.covariates | checked.covariates
    return sites, values


def numeric_times(data: Data) -> Float[np.ndarray, " T"]:
    """Return days since 1970 for dates, numbers as they are, and positions for text."""
    if data.times is None or data.covariance is not None or data.times.dtype.kind not in "Miuf":
        return np.arange(max(len(data.values), 1), dtype=float)
    if data.times.dtype.kind == "M":
        return (data.times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return data.times.astype(float)


def _numbers(name: str, given: Any) -> np.ndarray:
    """Return a read-only float64 copy; masked entries become NaN."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("complex numbers are not supported")
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        elif hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    array.flags.writeable = False
    return array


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
