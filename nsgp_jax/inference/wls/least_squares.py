"""A least-squares fit on the host: its start, its penalty and its bootstrap."""

import logging
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Data
from nsgp_jax.core.parameters import Params, without_suffix
from nsgp_jax.errors import InputError, check_choice, listing
from nsgp_jax.inference.common.folding import hull_points
from nsgp_jax.inference.common.result import Diagnostics, Draws, Outcome
from nsgp_jax.inference.common.runners import resolve_batch
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.wls.dispersions import (
    Criterion,
    Dispersions,
    Rule,
    Solution,
    sample_dispersions,
)
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, model_values
from nsgp_jax.parts.warps import stretch_basis

Optimiser = Literal["joint", "alternating"]
Start = Literal["geographic", "mds"]
logger = logging.getLogger(__name__)

_solve = compiled(Criterion.solve)
_cross_validate = compiled(Criterion.cross_validate)
_dispersions = compiled(sample_dispersions)


def fit_wls(
    model: Model,
    data: Data,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    penalty: float | Sequence[float] | None = None,
    rule: Rule = "one_se",
    weighted: bool = True,
    optimiser: Optimiser = "joint",
    start: Start = "geographic",
    anchored: bool = False,
    bootstrap: int = 100,
) -> Outcome:
    """Fit the warp and the variogram to the sample dispersions.

    Args:
        penalty: Lambda, or several to choose among by leaving out each site in turn. By default,
            nine from 0.01 to 100 times a tenth of the number of sites.
        rule: "one_se" takes the largest candidate whose error is within one standard error of the
            least; "minimum" takes that with the least, as Meiring's slides do.
        weighted: Divide each error by the fitted dispersion, as Meiring's slides do.
        optimiser: "joint", or "alternating" between the variogram and the map.
        start: "geographic", or "mds" for multidimensional scaling of the dispersions.
        anchored: Fix the map's scale by its first two sites, as EnviroStat does.
        bootstrap: The number of resamples behind the intervals and predictions.
    """
    check_choice("rule", rule, Rule)
    check_choice("optimiser", optimiser, Optimiser)
    check_choice("start", start, Start)
    values = model.mean.without_waves(problem.frame, model_values(model, data))
    observed = jax.device_get(_dispersions(values))
    _check(model, data, observed, bootstrap)
    criterion = Criterion(model, problem.frame, weighted, anchored, optimiser == "alternating")
    penalties = _penalties(model, penalty, len(data.sites))

    first = _solve(
        criterion, observed, np.asarray(penalties[0]), criterion.start(), hold_map=True
    ).params
    if start == "mds":
        first = _from_scaling(criterion, observed, first)
    diagnostics: Diagnostics = {"weighted": weighted, "anchored": anchored}
    notes, chosen = [], penalties[0]
    if len(penalties) > 1:
        logger.info("choosing the penalty: %d refits", len(penalties) * len(data.sites))
        lanes = 64 if resolve_batch("auto") == "vmap" else None
        joint = Criterion(model, problem.frame, weighted, anchored)
        table = _cross_validate(joint, observed, penalties, first, hull_points(data.coords), lanes)
        best = int(table.choose(rule))
        chosen, first = penalties[best], jax.tree.map(lambda a: a[best], table.solutions.params)
        diagnostics |= {
            "cv_penalties": penalties.tolist(),
            "cv_errors": table.errors.tolist(),
            "cv_standard_errors": table.standard_errors.tolist(),
            "cv_folded": table.folded.tolist(),
            "cv_unfinished": int(table.unfinished.sum()),
        }
        if best in (0, len(penalties) - 1) and best == table.choose("minimum"):
            end = "largest, so the data favour an almost affine map" if best == 0 else "smallest"
            notes.append(f"The chosen penalty is the {end}.")
    solution: Solution = _solve(criterion, observed, np.asarray(chosen), first)
    diagnostics |= {
        "objective": float(solution.objective),
        "penalty": float(chosen),
        "bending_energy": float(criterion.energy(solution.params)),
    }

    resampled: Draws = {}
    if bootstrap:
        rng = np.random.default_rng(jax.random.key_data(key).tolist())
        within = _pooled(values) if data.covariance is None else problem.frame.variance
        between = float(problem.frame.variance - within)  # the sites' levels about the mean
        again = [
            _refit(criterion, _resample(values, data, rng), between, chosen, solution.params)
            for _ in range(bootstrap)
        ]
        resampled = {name: np.stack([p[name] for p, _ in again]) for name in solution.params}
        resampled = {k: v if np.ptp(v, axis=0).any() else v[:1] for k, v in resampled.items()}
        diagnostics["bootstrap_unfinished"] = sum(status != Status.OK for _, status in again)
    params = _rescaled(model, solution.params, float(problem.frame.variance))
    draws = {name: np.asarray(value)[None] for name, value in params.items()}
    return Outcome(draws, Status(int(solution.status)), diagnostics, {}, resampled, tuple(notes))


def _check(model: Model, data: Data, observed: Dispersions, bootstrap: int) -> None:
    if model.warp.bends and not model.warp.interpolates:
        raise InputError(
            f"least squares penalises a spline's bending energy, which the {model.warp.describe()} "
            "warp lacks; use ml or bayes, or the spline warp"
        )
    simple = (
        model.variance.traits.plain and model.covariance is None and model.nugget.scaled is not None
    )
    if not simple or model.nugget.site_effects or model.autocorrelation:
        raise InputError(
            "least squares fits correlations only, so it takes a constant variance, no site "
            "effects and no autocorrelation; use ml or bayes for those"
        )
    if data.sample_size < 4:
        raise InputError(
            f"least squares needs correlations over at least 4 times, and there are "
            f"{data.sample_size}; use ml or bayes"
        )
    alone = np.flatnonzero(observed.used.sum(axis=0) == 0)
    if alone.size:
        raise InputError(
            f"site {listing(data.sites.select(alone).names)} never varies or shares fewer than 4 "
            "times with any other, so it has no correlations; remove it, or use ml or bayes"
        )
    if bootstrap < 0:
        raise InputError(f"bootstrap is {bootstrap}; give 0 or more")


def _penalties(model: Model, given: float | Sequence[float] | None, n: int) -> np.ndarray:
    if not model.warp.bends:
        if given is not None:
            raise InputError("a penalty needs a spline warp; leave it out")
        return np.zeros(1)
    penalties = np.logspace(-2, 2, 9) * n / 10 if given is None else np.array(given, float, ndmin=1)
    if not (penalties.size and np.isfinite(penalties).all() and (penalties >= 0).all()):
        raise InputError(f"the penalty is {given}; give numbers that are not negative")
    if len(penalties) > 1 and penalties.min() == 0:
        raise InputError("a penalty of 0 cannot place a left-out site; give positive candidates")
    return np.sort(penalties)[::-1].copy()


def _from_scaling(criterion: Criterion, observed: Dispersions, params: Params) -> Params:
    """Turn dispersions into distances by the fitted variogram, scale them classically, and write
    the resulting configuration as a warp."""
    model, frame = criterion.model, criterion.frame
    if not model.warp.bends:
        raise InputError("the mds start needs a spline warp; use the geographic start")
    x, d = np.asarray(frame.coords - frame.centre), frame.coords.shape[1]
    geographic = np.asarray(kernels.distances(frame.coords))
    grid = np.linspace(0, 1.5 * geographic.max(), 500)
    sill = float(model.at_sites(params, frame).factor.process.variances()[0])
    curve = 2 * (
        1 - np.asarray(model.correlation(without_suffix(params, "_z"), jnp.asarray(grid))) / sill
    )
    squared = np.where(observed.used > 0, np.interp(observed.values, curve, grid), geographic) ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1)[:, None] + squared.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    images = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, : params["bend"].shape[1]]

    linear = np.linalg.lstsq(x, images[:, :d])[0]
    directions, stretches, _ = np.linalg.svd(linear)
    logs = np.log(stretches)
    stretch = np.tensordot(stretch_basis(d), directions * logs @ directions.T, 2) / 2
    unbent = np.hstack([images[:, :d] @ np.linalg.inv(linear), images[:, d:] / np.exp(logs.mean())])
    bend = np.linalg.pinv(frame.constants["warp_basis"]) @ unbent
    found = {"bend": bend, "stretch": np.clip(stretch, -1, 1)}
    return params | {k: jnp.asarray(v) for k, v in found.items() if k in model.free(frame)}


def _resample(values: np.ndarray, data: Data, rng: np.random.Generator) -> Float[np.ndarray, "T n"]:
    """Resample times in circular blocks; from a covariance alone, draw Gaussian times afresh."""
    if data.covariance is not None:
        root = values[: len(data.sites)] * np.sqrt(2 / (data.sample_size - 1))
        return rng.standard_normal((data.sample_size, len(root))) @ root
    times = len(values)
    length = math.ceil(times ** (1 / 3))
    starts = rng.integers(times, size=math.ceil(times / length))
    return values[(starts[:, None] + np.arange(length)).ravel()[:times] % times]


def _refit(
    criterion: Criterion, values: np.ndarray, between: float, penalty: Array, start: Params
) -> tuple[Draws, int]:
    found = jax.device_get(_solve(criterion, _dispersions(values), np.asarray(penalty), start))
    return _rescaled(criterion.model, found.params, _pooled(values) + between), int(found.status)


def _pooled(values: np.ndarray) -> float:
    seen = ~np.isnan(values)
    means = np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1)
    return float(np.nansum((values - means) ** 2) / np.maximum(seen.sum(axis=0) - 1, 0).sum())


def _rescaled(model: Model, params: Params, total: float) -> Any:
    """Share the total variance between the process and the nugget, in the fitted ratio."""
    if "sigma2" in model.fixed:
        return params
    noise = model.nugget.variance(params.get("nugget", 0.0), params["sigma2"])
    factor = total / (params["sigma2"] + noise)
    scaled = "sigma2", *(model.nugget.scaled or ())
    return params | {name: factor * params[name] for name in scaled}
