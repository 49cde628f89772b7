"""Gaussian variational inference (Kucukelbir et al. 2017), by Adam.

The gradient is that of Roeder et al. (2017), which has no noise where the posterior is the prior,
as it is for most nodes of a lattice. Under a local solver each step sees a minibatch of blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.compiling import compiled, compiled_quickly
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.kernels.vecchia import sum_over_blocks
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, log_likelihood
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.blocks import block_forms, pooled_term

SEGMENT = 50
MINIBATCH = 96
_RATE = 0.08
_LINK_RATE = 0.4  # of that rate, over the root of the number of parameters
_FEW_LINKED = 150  # beyond this the rate falls further, or the links would gather noise
_MOST_LINKED = 600
_TILT = 1.5  # the coarse blocks, which alone know the range, are drawn more often
_MEMORY = 0.98
_ADAM = optax.scale_by_adam(b2=_MEMORY)


class Gaussian(NamedTuple):
    """The law of mean + exp(log_sd) z (I + links), for standard normal z. `links` is strictly upper
    triangular and in single precision, or None if the parameters are too many and are taken to be
    independent."""

    mean: Float[Any, " d"]
    log_sd: Float[Any, " d"]
    links: Float[Any, "d d"] | None

    def shift(self, z: Float[Any, "*k d"]) -> Float[Any, "*k d"]:
        """Return the distance from the mean."""
        linked = 0 if self.links is None else z.astype(jnp.float32) @ self.links
        return jnp.exp(self.log_sd) * (z + linked)

    def pull(self, z: Float[Array, " d"]) -> Float[Array, " d"]:
        """Return minus the slope of the log density there."""
        if self.links is not None:
            z = solve_triangular(self.links.T, z.astype(jnp.float32), 1, True, True)
        return z * jnp.exp(-self.log_sd)


class State(NamedTuple):
    """The approximation, Adam's moments, and the steps that were passed over, as their gradient was
    not finite."""

    q: Gaussian
    moments: Any
    failures: Int[Array, ""]


class Step(NamedTuple):
    """The inputs of one step, or of each in a segment. The random numbers come from the host, since
    JAX's generator would be a quarter of all that there is to compile."""

    rate: Float[Any, "*s"]
    normal: Float[Any, "*s d"]
    uniform: Float[Any, "*s strata"]


def _minibatch(blocks: Int[Array, "b w"], uniform: Float[Array, " strata"]) -> tuple[Array, Array]:
    """Return a stratified sample of the blocks, and the number that each stands for."""
    if len(blocks) <= MINIBATCH:
        return blocks, jnp.ones(len(blocks))
    count = jnp.sum(blocks[:, -1] >= 0)
    u = (jnp.arange(MINIBATCH) + uniform) / MINIBATCH
    rows = jnp.floor(count * u**_TILT)
    chance = ((rows + 1) / count) ** (1 / _TILT) - (rows / count) ** (1 / _TILT)
    return blocks[rows.astype(int)], 1 / (MINIBATCH * chance)


def estimated_likelihood(
    model: Model, problem: Problem, params: Params, uniform: Float[Array, " strata"]
) -> Float[Array, ""]:
    """Return an unbiased estimate of the log likelihood, from `MINIBATCH` uniform numbers."""
    if not model.solver.local:
        return log_likelihood(model, problem, params)
    (frame, seen), mix = problem, problem.residual_weights(params)[None]
    blocks, weights = _minibatch(frame.plan.blocks, uniform)
    if frame.plan.leader is not None:
        everywhere = model.at_rows(params, frame, jnp.arange(len(frame.coords)))
        forms = pooled_term(everywhere, seen, frame.plan, mix)

        def weighted(index: Array, weight: Array) -> Any:
            return jax.tree.map(lambda a: weight * a, forms(index))

        return seen.log_likelihood(*sum_over_blocks(weighted, blocks, weights))
    # The fields are gathered once, or each block would add up a gradient for every node.
    whole = model.at_rows(params, frame, blocks.ravel())
    noise = jnp.broadcast_to(whole.noise, blocks.size)
    rows, tree = jax.tree.flatten((whole.features, whole.sd, noise))

    def term(index: Array, weight: Array, *own: Array) -> Any:
        features, sd, noise = jax.tree.unflatten(tree, own)
        process = whole._replace(features=features, sd=sd, noise=noise)
        found = block_forms(process, seen, frame.plan, mix, index)
        return jax.tree.map(lambda a: weight * a, found)

    rows = [a.reshape(*blocks.shape, *a.shape[1:]) for a in rows]
    return seen.log_likelihood(*sum_over_blocks(term, blocks, weights, *rows))


@compiled_quickly
def begin(model: Model, frame: Frame, start: Params) -> State:
    """Start at these parameters, with effects nearly as wide as their prior."""
    space = model.posterior_space(frame)
    widths = {name: -1.0 if name in model.effects else -3.0 for name in space.parameters}
    links = jnp.zeros((space.size,) * 2, jnp.float32) if space.size <= _MOST_LINKED else None
    q = Gaussian(space.unconstrain(start), space.ravel(widths), links)
    return State(q, _ADAM.init((q.mean,) * 3), jnp.int32(0))


@compiled
def _advance(model: Model, problem: Problem, state: State, segment: Step) -> State:
    space = model.posterior_space(problem.frame)

    def log_joint(x: Array, uniform: Array) -> Array:
        params = model.complete(space.constrain(x), problem.frame)
        prior = space.log_prior(params) + space.log_jacobian(x)
        return prior + estimated_likelihood(model, problem, params, uniform)

    def step(state: State, inputs: Step) -> tuple[State, None]:
        q, z = state.q, inputs.normal.astype(state.q.mean.dtype)
        shift = q.shift(z)
        slope = jax.grad(log_joint)(q.mean + shift, inputs.uniform) + q.pull(z)
        finite = jnp.isfinite(slope @ slope)
        slope = jnp.where(finite, slope, 0)
        # The links' gradient is the outer product of z and `pushes`, so one scale serves a column.
        pushes, rate = slope * jnp.exp(q.log_sd), inputs.rate
        change, moments = _ADAM.update((slope, slope * shift, pushes), state.moments)
        q = q._replace(mean=q.mean + rate * change[0], log_sd=q.log_sd + rate * change[1])
        if q.links is not None:
            sizes = jnp.sqrt(moments.nu[2] / (1 - _MEMORY**moments.count)) + 1e-8
            pushes *= rate * _LINK_RATE * min(1, _FEW_LINKED / len(z)) / len(z) ** 0.5 / sizes
            outer = jnp.outer(z.astype(jnp.float32), pushes.astype(jnp.float32))
            q = q._replace(links=q.links + outer * np.triu(np.ones(outer.shape, np.float32), 1))
        return State(q, moments, state.failures + ~finite), None

    return jax.lax.scan(step, state, segment)[0]


def ascend(
    model: Model, problem: Problem, state: State, rng: np.random.Generator, steps: int
) -> State:
    """Take a whole number of segments of steps, at a rate that falls to nothing."""
    count = -(-steps // SEGMENT)
    done = (np.arange(count * SEGMENT) + 0.5) / (count * SEGMENT)
    rates = _RATE * np.minimum(20 * done, 1) * np.cos(np.pi / 2 * done) ** 2
    progress = Progress("fitting the fields", count)
    for segment_rates in rates.reshape(count, SEGMENT):
        normal = rng.standard_normal((SEGMENT, len(state.q.mean)), np.float32)
        segment = Step(segment_rates, normal, rng.random((SEGMENT, MINIBATCH)))
        state = jax.block_until_ready(_advance(model, problem, state, segment))
        progress.advance()
    return state


@compiled_quickly
def drawn(model: Model, frame: Frame, q: Gaussian, z: Float[Array, "k d"]) -> Params:
    """Return every parameter at the draws that these standard normal scores stand for."""
    space = model.posterior_space(frame)
    return jax.vmap(lambda x: model.complete(space.constrain(x), frame))(q.mean + q.shift(z))
