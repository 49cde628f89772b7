"""Order points from coarse to fine, as a function of where they are and not of their rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64
from scipy.spatial import KDTree

from nsgp_jax.core.extent import strays
from nsgp_jax.kernels.vecchia import BLOCK

_OFFSET = 0.0123456789  # keeps the lines of a regular grid off the boxes' edges


class Ordered(NamedTuple):
    """Points in an order whose every beginning is spread evenly over the region.

    They are scaled to the unit box, and nudged so that no two distances tie.
    """

    rows: Int[np.ndarray, " n"]
    points: Float[np.ndarray, "n d"]
    low: Float[np.ndarray, " d"]
    span: float

    def scaled(self, points: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
        """Bring other points to the same scale."""
        return (points - self.low) / self.span


def coarse_to_fine(
    points: Float[np.ndarray, "n d"], ties: Float[np.ndarray, " n"] | None = None, salt: int = 0
) -> Ordered:
    """Take one point from each box of a coarse lattice, then of a finer one, and so on.

    A hash of its place decides which point stands for a box; another `salt` gives another order.
    Points at one place are told apart by `ties`.
    """
    n, d = points.shape
    low, span = _box(points)
    unit = (points - low) / span
    codes, bits = _codes(unit)
    rows = np.argsort(codes)
    if ties is not None and (np.diff(codes[rows]) == 0).any():
        rows = np.lexsort((ties, codes))
    codes = codes[rows]
    repeat = (np.arange(n) - np.searchsorted(codes, codes)).astype(np.uint64)
    lots = _hash(_hash(codes + np.uint64(salt)) + repeat)

    alive, height = np.arange(n), np.zeros(n, np.uint64)
    for level in range(bits + 1):
        starts = np.flatnonzero(np.append(True, np.diff(codes[alive] >> d * level) != 0))
        if len(starts) < len(alive):
            least = np.minimum.reduceat(lots[alive], starts)
            alive = alive[lots[alive] == np.repeat(least, np.diff(starts, append=len(alive)))]
            height[alive] = level + 1
    order = np.argsort((np.uint64(255) - height) << np.uint64(56) | lots >> np.uint64(8))
    nudges = _hash(lots[order, None] + np.arange(d, dtype=np.uint64)) / 2.0**64
    return Ordered(rows[order], unit[rows[order]] + 1e-9 * nudges, low, span)


def box_codes(points: Float[np.ndarray, "n d"]) -> tuple[UInt64[np.ndarray, " n"], int]:
    """Return the points' boxes on the finest of some nested lattices, and how many lattices there
    are above it. Dropping a code's last d bits gives the box on the next."""
    low, span = _box(points)
    return _codes((points - low) / span)


def _box(points: Float[np.ndarray, "n d"]) -> tuple[Float[np.ndarray, " d"], float]:
    """Return the corner and the side of a cube that holds all but any stray points."""
    bulk = points[~strays(points)]
    return bulk.min(axis=0), float(np.ptp(bulk, axis=0).max()) or 1.0


def _codes(unit: Float[np.ndarray, "n d"]) -> tuple[UInt64[np.ndarray, " n"], int]:
    bits = min(24, 56 // unit.shape[1])
    cells = (0.97 * np.clip(unit, 0, 1) + _OFFSET) * 2**bits
    return _interleaved(cells.astype(np.uint64), bits), bits


def level_ends(count: int) -> list[int]:
    """Cut an order into levels of about half the points so far. After the first, which is the odd
    remainder, each holds a power of two of whole blocks."""
    ends = [count]
    while ends[-1] > BLOCK:
        ends.append(ends[-1] - BLOCK * 2 ** max(int(np.log2(0.6 * ends[-1] / BLOCK)), 0))
    return ends[::-1]


def leaves(points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """Order points along the leaves of a k-d tree, so that each run of a block's length is compact.
    That is exact for a power of two of blocks."""
    return KDTree(points, leafsize=BLOCK).indices


def _interleaved(cells: UInt64[np.ndarray, "n d"], bits: int) -> UInt64[np.ndarray, " n"]:
    """Return Morton codes, in whose order every box of every lattice is one run."""
    d, byte = cells.shape[1], np.arange(256, dtype=np.uint64)
    spread = np.bitwise_or.reduce([(byte >> bit & 1) << (d * bit) for bit in range(8)])
    codes = np.zeros(len(cells), np.uint64)
    for axis in range(d):
        for bit in range(0, bits, 8):
            codes |= spread[cells[:, axis] >> bit & 255] << (d * bit + axis)
    return codes


def _hash(x: UInt64[np.ndarray, "*s"]) -> UInt64[np.ndarray, "*s"]:
    """The mixing function of SplitMix64 (Steele et al. 2014)."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x = (x ^ x >> shift) * np.uint64(factor)
    return x ^ x >> 31
