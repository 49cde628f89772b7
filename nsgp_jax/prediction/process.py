"""The predictive distribution of the process at new points, worked out in chunks."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nsgp_jax.compiling import compiled
from nsgp_jax.core import labels
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.transforms import LOGARITHMS, piles_at_zero
from nsgp_jax.errors import FitError, InputError, check_choice
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.limits import check_limit
from nsgp_jax.model.model import Model
from nsgp_jax.model.padding import bucket, extra_sites
from nsgp_jax.prediction.conditional import (
    Law,
    Levels,
    conditional_law,
    linear_law,
    over_draws,
)
from nsgp_jax.prediction.draws import affordable_draws, with_extra_sites
from nsgp_jax.prediction.mixture import Mixture, combine, mixture_of, pool
from nsgp_jax.prediction.tails import REACH, Tails
from nsgp_jax.prediction.targets import Places, as_sites, recent_constants, series_of, targets_of
from nsgp_jax.prediction.when import asked_times, at_each_time, note_times
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.base import Series
from nsgp_jax.threads import in_threads

Predictor = Literal["best", "linear"]
COMPONENTS = 400
LEVEL_NODES = 16
_CHUNK_VALUES = 12_000_000
_STRIP = 2048
_FEW_DRAWS = 100
_MANY_SITES = 5000


@compiled
def _laws(
    model: Model,
    linear: bool,
    frame: Frame,
    series: Series,
    targets: Points,
    shared: Params,
    varying: Params,
    hidden: Any,
) -> tuple[Law, tuple]:
    law = linear_law if linear else partial(conditional_law, hidden=hidden)
    targets = frame.located(targets)
    laws = over_draws(model, lambda p: law(model, frame, series, targets, p), shared, varying)
    return laws, (*laws.moments(), laws.noise(model))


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


class _Member:
    """One fit of a stack, ready to give its laws at any slice of the points."""

    def __init__(
        self,
        fit: Fit,
        weight: float,
        sites: Sites,
        linear: bool,
        times: np.ndarray | None,
        recent: Data | None,
    ) -> None:
        self.fit, self.weight, self.linear = fit, weight, linear
        self.series, self.targets = (
            series_of(fit, times, recent),
            targets_of(fit, sites, times=times),
        )
        self.recent = recent and recent_constants(fit, recent)
        most = COMPONENTS if len(fit.data.sites) <= _MANY_SITES else COMPONENTS // 8
        budget = 2 * max(most // 20, 8, round(most * weight / 2))  # draws may come in pairs
        self.shared, self.varying = fit.thinned(affordable_draws(fit, budget), bootstrap=True)
        if linear:
            self.varying.pop("latent", None)
        self.draws = max((len(values) for values in self.varying.values()), default=1)
        self.uncertain = not linear and fit.model.has_local_effects
        self.each = math.ceil(budget / self.draws) if self.uncertain else 1
        if fit.level_freedom:
            self.each = max(self.each, math.ceil(LEVEL_NODES / self.draws))
        if fit.levels is not None:
            site, counts = (
                np.asarray(self.targets.site),
                np.sum(~np.isnan(fit.data.values), axis=0),
            )
            mean, variance = level_law(fit, sites)
            self.levels = Levels(
                np.where(site >= 0, fit.levels[site], mean),
                np.where(site >= 0, 0, variance),
                np.where(site >= 0, 1 / counts[site], -1 / len(fit.data.values)),
            )

    def laws(
        self, index: np.ndarray, progress: Progress
    ) -> tuple[Law, np.ndarray, np.ndarray, np.ndarray]:
        """Return each draw's law, mean, variance without noise, and noise variance."""
        fit = self.fit
        law, (mean, variance, noise) = self._on_every_core(index, progress)
        if fit.levels is not None:
            levels = Levels(*(column[index] for column in self.levels))
            law, extra = levels.added_to(law, variance + noise)
            mean, variance = mean + levels.mean, variance + extra
        if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
            raise FitError(
                "the covariance could not be factorised for prediction, or the variance overflows "
                "at these points; add a nugget and refit"
            )
        return law, mean, variance, noise

    def _on_every_core(self, index: np.ndarray, progress: Progress) -> Any:
        """A local solver takes strips of the points, one a thread. A strip is long enough to
        outweigh the work that each does on all the sites."""
        size = max(_STRIP, len(self.fit.data.sites) // (6 if self.fit.model.on_lattice else 64))
        if not self.fit.model.solver.local or len(index) <= size:
            found = self._strip(index)
            progress.advance(len(index))
            return found
        order = np.argsort(self.targets.coords[index, 0], stable=True)
        strips = index[order].take(np.arange(len(index) + -len(index) % size), mode="clip")
        parts = in_threads(self._strip, [*strips.reshape(-1, size)], lambda: progress.advance(size))
        back = np.argsort(order)
        return jax.tree.map(lambda *a: np.concatenate(a, axis=-1)[..., back], *parts)

    def _strip(self, index: np.ndarray) -> Any:
        fit, count = self.fit, len(index)
        index = index if count > _STRIP else np.resize(index, bucket(count))
        targets = jax.tree.map(lambda a: a[index], self.targets)
        frame, draws = fit.frame_for(targets), (self.shared, self.varying)
        frame = frame.with_constants(**self.recent or {})
        extra = None if self.linear else extra_sites(fit.model, frame)
        if extra is not None and self.draws < _FEW_DRAWS and self.varying:  # as for the sites
            picked = np.arange(self.draws + -self.draws % (_FEW_DRAWS // 2)) % self.draws
            draws = self.shared, {name: values[picked] for name, values in self.varying.items()}
        frame, series, draws, hidden = with_extra_sites(extra, frame, self.series, draws)
        with on_host(fit.model.solver.order(fit.data)):
            model = fit.model.shared()
            found = jax.device_get(
                _laws(model, self.linear, frame, series, targets, *draws, hidden)
            )
        return jax.tree.map(lambda a: a[: self.draws, ..., :count], found)


class Prediction:
    """The predictive distribution at some points, in the data's own units.

    Arrays have shape (m,) for a single realisation, and (T, m) for replicates. All but
    `latent_variance` describe a new observation, noise included.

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
        self.sites, self.times, self._data = sites, asked_times(fit, times), fit.data
        self._table = (1 if self.times is None else len(self.times), len(sites))
        check_limit("predictions", math.prod(self._table))
        if warn:
            note_times(fit, sites, self.times)
        sites = at_each_time(fit, sites, self.times)
        self._shape = (math.prod(self._table) // len(sites), len(sites))
        self._members = [
            _Member(member, weight, sites, linear, self.times, recent)
            for weight, member in fit.members
        ]
        series, n = self._members[0].series, len(fit.data.sites)
        gaps = series.missing.shape[1] * self._shape[0] * (1 if series.asked is None else 4)
        a_point = self._shape[0] * sum(m.draws * m.each for m in self._members) + gaps
        local = all(member.model.solver.local for _, member in fit.members)
        most = max(1, min(_CHUNK_VALUES // a_point, 2**20 if local else max(2**23 // n, 3 * n)))
        self._chunk = math.ceil(len(sites) / math.ceil(len(sites) / most))
        self._kept: dict[int, list[tuple]] = {}
        self._keeps = self._chunk == len(sites) or a_point * len(sites) <= _CHUNK_VALUES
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
        try:
            table = np.broadcast_to(np.asarray(values, float), self._table).reshape(self._shape)
        except ValueError:
            raise InputError(
                f"the values must have the prediction's shape, {self.mean.shape}"
            ) from None
        return self._gather(lambda laws, index: function(laws, table[:, index]))

    def _chunks(self) -> Iterator[tuple[list[tuple], np.ndarray]]:
        """Yield chunks of one size, so that there is one compilation. Small results are kept."""
        count = self._shape[1]
        starts = range(0, count, self._chunk)
        progress = Progress("predicting", len(starts) * self._chunk * len(self._members))
        for start in starts:
            index = np.minimum(np.arange(start, start + self._chunk), count - 1)
            laws = self._kept.get(start) or [m.laws(index, progress) for m in self._members]
            if self._keeps:
                self._kept[start] = laws
            yield laws, index

    @on_host()
    def _gather(self, function: Callable[[list[tuple], np.ndarray], Any]) -> np.ndarray:
        parts = [np.asarray(function(laws, index)) for laws, index in self._chunks()]
        whole = np.concatenate(parts, axis=-1)[..., : self._shape[1]]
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
            autocorrelation forecasts, and any other gives the climate. After a fit to scattered
            observations, the default is each place's own time.
        predictor: "best" averages over the variance field: Huang's PBP, or with fixed parameters
            MBP, or with a fixed alpha too BP. "linear" kriges with SHP's unconditional covariance:
            PBLUP, or with fixed parameters BLUP.

    Returns:
        A `Prediction`, in the data's units. Its arrays have shape (m,), or (T, m) with times.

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
    sites = as_sites(fit, at)
    if predictor == "linear" and not all(
        m.model.field and m.model.field.rank is None for _, m in fit.members
    ):
        raise InputError("the linear predictor needs a full-rank variance field; use the best one")
    return Prediction(fit, sites, predictor == "linear", times, warn=True)
