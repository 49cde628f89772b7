"""Two ways to run the stages of a fit: one data set at a time, or many in lockstep.

An algorithm is written once, as calls to `runner.call` and `runner.solve`. Their first argument
is a function of a static configuration (the model, say) and one data set's arrays.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from nsgp_jax.arrays import Array, PRNGKeyArray
from nsgp_jax.compiling import compiled, compiled_quickly
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.inference.common.optimise import Search, select_tree
from nsgp_jax.inference.common.status import Status
from nsgp_jax.runtime import Batch

Stage = Callable[..., Any]


class Runner:
    """Runs one data set. On a CPU this is the fast way: no loop waits for another."""

    lockstep = False

    def call(self, stage: Stage, config: Any, *arrays: Any) -> Any:
        """Return stage(config, *arrays), compiled."""
        return _call(stage, config, arrays)

    def solve(self, step: Stage, config: Any, search: Search, *arrays: Any) -> Search:
        """Repeat step(config, search, *arrays) until the search ends."""
        return _solve(step, config, search, arrays)

    def anything(self, flags: jax.Array) -> bool:
        """Return False if it is known that no flag is set, so a stage need not be compiled."""
        return isinstance(flags, jax.core.Tracer) or bool(np.asarray(flags).any())

    def everything(self, flags: Any) -> bool:
        """Return True if it is known that every flag is set."""
        return not isinstance(flags, jax.core.Tracer) and bool(np.asarray(flags).all())

    def goes_on(self, search: Search) -> bool:
        """Return False if it is known that no search is running."""
        if isinstance(search.status, jax.core.Tracer):
            return True
        return bool(np.any(np.asarray(search.status) == Status.RUNNING))


class Lockstep(Runner):
    """Runs data sets stacked along a leading axis under `vmap`, shared among the devices.

    A search advances in short rounds, and between rounds each finished lane takes the next data
    set. `useful` and `executed` count lane iterations, a pair for each call to `solve`.
    """

    lockstep = True

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.useful: list[jax.Array] = []
        self.executed: list[jax.Array] = []

    def call(self, stage: Stage, config: Any, *arrays: Any) -> Any:
        return _call_many(stage, config, arrays, self.lanes)

    def solve(self, step: Stage, config: Any, search: Search, *arrays: Any) -> Search:
        search, useful, executed = _solve_many(step, config, search, arrays, self.lanes)
        self.useful.append(useful)
        self.executed.append(executed)
        return search


def random_key(seed: int) -> jax.Array:
    """Return the key of a seed."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"the seed is {seed!r}; give a whole number, 0 or more")
    return _key(np.int64(seed))


@compiled_quickly
def _key(seed: Array) -> jax.Array:
    return jax.random.key(seed)


@compiled_quickly
def two_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """Split a key."""
    first, second = jax.random.split(key)
    return first, second


@compiled_quickly
def folded_key(key: PRNGKeyArray, index: Array) -> PRNGKeyArray:
    """Return the key of one of several tasks."""
    return jax.random.fold_in(key, index)


def resolve_batch(batch: Batch) -> str:
    """Turn "auto" into "map" on a CPU and "vmap" on an accelerator."""
    check_choice("batch", batch, Batch)
    return batch if batch != "auto" else "map" if jax.default_backend() == "cpu" else "vmap"


def lanes_for(count: int, bytes_each: int) -> int:
    """Return the lanes a device: few enough to fit a quarter of its memory, and to be refilled
    several times, since the last searches to finish leave the other lanes idle."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**31)
    share = math.ceil(count / jax.local_device_count())
    return max(1, min(memory // 4 // bytes_each, math.ceil(share / 8)))


@compiled
def _call(stage: Stage, config: Any, arrays: tuple) -> Any:
    return stage(config, *arrays)


@compiled
def _solve(step: Stage, config: Any, search: Search, arrays: tuple) -> Search:
    return jax.lax.while_loop(lambda s: s.running, lambda s: step(config, s, *arrays), search)


def _sharded(work: Callable[[Any], Any], arrays: Any, multiple: int) -> Any:
    """Give each device an equal share of the leading axis, padded with copies of the last."""
    devices = jax.local_devices()
    count = len(jax.tree.leaves(arrays)[0])
    if extra := -count % (multiple * len(devices)):
        arrays = jax.tree.map(lambda a: a[np.minimum(np.arange(count + extra), count - 1)], arrays)
    if len(devices) == 1:
        return work(arrays)
    mesh, split = jax.sharding.Mesh(devices, ("replicate",)), PartitionSpec("replicate")
    return jax.shard_map(work, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(arrays)


@compiled
def _call_many(stage: Stage, config: Any, arrays: tuple, lanes: int) -> Any:
    def work(share: tuple) -> Any:
        # The batch_size option of lax.map cannot handle empty arrays.
        groups = jax.tree.map(lambda a: a.reshape(len(a) // lanes, lanes, *a.shape[1:]), share)
        results = jax.lax.map(jax.vmap(lambda one: stage(config, *one)), groups)
        return jax.tree.map(lambda a: a.reshape(len(a) * lanes, *a.shape[2:]), results)

    count = len(jax.tree.leaves(arrays)[0])
    return jax.tree.map(lambda a: a[:count], _sharded(work, arrays, lanes))


_ROUND = 2


@compiled
def _solve_many(
    step: Stage, config: Any, searches: Search, arrays: tuple, lanes: int
) -> tuple[Search, jax.Array, jax.Array]:
    def one_round(search: Search, own: tuple) -> tuple[Search, jax.Array]:
        def once(search: Search, _: None) -> tuple[Search, jax.Array]:
            return select_tree(search.running, step(config, search, *own), search), search.running

        return jax.lax.scan(once, search, length=_ROUND)

    def work(share: tuple[Search, tuple]) -> tuple[Search, jax.Array, jax.Array]:
        def refill_and_run(width: int, carry: tuple) -> tuple:
            searches, useful, executed = carry
            index = jnp.argsort(~searches.running, stable=True)[:width]
            picked = jax.tree.map(lambda a: a[index], (searches, share[1]))
            advanced, busy = jax.vmap(one_round)(*picked)
            searches = jax.tree.map(lambda a, b: a.at[index].set(b), searches, advanced)
            return searches, useful + jnp.sum(busy), executed + busy.size

        def until(left: int, width: int, carry: tuple) -> tuple:
            return jax.lax.while_loop(
                lambda c: c[0].running.sum() > left, lambda c: refill_and_run(width, c), carry
            )

        # A few searches take many times longer than the rest. They finish in a narrower batch.
        zero, narrow = jnp.zeros(1, int), lanes // 4
        carry = until(narrow, lanes, (share[0], zero, zero))
        return until(0, narrow, carry) if narrow else carry

    done, useful, executed = _sharded(work, (searches, arrays), 1)
    return jax.tree.map(lambda a: a[: len(searches.x)], done), useful.sum(), executed.sum()
