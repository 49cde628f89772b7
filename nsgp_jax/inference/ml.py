"""Maximum likelihood, as traceable stages.

A Gaussian model is fitted by its exact profile likelihood. A variance field is integrated out by
Laplace's method; the estimate is then refined on the Monte Carlo likelihood (Huang 2008, eq. 3.3)
where the importance weights can be trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nsgp_jax.inference import latent, optimise
from nsgp_jax.inference.optimise import Evaluation, Search
from nsgp_jax.inference.profile import profile, scale_names, starting_point
from nsgp_jax.inference.runners import Runner
from nsgp_jax.inference.status import Status
from nsgp_jax.kernels import laplace
from nsgp_jax.kernels.importance import log_mean_weight
from nsgp_jax.kernels.linalg import cholesky
from nsgp_jax.model.conditionals import conditional, is_scaled
from nsgp_jax.model.frame import Frame
from nsgp_jax.model.model import Model
from nsgp_jax.model.parameters import Params, Space
from nsgp_jax.model.problem import Problem

NEWTON_STEPS = 400
_HOLD_AFTER = 2
_LOCKSTEP_NEWTON_STEPS = 3


class Estimate(NamedTuple):
    """A point estimate. With a variance field, `params["latent"]` is its posterior mode."""

    params: Params
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]
    refined: Bool[Array, ""]


class Warm(NamedTuple):
    """The last mode, both whitened and not, and the Newton steps spent so far on this point.

    `restarts` is 0 while the search is on Laplace's own approximation; see `_recover`.
    """

    latent: Float[Array, " j"]
    eta: Float[Array, " n"]
    steps: Int[Array, ""]
    peaked: Bool[Array, ""]
    restarts: Int[Array, ""]
    anchor: Float[Array, " n"]


def search_space(model: Model, frame: Frame, profiled: bool = True) -> Space:
    """Return the parameters that the optimiser moves. Scales of random effects are not among
    them, since the penalised likelihood would always favour a larger one."""
    free = model.free(frame)
    skip = {"latent", *(p.scale for p in free.values())}
    if profiled and not model.has_latent:
        skip |= {"beta", *scale_names(model)[:1]}
    return Space({name: p for name, p in free.items() if name not in skip})


def begin(model: Model, problem: Problem) -> Search:
    """Return the search at its starting point."""
    start, space = starting_point(model, problem), search_space(model, problem.frame)
    if not model.has_latent:
        return optimise.begin(space.unconstrain({k: start[k] for k in ["phi_z"] if k in start}))
    flat, zero = jnp.zeros(len(problem.frame.coords)), jnp.int32(0)
    warm = Warm(start["latent"], flat, zero, jnp.array(True), zero, flat)
    return optimise.begin(space.unconstrain(start), warm)


def warm_at(model: Model, problem: Problem, params: Params) -> Warm:
    """Return a warm start at the mode that an estimate holds."""
    loading, mode = model.loading(params, problem.frame), params["latent"]
    curvature = conditional(model, problem, params).curvature(loading @ mode)
    peaked = laplace.is_peaked(laplace.whitened_precision(curvature, loading))
    return Warm(mode, loading @ mode, jnp.int32(0), peaked, 1 - jnp.int32(peaked), loading @ mode)


def objective(
    model: Model, problem: Problem, key: PRNGKeyArray | None = None, newton: int = NEWTON_STEPS
) -> optimise.Objective:
    """Return minus the penalised log likelihood: the Monte Carlo one if a key is given."""
    space = search_space(model, problem.frame)

    def gaussian(x: Array, _: None) -> tuple[Array, Evaluation]:
        params = model.complete(space.constrain(x), problem.frame)
        return space.penalty(x) - profile(model, problem, params).log_likelihood, Evaluation(None)

    def integrated(x: Array, warm: Warm) -> tuple[Array, Evaluation]:
        params = model.complete(space.constrain(x), problem.frame)
        likelihood, loading = (
            conditional(model, problem, params),
            model.loading(params, problem.frame),
        )
        start = _warm_start(*jax.lax.stop_gradient((likelihood, loading)), warm)
        mode = laplace.find_mode(likelihood, loading, start, max_steps=newton)
        level, held = jnp.log(params["sigma2"]), warm.restarts >= _HOLD_AFTER

        def curvature(eta: Array) -> Array:
            safe = likelihood.safe_curvature(jnp.where(held, warm.anchor - level, eta))
            return jnp.where(warm.restarts == 0, likelihood.curvature(eta), safe)

        density = laplace.laplace_density(likelihood, loading, mode, curvature)
        value = density.log_likelihood
        if key is not None:
            noise = latent.common_noise(model, key, len(start))
            value = log_mean_weight(
                laplace.importance_draws(likelihood, loading, density, noise)[1]
            )
        steps = warm.steps + mode.steps
        pending = ~mode.converged & ~mode.failed & (steps < NEWTON_STEPS)
        steps, peaked = jnp.where(pending, steps, 0), laplace.is_peaked(density.precision)
        eta = loading @ mode.position
        anchor = jnp.where(held, warm.anchor, eta + level)
        warm = Warm(mode.position, eta, steps, peaked, warm.restarts, anchor)
        loss = jnp.where(density.converged, space.penalty(x) - value, jnp.nan)
        return loss, Evaluation(warm, pending)

    return integrated if model.has_latent else gaussian


def _warm_start(likelihood: laplace.Conditional, loading: Array, warm: Warm) -> Array:
    """Return the better of the last whitened mode and a Gauss-Newton step from the last eta.

    The data pin eta, so it moves less than the whitened mode does when the loading changes.
    """
    curvature = likelihood.safe_curvature(warm.eta)
    pull = (curvature @ warm.eta + likelihood.gradient(warm.eta)) @ loading
    moved = cho_solve((cholesky(laplace.whitened_precision(curvature, loading)), True), pull)
    heights = [laplace.log_joint(likelihood, loading, v) for v in (moved, warm.latent)]
    return jnp.where((heights[0] > heights[1]) & (warm.steps == 0), moved, warm.latent)


def step(
    config: tuple[Model, bool], search: Search, problem: Problem, key: PRNGKeyArray | None = None
) -> Search:
    """Take one evaluation; in lockstep, at most a few Newton steps toward one."""
    model, lockstep = config
    loss = objective(model, problem, key, _LOCKSTEP_NEWTON_STEPS if lockstep else NEWTON_STEPS)
    if key is not None:
        return optimise.advance(loss, search, tolerance=1e-3, max_evaluations=30, max_step=0.5)
    budget = 300 + 20 * len(search.x)
    tolerance = 1e-4 if model.has_latent else 1e-6
    search = optimise.advance(loss, search, tolerance=tolerance, max_evaluations=budget)
    return _recover(search) if model.has_latent else search


def _recover(search: Search) -> Search:
    """Carry on past the places where a mode of the field vanishes.

    Laplace's approximation has a pole there, so a search that comes near one starts again on the
    Gauss-Newton form of the determinant, which has none. That form still jumps as the mode does.
    If the search stalls at such a jump, the determinant is held at that mode's variances, which
    makes the objective continuous.
    """
    warm = search.warm
    failed = (search.status == Status.STALLED) | (search.status == Status.NOT_FINITE)
    retry = (failed & (warm.restarts < 5)) | ((warm.restarts == 0) & ~warm.peaked)
    again = optimise.begin(search.x, warm._replace(restarts=warm.restarts + 1, steps=jnp.int32(1)))
    return optimise.choose(retry, again._replace(evaluations=search.evaluations), search)


def finish(model: Model, search: Search, problem: Problem) -> Estimate:
    """Read the estimate off a finished search."""
    space = search_space(model, problem.frame)
    params = model.complete(space.constrain(search.x), problem.frame)
    if model.has_latent:
        params["latent"] = search.warm.latent
    else:
        found = profile(model, problem, params)
        params = found.params | {"beta_covariance": found.beta_covariance}
    value = space.penalty(search.x) - search.value
    return Estimate(params, value, search.status, search.evaluations, jnp.array(False))


def _restart_if_trusted(model: Model, search: Search, check: latent.Weighted) -> Search:
    go = check.trusted & (search.status == Status.OK)
    again = optimise.begin(search.x, search.warm)
    return again._replace(status=jnp.where(go, again.status, jnp.int32(Status.STALLED)))


def _keep_if_trusted(
    _: None, first: Estimate, second: Estimate, check: latent.Weighted
) -> Estimate:
    """A search can exploit the noise of collapsing weights, so they are checked again."""
    better = second._replace(
        evaluations=first.evaluations + second.evaluations, refined=jnp.array(True)
    )
    return optimise.choose(check.trusted & (second.status == Status.OK), better, first)


def estimate(
    runner: Runner, model: Model, problem: Problem, key: PRNGKeyArray | None = None
) -> Estimate:
    """Maximise the likelihood. Given a key, refine a Laplace estimate by Monte Carlo."""
    config = model, runner.lockstep
    search = runner.solve(step, config, runner.call(begin, model, problem), problem)
    first = runner.call(finish, model, search, problem)
    affordable = is_scaled(model) or problem.frame.coords.shape[-2] <= 150
    if key is None or not model.has_latent or not affordable or search.x.shape[-1] == 0:
        return first
    check = runner.call(latent.weigh, model, problem, first.params, key)
    search = runner.call(_restart_if_trusted, model, search, check)
    if not runner.anything(search.running):
        return first
    second = runner.call(finish, model, runner.solve(step, config, search, problem, key), problem)
    check = runner.call(latent.weigh, model, problem, second.params, key)
    return runner.call(_keep_if_trusted, None, first, second, check)
