"""What the Markov chain samplers have in common: they run in short segments.

Between segments the chains pool what they have learned, and a host can report progress and
save its state.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Bool, Float, Int, Keys, PRNGKeyArray
from nsgp_jax.core.parameters import Params
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

SEGMENT = 25


class Trace(NamedTuple):
    """One segment of draws."""

    x: Float[Array, "*c k d"]
    gradient: Float[Array, "*c k d"]
    divergent: Bool[Array, "*c k"]
    evaluations: Int[Array, "*c k"]


@runtime_checkable
class Sampler(Protocol):
    """A sampler's state is what the chains share, and a stack of each chain's own."""

    def start(
        self, model: Model, problem: Problem, key: PRNGKeyArray, chains: int
    ) -> tuple[Any, Any]:
        """Return the shared state and the chains' states."""
        ...

    def advance(
        self,
        model: Model,
        problem: Problem,
        shared: Any,
        chain: Any,
        key: PRNGKeyArray,
        adapt: Array,
    ) -> tuple[Any, Trace]:
        """Run one chain for one segment."""
        ...

    def retune(self, shared: Any, chains: Any, trace: Trace, left: Array) -> tuple[Any, Any]:
        """Pool a warm-up segment's draws; `left` more such segments will follow."""
        ...

    def evaluate(
        self, model: Model, problem: Problem, shared: Any, x: Array
    ) -> tuple[Array, Params]:
        """Return the log density and the parameters at a position."""
        ...


def segment_keys(key: PRNGKeyArray, index: Array | int, chains: int) -> Keys:
    """Return each chain's key for a segment."""
    return jax.random.split(jax.random.fold_in(key, index + 1), chains)


def sample(
    sampler: Sampler,
    model: Model,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    chains: int,
    warmup: int,
    draws: int,
) -> tuple[Params, Bool[Array, "c k"]]:
    """Return draws of shape (chains, draws, ...) and their divergences. It can be traced."""
    warm, kept = -(-warmup // SEGMENT), -(-draws // SEGMENT)

    def segment(
        state: tuple[Any, Any], index: Array
    ) -> tuple[tuple[Any, Any], tuple[Array, Array]]:
        shared, own = state
        own, trace = jax.lax.map(
            lambda one: sampler.advance(model, problem, shared, one[0], one[1], index < warm),
            (own, segment_keys(key, index, chains)),
        )
        state = jax.lax.cond(
            index < warm,
            lambda: sampler.retune(shared, own, trace, warm - 1 - index),
            lambda: (shared, own),
        )
        return state, (trace.x, trace.divergent)

    first = sampler.start(model, problem, jax.random.fold_in(key, 0), chains)
    (shared, _), (x, divergent) = jax.lax.scan(segment, first, jnp.arange(warm + kept))
    x = x[warm:].swapaxes(0, 1).reshape(-1, x.shape[-1])
    params = jax.lax.map(lambda one: sampler.evaluate(model, problem, shared, one)[1], x)
    by_chain = {name: a.reshape(chains, -1, *a.shape[1:]) for name, a in params.items()}
    return by_chain, divergent[warm:].swapaxes(0, 1).reshape(chains, -1)
