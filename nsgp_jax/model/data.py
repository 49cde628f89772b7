"""Observations and places, validated once on the way in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import check_limit


class Sites:
    """Places in a plane, with the covariates that a model's mean may need there.

    Args:
        coords: Shape (n,) or (n, d), with d at most 3.
        names: One text label a site; "1", "2", ... by default.
        covariates: One number a site for each name.
        crs: The map projection that gave `coords`, in kilometres, from longitude and latitude.
        lonlat: The longitudes and latitudes as they were given, shape (n, 2), for output.
    """

    def __init__(
        self,
        coords: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        crs: str | None = None,
        lonlat: ArrayLike | None = None,
    ) -> None:
        points = _numbers("coords", coords)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) == 0:
            raise InputError(
                f"coords has shape {points.shape}; give one row a site, with 1 to 3 columns"
            )
        self.coords: Float[np.ndarray, "n d"] = points
        self.crs = crs
        self.lonlat = None if lonlat is None else _numbers("lonlat", lonlat)
        if self.lonlat is not None and self.lonlat.shape != (len(points), 2):
            raise InputError(f"lonlat has shape {self.lonlat.shape}; give two numbers a site")
        self._names = None if names is None else tuple(str(name) for name in names)
        if self._names is not None and len(self._names) != len(points):
            raise InputError(f"there are {len(self._names)} site names for {len(points)} sites")
        self._check_finite("a coordinate", points)
        self.covariates = {
            str(name): _numbers(f"covariate {name!r}", column)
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
        return self._names or tuple(str(i + 1) for i in range(len(self)))

    def select(self, index: ArrayLike | slice) -> Sites:
        """Return the sites picked by positions, a mask or a slice."""
        picked = np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)]
        return Sites(
            self.coords[picked],
            names=[self._names[i] if self._names else str(i + 1) for i in picked],
            covariates={name: column[picked] for name, column in self.covariates.items()},
            crs=self.crs,
            lonlat=None if self.lonlat is None else self.lonlat[picked],
        )

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        return f"Sites({len(self)} in {self.coords.shape[1]}-D)"

    def _check_finite(self, what: str, table: np.ndarray) -> None:
        bad = np.flatnonzero(~np.isfinite(table).all(axis=1))
        if bad.size:
            names = self.names
            raise InputError(
                f"{what} is NaN or infinite at site {listing(names[i] for i in bad)}; "
                "fill it in or remove the site"
            )


class Data:
    """Values at sites, for one realisation or for replicates in time.

    Args:
        coords: Shape (n,) or (n, d), or `Sites`.
        values: Shape (n,) or (T, n). NaN is missing. A pandas DataFrame with a column a site
            lends its labels to `sites` and `times`.
        sites: One text label a site.
        times: One label a replicate: dates, numbers or text. 0, 1, ... by default.
        covariates: One number a site for each name.
        crs: The map projection that gave `coords`, in kilometres, from longitude and latitude.

    Attributes:
        values: Always of shape (T, n); (0, n) when only a covariance matrix is known.
        times: None for a single realisation.
    """

    covariance: Float[np.ndarray, "n n"] | None = None
    sample_size: int

    def __init__(
        self,
        coords: ArrayLike | Sites,
        values: ArrayLike,
        *,
        sites: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        crs: str | None = None,
    ) -> None:
        labelled: Any = values
        if hasattr(labelled, "columns"):
            sites = list(labelled.columns) if sites is None else sites
            times = labelled.index.to_numpy() if times is None else times
        if not isinstance(coords, Sites):
            coords = Sites(coords, names=sites, covariates=covariates, crs=crs)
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
        sites: Sequence[str] | None = None,
        crs: str | None = None,
    ) -> Data:
        """Build data from a sample covariance (divisor T - 1) and its sample size T."""
        places = coords if isinstance(coords, Sites) else Sites(coords, names=sites, crs=crs)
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
        index = np.arange(len(self.sites))[sites if isinstance(sites, slice) else np.asarray(sites)]
        places = self.sites.select(index)
        if self.covariance is not None:
            block = self.covariance[np.ix_(index, index)]
            return Data.from_covariance(places, block, self.sample_size)
        values = self.values[:, index]
        return Data(places, values if self.replicated else values[0], times=self.times)

    def with_values(self, values: ArrayLike) -> Data:
        """Return other values, of the same shape, at the same sites and times."""
        table = np.reshape(values, self.values.shape)
        return Data(self.sites, table if self.replicated else table[0], times=self.times)

    def describe(self) -> str:
        """Give the size of the data in words."""
        size = f"{len(self.sites)} sites in {self.coords.shape[1]}-D"
        if self.covariance is not None:
            return f"{size}, covariance of {self.sample_size} times"
        times = f", {self.sample_size} times" if self.replicated else ""
        return f"{size}{times}, {int(np.isnan(self.values).sum())} missing"

    def __repr__(self) -> str:
        return f"Data({self.describe()})"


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
    labels = np.arange(count) if times is None else np.array(times)
    if labels.dtype.kind == "O":
        dated = all(hasattr(label, "year") for label in labels.flat)
        labels = labels.astype("datetime64[s]" if dated else str)
    if labels.shape != (count,):
        raise InputError(f"times has shape {labels.shape} but values has {count} rows")
    if labels.dtype.kind == "M":
        labels = labels.astype("datetime64[s]")
    if (labels != labels).any():
        raise InputError("a time is missing; fill it in or remove its row")
    repeated = [label for label, seen in Counter(labels.astype(str)).items() if seen > 1]
    if repeated:
        raise InputError(f"time {listing(repeated)} is given twice; merge or remove the repeats")
    return labels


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
