"""A likelihood of SHP that stays right when the importance weights collapse.

Independent populations of particles are carried from the Laplace density to the posterior through
a sequence of tempered densities, with resampling and Hamiltonian moves at each. Each population
gives an unbiased estimate of the likelihood, so their spread gives a standard error.
"""

import jax
import jax.numpy as jnp
from blackjax.smc.resampling import systematic

from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.compiling import compiled
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.laplace import latent
from nsgp_jax.kernels.importance import log_mean_weight
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

_POPULATIONS = 16
_LEAPFROGS = 12


@compiled
def anneal(
    model: Model, problem: Problem, params: Params, key: PRNGKeyArray, particles: int, stages: int
) -> Float[Array, " 3"]:
    """Return the log likelihood, its standard error and Laplace's approximation.

    A pilot population tunes each stage's step size and is then dropped, so that tuning cannot
    bias the estimate.
    """
    params = params | {"latent": latent.search_mode(model, problem, params).position}
    joint, _, log_volume = latent.standardised(model, problem, params)
    size = len(params["latent"])
    # The first draws are far from the posterior, so the early stages are the closest together.
    heats = jnp.linspace(0, 1, stages + 1) ** 4

    def excess(z: Array) -> Array:
        return jnp.nan_to_num(joint(z), nan=-jnp.inf) + z @ z / 2

    def population(steps: Array, own: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
        key, tune = own

        def stage(carry: tuple[Array, Array], index: Array) -> tuple[tuple, tuple]:
            z, guess = carry
            choose, move = jax.random.split(jax.random.fold_in(key, index))
            weights = (heats[index + 1] - heats[index]) * jax.vmap(excess)(z)
            z = z[systematic(choose, jax.nn.softmax(weights), particles)]
            step = jnp.where(tune, guess, steps[index])
            z, accepted = latent.hamiltonian_sweep(
                move, lambda z: heats[index + 1] * excess(z) - z @ z / 2, z, step, _LEAPFROGS
            )
            guess = jnp.minimum(guess * jnp.exp(accepted - 0.75), 0.5)
            return (z, guess), (step, log_mean_weight(weights))

        z = jax.random.normal(jax.random.fold_in(key, stages), (particles, size))
        steps, gains = jax.lax.scan(stage, (z, jnp.array(0.2)), jnp.arange(stages))[1]
        return steps, jnp.sum(gains) + log_volume

    runs = jax.random.split(key, _POPULATIONS + 1), jnp.arange(_POPULATIONS + 1) == 0
    estimates = jax.lax.scan(population, jnp.zeros(stages), runs)[1][1:]
    value = log_mean_weight(estimates)
    error = jnp.std(jnp.exp(estimates - value), ddof=1) / jnp.sqrt(_POPULATIONS)
    return jnp.stack([value, error, joint(jnp.zeros(size)) + log_volume])
