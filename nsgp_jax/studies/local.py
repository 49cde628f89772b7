"""Run a study's chunks on this machine."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence

from nsgp_jax.errors import FitError
from nsgp_jax.studies import worker
from nsgp_jax.studies.chunks import Chunk
from nsgp_jax.studies.config import Config
from nsgp_jax.studies.pool import Death, Pool
from nsgp_jax.studies.schedule import Scheduler
from nsgp_jax.studies.store import Store

ATTEMPTS = 3

logger = logging.getLogger(__name__)


def inspect_cells(pool: Pool, config: Config) -> worker.Inspection:
    """Check the cells in the first worker, so that this process never imports the task."""
    for _ in range(ATTEMPTS):
        pool.call(0, worker.inspect, config.cells)
        _, answer, _ = pool.wait()
        if not isinstance(answer, Death):
            return answer
    raise FitError(
        f"a worker died {ATTEMPTS} times ({answer}) while loading the task {config.task!r}; "
        "check that it can be imported, and that there is memory to spare"
    )


def run_locally(
    pool: Pool,
    store: Store,
    chunks: Sequence[Chunk],
    shapes: Sequence[int],
    *,
    jobs: int,
    batch: str,
    advance: Callable[[int], None],
) -> None:
    """Run and save every chunk, replacing workers that die."""
    scheduler, cells = Scheduler(chunks, shapes), store.config.cells
    running: dict[int, Chunk] = {}
    deaths: Counter[Chunk] = Counter()
    while True:
        for idle in range(min(jobs, len(chunks))):
            if idle not in running and (chunk := scheduler.take(idle)) is not None:
                running[idle] = chunk
                pool.call(idle, worker.run_chunk, cells[chunk.cell], chunk, batch)
        if not running:
            return
        number, answer, seconds = pool.wait()
        chunk = running.pop(number)
        if not isinstance(answer, Death):
            store.chunks.write(chunk, answer)
            scheduler.finished(number, chunk, seconds)
            advance(chunk.size)
            continue
        deaths[chunk] += 1
        what = chunk.describe(cells[chunk.cell].settings)
        if deaths[chunk] == ATTEMPTS:
            advice = (
                "If the work is only slow, set a longer timeout_minutes in the study's file"
                if answer.hung
                else "If memory ran out, lower --jobs"
            )
            raise FitError(
                f"a worker died {ATTEMPTS} times ({answer}) on {what}. {advice}. Finished chunks "
                "are kept: run the same command again to go on"
            )
        logger.warning("a worker died (%s) on %s; trying again", answer, what)
        scheduler.died(number, chunk)
