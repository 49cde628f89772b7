"""The predictive distribution of the process at new points."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.core import labels
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.sites import as_numbers
from nsgp_jax.core.transforms import LOGARITHMS, piles_at_zero
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.limits import check_limit
from nsgp_jax.prediction.laws import Laws, RowLaws
from nsgp_jax.prediction.mixture import Mixture, combine, mixture_of, pool
from nsgp_jax.prediction.rows import places_and_times
from nsgp_jax.prediction.tails import REACH, Tails
from nsgp_jax.prediction.targets import (
    Places,
)
from nsgp_jax.prediction.when import asked_times, at_each_time, has_row_times

Predictor = Literal["best", "linear"]


def level_law(fit: Fit, sites: Sites) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Return the mean and variance of a new site's level.

    The variance allows for having been estimated, as that of Student's t does.
    """
    assert fit.levels is not None
    n = len(fit.levels)
    if fit.level_fit is None:
        spread = fit.levels.var() * (n + 1) / max(n - 3, 1)
        return np.full(len(sites), fit.levels.mean()), np.full(len(sites), spread)
    kriged = Prediction(fit.level_fit, sites, False, None)
    return kriged.mean, kriged.variance * n / (n - 2 - len(fit.level_fit.params["beta"]))


class Prediction:
    """The predictive distribution at some points, in the data's own units.

    Arrays have shape (T, m) for places that share their times, and otherwise (m,). All but
    `latent_variance` describe an observation, noise included: a station's missing one where its
    record has a gap, and otherwise a new one.

    Where the moments do not exist, or only a tail far outside the data sets them, `mean`, the
    variances and `crps` are those of the distribution clipped to wide bounds; see `Tails`.
    """

    def __init__(
        self,
        fit: Fit,
        sites: Sites,
        linear: bool,
        times: ArrayLike | None,
        *,
        warn: bool = False,
        recent: Data | None = None,
    ) -> None:
        self.sites, self._data = sites, fit.data
        by_row = times is None and has_row_times(fit, sites)
        self.times = None if by_row else asked_times(fit, times)
        self._table = (1 if self.times is None else len(self.times), len(sites))
        check_limit("predictions", math.prod(self._table))
        sites = at_each_time(fit, sites, self.times)
        self._shape = (math.prod(self._table) // len(sites), len(sites))
        self._laws = (
            RowLaws(fit, sites, linear, level_law)
            if by_row
            else Laws(fit, sites, linear, level_law, self.times, recent)
        )
        self._members = self._laws.members
        self._transform, self._tails = fit.model.transform, Tails(fit, warn=warn)
        self._piled = piles_at_zero(self._transform, fit.data.values)
        self._no_moments = self._transform in LOGARITHMS and any(m.uncertain for m in self._members)

    @property
    def mean(self) -> np.ndarray:
        """The predictive mean."""
        return self._moments[0]

    @cached_property
    def median(self) -> np.ndarray:
        """The predictive median, which no tail sways."""
        return self.quantile(0.5)

    @property
    def variance(self) -> np.ndarray:
        """The variance of a new observation."""
        return self._moments[1]

    @property
    def latent_variance(self) -> np.ndarray:
        """The variance of the process without its nugget."""
        return self._moments[2]

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Return a quantile; for several, they are stacked along a new first axis."""
        levels = np.asarray(q, float)
        if not np.all((levels > 0) & (levels < 1)):
            raise InputError(f"the quantile {levels} is not strictly between 0 and 1")
        found = self._gather(lambda laws, _: [self._mixture(laws).quantile(p) for p in levels.flat])
        self._tails.check("quantiles", found)
        return found.reshape(levels.shape + found.shape[1:])

    def log_density(self, values: ArrayLike) -> np.ndarray:
        """Return the log predictive density of these values; NaN where they are missing."""
        return self._at(lambda laws, at: self._mixture(laws).log_density(at), values)

    def cdf(self, values: ArrayLike) -> np.ndarray:
        """Return the predictive probability of at most these values."""
        return self._at(lambda laws, at: self._mixture(laws).cdf(at), values)

    def crps(self, values: ArrayLike) -> np.ndarray:
        """Return the continuous ranked probability score of these values."""
        return self._at(self._chunk_crps, values)

    @cached_property
    def _moments(self) -> np.ndarray:
        found = self._gather(lambda laws, _: self._chunk_moments(laws))
        self._tails.check("predictions", found[0], np.sqrt(found[1]))
        self._tails.check_clipped(found[3] > 0)
        return found[:3]

    def _chunk_moments(self, laws: list[tuple]) -> np.ndarray:
        """Stack the three moments, and whether clipping them deserves a warning."""
        if self._no_moments:
            mixture = self._mixture(laws)
            bounds = self._tails.bounds(mixture)
            return np.stack([*mixture.moments(bounds), mixture.cdf(bounds[1]) < 0.99])
        exact = self._exact_moments(laws)
        found = np.stack([*exact, np.zeros_like(exact[0])])
        if (wide := self._wide(exact[1])).any():
            mixture = self._mixture(laws).select(wide)
            clipped = np.concatenate(mixture.moments(self._tails.bounds(mixture)))
            swayed = ~(exact[1, wide] <= 2 * clipped[1])
            found[:, wide] = [*np.where(swayed, clipped, exact[:, wide]), swayed]
        return found

    def _chunk_crps(self, laws: list[tuple], values: np.ndarray) -> np.ndarray:
        mixture = self._mixture(laws)
        if self._no_moments:
            return mixture.crps(values, self._tails.bounds(mixture))
        with np.errstate(all="ignore"):
            found = mixture.crps(values)
        if (wide := self._chunk_moments(laws)[3] > 0).any():
            mixture = mixture.select(wide)
            found[wide] = mixture.crps(values[None, wide], self._tails.bounds(mixture))[0]
        return found

    def _wide(self, variance: np.ndarray) -> np.ndarray:
        """Mark where a tail may set the variance. Gaussian laws get more benefit of the doubt."""
        ranges = 1 if any(m.uncertain for m in self._members) else REACH
        return ~(np.sqrt(variance) <= ranges * (self._tails.high - self._tails.low))

    def _exact_moments(self, laws: list[tuple]) -> np.ndarray:
        """Without a transform the moments have a closed form (Huang 2008, eqs. 3.21 and 3.22)."""
        if self._transform != "none":
            with np.errstate(all="ignore"):
                return np.stack(self._mixture(laws).moments())
        weights = np.concatenate([np.full(m.draws, m.weight / m.draws) for m in self._members])
        means, variances, noise = (np.concatenate([law[i] for law in laws]) for i in (1, 2, 3))
        mean, latent = pool(weights, means, variances)
        return np.stack([mean, latent + np.tensordot(weights, noise, 1), latent])

    def _mixture(self, laws: list[tuple]) -> Mixture:
        pairs = zip(self._members, laws, strict=True)
        parts = [
            (m.weight, mixture_of(m.fit.model, law[0], m.each, m.fit.level_freedom))
            for m, law in pairs
        ]
        return combine(parts)._replace(piled=self._piled)

    def _at(
        self, function: Callable[[list[tuple], np.ndarray], np.ndarray], values: ArrayLike
    ) -> np.ndarray:
        values = labels.align(values, self.sites.known, self.times)
        values = as_numbers("the values", values)  # a masked one is missing
        try:
            table = np.broadcast_to(values, self._table).reshape(self._shape)
        except ValueError:
            raise InputError(
                f"the values must have the prediction's shape, {self.mean.shape}"
            ) from None
        return self._gather(lambda laws, index: function(laws, table[:, index]))

    @on_host()
    def _gather(self, function: Callable[[list[tuple], np.ndarray], Any]) -> np.ndarray:
        whole = None
        for laws, index in self._laws:
            part = np.asarray(function(laws, index))
            if whole is None:
                whole = np.empty((*part.shape[:-1], self._shape[1]), part.dtype)
            whole[..., index] = part
        assert whole is not None
        whole = whole.reshape(*whole.shape[:-2], *self._table)
        return whole if self.times is not None else whole[..., 0, :]

    def __repr__(self) -> str:
        return f"Prediction({len(self.sites)} points, {self._table[0]} times)"


@on_host()
def predict(
    fit: Fit, at: Places, *, times: ArrayLike | None = None, predictor: Predictor = "best"
) -> Prediction:
    """Predict the process at any points and times.

    The prediction averages over the fit's draws, or over its bootstrap if it has one.

    Args:
        fit: A fitted model.
        at: Coordinates in the plane of the fit, or `Sites`, or `Data` whose sites to use.
        times: Any dates or numbers; by default the data's. Away from the data's times a fit with
            autocorrelation forecasts, and any other gives the climate. Places that have times of
            their own, as a table's time column gives them, are by default predicted at those.
        predictor: "best" averages over the variance field: Huang's PBP, or with fixed parameters
            MBP, or with a fixed alpha too BP. "linear" kriges with SHP's unconditional covariance:
            PBLUP, or with fixed parameters BLUP.

    Returns:
        A `Prediction`, in the data's units. Its arrays have shape (m,), or (T, m) for places
        that share their times.

    Raises:
        InputError: The places, times or predictor do not suit the fit.
        FitError: The fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> print(ns.predict(fitted, [0.5, 4.0]).mean.round(1))
        [ 0.5 -0.7]
    """
    check_choice("predictor", predictor, Predictor)
    sites, times = places_and_times(fit, at, times)
    if predictor == "linear" and not all(
        m.model.field and m.model.field.rank is None for _, m in fit.members
    ):
        raise InputError("the linear predictor needs a full-rank variance field; use the best one")
    return Prediction(fit, sites, predictor == "linear", times, warn=True)
