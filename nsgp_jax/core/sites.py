"""Places, with what is known there, validated once on the way in."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.core import axis_names, declared, labels, projection
from nsgp_jax.core.covariates import History, Levels, encode, is_categorical, recode
from nsgp_jax.core.masked import unmasked
from nsgp_jax.core.named_system import lonlat_of, system_of_bare
from nsgp_jax.core.offsets import in_utc
from nsgp_jax.errors import InputError, listing


class Sites:
    """Places in a plane, with the covariates that a model's mean may need there.

    Args:
        coords: Shape (n,) or (n, d), with d at most 3. A table's columns x, y and z are put in
            that order, its longitudes and latitudes are projected, and its index names the sites.
            A geopandas object's points are taken in the coordinate system that it declares.
        names: One text label a site; "1", "2", ... by default.
        covariates: One number a site for each name. Text, or a pandas Categorical, is a category.
        crs: The map projection that gave `coords`, in kilometres, from longitude and latitude.
            With "sphere" or a system in degrees, two columns are longitude and latitude.
            Numbers too large for kilometres (over 70,000) are in the projection's own unit.
        lonlat: The longitudes and latitudes as they were given, shape (n, 2), for output.
            Without `coords`, they are projected.
        times: One date or number a site, for scattered observations that each have their own.

    Attributes:
        axes: The names of the coordinates' columns, if they had any.
        rows: The index of the table that gave the coordinates, if one did.
        source_crs: The coordinate system that their source declared, in which GIS output is given.
        categories: The sorted labels of each categorical covariate, whose numbers count them.
        histories: The `times` and the `values`, (T, n), of each covariate that varies in time.
    """

    def __init__(
        self,
        coords: ArrayLike | None = None,
        *,
        names: Iterable[object] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        crs: str | None = None,
        lonlat: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        self.source_crs: str | None = None
        coords = unmasked(coords)
        if declared.is_geo(coords):
            coords, self.source_crs = declared.coordinates(coords)
        coords, lonlat = axis_names.in_order(coords), axis_names.in_order(lonlat)
        if coords is None and lonlat is None:
            raise InputError("give the sites' coords, or their lonlat")
        degrees = projection.on_sphere(crs) and np.shape(coords)[1:] == (2,)  # type: ignore[arg-type]
        if coords is None or degrees or axis_names.is_lonlat(coords):
            coords, lonlat = None, lonlat if coords is None else coords
        given = lonlat if coords is None else coords
        self.rows = labels.index_of(given, names)
        self.axes = axis_names.of(coords)
        points = as_numbers("lonlat" if coords is None else "coords", given)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) == 0:
            raise InputError(
                f"coords has shape {points.shape}; give one row a site, with 1 to 3 columns"
            )
        self.coords: Float[np.ndarray, "n d"] = points
        self.crs = crs
        self._names = labels.site_names(names, labels.Known(len(points), None, self.rows))
        self._check_finite("a coordinate", points)
        crs = self.crs = None if crs is None else str(crs)
        bare = self.source_crs is None and (coords is None or lonlat is None)
        if bare and (system := system_of_bare(points, crs)):
            points = lonlat = lonlat_of(points, system, "the coordinates")
            coords = crs = None
            self.source_crs = system
            self.axes = ()
        self.lonlat = None if lonlat is None else self.column("lonlat", lonlat)
        if self.lonlat is not None and self.lonlat.shape != (len(points), 2):
            raise InputError(f"lonlat has shape {self.lonlat.shape}; give two numbers a site")
        if coords is None:
            self.crs = crs or declared.plane_for(points, self.source_crs)
            self.coords = as_numbers("coords", projection.project(points, self.crs))
            projection.note_distortion(points, self.crs)
        elif projection.on_sphere(crs):
            projection.check_on_sphere(points)
        self.times: np.ndarray | None = None
        if times is not None:
            self.times = as_times(labels.by_site("the times", times, self.known))
            if self.times.shape != (len(points),):
                raise InputError(f"times has shape {self.times.shape}; give one time a site")
            self._check_finite("the time", self.times[:, None])
        self.covariates: dict[str, np.ndarray] = {}
        self.categories: dict[str, Levels] = {}
        self.histories: dict[str, History] = {}
        for name, column in ({} if covariates is None else covariates).items():
            self._add(str(name), column)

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
        return as_numbers(what, labels.by_site(what, given, self.known))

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
            times=None if self.times is None else self.times[picked],
            lonlat=None if self.lonlat is None else self.lonlat[picked],
        )
        chosen.crs = self.crs
        chosen.axes, chosen.rows = self.axes, None if self.rows is None else self.rows[picked]
        chosen.categories, chosen.source_crs = dict(self.categories), self.source_crs
        chosen.histories = {
            name: History(times, _frozen(values[:, picked]))
            for name, (times, values) in self.histories.items()
        }
        return chosen

    def without(self, *names: str | None) -> Sites:
        """Return the same sites without these covariates, if they have them."""
        sites = copy.copy(self)
        for kind in ("covariates", "categories", "histories"):
            setattr(sites, kind, {k: v for k, v in getattr(self, kind).items() if k not in names})
        return sites

    def coded_like(self, own: Sites) -> Sites:
        """Return these new places with the levels of a fit's sites, if their times are alike."""
        if own.times is not None and self.times is not None and own.times.dtype != self.times.dtype:
            kind = "dates" if own.times.dtype.kind == "M" else "numbers"
            raise InputError(f"the times of the fit's data are {kind}; give the places {kind} too")
        sites = self.without()
        for name in own.covariates.keys() & self.covariates.keys():
            given, known = sites.categories.pop(name, None), own.categories.get(name)
            sites.covariates[name] = _frozen(recode(name, self.covariates[name], given, known))
            if known is not None:
                sites.categories[name] = known
        return sites

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        return f"Sites({len(self)} in {self.coords.shape[1]}-D)"

    def _add(self, name: str, given: Any) -> None:
        what = f"covariate {name!r}"
        given = labels.by_site(what, unmasked(given), self.known)
        if is_categorical(given):
            given, self.categories[name] = encode(given)
        self.covariates[name] = column = as_numbers(what, given)
        if column.shape != (len(self),):
            raise InputError(f"{what} has shape {column.shape}; give one number a site")
        self._check_finite(what, column[:, None])

    def _check_finite(self, what: str, table: np.ndarray) -> None:
        if not np.isfinite(table).all():
            bad, names = np.flatnonzero(~np.isfinite(table).all(axis=1)), self.lazy_names
            raise InputError(
                f"{what} is NaN or infinite at site {listing(names[int(i)] for i in bad)}; "
                "fill it in or remove the site"
            )


def as_numbers(name: str, given: Any) -> np.ndarray:
    """Return a read-only float64 copy; masked entries become NaN."""
    try:
        given = unmasked(given)
        if np.iscomplexobj(given):
            raise TypeError("complex numbers are not supported")
        if hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    return _frozen(array)


def as_times(given: Any) -> np.ndarray:
    """Return dates to the second, in UTC if they have a zone; or floats."""
    found = in_utc(unmasked(given))
    with suppress(TypeError, ValueError):
        if found.dtype.kind in "OU":
            try:
                found = found.astype(float)
            except (TypeError, ValueError):
                found = (
                    pd.to_datetime(found, format="ISO8601", utc=True).tz_localize(None).to_numpy()
                )
    if found.dtype.kind not in "Miuf":
        raise InputError("times must be numbers, or dates such as 2016-01-31T12:00")
    return _frozen(found.astype("datetime64[s]" if found.dtype.kind == "M" else float))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
