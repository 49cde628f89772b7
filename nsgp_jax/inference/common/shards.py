"""Add up work over many blocks, on every core, device and process."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int

from nsgp_jax.compiling import compiled
from nsgp_jax.host import host_settings
from nsgp_jax.runtime import available_cores

Work = Callable[..., Any]
"""work(shared, x, blocks, weights) returns the weighted sum of the blocks' terms, as a pytree."""

# Devices that began two sums in different orders would wait for ever.
_COLLECTIVE = threading.Lock()


def _mesh() -> Mesh:
    return Mesh(jax.devices(), ("blocks",))


@compiled
def _on_one(work: Work, shared: Any, x: Any, blocks: Any, weights: Any) -> Any:
    return work(shared, x, blocks, weights)


@compiled
def _on_all(work: Work, shared: Any, x: Any, blocks: Any, weights: Any) -> Any:
    arrays, static = eqx.partition(shared, eqx.is_array)

    def own(arrays: Any, *rest: Any) -> Any:
        return jax.lax.psum(work(eqx.combine(arrays, static), *rest), "blocks")

    whole, split = PartitionSpec(), PartitionSpec("blocks")
    specs = whole, whole, split, split
    return jax.shard_map(own, mesh=_mesh(), in_specs=specs, out_specs=whole, check_vma=False)(
        arrays, x, blocks, weights
    )


class Shards:
    """Runs one compiled program on equal pieces of the blocks.

    With several devices, in this process or in others, each piece is shared among them. With one,
    threads take a piece each. The pieces are added in order, so the cores do not change the sum.
    """

    def __init__(self, work: Work, shared: Any, each: int = 128) -> None:
        self.devices, self.work = jax.device_count(), work
        self.size = self.devices * (each if jax.default_backend() == "cpu" else 32 * each)
        self.shared = self._placed(shared)
        self.pool = ThreadPoolExecutor(available_cores() if self.devices == 1 else 1)

    def total(
        self,
        x: Any,
        blocks: Int[np.ndarray, "b w"],
        weights: Float[np.ndarray, " b"],
        advance: Callable[[int], None] | None = None,
    ) -> Any:
        """Return the sum at x, as NumPy arrays. `advance` is told of the blocks that are done."""
        total = None
        for start, part in self._parts(self._placed(x), blocks, weights):
            total = part if total is None else jax.tree.map(np.add, total, part)
            if advance:
                advance(min(self.size, len(blocks) - start))
        return total

    def _parts(self, x: Any, blocks: np.ndarray, weights: np.ndarray) -> Iterator[tuple[int, Any]]:
        starts = list(range(0, len(blocks), self.size))
        one = functools.partial(self._piece, x, blocks, weights)
        yield from zip(starts, self.pool.map(one, starts), strict=True)

    def _piece(self, x: Any, blocks: np.ndarray, weights: np.ndarray, start: int) -> Any:
        rows = np.arange(start, start + self.size)
        piece = (
            blocks.take(rows, 0, mode="clip"),
            weights.take(rows, mode="clip") * (rows < len(blocks)),
        )
        run, turn = (_on_one, nullcontext()) if self.devices == 1 else (_on_all, _COLLECTIVE)
        with host_settings(), turn:
            return jax.device_get(run(self.work, self.shared, x, *self._placed(piece, "blocks")))

    def _placed(self, tree: Any, *axis: str) -> Any:
        def place(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            if self.devices == 1:
                return jax.device_put(leaf)
            sharding, array = NamedSharding(_mesh(), PartitionSpec(*axis)), np.asarray(leaf)
            return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

        return jax.tree.map(place, tree)
