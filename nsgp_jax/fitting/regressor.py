"""The models as a scikit-learn regressor. The module loads without scikit-learn too."""

import copy
import dataclasses
import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.headings import role
from nsgp_jax.core.masked import has_mask, unmasked
from nsgp_jax.errors import InputError, check_choice, listing
from nsgp_jax.fitting.auto import Auto
from nsgp_jax.fitting.fit import fit
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.families import convolution, deformation, gp, shp
from nsgp_jax.model.model import Method, Model
from nsgp_jax.parts.means import Mean
from nsgp_jax.prediction.process import predict
from nsgp_jax.prediction.simulation import simulate

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    _NO_SKLEARN = error.with_traceback(None)  # its frames would keep the caller's locals alive

    class RegressorMixin:  # type: ignore[no-redef]
        pass

    class BaseEstimator:  # type: ignore[no-redef]
        def __new__(cls, *args: Any, **options: Any) -> Any:
            raise ImportError(
                "ns.Regressor needs scikit-learn 1.6 or later; pip install 'nsgp-jax[sklearn]'"
            ) from _NO_SKLEARN


_NAMED: dict[str, Callable[[], Model | Auto]] = {
    "auto": Auto,
    "gp": gp,
    "shp": shp,
    "deformation": partial(deformation, mean="constant"),
    "convolution": convolution,
}

logger = logging.getLogger(__name__)


class Regressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor for one realisation, with a row of X for each observation.

    Up to three columns are coordinates. The mean is linear in the others, less any that are
    constant or collinear.

    Args:
        model: None for the default; "gp", "shp", "deformation" or "convolution"; or a `Model` or
            an `Auto`. If it names the covariates of its mean, no others are added.
        method: As in `fit`.
        coords: The coordinates' columns, by name or position. By default, those named longitude
            and latitude, or x, y and z; else all of up to three columns, or the first two of more.
            A column transformer's prefix, as in remainder__lon, is passed over.
        lonlat: Whether they are longitude and latitude, in that order. Columns so named always are.
        crs: The projection for longitudes and latitudes, or "sphere"; by default one is chosen.
        options: Those of the method.
        random_state: A seed, a `RandomState`, or None for NumPy's global one.

    Attributes:
        fit_: The `Fit`, for figures and saving; None if y is constant or exactly linear in the
            covariates, which is then what is predicted.
        coords_: The names of the coordinates' columns. Those of an array are "x0", "x1", ...
        covariates_: The names of the columns that the mean uses.

    Example:
        >>> X = np.linspace(0, 6, 12)[:, None]
        >>> regressor = ns.Regressor("gp").fit(X, np.sin(X[:, 0]))
        >>> mean, sd = regressor.predict([[1.5]], return_std=True)
        >>> print(mean.round(1))
        [1.]
    """

    def __init__(
        self,
        model: Model | Auto | str | None = None,
        *,
        method: Method | None = None,
        coords: Sequence[str | int] | None = None,
        lonlat: bool = False,
        crs: str | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.model, self.method, self.options = model, method, options
        self.coords, self.lonlat, self.crs = coords, lonlat, crs
        self.random_state = random_state

    @on_host()
    def fit(self, X: Any, y: Any) -> "Regressor":
        """Fit the model, and return the regressor. A status other than "ok" is a warning. Rows
        whose y is masked are left out. If it raises, the regressor stays as it was."""
        attempt = copy.copy(self)
        attempt._fit(*_without_masked_rows(X, y))
        self.__dict__ = attempt.__dict__
        if self.fit_ is not None and self.fit_.status != "ok":
            message = f"the fit ended as {self.fit_.status}; see fit_.summary()"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _fit(self, X: Any, y: Any) -> None:
        table, values = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=4)
        model, columns, values = _as_model(self.model), self._columns(table), values.astype(float)
        self.coords_ = _coordinates(list(columns), self.coords)
        sites = self._sites(columns, self.crs)
        self.covariates_, model = _with_covariates(model, sites)
        design = self._design(columns)
        scale = np.linalg.norm(design, axis=0).clip(1e-300)
        self._slopes = np.linalg.lstsq(design / scale, values)[0] / scale
        if np.std(values - design @ self._slopes) <= 1e-12 * abs(values).max():
            self.fit_: Fit | None = None
            return
        options = {"method": self.method, "seed": _seed(self.random_state), **(self.options or {})}
        self.fit_ = fit(model, Data(sites, values), **options)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictive mean; with `return_std`, the standard deviation of a new
        observation too."""
        columns = self._new_columns(X)
        if self.fit_ is None:
            mean = self._design(columns) @ self._slopes
            return (mean, np.zeros_like(mean)) if return_std else mean
        found = predict(self.fit_, self._sites(columns, self.fit_.data.sites.crs))
        return (found.mean, np.sqrt(found.variance)) if return_std else found.mean

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0
    ) -> Float[np.ndarray, "m draws"]:
        """Return joint draws of new observations, with a column for each draw."""
        columns = self._new_columns(X)
        if self.fit_ is None:
            return self.predict(X)[:, None].repeat(n_samples, axis=1)
        sites = self._sites(columns, self.fit_.data.sites.crs)
        return simulate(self.fit_, sites, draws=n_samples, noise=True, seed=_seed(random_state)).T

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _columns(self, table: np.ndarray) -> dict[str, np.ndarray]:
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(table.shape[1])])
        return dict(zip(names, table.T, strict=True))

    def _new_columns(self, X: Any) -> dict[str, np.ndarray]:
        check_is_fitted(self)
        return self._columns(validate_data(self, unmasked(X), dtype=float, reset=False))

    def _design(self, columns: dict[str, np.ndarray]) -> Float[np.ndarray, "n p"]:
        ones = np.ones_like(columns[self.coords_[0]])
        return np.column_stack([ones, *(columns[name] for name in self.covariates_)])

    def _sites(self, columns: dict[str, np.ndarray], crs: str | None) -> Sites:
        points = np.column_stack([columns[name] for name in self.coords_])
        others = {name: column for name, column in columns.items() if name not in self.coords_}
        if not self.lonlat and list(map(_role, self.coords_)) != ["lon", "lat"]:
            if crs is not None:
                raise InputError("crs projects longitudes and latitudes; give lonlat=True too")
            return Sites(points, covariates=others)
        if len(self.coords_) != 2:
            raise InputError(
                f"the coordinates are {listing(self.coords_)}, but longitude and latitude are two "
                "columns; name them with coords"
            )
        return Sites(lonlat=points, covariates=others, crs=crs)


def _as_model(given: object) -> Model | Auto:
    if isinstance(given, Model | Auto):
        return given
    check_choice("model", "auto" if given is None else given, _NAMED)
    return _NAMED[str(given or "auto")]()


def _seed(state: Any) -> int:
    return int(
        state if isinstance(state, Integral) else check_random_state(state).randint(2**31 - 1)
    )


def _without_masked_rows(X: Any, y: Any) -> tuple[Any, Any]:
    """A mask left in X becomes NaN, which is then refused."""
    X = unmasked(X)
    if not has_mask(y):
        return X, y
    y = np.asarray(unmasked(y), float)
    seen = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    if seen.all() or len(y) != len(X):
        return X, y
    logger.warning("left out %d rows: their y is masked", np.sum(~seen))
    return np.asarray(X)[seen] if isinstance(X, list | tuple) else X[seen], y[seen]


def _bare(name: str) -> str:
    """Drop the prefixes that scikit-learn's column transformers add, as in remainder__lon."""
    return name.rpartition("__")[2]


def _role(name: str) -> str:
    return role(name) or role(_bare(name))


def _least_altered(names: list[str]) -> list[str]:
    """Of the columns that came from one, prefer that which was passed through."""
    passed = [name for name in names if name.removeprefix("remainder__") == _bare(name)]
    return passed or names


def _named_axes(names: list[str]) -> list[str] | None:
    for axes in (["lon", "lat"], ["x", "y", "z"], ["x", "y"]):
        matches = [_least_altered([name for name in names if _role(name) == axis]) for axis in axes]
        if all(len(columns) == 1 for columns in matches):
            return [columns[0] for columns in matches]
    return None


def _coordinates(names: list[str], given: Any) -> list[str]:
    """Return the names of the coordinates' columns, with longitude before latitude."""
    if given is None:
        if axes := _named_axes(names):
            return axes
        guess = names if len(names) <= 3 else names[:2]
        if any("__" in name for name in names):  # a transformer has reordered the columns
            logger.warning("took %s for the coordinates; name them with coords", listing(guess))
        return guess
    known: dict[Any, str] = {}
    for bare in set(map(_bare, names)):
        if len(columns := _least_altered([name for name in names if _bare(name) == bare])) == 1:
            known[bare] = columns[0]
    known |= dict(enumerate(names)) | dict(enumerate(names, -len(names))) | {k: k for k in names}
    given = list(given) if np.ndim(given) else [given]
    if unknown := [column for column in given if column not in known]:
        raise InputError(
            f"X has no column {listing(unknown)}; coords takes the names {listing(names)}, or "
            "their positions"
        )
    found = [known[column] for column in given]
    if not 1 <= len(set(found)) == len(found) <= 3:
        raise InputError(f"coords is {given}; name one, two or three different columns")
    roles = list(map(_role, found))
    if len(found) == 3 and {"lon", "lat"} < set(roles):
        raise InputError("longitude and latitude take no third coordinate; leave it out of coords")
    return found[::-1] if roles == ["lat", "lon"] else found


def _with_covariates(model: Model | Auto, sites: Sites) -> tuple[list[str], Model | Auto]:
    """Return the covariates of the mean, and the model that has them."""
    if isinstance(model, Auto):
        mean = Mean(
            model.mean or "constant", covariates=model.covariates, harmonics=model.harmonics
        )
        errors = model.errors
    else:
        mean, errors = model.mean, model.nugget.errors
    if absent := [name for name in mean.covariates if name not in sites.covariates]:
        raise InputError(
            f"the mean needs the covariate {listing(absent)}; give it as a column of X that is "
            "not a coordinate"
        )
    if mean.covariates:
        return list(mean.covariates), model
    names = _independent(mean, sites, [name for name in sites.covariates if name != errors])
    if isinstance(model, Auto):
        return names, dataclasses.replace(model, covariates=tuple(names))
    mean = dataclasses.replace(mean, covariates=tuple(names))
    return names, model.replacing(mean=mean)


def _independent(mean: Mean, sites: Sites, names: list[str]) -> list[str]:
    """Return the columns that each add to the mean and to those before, while the rows allow."""
    n, d = sites.coords.shape
    trend = (sites.coords - sites.coords.mean(axis=0)).T
    basis = [np.ones(n), *(trend if mean.kind in ("linear", "quadratic") else ())]
    room, kept = n - 3 - len(mean.labels(d)), list[str]()
    for name in names:
        column, known = sites.covariates[name], np.linalg.qr(np.transpose(basis))[0]
        rest = np.std(column - known @ (known.T @ column))
        if len(kept) < room and rest > max(1e-6 * column.std(), 1e-13 * abs(column).max()):
            kept.append(name)
            basis.append(column - column.mean())
    if left := [name for name in names if name not in kept]:
        logger.warning("left out column %s: constant, collinear or too many", listing(left))
    return kept
