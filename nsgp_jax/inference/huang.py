"""SHP by the recipe of Huang (2008, section 3.3), kept for comparison.

The mode is sought among combinations of a few kernels, from three starts. The Monte Carlo
likelihood is maximised with sigma2 held at the sample variance, sigma2 then comes from the median
absolute deviation, and the importance weights are used however they turn out.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from nsgp_jax import kernels
from nsgp_jax.inference import knots, latent, ml, optimise
from nsgp_jax.inference.optimise import Evaluation, Search
from nsgp_jax.inference.profile import starting_point
from nsgp_jax.inference.runners import Runner
from nsgp_jax.kernels import laplace
from nsgp_jax.kernels.importance import log_mean_weight
from nsgp_jax.kernels.linalg import add_diagonal, cholesky
from nsgp_jax.model.conditionals import conditional
from nsgp_jax.model.model import Model
from nsgp_jax.model.parameters import Params, Space
from nsgp_jax.model.problem import Problem

_KNOTS_AN_AXIS = 10
_KNOT_TRIALS = 100
_SMOOTHING_NUGGET = 0.05


def place_knots(model: Model, problem: Problem, key: PRNGKeyArray) -> Problem:
    """Add the knots of the mode search: half evenly spread, half drawn where the values are large.

    Of many draws, the one with the highest mode is kept, as in section 3.4.
    """
    n, d = problem.frame.coords.shape
    count = min(_KNOTS_AN_AXIS * d, n)
    even = knots.even_knots(problem.frame, count // 2)
    proposals = knots.propose_knots(key, problem, even, count, _KNOT_TRIALS)
    params = starting_point(model, problem)
    return knots.with_best_knots(
        problem, proposals, lambda trial: jnp.nanmax(knot_modes(model, trial, params)[1])
    )


def three_starts(model: Model, problem: Problem, params: Params) -> Float[Array, "3 n"]:
    """Return tau alpha by eq. 3.33, by eq. 3.34 (eq. 3.50 with replicates), and as zero."""
    frame, seen = problem
    residuals = jnp.tensordot(problem.mix(params), seen.complete, 1)
    core = model.at_sites(params, frame, jnp.zeros(len(frame.coords))).core
    smooth = residuals @ cho_solve((cholesky(add_diagonal(core, _SMOOTHING_NUGGET)), True), core)

    def log_square(rows: Array) -> Array:
        return jnp.log(jnp.sum(rows**2, axis=0) / seen.counts + 1e-12 * frame.variance)

    size = log_square(residuals) - jnp.log(params["sigma2"])
    from_z = size - log_square(smooth) + jnp.log(frame.variance)
    return jnp.stack([from_z, size + 1.27 * (seen.times == 1), jnp.zeros_like(size)])


def knot_modes(model: Model, problem: Problem, params: Params) -> tuple[Array, Float[Array, " 3"]]:
    """Return the whitened mode within the span of the kernels from each start, and its height."""
    assert model.field is not None
    frame = problem.frame
    likelihood, loading = conditional(model, problem, params), model.loading(params, frame)
    centres = model.warp(params, frame, frame.constants["knots"])
    # Convolved with itself, a Gaussian kernel of rate 2 phi has the correlation of rate phi.
    sites = model.warp.at_sites(params, frame)
    kernel = model.field.smooth_covariance(params, 2**0.5 * sites, 2**0.5 * centres)
    white = solve_triangular(loading, kernel, lower=True)
    root = cholesky(add_diagonal(white.T @ white, 1e-10 * jnp.sum(white**2, axis=0)))
    span = solve_triangular(root, white.T, lower=True).T  # orthonormal, in whitened coordinates
    reduced = loading @ span

    def climb(start: Array) -> laplace.Mode:
        return laplace.find_mode(likelihood, reduced, start, max_steps=50)

    normal = cholesky(add_diagonal(kernel.T @ kernel, 1e-8 * params["tau2"] ** 2))
    weights = cho_solve((normal, True), kernel.T @ three_starts(model, problem, params).T)
    modes = jax.lax.map(climb, jax.lax.stop_gradient(weights.T @ root))
    found = jax.vmap(lambda mode: span @ laplace.attach_gradient(likelihood, reduced, mode))(modes)
    return found, jax.vmap(lambda v: laplace.log_joint(likelihood, loading, v))(found)


def _with_mode(model: Model, problem: Problem, params: Params) -> Params:
    modes, heights = knot_modes(model, problem, params)
    return params | {"latent": modes[jnp.nanargmax(heights)]}


def _space(model: Model, problem: Problem) -> Space:
    moved = ml.search_space(model, problem.frame).parameters
    return Space({name: p for name, p in moved.items() if name != "sigma2"})


def _begin(model: Model, problem: Problem) -> Search:
    return optimise.begin(_space(model, problem).unconstrain(starting_point(model, problem)))


def _step(model: Model, search: Search, problem: Problem, key: PRNGKeyArray) -> Search:
    space = _space(model, problem)

    def objective(x: Array, _: None) -> tuple[Array, Evaluation]:
        params = _with_mode(model, problem, model.complete(space.constrain(x), problem.frame))
        weights = latent.weigh(model, problem, params, key).log_weights
        return space.penalty(x) - log_mean_weight(weights), Evaluation(None)

    return optimise.advance(objective, search, tolerance=1e-2, max_evaluations=100, max_step=1.0)


def robust_sigma2(model: Model, problem: Problem, params: Params, values: Array) -> Array:
    """Return eq. 3.35 with the squared median absolute deviation of eq. 3.36."""
    assert model.field is not None
    images = model.warp.at_sites(params, problem.frame)
    shared = model.field.smooth_covariance(params, images, images) / params["tau2"]
    rho = kernels.shp_correlation(model.rho(params, images, images), shared, params["tau2"])
    deviation = jnp.median(jnp.abs(values - jnp.median(values))) / 0.6745
    n = values.size
    return (
        n * (n - 1) * jnp.exp(-params["tau2"] / 2) * deviation**2 / (n**2 - len(values) * rho.sum())
    )


def _finish(model: Model, search: Search, problem: Problem, values: Array) -> ml.Estimate:
    space = _space(model, problem)
    params = model.complete(space.constrain(search.x), problem.frame)
    if "sigma2" not in model.fixed:
        params["sigma2"] = robust_sigma2(model, problem, params, values)
    value = space.penalty(search.x) - search.value
    params = _with_mode(model, problem, params)
    return ml.Estimate(params, value, search.status, search.evaluations, jnp.array(True))


def estimate(
    runner: Runner,
    model: Model,
    problem: Problem,
    values: Float[Any, "T n"],
    key: PRNGKeyArray,
    count: int,
) -> tuple[ml.Estimate, latent.FieldDraws]:
    """Return the estimate, and `count` draws of the field by importance resampling."""
    problem = runner.call(place_knots, model, problem, key)
    search = runner.solve(_step, model, runner.call(_begin, model, problem), problem, key)
    found = runner.call(_finish, model, search, problem, values)
    weighted = runner.call(latent.weigh, model, problem, found.params, key)
    return found, runner.call(latent.pick, count, weighted, None)
