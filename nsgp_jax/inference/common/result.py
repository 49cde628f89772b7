"""The result of fitting any model by any method."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import jax
import numpy as np
from jaxtyping import Float

from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import FitError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.status import ADVICE, Status
from nsgp_jax.model.cycles import cycle_caption
from nsgp_jax.model.model import Method, Model
from nsgp_jax.model.origins import origin_caption
from nsgp_jax.model.problem import with_stencil
from nsgp_jax.parts.warps import Warp
from nsgp_jax.solvers.base import Guide

Draws = dict[str, np.ndarray]


class Diagnostics(TypedDict, total=False):
    """What a method can report; the reference says which gives which."""

    folds: bool
    evaluations: int
    log_likelihood: float
    at_bound: list[str]
    likelihood: str
    importance_ess: float
    pareto_k: float
    field_sampler: str
    penalty: float
    chains: int
    draws: int
    rhat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    fold_probability: float
    log_evidence: float
    log_evidence_se: float
    weighted: bool
    anchored: bool
    objective: float
    bending_energy: float
    bootstrap_unfinished: int
    cv_penalties: list[float]
    cv_errors: list[float]
    cv_standard_errors: list[float]
    cv_folded: list[bool]
    cv_unfinished: int
    tail_freedom: float
    candidates: list[dict[str, Any]]


class Outcome(NamedTuple):
    """What a method hands back; see `Fit`. If it has put work off, `then` does the next part."""

    draws: Draws
    status: Status
    diagnostics: Diagnostics
    standard_errors: Draws = {}
    bootstrap: Draws = {}
    notes: tuple[str, ...] = ()
    then: Callable[[], Any] | None = None
    sample_stats: Draws = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model: weighted draws of its parameters, and the data that they came from.

    Attributes:
        status: "ok", or the name of what went wrong.
        draws: Each parameter in the user's units, with a leading axis of draws. That axis has
            length 1 for a parameter that is the same in all of them, such as a point estimate.
            Markov chains lie one after another.
        weights: One for each draw; they sum to 1.
        diagnostics: Figures that depend on the method, such as `log_likelihood`, `rhat`,
            `pareto_k` and `fold_probability`.
        standard_errors: Those of maximum likelihood estimates that are not on a bound. If stations
            have levels that the mean lacks, those of `beta` allow for them, under any method.
        bootstrap: Least-squares estimates from resampled times, laid out like `draws`.
            Intervals, predictions and simulations use them in place of the estimate.
        notes: What the user should know, in plain words.
        levels: Under the mean "site", each site's level; `level_fit` carries them to new sites.
        stack: If the default combined several fits, each with its weight. The other attributes
            are then those of the heaviest, except `notes`, which speak for all.
        sample_stats: For each draw of a sampler, `diverging`, which is 1 if its trajectory did,
            and `lp`, the log density in the sampler's own coordinates.

    Maximum likelihood under a variance field returns once it knows the status. It refines the
    estimate, draws the field and finds the standard errors when each is first needed.
    """

    model: Model
    data: Data
    method: Method
    status: str
    draws: Draws
    weights: Float[np.ndarray, " K"]
    frame: Frame
    diagnostics: Diagnostics
    standard_errors: Draws = dataclasses.field(default_factory=dict)
    bootstrap: Draws = dataclasses.field(default_factory=dict)
    # With a plain default the class would answer for a deferred attribute.
    notes: tuple[str, ...] = dataclasses.field(default_factory=tuple)
    levels: Float[np.ndarray, " n"] | None = dataclasses.field(default_factory=lambda: None)
    level_fit: Fit | None = dataclasses.field(default_factory=lambda: None)
    stack: tuple[tuple[float, Fit], ...] = ()
    sample_stats: Draws = dataclasses.field(default_factory=dict)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if (work := vars(self).get("_later", {}).get(name)) is None:
                raise AttributeError(f"'Fit' object has no attribute {name!r}")
            return vars(self).setdefault(name, work(name))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def members(self) -> tuple[tuple[float, Fit], ...]:
        """The fits that predictions mix, with their weights: this one alone unless stacked."""
        return self.stack or ((1.0, self),)

    @property
    def level_freedom(self) -> float | None:
        """The degrees of freedom of a new site's level, or None if it is Gaussian."""
        return self.level_fit.diagnostics.get("tail_freedom") if self.level_fit else None

    @cached_property
    def params(self) -> dict[str, Any]:
        """Point estimates or posterior means, without the random effects. Scalars are floats."""
        if later := vars(self).get("_later"):
            return later["params"]("params")
        means = {
            name: values[0] if len(values) == 1 else np.tensordot(self.weights, values, 1)
            for name, values in self.draws.items()
        }
        found = self._with_derived({name: value[None] for name, value in means.items()})
        return {k: float(v[0]) if v.ndim == 1 else v[0] for k, v in found.items()}

    def intervals(self, *, level: float = 0.95) -> dict[str, np.ndarray]:
        """Return lower and upper limits, stacked, from the posterior or the bootstrap."""
        found = self._with_derived(self.bootstrap or self.draws)
        if "anisotropy_angle" in found:  # an axis repeats every 180 degrees
            centre = self.params["anisotropy_angle"]
            found["anisotropy_angle"] = (
                (found["anisotropy_angle"] - centre + 90) % 180 + centre - 90
            )
        if "beta" in self.standard_errors and len(beta := found["beta"]) > 1:
            # The draws know nothing of the stations' levels, and the standard errors do.
            widening = self.standard_errors["beta"] / beta.std(axis=0)
            found["beta"] = beta.mean(axis=0) + widening * (beta - beta.mean(axis=0))
        tails = [(1 - level) / 2, (1 + level) / 2]
        return {k: np.quantile(v, tails, axis=0) for k, v in found.items() if len(v) > 1}

    def summary(self) -> str:
        """Return what was fitted, the estimates and the diagnostics, as text."""
        return _summarise(self)

    def thinned(self, most: int, *, bootstrap: bool = False) -> tuple[Params, Draws]:
        """Return the parameters that all draws share, and at most `most` equally weighted draws
        of the others; from the bootstrap, if asked and there is one.

        A resample that is not finite is passed over; `bootstrap_unfinished` counts it.
        """
        if (
            not all(np.isfinite(a).all() for a in self.draws.values())
            or self.status == "not_finite"
        ):
            raise FitError(
                f"the fit ended as not_finite and cannot be used: {ADVICE['not_finite']}"
            )
        draws, weights = self.draws, self.weights
        if bootstrap and self.bootstrap:
            draws = self.bootstrap
            finite = [np.isfinite(a).reshape(len(a), -1).all(axis=1) for a in draws.values()]
            weights = np.all(np.broadcast_arrays(*finite), axis=0) * 1.0
            if not weights.any():
                raise FitError("no resample of the bootstrap is finite; refit with bootstrap=0")
            most = min(most, int(weights.sum()))
        count = min(most, len(weights))
        index = np.searchsorted(
            np.cumsum(weights / weights.sum()), (np.arange(count) + 0.5) / count
        )
        shared = {name: values[0] for name, values in draws.items() if len(values) == 1}
        return shared, {name: values[index] for name, values in draws.items() if len(values) > 1}

    def frame_for(self, points: Points | None = None, *, joint: bool = False) -> Frame:
        """Return the frame with the solver's plan to krige to these places, to simulate `joint`ly
        there, or without any to leave each site out."""
        if not self.model.solver.local:
            return self.located
        if points is None:
            return self.located._replace(plan=self._guide.among())
        plan = self._guide.joint if joint else self._guide.to
        return self.located._replace(plan=plan(self.images(points)))

    @cached_property
    def located(self) -> Frame:
        """The frame, with the sites looked up on any lattice."""
        with on_host():
            return with_stencil(self.frame)

    @cached_property
    def _guide(self) -> Guide:
        return self.model.planner.guide(self.images(self.frame.points), self.data.values)

    def images(self, points: Points) -> np.ndarray:
        """Return where the middle draw takes some places, which says what is near what."""
        moved = self.model.timed or not self.model.warp.traits.plain
        if not moved and "axes" not in self.frame.constants:
            return points.coords
        params = middle_draw(self)
        with on_host():
            return np.asarray(_warped(self.model, params, self.frame, Points(*points[:2], None)))

    def _with_derived(self, draws: Draws) -> Draws:
        hidden = {"beta_covariance", *self.model.effects}
        kept = {name: values for name, values in draws.items() if name not in hidden}
        count = max(len(values) for values in kept.values())
        spread = {name: np.broadcast_to(a, (count, *a.shape[1:])) for name, a in kept.items()}
        warp, frame = self.model.warp, self.frame
        if warp.traits.plain or (warp.traits.unit_free and "stretch" not in kept):
            return kept
        if warp.traits.unit_free:  # it reads little, so one program serves every fit
            axes: Any = {name: a for name, a in frame.constants.items() if name.endswith("axes")}
            frame = frame._replace(coords=frame.coords[:1], covariates=None, constants=axes)
            spread, frame = {"stretch": kept["stretch"]}, frame._replace(plan=None)
        with on_host():
            return kept | jax.device_get(_derived(warp, frame, spread))

    def __repr__(self) -> str:
        return f"Fit({self.model.describe()}; method={self.method!r}, status={self.status!r})"


def middle_draw(fit: Fit) -> Params:
    """Return every parameter at one typical draw."""
    shared, varying = fit.thinned(1)
    return shared | {name: values[0] for name, values in varying.items()}


def level_coefficients(level_fit: Fit) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """Return the coefficients of a model of the sites' levels, and their variances over its
    draws, with the scale's estimate made unbiased."""
    beta = level_fit.draws["beta"]
    sites = len(level_fit.data.sites)
    given_draw = np.diagonal(level_fit.draws["beta_covariance"].mean(axis=0))
    return beta.mean(axis=0), given_draw * sites / (sites - beta.shape[1]) + beta.var(axis=0)


@compiled_quickly
def _derived(warp: Warp, frame: Frame, draws: Params) -> Params:
    return jax.vmap(lambda params: warp.derived(params, frame))(draws)


@compiled_quickly
def _warped(model: Model, params: Params, frame: Frame, points: Points) -> Any:
    """Rounded, so that the last digits of an estimate cannot reach the choice of neighbours."""
    rounded = {name: jax.lax.reduce_precision(value, 11, 8) for name, value in params.items()}
    return model.nearness(rounded, frame, points)


METHOD_NAMES = {
    "ml": "maximum likelihood",
    "wls": "penalised least squares",
    "bayes": "Hamiltonian Monte Carlo",
    "metropolis": "Metropolis-Hastings",
    "variational": "variational inference",
}

NARROW_INTERVALS = (
    "The parameters' intervals come from a variational approximation, and run narrow: the "
    "posterior is wider, most of all for parameters that trade off, such as a variance and a "
    "range. For intervals to report, use the bayes method."
)


def estimate_table(fit: Fit) -> tuple[list[str], list[list[str]]]:
    """Return a header and a row for each estimate, with whatever uncertainty the method gives."""
    intervals, errors = fit.intervals(), fit.standard_errors
    header = ["parameter", "estimate", *["std. error"] * bool(errors)]
    header += ["2.5%", "97.5%"] * bool(intervals)
    rows = []
    for name, value in fit.params.items():
        if name == "stretch" and "anisotropy_ratio" in fit.params:
            continue
        labels = [name] if np.ndim(value) == 0 else [f"{name}[{i}]" for i in range(np.size(value))]
        terms = fit.model.mean.labels(fit.data.coords.shape[1])
        if name == "beta" and len(terms) == len(labels):
            labels = [f"beta[{term}]" for term in terms]
        columns = [value, *[errors.get(name)] * bool(errors)]
        columns += list(intervals.get(name, [None, None])) * bool(intervals)
        for i, label in enumerate(labels):
            cells = ["" if column is None else f"{np.ravel(column)[i]:.4g}" for column in columns]
            rows.append([label + " (fixed)" * (name in fit.model.fixed), *cells])
    return header, rows


def estimate_captions(fit: Fit) -> list[str]:
    """Return what a reader must know to make sense of the table of estimates."""
    captions = [
        origin_caption(fit.model.mean, fit.data, fit.frame),
        cycle_caption(fit.model.mean, fit.data),
        _level_slopes(fit),
        NARROW_INTERVALS if fit.method == "variational" else None,
    ]
    return [caption for caption in captions if caption]


def _level_slopes(fit: Fit) -> str | None:
    """Under site levels, the stations' covariates are in the model of the levels."""
    if fit.levels is None or not fit.model.mean.covariates:
        return None
    if (level_fit := fit.level_fit) is None:
        return "The levels are too few or too alike to regress on the covariates, which go unused."
    mean = level_fit.model.mean
    terms = mean.labels(fit.data.coords.shape[1])
    estimates = [
        f"{term} {value:.4g} ({np.sqrt(variance):.2g})"
        for term, value, variance in zip(terms, *level_coefficients(level_fit), strict=True)
    ]
    return (
        f"Regression of the {len(fit.levels):,} sites' levels, with standard errors: "
        f"{', '.join(estimates)}. {origin_caption(mean, level_fit.data, level_fit.frame)}"
    )


def diagnostic_figures(fit: Fit) -> dict[str, str]:
    """Return the diagnostics that are single values, as text."""
    return {
        name: f"{value:.6g}" if isinstance(value, float) else str(value)
        for name, value in fit.diagnostics.items()
        if not isinstance(value, list | dict)
    }


def _summarise(fit: Fit) -> str:
    """Describe each member of the fit, then give the notes."""
    lines = [f"Status: {fit.status}", f"Data: {fit.data.describe()}"]
    for weight, member in fit.members:
        share = f" (weight {weight:.2f})" if len(fit.members) > 1 else ""
        lines += ["", *textwrap.wrap(f"Model{share}: {member.model.describe()}", 100)]
        lines.append(f"Method: {METHOD_NAMES[member.method]}")
        header, rows = estimate_table(member)
        width = max(len(row[0]) for row in [header, *rows])
        for label, *cells in [header, *rows]:
            lines.append(f"  {label:<{width}}{''.join(f'{cell:>12}' for cell in cells)}".rstrip())
        for caption in estimate_captions(member):
            if caption not in fit.notes:
                lines += textwrap.wrap(caption, 100, initial_indent="  ", subsequent_indent="  ")
        figures = (f"{name}={value}" for name, value in diagnostic_figures(member).items())
        lines += textwrap.wrap(", ".join(figures), 100, initial_indent="  ", subsequent_indent="  ")
    if fit.notes:
        lines.append("")
    for note in fit.notes:
        lines += textwrap.wrap(note, 100, initial_indent="- ", subsequent_indent="  ")
    return "\n".join(lines)
