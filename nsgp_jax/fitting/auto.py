"""The default model: a few candidates, stacked by how well they predict left-out sites."""

import dataclasses
import logging
import os
from typing import Any

import numpy as np

from nsgp_jax.core.data import Data
from nsgp_jax.core.network import repeated_sites, spans_space
from nsgp_jax.errors import TooSlowError
from nsgp_jax.fitting.stacking import stack
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.driver import fit_model
from nsgp_jax.model.families import deformation, gp, shp
from nsgp_jax.model.model import Method, Model
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.means import Mean
from nsgp_jax.parts.noises import Kind, Nugget
from nsgp_jax.parts.variances import VarianceField
from nsgp_jax.parts.warps import ThinPlate
from nsgp_jax.solvers.base import Solver

MOST_SAMPLED = 160
"""Above this many sites the variance field is integrated by Laplace's method."""
MOST_FULL_RANK = 500
"""Above this many sites the variance field has low rank."""
_LOW_RANK = 60
_SPLINE_RANK = 50
_RUNAWAY_TAU2 = 16.0  # standard deviations that range over a factor of 2,500
_HELD_TAU2 = 4.0  # the strongest field in the simulations of Huang (2008, section 4.1)

logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto:
    """The default, with any parts that the user has settled. See `Model` for their meaning.

    `covariates`, `harmonics` and `period` are those of `Mean`; they go with whichever mean is used.
    """

    mean: str | None = None
    correlation: str | Correlation | None = None
    nugget: Kind | None = None
    transform: str = "none"
    autocorrelation: bool = False
    covariates: tuple[str, ...] = ()
    harmonics: int = 0
    period: float = 365.25
    solver: str | Solver = "auto"

    @property
    def default_method(self) -> Method:
        """The slowest method that it may use."""
        return "bayes"

    def _parts(self, mean: str) -> dict[str, Any]:
        """Return the keywords that every candidate shares, with this mean unless one is settled."""
        terms = Mean(
            self.mean or mean,
            covariates=self.covariates,
            harmonics=self.harmonics,
            period=self.period,
        )
        shared = "transform", "autocorrelation", "solver"
        return {"mean": terms} | {name: getattr(self, name) for name in shared}


class _Candidates:
    """The candidates fitted so far, and the reasons to tell the user."""

    def __init__(self, auto: Auto, data: Data, seed: int, checkpoint: Any) -> None:
        self.auto, self.data, self.seed, self.checkpoint = auto, data, seed, checkpoint
        self.fits: list[Fit] = []
        self.reasons: list[str] = []

    def enter(self, model: Model, method: Method = "ml") -> Fit:
        logger.info("fitting %s", model.describe())
        options: dict[str, Any] = {"checkpoint": self.checkpoint, "impatient": True}
        if method == "ml":
            small = len(self.data.sites) <= MOST_SAMPLED
            options = {"standard_errors": small, "refine": small}
        self.fits.append(fit_model(model, self.data, method=method, seed=self.seed, **options))
        return self.fits[-1]

    def stationary(self, mean: str) -> Model:
        """Enter stationary models, and return the one whose family and anisotropy BIC favours."""
        auto, (n, d) = self.auto, self.data.coords.shape
        parts: dict[str, Any] = self.auto._parts(mean) | {"nugget": auto.nugget or "additive"}
        families = [auto.correlation] if auto.correlation else ["exponential", "matern32"]
        best = max(
            (self.enter(gp(correlation=family, **parts)) for family in families),
            key=_log_likelihood,
        )
        if d > 1 and n >= 10 and spans_space(self.data.sites):
            stretched = self.enter(
                gp(anisotropic=True, correlation=best.model.correlation, **parts)
            )
            gain, price = (
                _log_likelihood(stretched) - _log_likelihood(best),
                (d * (d + 1) / 2 - 1) * np.log(n) / 2,
            )
            self.reasons.append(
                f"Anisotropy raises the log likelihood by {gain:.1f}; BIC asks {price:.1f}."
            )
            best = stretched if gain > price else best
        return best.model

    def nonstationary(self, base: Model) -> None:
        """Enter the richest model that the size of the data supports."""
        n = len(self.data.sites)
        why = f"There are {n} sites"
        if n <= MOST_SAMPLED:
            try:
                if self.enter(self._with_field(base, sampled=True), "bayes").status == "ok":
                    return
                why = "The chains cannot be trusted"
            except TooSlowError:
                why = "The chains would take too long"
        self.reasons.append(f"{why}, so the variance field is fitted by Laplace's method.")
        self._by_laplace(
            self._with_field(base, sampled=False, rank=_LOW_RANK if n > MOST_FULL_RANK else None)
        )

    def _by_laplace(self, model: Model) -> None:
        """Where values tie, as counts of zero do, the field can shrink the variance without end.
        Such a fit may score well, yet its means between the sites are wild."""
        found = self.enter(model)
        tau2 = float(found.params["tau2"])
        if found.status != "ok" or tau2 > _RUNAWAY_TAU2:
            self.fits.pop()
            self.reasons.append(
                f"That fit ended as {found.status} with tau2 = {tau2:.3g}, so it is repeated with "
                f"tau2 held at {_HELD_TAU2:g}. If the values are skewed or tied, try a transform."
            )
            self.enter(model.holding(tau2=_HELD_TAU2))

    def _with_field(self, base: Model, *, sampled: bool, rank: int | None = None) -> Model:
        (n, d), times = self.data.coords.shape, self.data.sample_size
        replicated = times >= 5
        kind = self.auto.nugget or ("additive" if replicated and sampled else "relative")
        distinct = not repeated_sites(self.data.sites) and spans_space(self.data.sites)
        bends = sampled and times >= 10 and n >= 4 * (d + 1) and distinct
        spline = ThinPlate(rank=_SPLINE_RANK if n > _SPLINE_RANK + d + 1 else None)
        return Model(
            warp=spline if bends else base.warp,
            correlation=base.correlation,
            variance=VarianceField(
                correlation="matern32", rank=rank, site_effects=replicated and not rank
            ),
            nugget=Nugget(kind, site_effects=replicated and sampled and kind != "none"),
            **self.auto._parts(base.mean.kind),
        )


def _log_likelihood(fit: Fit) -> float:
    return float(np.nan_to_num(fit.diagnostics["log_likelihood"], nan=-np.inf))


def fit_auto(auto: Auto, data: Data, seed: int, checkpoint: str | os.PathLike[str] | None) -> Fit:
    candidates = _Candidates(auto, data, seed, checkpoint)
    observations = np.sum(~np.isnan(data.values))
    levels = data.sample_size >= 5 and observations >= 3 * len(data.sites) and auto.mean is None
    if levels:
        parts: dict[str, Any] = auto._parts("constant") | {"nugget": auto.nugget or "additive"}
        candidates.enter(gp(correlation=auto.correlation or "exponential", **parts))
    base = candidates.stationary("site" if levels else "constant")
    if base.solver.local:
        candidates.reasons.append("With this many sites, the candidates are stationary.")
    elif observations >= 15:
        candidates.nonstationary(base)
    else:
        candidates.reasons.append("There are too few observations to fit a nonstationary model.")
    return stack(candidates.fits, candidates.reasons, seed)


def single_model(auto: Auto, data: Data, method: str | None) -> Model:
    """Return the one model that suits a named method, or data that cannot be left out."""
    (n, d), replicated = data.coords.shape, data.sample_size >= 4
    parts = auto._parts("site" if replicated else "constant")
    parts["correlation"] = auto.correlation or "exponential"
    parts |= {"nugget": auto.nugget} if auto.nugget else {}
    if method == "wls":
        return deformation(**parts)
    if replicated and method != "ml" and d + 3 <= n <= MOST_SAMPLED:
        return deformation(variance="field", site_effects=True, rank=_SPLINE_RANK, **parts)
    return shp(rank=_LOW_RANK if n > MOST_FULL_RANK else None, **parts)
