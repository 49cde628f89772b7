"""Scheduling, on a simulated clock."""

import heapq

from nsgp_jax.studies.chunks import Chunk
from nsgp_jax.studies.schedule import Scheduler
from nsgp_jax.studies.slurm import share_out

COMPILE = 20.0


def chunks_of(cells):
    return [Chunk(cell, start, start + 5) for cell in range(cells) for start in range(0, 100, 5)]


def simulate(shapes, cost):
    """Run two workers. Return what each compiled, and when each finished."""
    scheduler = Scheduler(chunks_of(len(shapes)), shapes)
    compiled, ends, running, done, now = [set(), set()], [0.0, 0.0], [], [], 0.0
    while True:
        for worker in sorted({0, 1} - {item[1] for item in running}):
            if (chunk := scheduler.take(worker)) is not None:
                shape = shapes[chunk.cell]
                seconds = chunk.size * cost[shape] + COMPILE * (shape not in compiled[worker])
                compiled[worker].add(shape)
                heapq.heappush(running, (now + seconds, worker, chunk, seconds))
        if not running:
            assert sorted(done) == chunks_of(len(shapes))
            return compiled, ends
        now, worker, chunk, seconds = heapq.heappop(running)
        scheduler.finished(worker, chunk, seconds)
        ends[worker] = now
        done.append(chunk)


def test_workers_keep_to_their_shapes_when_helping_would_not_repay_a_compilation():
    compiled, _ = simulate([0, 1, 0, 1], cost=[0.10, 0.12])
    assert compiled == [{0}, {1}]


def test_a_free_worker_helps_with_a_long_shape_and_both_end_together():
    compiled, ends = simulate([0, 1, 0, 1], cost=[0.1, 2.0])
    assert compiled == [{0, 1}, {1}]
    assert abs(ends[0] - ends[1]) <= 5 * 2.0


def test_a_single_shape_is_shared_from_the_start():
    _, ends = simulate([0], cost=[1.0])
    assert ends == [COMPILE + 50, COMPILE + 50]


def test_array_elements_get_equal_shares_of_one_shape():
    shares = share_out(chunks_of(4), [0, 1, 0, 1], jobs=2)
    assert [{chunk.cell for chunk in share} for share in shares] == [{0, 2}, {1, 3}]
    assert sorted(shares[0] + shares[1]) == chunks_of(4)
