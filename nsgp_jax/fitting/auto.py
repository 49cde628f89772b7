"""The default model: a few candidates, stacked by how well they predict left-out sites."""

import dataclasses
import logging
import os
from typing import Any

import numpy as np
from jaxtyping import Float

from nsgp_jax.core.data import Data
from nsgp_jax.errors import InputError, TooSlowError, check_choice
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.driver import METHODS, fit_model
from nsgp_jax.model.checks import observed_sites, repeated_sites, spans_space
from nsgp_jax.model.families import deformation, gp, shp
from nsgp_jax.model.model import Model
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.means import Mean
from nsgp_jax.parts.noises import Nugget
from nsgp_jax.parts.variances import VarianceField
from nsgp_jax.parts.warps import ThinPlate
from nsgp_jax.prediction.leave_one_out import left_out_log_densities

MOST_SAMPLED = 160
"""Above this many sites the variance field is integrated by Laplace's method."""
MOST_FULL_RANK = 500
"""Above this many sites the variance field has low rank."""
_LOW_RANK = 60
_SPLINE_RANK = 50
_LEAST_WEIGHT = 0.03
_SITE_WORTH = 5  # in observations; a site errs alike at all its times, so more of them add little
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
    nugget: str | None = None
    transform: str = "none"
    autocorrelation: bool = False
    covariates: tuple[str, ...] = ()
    harmonics: int = 0
    period: float = 365.25


def stacking_weights(
    log_densities: Float[np.ndarray, "k N"], worth: float = 1.0
) -> Float[np.ndarray, " k"]:
    """Return the mixture weights of highest log score (Yao et al. 2018), found by EM.

    One imaginary observation for each candidate keeps the weights off the edges in small samples.
    Beside it, each real one counts for `worth`.
    """
    likelihoods = np.exp(log_densities - log_densities.max(axis=0))
    weights = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(2000):
        counts = worth * weights * (likelihoods @ (1 / (weights @ likelihoods))) + 1
        weights = counts / counts.sum()
    return weights


class _Contest:
    """The candidates fitted so far, and the reasons to tell the user."""

    def __init__(self, auto: Auto, data: Data, seed: int, checkpoint: Any) -> None:
        self.auto, self.data, self.seed, self.checkpoint = auto, data, seed, checkpoint
        self.fits: list[Fit] = []
        self.reasons: list[str] = []

    def parts(self, mean: str) -> dict[str, Any]:
        auto = self.auto
        terms = Mean(
            auto.mean or mean,
            covariates=auto.covariates,
            harmonics=auto.harmonics,
            period=auto.period,
        )
        return {"mean": terms, "transform": auto.transform, "autocorrelation": auto.autocorrelation}

    def enter(self, model: Model, method: str = "ml") -> Fit:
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
        parts: dict[str, Any] = self.parts(mean) | {"nugget": auto.nugget or "additive"}
        families = [auto.correlation] if auto.correlation else ["exponential", "matern32"]
        best = max(
            (self.enter(gp(correlation=family, **parts)) for family in families), key=_height
        )
        if d > 1 and n >= 10 and spans_space(self.data.sites):
            stretched = self.enter(
                gp(anisotropic=True, correlation=best.model.correlation, **parts)
            )
            gain, price = _height(stretched) - _height(best), (d * (d + 1) / 2 - 1) * np.log(n) / 2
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
            **self.parts(base.mean.kind),
        )

    def stack(self) -> Fit:
        """Weigh the candidates that ended ok; if none did, return the first as it is."""
        usable = [fit for fit in self.fits if fit.status == "ok"]
        if not usable:
            return self.fits[0]
        logger.info("weighing %d candidates by leaving out each site", len(usable))
        logs = np.array([left_out_log_densities(fit, self.seed).ravel() for fit in usable])
        logs = logs[:, np.isfinite(logs).any(axis=0)]
        logs = np.where(np.isfinite(logs), logs, -1e6)
        weights = stacking_weights(logs, min(1, _SITE_WORTH * len(self.data.sites) / logs.shape[1]))
        weights = np.where(weights < min(_LEAST_WEIGHT, weights.max()), 0, weights)
        weights /= weights.sum()

        table: list[dict[str, Any]] = [
            {
                "model": fit.model.describe(),
                "log_score": -float(row.mean()),
                "weight": float(weight),
            }
            for fit, row, weight in zip(usable, logs, weights, strict=True)
        ]
        notes = [
            "The default stacks candidates by their log score at left-out sites (lower is better)."
        ]
        notes += [
            "Weight {weight:.2f}, log score {log_score:.3f}: {model}.".format(**row)
            for row in table
        ]
        notes += [
            f"Left out, as its fit ended as {fit.status}: {fit.model.describe()}."
            for fit in self.fits
            if fit not in usable
        ]
        stack = tuple((float(weights[i]), usable[i]) for i in np.argsort(-weights) if weights[i])
        first = stack[0][1]
        return dataclasses.replace(
            first,
            diagnostics=first.diagnostics | {"candidates": table},
            notes=(*notes, *self.reasons, *first.notes),
            stack=stack,
        )


def _height(fit: Fit) -> float:
    return float(np.nan_to_num(fit.diagnostics["log_likelihood"], nan=-np.inf))


def _fit_auto(auto: Auto, data: Data, seed: int, checkpoint: str | os.PathLike[str] | None) -> Fit:
    contest = _Contest(auto, data, seed, checkpoint)
    observations = np.sum(~np.isnan(data.values))
    levels = data.sample_size >= 5 and observations >= 3 * len(data.sites) and auto.mean is None
    if levels:
        parts: dict[str, Any] = contest.parts("constant") | {"nugget": auto.nugget or "additive"}
        contest.enter(gp(correlation=auto.correlation or "exponential", **parts))
    base = contest.stationary("site" if levels else "constant")
    if observations >= 15:
        contest.nonstationary(base)
    else:
        contest.reasons.append("There are too few observations to fit a nonstationary model.")
    return contest.stack()


def _single_model(auto: Auto, data: Data, method: str | None) -> Model:
    """Return the one model that suits a named method, or data that cannot be left out."""
    (n, d), replicated = data.coords.shape, data.sample_size >= 4
    mean = Mean(
        auto.mean or ("site" if replicated else "constant"),
        covariates=auto.covariates,
        harmonics=auto.harmonics,
        period=auto.period,
    )
    parts: dict[str, Any] = {
        "mean": mean,
        "transform": auto.transform,
        "autocorrelation": auto.autocorrelation,
    }
    parts["correlation"] = auto.correlation or "exponential"
    parts |= {"nugget": auto.nugget} if auto.nugget else {}
    if method == "wls":
        return deformation(**parts)
    if replicated and method != "ml" and d + 3 <= n <= MOST_SAMPLED:
        return deformation(variance="field", site_effects=True, rank=_SPLINE_RANK, **parts)
    return shp(rank=_LOW_RANK if n > MOST_FULL_RANK else None, **parts)


def fit(
    model: Model | Auto | None,
    data: Data,
    *,
    method: str | None = None,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Fit a model to data. A numerical failure is reported in `status`, not raised.

    Args:
        model: A `Model`; or None or `Auto(...)` for the default, which stacks a few candidates
            and says why in its notes. With a `method`, the default is one model that suits it.
        method: "ml", "bayes", "wls" or "metropolis". By default a spline warp is sampled and any
            other model is fitted by maximum likelihood.
        options: Those of the method; the reference lists them.
    """
    if model is not None and not isinstance(model, Auto):
        return fit_model(model, data, method=method, seed=seed, **options)
    auto, data = model or Auto(), observed_sites(data)
    if method is None and data.covariance is None:
        if unknown := sorted(options.keys() - {"checkpoint"}):
            raise InputError(f"the option {unknown[0]} belongs to one method; name the method too")
        return _fit_auto(auto, data, seed, options.get("checkpoint"))
    check_choice("method", method or "bayes", METHODS)
    found = fit_model(_single_model(auto, data, method), data, method=method, seed=seed, **options)
    reason = f"the {method} method" if method else "a covariance matrix, which allows no stacking"
    return dataclasses.replace(
        found, notes=(f"This is the default model for {reason}.", *found.notes)
    )
