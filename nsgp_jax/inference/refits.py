"""Fit again without each site in turn.

A left-out site keeps its place in the arrays and loses its observations, so every refit runs the
programs that the fit itself compiled.
"""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nsgp_jax.inference.common.result import Draws
from nsgp_jax.inference.common.runners import Runner, in_threads
from nsgp_jax.inference.laplace import latent
from nsgp_jax.inference.ml import ml
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem


def draws_without_each_site(
    model: Model, problem: Problem, method: str, key: PRNGKeyArray
) -> list[Draws]:
    """Return, for each site, equally weighted draws that owe nothing to its values."""
    refit = _maximum
    if method != "ml":
        from nsgp_jax.inference.mcmc.bayes import short_chain as refit  # BlackJAX is slow to import

    seen = jax.device_get(problem.observations)

    def one(site: int) -> Draws:
        rest = problem._replace(observations=seen.without(site))
        return refit(model, rest, jax.random.fold_in(key, site))

    return in_threads(one, list(range(len(seen.counts))))


def _maximum(model: Model, problem: Problem, key: PRNGKeyArray) -> Draws:
    runner = Runner()
    params = ml.estimate(runner, model, problem).params
    draws = {name: np.asarray(value)[None] for name, value in params.items()}
    if model.has_latent:
        field = latent.draw_field(runner, model, problem, params, key, latent.effort_for(model))
        draws["latent"] = np.asarray(field.draws)
    return draws
