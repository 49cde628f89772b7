"""Fit again without some of the sites.

They keep their place in the arrays and lose their observations, so every refit runs the programs
that the fit itself compiled.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from nsgp_jax.core.data import Data
from nsgp_jax.inference.common.result import Draws, Fit
from nsgp_jax.inference.common.runners import Runner, random_key
from nsgp_jax.inference.laplace import latent
from nsgp_jax.inference.ml import ml
from nsgp_jax.inference.ml.blocked import BlockSearch
from nsgp_jax.inference.variational.approximate import fit_variational, usual_steps
from nsgp_jax.model.axes import standard_axes
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, model_values, prepare
from nsgp_jax.threads import in_threads

_BRIEF = latent.Effort(chains=2, warmup=25, draws=20, max_leapfrog=32)


def fits_without(fit: Fit, folds: Bool[np.ndarray, "k n"], seed: int) -> list[Fit]:
    """Return, for each fold, a fit whose draws owe nothing to the values of its sites.

    The fit is variational, or by maximum likelihood.
    """
    with jax.enable_x64(True):
        model, data, problem = fit.model, fit.data, prepare(fit.model, fit.data)
        if (axes := standard_axes(model, data.sites)) is not None:
            model, data, problem = axes.enter(model, data, problem)
        problem, key = jax.device_get(problem), random_key(seed)

        def refit(index: int) -> Draws:
            rest = _without(model, data, problem, folds[index])
            return _draws(model, *rest, fit.method, jax.random.fold_in(key, index))

        tables = in_threads(refit, list(range(len(folds))))
        if axes is not None:
            tables = axes.leave(fit.model, fit.data, problem.frame, *tables)[1]

    def holding(draws: Draws, hidden: np.ndarray) -> Fit:
        count = max(len(values) for values in draws.values())
        weights, rest = np.full(count, 1 / count), _blanked(fit.data, hidden)
        return dataclasses.replace(fit, data=rest, draws=draws, weights=weights)

    return list(map(holding, tables, folds))


def _blanked(data: Data, hidden: Bool[np.ndarray, " n"]) -> Data:
    return data.with_values(np.where(hidden, np.nan, data.values))


def _without(
    model: Model, data: Data, problem: Problem, hidden: Bool[np.ndarray, " n"]
) -> tuple[Data, Problem]:
    data = _blanked(data, hidden)
    frame, seen = problem
    if model.solver.local:
        blocks = model.solver.plan(data.coords, model_values(model, data)).blocks
        frame = frame._replace(plan=dataclasses.replace(frame.plan, blocks=blocks))
    return data, Problem(frame, seen.without(hidden))


def _draws(model: Model, data: Data, problem: Problem, method: str, key: PRNGKeyArray) -> Draws:
    if method == "variational":
        steps = max(400, usual_steps(len(data.sites)) // 2)
        return fit_variational(model, data, problem, key, steps=steps).draws
    if model.solver.local:
        found = BlockSearch(model, data, problem, errors=False).estimate(roughly=True)
    else:
        found = ml.estimate(Runner(), model, problem)
    draws = {name: np.asarray(value)[None] for name, value in found.params.items()}
    if model.has_latent:
        field = latent.draw_field(Runner(), model, problem, found.params, key, _BRIEF)
        draws["latent"] = np.asarray(field.draws)
    return draws
