"""Maximum likelihood, as traceable stages.

A Gaussian model is fitted by its exact profile likelihood. A variance field is integrated out by
Laplace's method. Where the importance weights can be trusted, the estimate is then refined on the
Monte Carlo likelihood (Huang 2008, eq. 3.3). Where the field's mode is far from its mass, or about
to vanish, the search goes on with the centred form of `kernels.volume`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from nsgp_jax.arrays import Array, Bool, Float, Int, Keys, PRNGKeyArray
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params, Space
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.common.optimise import Evaluation, Search
from nsgp_jax.inference.common.profile import profile, scale_names, starting_point
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.laplace import latent
from nsgp_jax.kernels import laplace
from nsgp_jax.kernels.importance import log_mean_weight
from nsgp_jax.kernels.linalg import cholesky
from nsgp_jax.kernels.volume import WithVolume
from nsgp_jax.model.conditionals import conditional, is_scaled
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

NEWTON_STEPS = 400
_SKEWED = 0.5  # in nats, what the centre of mass must add to Laplace's approximation
_STIFF = 10.0  # the curvature in eta for each observation; independent values give a half
_LOCKSTEP_NEWTON_STEPS = 3
_MOST_DENSE = 16
_CURVATURES = {"sigma2": 2.0, "tau2": 5.0, "phi_alpha": 10.0, "beta": 12.0, "nugget": 3.0}


class Estimate(NamedTuple):
    """A point estimate. With a variance field, `params["latent"]` is its posterior mode, or if
    `centred` its centre of mass. `refined` is set if the likelihood is the Monte Carlo one."""

    params: Params
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]
    refined: Bool[Array, ""]
    centred: Bool[Array, ""] | bool = False


class Warm(NamedTuple):
    """The last mode, both whitened and not. While the climb to a mode is paused, `latent`, `steps`
    and `step_missed` are its whole state."""

    latent: Float[Array, " j"]
    eta: Float[Array, " n"]
    steps: Int[Array, ""]
    step_missed: Bool[Array, ""]


def check_maximum(model: Model) -> None:
    """Refuse a model whose likelihood would be highest at effects that only follow the noise."""
    if model.needs_averaging:
        raise InputError(
            "varying fields and Student-t noise have too many effects to maximise over; use the "
            "variational or bayes method"
        )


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
    warm = warm_at(model, problem, start)
    return optimise.begin(space.unconstrain(start), warm, _first_memory(space, problem))


def _first_memory(space: Space, problem: Problem) -> optimise.Bfgs | None:
    """Guess the curvature. Every observation tells of the process's correlation, but the field
    has few degrees of freedom."""
    if space.size > _MOST_DENSE:
        return None
    usual = 0.7 * jnp.sum(problem.observations.counts)
    guess = space.ravel({name: _CURVATURES.get(name, usual) for name in space.parameters})
    return optimise.Bfgs(jnp.diag(1 / guess))


def _again(search: Search, x: Array) -> Search:
    """Start a search at x, with what an earlier one learned."""
    dense = isinstance(search.memory, optimise.Bfgs)
    return optimise.begin(x, search.warm, search.memory if dense else None)


def position(model: Model, frame: Frame, params: Params) -> Float[Array, " d"]:
    """Return where some parameters lie in the search; any others take their start."""
    space = search_space(model, frame)
    if "sigma2" in params and "sigma2" not in {*space.parameters, *model.fixed}:
        # The search moves the nugget's ratio to sigma2, and the bounds hold for that.
        ratio = model.declared(frame)["sigma2"].start / params["sigma2"]
        params = params | {k: params[k] * ratio for k in model.nugget.scaled or () if k in params}
    return space.unconstrain(params)


def warm_at(model: Model, problem: Problem, params: Params) -> Warm:
    """Return a warm start at the field that some parameters hold."""
    eta = model.loading(params, problem.frame) @ params["latent"]
    return Warm(params["latent"], eta, jnp.int32(0), jnp.array(False))


def objective(
    model: Model,
    problem: Problem,
    key: PRNGKeyArray | None = None,
    *,
    centred: bool = False,
    newton: Int[Array, ""] | int = NEWTON_STEPS,
) -> optimise.Objective:
    """Return minus the penalised log likelihood: the Monte Carlo one if a key is given.

    Laplace's approximation has a pole where a mode vanishes, so a point near one is not sound.
    """
    space = search_space(model, problem.frame)

    def gaussian(x: Array, _: None) -> tuple[Array, Evaluation]:
        params = model.complete(space.constrain(x), problem.frame)
        return space.penalty(x) - profile(model, problem, params).log_likelihood, Evaluation(None)

    def integrated(x: Array, warm: Warm) -> tuple[Array, Evaluation]:
        params = model.complete(space.constrain(x), problem.frame)
        likelihood = conditional(model, problem, params)
        loading = model.loading(params, problem.frame)
        climbed = WithVolume(likelihood, loading) if centred else likelihood
        start = _warm_start(*jax.lax.stop_gradient((climbed, loading)), warm)
        allowed = jnp.minimum(newton, NEWTON_STEPS - warm.steps)
        mode = laplace.find_mode(
            climbed, loading, start, max_steps=allowed, step_missed=warm.step_missed
        )
        sound: Array | bool = True
        if centred:
            value = laplace.log_joint(climbed, loading, mode.position)
        else:
            moving = mode._replace(position=laplace.attach_gradient(likelihood, loading, mode))
            density = laplace.laplace_density(likelihood, loading, moving, likelihood.curvature)
            if key is None:
                value, sound = density.log_likelihood, laplace.is_peaked(density.precision)
            else:
                noise = latent.common_noise(model, key, len(start))
                weights = laplace.importance_draws(likelihood, loading, density, noise)[1]
                value = log_mean_weight(weights)
        steps = warm.steps + mode.steps
        pending = ~mode.converged & ~mode.failed & (steps < NEWTON_STEPS)
        paused = jnp.where(pending, steps, 0), pending & mode.step_missed
        warm = Warm(mode.position, loading @ mode.position, *paused)
        loss = jnp.where(mode.converged, space.penalty(x) - value, jnp.nan)
        return loss, Evaluation(warm, pending, sound)

    return integrated if model.has_latent else gaussian


def _warm_start(likelihood: laplace.Climbable, loading: Array, warm: Warm) -> Array:
    """Return the better of the last whitened mode and a Gauss-Newton step from the last eta.

    The data pin eta, so it moves less than the whitened mode does when the loading changes.
    """
    curvature = likelihood.safe_curvature(warm.eta)
    pull = (curvature @ warm.eta + likelihood.gradient(warm.eta)) @ loading
    moved = cho_solve((cholesky(laplace.whitened_precision(curvature, loading)), True), pull)
    heights = [laplace.log_joint(likelihood, loading, v) for v in (moved, warm.latent)]
    return jnp.where((heights[0] > heights[1]) & (warm.steps == 0), moved, warm.latent)


def step(
    config: tuple[Model, bool, bool],
    search: Search,
    problem: Problem,
    key: PRNGKeyArray | None = None,
) -> Search:
    """Take one evaluation; in lockstep, at most a few Newton steps toward one."""
    model, lockstep, centred = config
    newton = _LOCKSTEP_NEWTON_STEPS if lockstep else NEWTON_STEPS
    loss = objective(model, problem, key, centred=centred, newton=newton)
    if key is not None:
        return optimise.advance(loss, search, tolerance=1e-3, max_evaluations=30, max_step=0.5)
    budget = 300 + 20 * len(search.x)
    tolerance = 1e-4 if model.has_latent else 1e-6
    return optimise.advance(loss, search, tolerance=tolerance, max_evaluations=budget)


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
    no = jnp.array(False)
    return Estimate(params, value, search.status, search.evaluations, no, no)


class Climb(NamedTuple):
    """A finished search, and the estimate that it gives."""

    search: Search
    found: Estimate


def _restart_if_skewed(model: Model, problem: Problem, best: Climb) -> Search:
    """Start again unless the search ended well, at a mode that lies near the field's mass."""
    search, found = best
    loading = model.loading(found.params, problem.frame)
    climbed = WithVolume(conditional(model, problem, found.params), loading)
    centre = laplace.find_mode(climbed, loading, found.params["latent"], max_steps=3).position
    gain = laplace.log_joint(climbed, loading, centre) - found.log_likelihood
    sound = (found.status == Status.OK) & (gain < _SKEWED)
    return optimise.stop_unless(~sound, _again(search, search.x))


def _restart_if_stiff(model: Model, problem: Problem, best: Climb) -> Search:
    """Where neighbours all but determine each value, the field has several modes, and a search
    can be caught at one that blames the field for the process's roughness. Start again with a
    rougher process and a smoother field."""
    assert model.field is not None
    search, params = best.search, dict(best.found.params)
    curvature = conditional(model, problem, params).safe_curvature(search.warm.eta)
    stiff = jnp.trace(curvature) > _STIFF * jnp.sum(problem.observations.counts)
    for name, family, factor in (
        ("phi_z", model.correlation, 0.82),
        ("phi_alpha", model.field.correlation, 1.4),
    ):
        if name in params:
            params[name] *= family.rate(jnp.array(factor)) / family.rate(jnp.array(1.0))
    again = _again(search, search_space(model, problem.frame).unconstrain(params))
    go = best.found.centred & (stiff | (search.status != Status.OK))
    return optimise.stop_unless(go, again)


def _keep_better(_: None, first: Climb, second: Climb) -> Climb:
    """Prefer a search that ended well, then the centred form, then the higher of the two."""
    ok, was_ok = (climb.search.status == Status.OK for climb in (second, first))
    higher = (second.search.value < first.search.value) | ~jnp.asarray(first.found.centred)
    better = jnp.where(ok == was_ok, higher & jnp.isfinite(second.search.value), ok)
    second = second._replace(found=second.found._replace(centred=jnp.array(True)))
    return _either(better, first, second)


def _restart_if_trusted(_: None, best: Climb, check: latent.ImportanceDraws) -> Search:
    go = check.trusted & (best.found.status == Status.OK) & ~jnp.asarray(best.found.centred)
    return optimise.stop_unless(go, _again(best.search, best.search.x))


def _keep_if_trusted(_: None, first: Climb, second: Climb, check: latent.ImportanceDraws) -> Climb:
    """A search can exploit the noise of collapsing weights, so they are checked again."""
    second = second._replace(found=second.found._replace(refined=jnp.array(True)))
    return _either(check.trusted & (second.found.status == Status.OK), first, second)


def _either(better: Array, first: Climb, second: Climb) -> Climb:
    search, found = optimise.select_tree(better, second, first)
    spent = first.found.evaluations + second.found.evaluations
    return Climb(search, found._replace(evaluations=spent))


def _climb(
    runner: Runner,
    model: Model,
    problem: Problem,
    search: Search,
    *key: Keys,
    centred: bool = False,
) -> Climb:
    search = runner.solve(step, (model, runner.lockstep, centred), search, problem, *key)
    return Climb(search, runner.call(finish, model, search, problem))


def _first_climb(runner: Runner, model: Model, problem: Problem) -> tuple[Climb, Search | None]:
    """Search from the start, and see whether the centred form is needed."""
    best = _climb(runner, model, problem, runner.call(begin, model, problem))
    return best, runner.call(_restart_if_skewed, model, problem, best) if model.has_latent else None


def _first_climb_at_once(model: Model, problem: Problem) -> tuple[Climb, Search | None]:
    """As one program, since starting four takes as long as a small search does."""
    return _first_climb(Runner(), model, problem)


def maximum(runner: Runner, model: Model, problem: Problem) -> Climb:
    """Maximise the likelihood, or Laplace's approximation to it."""
    if runner.lockstep:
        best, again = _first_climb(runner, model, problem)
    else:
        best, again = runner.call(_first_climb_at_once, model, problem)

    def kept(best: Climb, again: Search) -> Climb:
        second = _climb(runner, model, problem, again, centred=True)
        return runner.call(_keep_better, None, best, second)

    if again is None or not runner.goes_on(again):
        return best
    best = kept(best, again)
    again = runner.call(_restart_if_stiff, model, problem, best)
    return kept(best, again) if runner.goes_on(again) else best


def refined(
    runner: Runner, model: Model, problem: Problem, best: Climb, key: Keys | None
) -> Estimate:
    """Given a key, move on from a Laplace estimate by Monte Carlo where that can be trusted."""
    affordable = is_scaled(model) or problem.frame.coords.shape[-2] <= 150
    if key is None or not model.has_latent or not affordable or best.search.x.shape[-1] == 0:
        return best.found
    if runner.everything(best.found.centred):  # the weights would not be trusted
        return best.found
    check = runner.call(latent.weigh, model, problem, best.found.params, key)
    again = runner.call(_restart_if_trusted, None, best, check)
    if not runner.goes_on(again):
        return best.found
    second = _climb(runner, model, problem, again, key)
    check = runner.call(latent.weigh, model, problem, second.found.params, key)
    return runner.call(_keep_if_trusted, None, best, second, check).found


def estimate(runner: Runner, model: Model, problem: Problem, key: Keys | None = None) -> Estimate:
    """Maximise the likelihood, and refine the estimate if there is a key."""
    return refined(runner, model, problem, maximum(runner, model, problem), key)
