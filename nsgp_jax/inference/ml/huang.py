"""SHP by the recipe of Huang (2008, section 3.3), kept for comparison.

The mode is sought among combinations of a few kernels, from several starts. The Monte Carlo
likelihood is maximised with sigma2 held at the sample variance, sigma2 then comes from the median
absolute deviation, and the importance weights are used however they turn out. They often
collapse, so the last sample is twenty times the size of the search's.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float, Keys, PRNGKeyArray
from nsgp_jax.core.parameters import Parameter, Params, Space, log_normal
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.common.optimise import Evaluation, Search
from nsgp_jax.inference.common.profile import Profile, profile, starting_point
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.laplace import knots, latent
from nsgp_jax.inference.ml import ml
from nsgp_jax.kernels import laplace
from nsgp_jax.kernels.importance import effective_sample_size, log_mean_weight, pareto_k
from nsgp_jax.kernels.linalg import add_diagonal, cholesky
from nsgp_jax.model.conditionals import conditional
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem
from nsgp_jax.parts.noises import Nugget
from nsgp_jax.solvers.base import complete_series, needs_matrix

_KNOTS_AN_AXIS = 10
_KNOT_TRIALS = 100
_LEAST_NUGGET = 0.05
_FINAL_BATCHES = 20
_WILD = 4.0


def _replicated(problem: Problem) -> bool:
    return problem.observations.complete.shape[1] > 1


def _residuals(problem: Problem, params: Params) -> Float[Array, "r n"]:
    return jnp.tensordot(problem.residual_weights(params), problem.observations.complete, 1)


def _log_square(problem: Problem, rows: Float[Array, "r n"]) -> Float[Array, " n"]:
    mean = jnp.sum(rows**2, axis=0) / problem.observations.counts
    return jnp.log(mean + 1e-12 * problem.frame.variance)


def _fit_z(model: Model, problem: Problem, eta: Float[Array, " n"], space: Space) -> Params:
    """Maximise the Gaussian likelihood over `space`, with the field held at eta."""
    start = starting_point(model, problem)

    def at(x: Array) -> Profile:
        return profile(model, problem, start | space.constrain(x), eta)

    def loss(x: Array, _: None) -> tuple[Array, Evaluation]:
        return space.penalty(x) - at(x).log_likelihood, Evaluation(None)

    first = optimise.begin(space.unconstrain({"phi_z": start["phi_z"]} if "phi_z" in start else {}))
    return at(optimise.minimise(loss, first, tolerance=1e-4, max_evaluations=100).x).params


def _of_z(model: Model, problem: Problem) -> dict[str, Parameter]:
    free = model.free(problem.frame)
    return {name: p for name, p in free.items() if name.endswith("_z") or name == "nugget"}


@needs_matrix
def _rough_z(model: Model, problem: Problem) -> Float[Array, " n"]:
    """Return log Z^2 as smoothed by a stationary model with a nugget (eq. 3.31)."""
    noisy = eqx.tree_at(lambda m: m.nugget, model, Nugget("relative"))
    nugget = log_normal(2 * _LEAST_NUGGET, 1.0, (_LEAST_NUGGET, 100.0))
    flat = jnp.zeros(len(problem.frame.coords))
    params = _fit_z(noisy, problem, flat, Space(_of_z(noisy, problem) | {"nugget": nugget}))
    factor = noisy.at_sites(params, problem.frame, flat).factor
    root, process = cholesky(factor.matrix(standardised=True)), factor.process
    solved = cho_solve((root, True), (_residuals(problem, params) / process.sd).T)
    return jnp.log(jnp.sum(solved.T @ process.cross(process.features), 0) ** 2 + 1e-12)


def _first_guess(model: Model, problem: Problem) -> Params:
    """Hold sigma2 at the sample variance. With replicates, the correlation of Z starts at that of
    the values over their sites' standard deviations (section 3.5)."""
    start = starting_point(model, problem)
    if _replicated(problem):
        eta = _log_square(problem, _residuals(problem, start)) - jnp.log(problem.frame.variance)
        own = _of_z(model, problem)
        found = _fit_z(model, problem, eta, Space(own))
        start |= {name: found[name] for name in own}
    return start | {"sigma2": model.complete({}, problem.frame)["sigma2"]}


def prepare(model: Model, problem: Problem, key: PRNGKeyArray) -> tuple[Problem, Params]:
    """Add to the frame what the mode search needs, and return the starting parameters too.

    Half of the knots are evenly spread, and half drawn where the values are large. Of many draws,
    the one with the highest mode is kept, as in section 3.4.
    """
    frame, start = problem.frame, _first_guess(model, problem)
    if not _replicated(problem):
        problem = problem._replace(frame=frame.with_constants(rough_z=_rough_z(model, problem)))
    n, d = frame.coords.shape
    count = min(_KNOTS_AN_AXIS * d, n)
    even = knots.even_knots(frame, count // 2)
    proposals = knots.propose_knots(key, problem, even, count, _KNOT_TRIALS)
    placed = knots.with_best_knots(
        problem, proposals, lambda trial: jnp.nanmax(knot_modes(model, trial, start)[1])
    )
    return placed, start


def starts(problem: Problem, params: Params) -> Float[Array, "s n"]:
    """Return tau alpha by eq. 3.33, by eq. 3.34 and as zero; with replicates, by eq. 3.50 and as
    zero."""
    size = _log_square(problem, _residuals(problem, params)) - jnp.log(params["sigma2"])
    if _replicated(problem):
        return jnp.stack([size, jnp.zeros_like(size)])
    from_z = size - problem.frame.constants["rough_z"]
    return jnp.stack([from_z, size + 1.27, jnp.zeros_like(size)])


def knot_kernels(model: Model, problem: Problem, params: Params) -> Float[Array, "n j"]:
    """Return K of eq. 3.29, times tau2.

    Convolved with itself, a Gaussian kernel of rate 2 phi has the correlation of rate phi. Any
    other correlation is its own kernel, as the exponential is in section 5.2.
    """
    assert model.field is not None
    frame = problem.frame
    scale = model.field.correlation.kernel_scale
    centres = model.warp(params, frame, frame.constants["knots"])
    sites = model.warp.at_sites(params, frame)
    return model.field.smooth_covariance(params, scale * sites, scale * centres)


def knot_modes(model: Model, problem: Problem, params: Params) -> tuple[Array, Float[Array, " s"]]:
    """Return the whitened mode within the span of the kernels from each start, and its height."""
    likelihood, loading = conditional(model, problem, params), model.loading(params, problem.frame)
    kernel = knot_kernels(model, problem, params)
    white = solve_triangular(loading, kernel, lower=True)
    root = cholesky(add_diagonal(white.T @ white, 1e-10 * jnp.sum(white**2, axis=0)))
    span = solve_triangular(root, white.T, lower=True).T  # orthonormal, in whitened coordinates
    reduced = loading @ span

    def climb(start: Array) -> laplace.Mode:
        return laplace.find_mode(likelihood, reduced, start, max_steps=50)

    normal = cholesky(add_diagonal(kernel.T @ kernel, 1e-8 * params["tau2"] ** 2))
    weights = cho_solve((normal, True), kernel.T @ starts(problem, params).T)
    modes = jax.lax.map(climb, jax.lax.stop_gradient(weights.T @ root))
    found = jax.vmap(lambda mode: span @ laplace.attach_gradient(likelihood, reduced, mode))(modes)
    return found, jax.vmap(lambda v: laplace.log_joint(likelihood, loading, v))(found)


def importance_draws(
    model: Model, problem: Problem, params: Params, key: PRNGKeyArray
) -> tuple[Float[Array, "k n"], Float[Array, " k"]]:
    """Draw from eq. 3.9 about the mode in `params`, with K* of eq. 3.10 unless that leaves the
    density without a covariance."""
    likelihood, loading = conditional(model, problem, params), model.loading(params, problem.frame)
    mode = params["latent"]
    curvature = laplace.usable_curvature(likelihood, loading, loading @ mode, floor=0.0)
    precision = laplace.whitened_precision(curvature, loading)
    density = laplace.LaplaceDensity(mode, precision, jnp.zeros(()), jnp.array(True))
    noise = latent.common_noise(model, key, len(mode))
    draws, weights = laplace.importance_draws(likelihood, loading, density, noise)
    return draws, jnp.where(jnp.isnan(weights), -jnp.inf, weights)


def _space(model: Model, problem: Problem) -> Space:
    """Leave out sigma2, and the default's pull on phi_alpha. Random effects keep their prior."""
    moved = ml.search_space(model, problem.frame).parameters
    if "phi_alpha" in moved:
        moved["phi_alpha"] = moved["phi_alpha"]._replace(penalty=0.0)
    return Space({name: p for name, p in moved.items() if name != "sigma2"})


def _begin(model: Model, problem: Problem, start: Params) -> Search:
    return optimise.begin(_space(model, problem).unconstrain(start))


def _at(model: Model, problem: Problem, x: Array) -> Params:
    params = model.complete(_space(model, problem).constrain(x), problem.frame)
    modes, heights = knot_modes(model, problem, params)
    return params | {"latent": modes[jnp.nanargmax(heights)]}


def _step(model: Model, search: Search, problem: Problem, key: PRNGKeyArray) -> Search:
    def objective(x: Array, _: None) -> tuple[Array, Evaluation]:
        weights = importance_draws(model, problem, _at(model, problem, x), key)[1]
        return _space(model, problem).penalty(x) - log_mean_weight(weights), Evaluation(None)

    return optimise.advance(objective, search, tolerance=1e-2, max_evaluations=100, max_step=1.0)


def robust_sigma2(model: Model, problem: Problem, params: Params, values: Array) -> Array:
    """Return eq. 3.35 with the median absolute deviation (eq. 3.36) of the residuals.

    The sample variance stays if most values are equal, or if they only stand for a covariance.
    """
    assert model.field is not None
    frame, seen = problem
    images = model.warp.at_sites(params, frame)
    shared = model.field.smooth_covariance(params, images, images) / params["tau2"]
    rho = kernels.shp_correlation(
        model.process.between(params, images, images), shared, params["tau2"]
    )
    values = values - model.mean.at(params, frame, frame.points)
    if seen.site_means:
        values -= jnp.mean(values, axis=0)
    square = (jnp.median(jnp.abs(values - jnp.median(values))) / 0.6745) ** 2
    usable = (square > 1e-20 * frame.variance) & (len(values) == seen.times)
    n = jnp.sum(seen.counts)
    pairs = n * (n - 1) / (n**2 - n / len(rho) * rho.sum())
    return pairs * jnp.exp(-params["tau2"] / 2) * jnp.where(usable, square, frame.variance)


def left_out_error(
    model: Model, problem: Problem, params: Params, draws: Float[Array, "k n"]
) -> Float[Array, ""]:
    """Return the mean squared error of predicting each site from the others, given these draws of
    the field, over that of the mean alone."""
    field, frame, residuals = model.field, problem.frame, _residuals(problem, params)
    assert field is not None
    sites, loading = model.at_sites(params, frame), model.loading(params, frame)

    def predicted(v: Array) -> Array:
        eta = field.left_out(params | {"latent": v}, loading, sites.images, None)
        tables = (residuals * jnp.exp(-loading @ v / 2))[None]
        z = sites.factor.leave_out(complete_series(residuals), tables, sites.images).mean[0]
        return kernels.conditional_scale(*eta, 1.0) * z

    errors = jnp.mean(jax.vmap(predicted)(draws), axis=0) - residuals
    return jnp.sum(errors**2) / jnp.sum(residuals**2)


def _finish(
    config: tuple[Model, int], search: Search, problem: Problem, values: Array, key: PRNGKeyArray
) -> tuple[ml.Estimate, latent.FieldDraws]:
    """Draw the field at the sigma2 held during the search, and then put in the robust one. The
    draws move the other way, so that each site keeps its variance."""
    model, count = config
    assert model.field is not None
    held = _at(model, problem, search.x)
    batches = jax.lax.map(
        lambda own: importance_draws(model, problem, held, own),
        jax.random.split(key, _FINAL_BATCHES),
    )
    draws, weights = (jax.lax.collapse(part, 0, 2) for part in batches)
    sigma2 = held["sigma2"]
    if "sigma2" not in model.fixed:
        sigma2 = robust_sigma2(model, problem, held, values)
    loading = model.loading(held, problem.frame)
    shift = model.field.whiten(loading, jnp.full(len(loading), jnp.log(held["sigma2"] / sigma2)))
    params = held | {"sigma2": sigma2, "latent": held["latent"] + shift}

    # The likelihood is that of the parameters reported, whose prior weighs the draws otherwise.
    both = jnp.stack([weights, weights - draws @ shift - shift @ shift / 2])
    ess, tail = jax.vmap(effective_sample_size)(both).min(), jax.vmap(pareto_k)(both).max()
    value = log_mean_weight(both[1])
    weights += value - log_mean_weight(weights)
    field = latent.pick(count, latent.ImportanceDraws(draws + shift, weights, ess, tail), None)
    wild = ~(left_out_error(model, problem, params, field.draws) < _WILD)
    status = jnp.where(wild & (search.status == Status.OK), Status.NO_MODE, search.status)
    status = jnp.where(jnp.isfinite(value), status, Status.NOT_FINITE)
    return ml.Estimate(params, value, status, search.evaluations, jnp.array(True)), field


def estimate(
    runner: Runner,
    model: Model,
    problem: Problem,
    values: Float[Any, "*lanes T n"],
    key: Keys,
    count: int,
) -> tuple[ml.Estimate, latent.FieldDraws]:
    """Return the estimate, and `count` draws of the field by importance resampling.

    The effective size and Pareto k are the worse of those behind the draws and the likelihood. A
    fit that predicts its own sites far worse than their mean does has the status NO_MODE.
    """
    problem, start = runner.call(prepare, model, problem, key)
    search = runner.solve(_step, model, runner.call(_begin, model, problem, start), problem, key)
    return runner.call(_finish, (model, count), search, problem, values, key)
