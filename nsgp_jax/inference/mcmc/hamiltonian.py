"""Hamiltonian Monte Carlo from BlackJAX, with a dense metric that starts at the Laplace factor."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax import hmc, nuts
from blackjax.mcmc.hmc import HMCState

from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.mcmc import target
from nsgp_jax.inference.mcmc.sampling import SEGMENT, Trace
from nsgp_jax.inference.mcmc.target import Transport
from nsgp_jax.kernels.linalg import add_diagonal
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

_ACCEPTANCE = 0.85
_MAX_DOUBLINGS = 8
_LOCKSTEP_LEAPFROGS = 12
_DIFFERENCE = 1e-5


class Adaptation(NamedTuple):
    """The transport, the mode, a root of the posterior covariance, and sums for its update."""

    transport: Transport
    mode: Float[Array, " d"]
    root: Float[Array, "d d"]
    inverse_root: Float[Array, "d d"]
    sums: Float[Array, "2 d+1 d+1"]
    segments: Float[Array, ""]


class Chain(NamedTuple):
    """A chain's position, with its step size and the age of that size's adaptation."""

    state: HMCState
    log_step: Float[Array, ""]
    age: Float[Array, ""]


class Hamiltonian(eqx.Module):
    """NUTS, or with `lockstep` a fixed number of jittered leapfrog steps, so that batched chains
    never wait for each other. Without `transported`, the effects are plainly non-centred."""

    lockstep: bool = eqx.field(static=True, default=False)
    transported: Any = eqx.field(default=True, converter=np.asarray)

    def start(
        self, model: Model, problem: Problem, key: PRNGKeyArray, chains: int
    ) -> tuple[Adaptation, Chain]:
        """Climb to a mode twice: with the scales of the effects held, to build the transport, and
        then through the transport with the effects at its centre, to find the metric."""
        space = model.posterior_space(problem.frame)
        scales = {"tau2", "site_variance_sd", *(p.scale for p in space.parameters.values())}
        held = {name: name in scales or name.endswith("_alpha") for name in space.parameters}
        effects = space.ravel(
            {k: k == "latent" or bool(p.scale) for k, p in space.parameters.items()}
        )
        scatter = 0.3 * jax.random.normal(key, (chains, space.size))
        offsets = jnp.vstack([scatter, _DIFFERENCE * jnp.eye(space.size), jnp.zeros(space.size)])

        def climb(carry: tuple[Array, Transport], frozen: Array) -> tuple[tuple, tuple]:
            x, transport = carry

            def density(x: Array) -> Array:
                return target.evaluate(model, problem, transport, x)[0]

            def loss(moved: Array, _: None) -> tuple[Array, optimise.Evaluation]:
                return -density(jnp.where(frozen, x, moved)), optimise.Evaluation(None)

            x = optimise.minimise(loss, optimise.begin(x), tolerance=1e-3, max_evaluations=250).x
            values, slopes = jax.lax.map(jax.value_and_grad(density), x + offsets)
            hessian = jnp.nan_to_num(slopes[-1] - slopes[chains:-1]) / _DIFFERENCE
            hessian = (hessian + hessian.T) / 2
            pick = jnp.where(jnp.isfinite(values[:chains]), jnp.arange(chains), -1)
            states = HMCState(x + offsets[pick], values[pick], slopes[pick])
            fitted = target.fit_transport(model, problem, x, hessian)
            following = x * (1 - effects), optimise.select_tree(self.transported, fitted, transport)
            return following, (transport, x, hessian, states)

        first = space.unconstrain({}), target.no_transport(model, problem.frame)
        masks = jnp.stack([space.ravel(held), effects]) > 0
        transport, mode, hessian, states = jax.tree.map(
            lambda a: a[1], jax.lax.scan(climb, first, masks)[1]
        )
        values, vectors = jnp.linalg.eigh(hessian)
        sd = jnp.maximum(jnp.abs(values), 0.5) ** -0.5
        sums = jnp.zeros((2, space.size + 1, space.size + 1))
        shared = Adaptation(
            target.settled(transport), mode, vectors * sd, (vectors / sd).T, sums, jnp.zeros(())
        )
        return shared, Chain(states, jnp.full(chains, -1.5), jnp.zeros(chains))

    def advance(
        self,
        model: Model,
        problem: Problem,
        shared: Adaptation,
        chain: Chain,
        key: PRNGKeyArray,
        adapt: Array,
    ) -> tuple[Chain, Trace]:
        """Run one segment in coordinates where the metric is the identity."""
        x, value, slope = chain.state
        unit = jnp.ones_like(x)

        def density(y: Array) -> Array:
            return target.evaluate(model, problem, shared.transport, shared.root @ y)[0]

        def transition(chain: Chain, key: PRNGKeyArray) -> tuple[Chain, Trace]:
            step, (key, jitter) = jnp.exp(chain.log_step), jax.random.split(key)
            if self.lockstep:
                step *= jax.random.uniform(jitter, minval=0.3, maxval=1.7)
                state, info = hmc.build_kernel()(
                    key, chain.state, density, step, unit, _LOCKSTEP_LEAPFROGS
                )
            else:
                state, info = nuts.build_kernel()(
                    key, chain.state, density, step, unit, _MAX_DOUBLINGS
                )
            gain = adapt * 3 / (5 + chain.age) ** 0.8
            log_step = chain.log_step + gain * (info.acceptance_rate - _ACCEPTANCE)
            steps = jnp.asarray(info.num_integration_steps)
            trace = Trace(state.position, state.logdensity_grad, info.is_divergent, steps)
            return Chain(state, log_step, chain.age + 1), trace

        white = chain._replace(state=HMCState(shared.inverse_root @ x, value, slope @ shared.root))
        chain, trace = jax.lax.scan(transition, white, jax.random.split(key, SEGMENT))
        trace = trace._replace(
            x=trace.x @ shared.root.T, gradient=trace.gradient @ shared.inverse_root
        )
        last = HMCState(trace.x[-1], chain.state.logdensity, trace.gradient[-1])
        return chain._replace(state=last), trace

    def retune(
        self, shared: Adaptation, chains: Chain, trace: Trace, left: Array
    ) -> tuple[Adaptation, Chain]:
        """Update the metric in windows of doubling length, leaving two segments for the step size.

        The new covariance is the geometric mean of that of the draws and the inverse of that of
        their gradients. For a Gaussian the two share their noise, so few draws are enough.
        """
        white = jnp.stack([trace.x @ shared.inverse_root.T, trace.gradient @ shared.root])
        white = jnp.pad(
            white.reshape(2, -1, white.shape[-1]), ((0, 0), (0, 0), (1, 0)), constant_values=1
        )
        done = shared.segments + 1
        sums = shared.sums + (done > 1) * white.mT @ white
        shared = shared._replace(sums=sums, segments=done)
        doubled = (done > 1) & (done == 2 ** jnp.round(jnp.log2(done)))
        due = (done > 1) & ((doubled & (left > 3)) | (left == 2))
        chains = chains._replace(
            age=jnp.where(due, 10.0, chains.age),
            log_step=jnp.where(left == 0, chains.log_step.mean(), chains.log_step),
        )
        return jax.lax.cond(due, _new_metric, lambda same: same, shared), chains

    def evaluate(
        self, model: Model, problem: Problem, shared: Adaptation, x: Array
    ) -> tuple[Array, Params]:
        """Return the log posterior density and the parameters at a position."""
        return target.evaluate(model, problem, shared.transport, x)


def _new_metric(shared: Adaptation) -> Adaptation:
    def covariance(sums: Array) -> Array:
        count, total = sums[0, 0], sums[0, 1:]
        weight = 5 + len(total) / 4  # of the present metric, in draws
        return add_diagonal(sums[1:, 1:] - jnp.outer(total, total) / count, weight) / (
            count + weight
        )

    def power(matrix: Array, exponent: float) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors * values**exponent @ vectors.T, vectors * values**-exponent @ vectors.T

    half, inverse_half = power(covariance(shared.sums[1]), 0.5)
    middle, inverse_middle = power(half @ covariance(shared.sums[0]) @ half, 0.25)
    root = shared.root @ inverse_half @ middle
    updated = shared._replace(root=root, inverse_root=inverse_middle @ half @ shared.inverse_root)
    return optimise.select_tree(jnp.isfinite(root).all(), updated, shared)._replace(
        sums=0 * shared.sums
    )
