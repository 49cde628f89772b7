"""Pool the readings at one place, so that together they take one seat among a block's neighbours.

Readings u_i = Z + e_i at one place, with noise variances v_i, say no more about Z than their
weighted mean does:

    u = v sum(u_i / v_i),    v = 1 / sum(1 / v_i).

Their likelihood is that of u, with noise variance v, times a term that holds no Z. It adds
sum((u_i - u)^2 / v_i) to the quadratic form, and sum(log v_i) - log v to the log determinant. So
pooling is exact for repeats. It is also applied to tight clusters, such as the readings of a well
under a wandering GPS, if the values show no spatial structure within them.

A pool is held by one of its sites, its `leader`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import fdtrc

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.core.extent import strays
from nsgp_jax.core.groups import groups
from nsgp_jax.solvers.base import Process
from nsgp_jax.solvers.ordering import box_codes

_CROWD = 8  # readings in one pool; fewer leave a block enough neighbours
_CROWDED_SHARE = 0.01
_ISOLATION = 2  # doublings of a box
_LEAST_POOLS = 4
_LEAST_FREEDOM = 10
_SIGNIFICANCE = 1e-3


class Pooled(NamedTuple):
    """The process and the tables with each pool at its leader, and what the likelihood gains from
    the readings' spread within the pools."""

    process: Process
    tables: Float[Array, "k t n"]
    forms: Float[Array, "k k"]
    log_det: Float[Array, ""]


def pooled(
    process: Process,
    tables: Float[Array, "k t n"],
    leader: Int[Array, " n"],
    seen: Bool[Array, " n"],
) -> Pooled:
    """Pool standardised tables over the sites that are `seen`."""
    n = len(leader)
    noise = jnp.maximum(jnp.broadcast_to(process.noise, n), 1e-100)
    precision = seen / noise
    total = jax.ops.segment_sum(precision, leader, n)
    pool_noise = 1 / jnp.where(total > 0, total, 1)
    tables = jnp.where(seen, tables, 0)
    means = jnp.zeros_like(tables).at[..., leader].add(tables * precision) * pool_noise
    spread = tables - means[..., leader]
    forms = jnp.einsum("atn,btn->ab", spread * precision, spread)
    log_det = jnp.sum(seen * jnp.log(noise)) - jnp.sum(jnp.log(pool_noise))
    return Pooled(process._replace(noise=pool_noise), means, forms, log_det)


def find_leaders(
    points: Float[np.ndarray, "n d"], values: Float[np.ndarray, "T n"]
) -> Int[np.ndarray, " n"] | None:
    """Return the leader of each site's pool, or None if pooling is not called for. Only a single
    realisation is pooled, and a site without a value is left to itself."""
    if len(values) > 1:
        return None
    seen = np.flatnonzero(~np.isnan(values[0]))
    pool = _pools(points[seen], values[0, seen])
    if pool is None:
        return None
    # The leader is chosen by place and value, so that the order of the rows changes nothing.
    order = np.lexsort((values[0, seen], *points[seen].T, pool))
    sizes = np.bincount(pool)
    middle = order[np.cumsum(sizes) - (sizes + 1) // 2]
    leader = np.arange(len(points), dtype=np.int32)
    leader[seen] = seen[middle[pool]]
    return leader


def _is_crowded(pool: Int[np.ndarray, " n"]) -> bool:
    sizes = np.bincount(pool)
    return bool(sizes[sizes >= _CROWD].sum() >= _CROWDED_SHARE * len(pool))


def _pools(
    points: Float[np.ndarray, "n d"], values: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"] | None:
    """Number the pools: the smallest boxes of a nested lattice that hold whole clusters, if those
    have no structure inside; or else the places themselves."""
    d = points.shape[1]
    codes, levels = box_codes(points)
    in_order = np.sort(codes)
    changes = in_order[1:] ^ in_order[:-1]
    boxes = 1 + np.array([np.count_nonzero(changes >> d * level) for level in range(levels + 1)])
    place = np.arange(len(points)) if boxes[0] == len(points) else groups(*points.T)
    level = _level_of_clusters(boxes, int(place.max()) + 1)
    if level is not None:
        alone = np.where(strays(points), place, -1)  # the lattice does not reach strays
        pool = groups(codes >> d * level, alone)
        if _is_crowded(pool) and _has_no_structure(
            values, pool, np.lexsort((*points.T, codes, pool))
        ):
            return pool
    return place if _is_crowded(place) else None


def _level_of_clusters(boxes: Int[np.ndarray, " levels"], places: int) -> int | None:
    """Given the number of occupied boxes on each lattice, return the finest on which places have
    been gathered, and boxes 4 times as wide would gather few more."""
    smaller = boxes[:-_ISOLATION]
    larger = boxes[_ISOLATION:]
    gathered = places - smaller
    still_apart = smaller - larger
    settled = still_apart <= np.minimum(gathered / 10, larger)
    levels = np.flatnonzero(settled & (gathered >= _CROWD) & (larger >= _LEAST_POOLS))
    return int(levels[0]) if len(levels) else None


def _has_no_structure(
    values: Float[np.ndarray, " n"], pool: Int[np.ndarray, " n"], order: Int[np.ndarray, " n"]
) -> bool:
    """Whether readings that are next to each other in a pool are no more alike than any two in it.

    `order` runs through each pool from neighbour to neighbour, and pairs the readings off. The test
    is that of a nested analysis of variance, of pairs within pools.
    """

    def within(group: Int[np.ndarray, " n"]) -> tuple[float, int]:
        means = np.bincount(group, values) / np.bincount(group)
        return float(np.sum((values - means[group]) ** 2)), len(values) - len(means)

    pair = np.empty(len(order), int)
    pair[order] = groups(pool[order], np.arange(len(order)) // 2)
    pool_squares, pool_freedom = within(pool)
    pair_squares, pair_freedom = within(pair)
    if pair_freedom < _LEAST_FREEDOM or pair_squares == 0:
        return False
    freedom = pool_freedom - pair_freedom
    ratio = (pool_squares - pair_squares) / freedom / (pair_squares / pair_freedom)
    return bool(fdtrc(freedom, pair_freedom, max(ratio, 0)) > _SIGNIFICANCE)
