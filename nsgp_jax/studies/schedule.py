"""Which worker runs which chunk, so that each compiles few shapes and none sits idle."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from nsgp_jax.studies.chunks import Chunk
from nsgp_jax.studies.config import Config

VMAP_CHUNK = 1024


def split(gaps: Iterable[Chunk], config: Config, batch: str) -> list[Chunk]:
    """Cut the missing stretches into chunks: short under map, long under vmap."""
    size = config.chunk or max(5, min(config.replicates // 100, VMAP_CHUNK))
    if batch == "vmap":
        size = max(size, VMAP_CHUNK)
    return [
        Chunk(gap.cell, start, min(start + size, gap.stop))
        for gap in gaps
        for start in range(gap.start, gap.stop, size)
    ]


@dataclass
class _Shape:
    """The waiting chunks of one shape, the workers that have compiled it, and its costs."""

    waiting: deque[Chunk] = field(default_factory=deque)
    replicates: int = 0
    workers: set[int] = field(default_factory=set)
    first_chunk: tuple[float, int] | None = None
    warm_seconds: float = 0.0
    warm_replicates: int = 0

    def add(self, chunk: Chunk) -> None:
        self.waiting.append(chunk)
        self.replicates += chunk.size

    def gain_from_joining(self) -> float:
        """Estimate the seconds of work left once a newcomer has compiled this shape."""
        if self.first_chunk is None or not self.warm_replicates:
            return math.inf
        each = self.warm_seconds / self.warm_replicates
        seconds, size = self.first_chunk
        # The newcomer finds the program in the compilation cache, so it pays for less than
        # the first worker did.
        start_up = max(seconds - each * size, 0) / 2
        return each * self.replicates / len(self.workers) - start_up


class Scheduler:
    """Keep a worker on its shapes, then give it a new one, then let it help with another's."""

    def __init__(self, chunks: Iterable[Chunk], shapes: Sequence[int]) -> None:
        self._shapes = {number: _Shape() for number in shapes}
        self._shape_of = [self._shapes[number] for number in shapes]
        self._compiling: set[int] = set()
        for chunk in chunks:
            self._shape_of[chunk.cell].add(chunk)

    def take(self, worker: int) -> Chunk | None:
        """Return an idle worker's next chunk, or None if it could not speed anything up."""
        waiting = [shape for shape in self._shapes.values() if shape.waiting]
        if own := [shape for shape in waiting if worker in shape.workers]:
            shape = own[0]
        elif untouched := [shape for shape in waiting if not shape.workers]:
            shape = max(untouched, key=lambda s: s.replicates)
        elif worthwhile := [shape for shape in waiting if shape.gain_from_joining() > 0]:
            shape = max(
                worthwhile, key=lambda s: (s.gain_from_joining(), s.replicates / len(s.workers))
            )
        else:
            return None
        if worker not in shape.workers:
            shape.workers.add(worker)
            self._compiling.add(worker)
        chunk = shape.waiting.popleft()
        shape.replicates -= chunk.size
        return chunk

    def finished(self, worker: int, chunk: Chunk, seconds: float) -> None:
        """Learn the shape's costs from a finished chunk."""
        shape = self._shape_of[chunk.cell]
        if worker in self._compiling:
            self._compiling.remove(worker)
            shape.first_chunk = (seconds, chunk.size)
        else:
            shape.warm_seconds += seconds
            shape.warm_replicates += chunk.size

    def died(self, worker: int, chunk: Chunk) -> None:
        """Put a dead worker's chunk back, and forget what the worker had compiled."""
        self._shape_of[chunk.cell].add(chunk)
        self._compiling.discard(worker)
        for shape in self._shapes.values():
            shape.workers.discard(worker)
