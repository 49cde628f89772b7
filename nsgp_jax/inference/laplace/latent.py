"""Draws of the variance field at fixed parameters (Huang 2008, section 3.1.2).

They come from the Laplace density with importance weights. Where those collapse they come from
Hamiltonian Monte Carlo, in coordinates where the Laplace density is standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Bool, Float, Keys, PRNGKeyArray
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.kernels import importance, laplace
from nsgp_jax.kernels.linalg import cholesky, invert_lower
from nsgp_jax.lazy import outside_any_trace
from nsgp_jax.model.conditionals import conditional, is_scaled
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem


class ImportanceDraws(NamedTuple):
    """Importance draws of the whitened field, with their diagnostics."""

    draws: Float[Array, "k j"]
    log_weights: Float[Array, " k"]
    ess: Float[Array, ""]
    pareto_k: Float[Array, ""]

    @property
    def trusted(self) -> Bool[Array, "*lanes"]:
        """Whether the weights have a light tail and a fifth of them count."""
        return (self.pareto_k < 0.7) & (self.ess > self.log_weights.shape[-1] / 5)


class Effort(NamedTuple):
    """The size of a Hamiltonian run."""

    chains: int = 8
    warmup: int = 40
    draws: int = 50
    max_leapfrog: int = 128


def effort_for(model: Model) -> Effort:
    """Spend less where each leapfrog step needs a factorisation."""
    return Effort() if is_scaled(model) else Effort(4, 25, 50, 16)


class FieldDraws(NamedTuple):
    """Equally weighted draws of the whitened field, how they were made, and what the importance
    weights say."""

    draws: Float[Array, "k j"]
    ess: Float[Array, ""]
    pareto_k: Float[Array, ""]
    sampled: Bool[Array, ""]
    trusted: Bool[Array, ""]
    log_likelihood: Float[Array, ""]


def common_noise(model: Model, key: PRNGKeyArray, size: int) -> Float[Array, "k j"]:
    """Return antithetic normal noise: fewer draws when each needs a factorisation."""
    half = jax.random.normal(key, (500 if is_scaled(model) else 200, size), jnp.float32)
    return jnp.concatenate([half, -half]).astype(float)


def expand(
    model: Model, problem: Problem, params: Params
) -> tuple[laplace.Conditional, Array, laplace.LaplaceDensity]:
    """Return the likelihood, the loading and the Laplace density at the mode in `params`."""
    likelihood, loading = conditional(model, problem, params), model.loading(params, problem.frame)
    mode = params["latent"]
    curvature = laplace.usable_curvature(likelihood, loading, loading @ mode)
    precision = laplace.whitened_precision(curvature, loading)
    value = laplace.log_joint(likelihood, loading, mode)
    value -= jnp.sum(jnp.log(jnp.diagonal(cholesky(precision))))
    return likelihood, loading, laplace.LaplaceDensity(mode, precision, value, jnp.isfinite(value))


def weigh(model: Model, problem: Problem, params: Params, key: PRNGKeyArray) -> ImportanceDraws:
    """Draw from the Laplace density at the mode in `params`."""
    likelihood, loading, density = expand(model, problem, params)
    noise = common_noise(model, key, len(density.mode))
    draws, weights = laplace.importance_draws(likelihood, loading, density, noise)
    weights = jnp.where(jnp.isnan(weights), -jnp.inf, weights)
    ess, tail = importance.effective_sample_size(weights), importance.pareto_k(weights)
    return ImportanceDraws(draws, weights, ess, tail)


def standardised(
    model: Model, problem: Problem, params: Params
) -> tuple[Callable[[Array], Array], Callable[[Array], Array], Float[Array, ""]]:
    """Return the joint log density in the Laplace density's own coordinates z, the map from z
    to the whitened field, and the log determinant of that map."""
    likelihood, loading, density = expand(model, problem, params)
    root = invert_lower(cholesky(density.precision))
    centre, reach = loading @ density.mode, root @ loading.T

    def field(z: Array) -> Array:
        return density.mode + z @ root

    def log_density(z: Array) -> Array:
        return likelihood.log_density(centre + z @ reach) - jnp.sum(field(z) ** 2) / 2

    return log_density, field, jnp.sum(jnp.log(jnp.diagonal(root)))


def hamiltonian_sweep(
    key: PRNGKeyArray,
    log_density: Callable,
    z: Float[Array, "c j"],
    size: Array,
    steps: Array | int,
) -> tuple[Float[Array, "c j"], Float[Array, ""]]:
    """Move each chain once, with a jittered step size; return the mean acceptance too."""
    with outside_any_trace():
        from blackjax import hmc  # slow to import, and most point estimates never need it

    def move(key: PRNGKeyArray, position: Array) -> tuple[Array, Array]:
        key, jitter = jax.random.split(key)
        own = size * jax.random.uniform(jitter, minval=0.4, maxval=1.6)
        state = hmc.init(position, log_density)
        state, info = hmc.build_kernel()(
            key, state, log_density, own, jnp.ones_like(position), steps
        )
        return state.position, info.acceptance_rate

    z, accepted = jax.vmap(move)(jax.random.split(key, len(z)), z)
    return z, jnp.mean(accepted)


def _hamiltonian(
    config: tuple[Model, Effort], problem: Problem, params: Params, key: PRNGKeyArray, need: Array
) -> Float[Array, "k j"]:
    model, effort = config
    log_density, field, _ = standardised(model, problem, params)

    def sweep(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        z, size = carry
        steps = need * jnp.clip(jnp.ceil(1.6 / size), 1, effort.max_leapfrog).astype(int)
        z, accepted = hamiltonian_sweep(jax.random.fold_in(key, index), log_density, z, size, steps)
        gain = jnp.where(index < effort.warmup, 4 / jnp.sqrt(1 + index), 0)
        # Step sizes lie on a ladder, so rounding differences between devices do not grow.
        rungs = jnp.round(8 * gain * (accepted - 0.75))
        return (z, jnp.minimum(size * jnp.exp(rungs / 8), 0.8)), z

    start = jnp.zeros((effort.chains, len(params["latent"]))), jnp.array(0.2)
    path = jax.lax.scan(sweep, start, jnp.arange(effort.warmup + effort.draws))[1]
    return field(path[effort.warmup :].swapaxes(0, 1).reshape(-1, path.shape[-1]))


def resample(weighted: ImportanceDraws, count: int) -> Float[Array, "k j"]:
    """Pick equally weighted draws by systematic resampling."""
    cumulative = jnp.cumsum(jax.nn.softmax(weighted.log_weights))
    return weighted.draws[jnp.searchsorted(cumulative, (jnp.arange(count) + 0.5) / count)]


def pick(count: int, weighted: ImportanceDraws, sampled: Array | None) -> FieldDraws:
    """Resample the importance draws, unless they cannot be trusted and there are others."""
    draws, fallback = resample(weighted, count), ~weighted.trusted & (sampled is not None)
    draws = draws if sampled is None else jnp.where(fallback, sampled, draws)
    value = importance.log_mean_weight(weighted.log_weights)
    return FieldDraws(draws, weighted.ess, weighted.pareto_k, fallback, weighted.trusted, value)


def draw_field(
    runner: Runner,
    model: Model,
    problem: Problem,
    params: Params,
    key: Keys,
    effort: Effort,
) -> FieldDraws:
    """Draw the field from its posterior, given parameters that hold its mode."""
    weighted = runner.call(weigh, model, problem, params, key)
    need, sampled = ~weighted.trusted, None
    if runner.anything(need):
        sampled = runner.call(_hamiltonian, (model, effort), problem, params, key, need)
    return runner.call(pick, effort.chains * effort.draws, weighted, sampled)


def search_mode(model: Model, problem: Problem, params: Params) -> laplace.Mode:
    """Find the mode without a warm start.

    With smooth correlations and dense sites there can be several. Newton's method from zero is
    compared with a path that starts under a large nugget and removes it by stages.
    """
    loading = model.loading(params, problem.frame)
    zero = jnp.zeros(loading.shape[1])

    def climb(start: Array, stage: tuple[Array, Array]) -> tuple[Array, tuple[laplace.Mode, Array]]:
        extra, afresh = stage
        likelihood = conditional(model, problem, params, extra)
        mode = laplace.find_mode(likelihood, loading, jnp.where(afresh, zero, start))
        height = laplace.log_joint(likelihood, loading, mode.position)
        return mode.position, (mode, jnp.where(mode.converged, height, -jnp.inf))

    extras = jnp.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 0, 0])
    modes, heights = jax.lax.scan(climb, zero, (extras, jnp.arange(9) == 8))[1]
    return jax.tree.map(lambda a: a[7 + jnp.argmax(heights[7:])], modes)
