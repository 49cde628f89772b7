"""The default model: a few candidates, stacked by how well they predict held-out sites."""

import dataclasses
import logging
from functools import partial
from typing import Any

import numpy as np

from nsgp_jax.core.data import Data, as_days
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.part import as_names, as_part
from nsgp_jax.fitting.holdouts import hold_out
from nsgp_jax.fitting.safeguard import safeguard_from
from nsgp_jax.fitting.scale import Choice, choose_transform
from nsgp_jax.fitting.stacking import Entry, entry_for, stack
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.driver import fit_model
from nsgp_jax.inference.variational.approximate import usual_steps
from nsgp_jax.inference.variational.ascent import SEGMENT
from nsgp_jax.limits import LIMITS
from nsgp_jax.model.conditionals import is_scaled
from nsgp_jax.model.families import convolution, deformation, gp, shp
from nsgp_jax.model.model import Method, Model
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.means import Mean
from nsgp_jax.parts.noises import Kind, Nugget
from nsgp_jax.parts.sums import Sum
from nsgp_jax.parts.variances import VarianceField
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.base import Solver
from nsgp_jax.threads import in_threads

FEW = 500
"""Up to this many sites a candidate has a variance field, which needs the whole matrix. Replicates
cost more, and halve it."""
MANY = 5000
"""Above this many sites there is one stationary candidate."""
_MOST_SAMPLED = 160
_MOST_FULL_RANK = 500
_LOW_RANK = 60
_SPLINE_RANK = 50
_DEGREES_OF_FREEDOM = 4
_LEAST_STEPS = 400
_LEAST_TIMED = 30

logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto:
    """The default, with any parts that the user has settled. See `Model` for their meaning.

    `covariates`, `harmonics`, `period`, `trend` and `regions` are those of `Mean`; they go with
    whichever mean is used. `errors` is that of `Nugget`.
    """

    mean: str | None = None
    correlation: str | Correlation | None = None
    nugget: Kind | None = None
    transform: str | None = None
    autocorrelation: bool = False
    covariates: tuple[str, ...] = ()
    harmonics: int = 0
    period: float = 365.25
    solver: str | Solver = "auto"
    errors: str | None = None
    trend: bool = False
    regions: int | None = None

    @property
    def default_method(self) -> Method:
        """The slowest method that it may use."""
        return "variational"

    def _parts(self, mean: str, nugget: Kind = "additive", **noise: Any) -> dict[str, Any]:
        """Return the keywords that every candidate shares, with this mean and this kind of nugget
        unless they are settled."""
        terms = Mean(
            self.mean or mean,
            covariates=self.covariates,
            harmonics=self.harmonics,
            period=self.period,
            trend=self.trend,
            regions=self.regions,
        )
        kind = self.nugget or ("additive" if self.errors else nugget)
        return {
            "mean": terms,
            "correlation": self.correlation or "exponential",
            "nugget": Nugget(kind, errors=self.errors, **({} if kind == "none" else noise)),
            "transform": self.transform or "none",
            "autocorrelation": self.autocorrelation,
            "solver": self.solver,
        }


def allows_gaps(auto: Auto, data: Data) -> bool:
    """Whether a value can be left out at no great cost. Under autocorrelation, a first gap would
    rule out the block solver."""
    if not auto.autocorrelation or np.isnan(data.values).any():
        return True
    return not as_part(Solver, auto.solver, "solver").chosen(data, None).local


def _has_levels(auto: Auto, data: Data) -> bool:
    enough = np.sum(~np.isnan(data.values)) >= 3 * len(data.sites)
    return bool(data.sample_size >= 5 and enough and auto.mean is None)


def _has_own_times(data: Data) -> bool:
    """Whether the sites have times that say more than their coordinates do."""
    if data.sites.times is None or len(data.sites) < _LEAST_TIMED:
        return False
    days, design = as_days(data.sites.times), data.coords - data.coords.mean(axis=0)
    days = days - days.mean()
    return bool(np.std(days - design @ np.linalg.lstsq(design, days)[0]) > 0.01 * days.std())


def _stretch(data: Data) -> str:
    n, d = data.coords.shape
    return "affine" if d > 1 and n >= 10 and spans_space(data.sites) else "identity"


def _families(auto: Auto, data: Data, mean: str) -> list[Model]:
    """Return the stationary candidates that differ in their correlation."""
    if len(data.sites) > MANY:
        return [gp(warp=_stretch(data), **auto._parts(mean))]
    names = [auto.correlation] if auto.correlation else ["exponential", "matern32"]
    return [gp(**auto._parts(mean)).replacing(correlation=name) for name in names]


def _nonstationary(auto: Auto, data: Data, base: Model) -> list[Model]:
    """Return the richest models that the size of the data supports, the slowest first."""
    (n, d), times, mean = data.coords.shape, data.sample_size, base.mean.kind
    if np.sum(~np.isnan(data.values)) < 15:
        return []
    warp, models, replicated = _stretch(data), [], times >= 5
    if few := n <= (FEW // 2 if replicated else FEW) and not base.solver.local:
        parts = auto._parts(mean, "additive" if replicated else "relative", site_effects=replicated)
        bends = times >= 10 and n >= 4 * (d + 1) and spans_space(data.sites)
        field = VarianceField(correlation="matern32", site_effects=replicated)
        model = Model(variance=field, warp="flow" if bends else warp, **parts)
        models.append(model.replacing(correlation=base.correlation, covariance=base.covariance))
    if (few and replicated) or not base.correlation.in_every_dimension:
        return models
    if n > FEW // 2 and auto.solver == "auto" and times == 1:  # blocks are cheaper for Adam
        auto = dataclasses.replace(auto, solver="vecchia")
    df = _DEGREES_OF_FREEDOM if times == 1 else None
    varying = partial(convolution, warp=warp, timed=base.timed)
    robust = varying(**auto._parts(mean, df=df))
    if few or auto.correlation:
        return [*models, robust.replacing(correlation=base.correlation)]
    two_scales = robust.replacing(correlation=Sum(short="matern32"))
    return [two_scales, varying(**auto._parts(mean))]


def _options(model: Model, data: Data) -> dict[str, Any]:
    """A variational fit would need many steps to find a rough field over many sites, so there
    Laplace's method takes over if it is cheap."""
    n = len(data.sites)
    if model.field and n > _MOST_SAMPLED and is_scaled(model) and not model.nugget.site_effects:
        return {"method": "ml", "standard_errors": False, "refine": False}
    if model.field or model.on_lattice:
        # Its refits weigh it, and `_thorough` fits it if it is kept.
        brief = n <= FEW // 2 and not model.solver.local
        return {"method": "variational", "steps": SEGMENT if brief else None}
    return {"method": "ml", "standard_errors": n <= FEW}


def fit_auto(auto: Auto, data: Data, seed: int) -> Fit:
    """Choose a transform, then a family of correlation, and stack the candidates."""
    levels, holdout = _has_levels(auto, data), hold_out(data.coords, seed)
    for name in data.sites.categories.keys() & set(as_names(auto.covariates)):
        holdout = holdout.keeping(data.sites.covariates[name])
    mean = "site" if levels else "constant"
    transform, why, safeguard = Choice(auto.transform or "none")
    if auto.transform is None and not auto.errors:
        transform, why, safeguard = choose_transform(gp(**auto._parts(mean)), data, holdout, seed)
    auto = dataclasses.replace(auto, transform=transform)
    reasons = [why] if why else []

    def enter(model: Model, earlier: Fit | None = None) -> Entry:
        logger.info("fitting %s", model.describe())
        with Progress("weighing a candidate"):
            fit = fit_model(model, data, earlier, seed=seed, **_options(model, data))
            return entry_for(fit, holdout, seed)

    entries = in_threads(enter, _families(auto, data, mean))
    base = min(entries, key=lambda entry: entry.loss).fit.model
    others = [gp(**auto._parts("constant"))] * levels
    if _has_own_times(data) and base.correlation.in_every_dimension:
        entries.append(enter(base.replacing(covariance="metric")))
        base = min(entries, key=lambda entry: entry.loss).fit.model
    if base.timed:  # the other forms are tried only if time has helped
        others += [base.replacing(covariance=form) for form in ("gneiting", "drift")]
    if base.warp.traits.plain and _stretch(data) == "affine":
        others.insert(0, base.replacing(warp="affine"))
    richer = _nonstationary(auto, data, base)
    best = min(entries, key=lambda entry: entry.loss)
    warm = best.fit if best.usable and best.fit.model.solver.local else None  # else a scan is cheap
    # From a simpler fit, a richer model can end with its two scales swapped or with no noise.
    starts = [None] * len(richer) + [warm] * len(others)
    found = in_threads(lambda pair: enter(*pair), [*zip(richer + others, starts, strict=True)])
    if not richer:
        reasons.append("These data, with these options, allow no nonstationary candidate.")
    entries = [*entries, *found[len(richer) :], *found[: len(richer)]]
    if safeguard is None and entries[0].usable:
        safeguard = safeguard_from(entries[0].fit, entries[0].errors, holdout, seed)
    return stack(entries, holdout, reasons, partial(_thorough, seed=seed), safeguard)


def _thorough(members: list[tuple[float, Fit]], seed: int) -> list[Fit]:
    """Fit again, at length, the brief variational fits that have earned a weight. They share the
    steps of one fit by their weights."""

    def is_brief(fit: Fit) -> bool:
        return fit.method == "variational" and bool(_options(fit.model, fit.data)["steps"])

    total = sum(weight for weight, fit in members if is_brief(fit))

    def again(member: tuple[float, Fit]) -> Fit:
        weight, fit = member
        if not is_brief(fit):
            return fit
        usual = usual_steps(len(fit.data.sites) if fit.data.sample_size == 1 else 1)
        steps = max(SEGMENT * round(usual * weight / total / SEGMENT), _LEAST_STEPS)
        return fit_model(fit.model, fit.data, method="variational", seed=seed, steps=steps)

    return in_threads(again, members)


def single_model(auto: Auto, data: Data, method: str | None) -> Model:
    """Return the one model that suits a named method, or data that cannot be held out."""
    (n, d), replicated = data.coords.shape, data.sample_size >= 4
    mean = "site" if replicated else "constant"
    if method == "wls":
        return deformation(**auto._parts(mean))
    if method == "variational":
        return convolution(warp=_stretch(data), **auto._parts(mean))
    if n > LIMITS["sites"].most or as_part(Solver, auto.solver, "solver").local:
        return gp(warp=_stretch(data), **auto._parts(mean))
    if replicated and method != "ml" and d + 3 <= n <= _MOST_SAMPLED:
        warp = None if method == "metropolis" else "flow"
        parts = auto._parts(mean, site_effects=True)
        return deformation(
            variance="field", site_effects=True, warp=warp, rank=_SPLINE_RANK, **parts
        )
    return shp(rank=_LOW_RANK if n > _MOST_FULL_RANK else None, **auto._parts(mean, "relative"))
