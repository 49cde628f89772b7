"""Fit again without some of the sites.

They keep their place in the arrays and lose their observations, so every refit runs the programs
that the fit itself compiled. A stationary search starts from the estimate of all the sites, which
it forgets as it converges. A variational ascent would not, so it starts afresh.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Draws, Fit
from nsgp_jax.inference.common.runners import Runner, folded_key, random_key
from nsgp_jax.inference.laplace import latent
from nsgp_jax.inference.ml.searches import maximise
from nsgp_jax.inference.variational.approximate import approximate, refit_steps, stationary_start
from nsgp_jax.model.axes import standard_axes
from nsgp_jax.model.model import Model
from nsgp_jax.model.padding import padded, resized, sites_to_add
from nsgp_jax.model.problem import Problem, first_plan, model_values, on_own_scale, prepare
from nsgp_jax.progress import Progress
from nsgp_jax.threads import in_threads

_MANY_SITES = 2000
_BRIEF = latent.Effort(chains=2, warmup=25, draws=20, max_leapfrog=32)


def fits_without(fit: Fit, folds: Bool[np.ndarray, "k n"], seed: int) -> list[Fit]:
    """Return, for each fold, a fit whose draws owe nothing to the values of its sites.

    The fit is variational, or by maximum likelihood.
    """
    with on_host():
        model, data, problem = fit.model, fit.data, prepare(fit.model, fit.data)
        if (axes := standard_axes(model, data.sites)) is not None:
            model, data, problem = axes.enter(model, data, problem)
        extra, key = sites_to_add(model, problem, fit.method), random_key(seed)
        frame, (model, data) = problem.frame, on_own_scale(model, data)
        problem, near = padded(jax.device_get(problem), extra), start_from(fit, model, frame)

        def refit(index: int) -> Draws:
            rest = _without(model, data, problem, folds[index])
            own = folded_key(key, np.asarray(index))
            return resized(_draws(model.shared(), *rest, fit.method, own, near), -extra)

        progress = Progress("refitting without held-out sites", len(folds))
        tables = in_threads(refit, list(range(len(folds))), progress.advance)
        if axes is not None:
            tables = axes.leave(fit.model, fit.data, frame, *tables)[1]

    def holding(draws: Draws, hidden: np.ndarray) -> Fit:
        count = max(len(values) for values in draws.values())
        weights, rest = np.full(count, 1 / count), _blanked(fit.data, hidden)
        return dataclasses.replace(fit, data=rest, draws=draws, weights=weights)

    return list(map(holding, tables, folds))


def start_from(fit: Fit, model: Model, frame: Frame) -> Params | None:
    """Return a fit's estimates as a place for this model's search to start, if they can serve. A
    rough search of few sites would not forget them."""
    if (model.solver.local and len(frame.coords) < _MANY_SITES) or "axes" in fit.frame.constants:
        return None
    near = {name: np.mean(values, axis=0) for name, values in fit.draws.items()}
    if "stretch" in near and "applied_axes" in frame.constants:
        del near["stretch"]  # it is in the data's own axes
    return near


def _blanked(data: Data, hidden: Bool[np.ndarray, " n"]) -> Data:
    return data.with_values(np.where(hidden, np.nan, data.values))


def _without(
    model: Model, data: Data, problem: Problem, hidden: Bool[np.ndarray, " n"]
) -> tuple[Data, Problem]:
    data = _blanked(data, hidden)
    frame, seen = problem
    if model.solver.local:
        plan = first_plan(model, frame, model_values(model, data))
        plan = dataclasses.replace(frame.plan, blocks=plan.blocks, leader=plan.leader)
        frame = frame._replace(plan=plan)
    return data, Problem(frame, seen.without(np.flatnonzero(hidden)))


def _draws(
    model: Model,
    data: Data,
    problem: Problem,
    method: str,
    key: PRNGKeyArray,
    near: Params | None,
) -> Draws:
    if method == "variational":
        # A rough search of blocks would not forget a start that was found with the effects.
        start = stationary_start(model, data, problem, None if model.solver.local else near)
        return approximate(model, start, key, refit_steps(model, data)).draws
    found = maximise(model, data, problem, roughly=True, near=near)[0]
    draws = {name: np.asarray(value)[None] for name, value in found.params.items()}
    if model.has_latent:
        field = latent.draw_field(Runner(), model, problem, found.params, key, _BRIEF)
        draws["latent"] = np.asarray(field.draws)
    return draws
