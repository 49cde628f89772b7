"""Choose, by k-d trees, the points that each block is conditioned on."""

import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtri

from nsgp_jax.kernels.vecchia import BLOCK
from nsgp_jax.runtime import available_cores
from nsgp_jax.solvers.ordering import Ordered, leaves, level_ends

_AT_ONCE = 2**20  # candidates; this bounds the memory
_REACH = 12  # the distance to this many sites is the scale of a place
_PROBED = 0.7, 5.0  # the nearest and the farthest probe, in that scale
_CORNER = 0.3183098861  # keeps the lines of a regular grid off the cells' edges


def _tree(points: Float[np.ndarray, "n d"]) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _nearest(
    tree: KDTree, points: np.ndarray, count: int, slack: float = 0.0
) -> tuple[Float[np.ndarray, "*s k"], Int[np.ndarray, "*s k"]]:
    workers = available_cores() if points.size * count > 20_000 else 1
    found = tree.query(points, min(count, tree.n), eps=slack, workers=workers)
    return found[0].reshape(*points.shape[:-1], -1), found[1].reshape(*points.shape[:-1], -1)


def _first_distinct(candidates: Int[np.ndarray, "b c"], count: int) -> Int[np.ndarray, "b k"]:
    """Return the first `count` distinct entries of each row that are not -1, padded with -1."""
    width = candidates.shape[1]
    keys = np.sort(candidates.astype(np.int64) * width + np.arange(width), axis=1)
    value, place = np.divmod(keys, width)
    place[(np.diff(value, axis=1, prepend=-1) == 0) | (value < 0)] = width
    padded = np.pad(candidates, ((0, 0), (0, 1)), constant_values=-1)
    found = np.take_along_axis(padded, np.sort(place, axis=1)[:, :count], axis=1)
    return np.pad(found, ((0, 0), (0, count - found.shape[1])), constant_values=-1)


def _in_pieces(count: int, width: int) -> list[slice]:
    step = max(1, _AT_ONCE // width)
    return [slice(start, start + step) for start in range(0, count, step)]


def _as_rows(ordered: Ordered, index: Int[np.ndarray, "*s"]) -> Int[np.ndarray, "*s"]:
    return np.append(ordered.rows, -1).astype(np.int32)[index]


def _around_blocks(
    tree: KDTree, own: Int[np.ndarray, "b j"], count: int, *, earlier: bool
) -> Int[np.ndarray, "b k"]:
    """Return neighbours of blocks of the tree's points, if asked only among `earlier` ones.

    Each point of a block brings its nearest in turn, then its second nearest, and so on. Any places
    left go to the points nearest the block's centre.
    """
    found = []
    for piece in _in_pieces(len(own), 5 * (count + BLOCK)):
        block = own[piece]
        points = tree.data[block]
        each = _nearest(tree, points, max(8, count // 6))[1]
        centre = _nearest(tree, points.mean(axis=1), 3 * (count + own.shape[1]) // 2)[1]
        for near in (each, centre[:, None]):
            near[(near >= block[:, :1, None]) & (earlier | (near <= block[:, -1:, None]))] = -1
        each = np.take_along_axis(each, np.argsort(each < 0, stable=True), -1)
        candidates = np.hstack([each.swapaxes(1, 2).reshape(len(block), -1), centre])
        found.append(_first_distinct(candidates, count))
    return np.concatenate(found)


def _reordered(ordered: Ordered, order: Int[np.ndarray, " n"]) -> Ordered:
    return ordered._replace(rows=ordered.rows[order], points=ordered.points[order])


def conditioning_blocks(ordered: Ordered, neighbours: int) -> Int[np.ndarray, "b w"]:
    """Return a row for each block of the likelihood: its neighbours, then its own points."""
    ends = level_ends(len(ordered.rows))
    neighbours = min(neighbours, max(ends[-1] - BLOCK, 1))
    levels = list(itertools.pairwise(ends))
    compact = (start + leaves(ordered.points[start:end]) for start, end in levels)
    ordered = _reordered(ordered, np.concatenate([np.arange(ends[0]), *compact]))
    found = [np.maximum(np.arange(ends[0] - BLOCK - neighbours, ends[0]), -1)[None]]
    for start, end in levels:
        own = np.arange(start, end).reshape(-1, BLOCK)
        near = _around_blocks(_tree(ordered.points[:end]), own, neighbours, earlier=True)
        found.append(_as_rows(ordered, np.hstack([near, own])))
    return np.concatenate([_as_rows(ordered, found[0]), *found[1:]])


def neighbourhoods(ordered: Ordered, count: int, size: int = BLOCK) -> Int[np.ndarray, "b w"]:
    """Return blocks that cover the points, each followed by its neighbours, `count` in all."""
    ordered, n = _reordered(ordered, leaves(ordered.points)), len(ordered.rows)
    size = min(size, n)
    own = np.minimum(np.arange(0, n, size), n - size)[:, None] + np.arange(size)
    others = min(max(count, 2 * size), n) - size
    near = _around_blocks(_tree(ordered.points), own, others, earlier=False)
    return _as_rows(ordered, np.hstack([own, near]))


class Surroundings:
    """Finds the sites to krige from. The nearest ones alone would all lie on one shore of a gap,
    so probes are sent out in every direction, and each brings back the site nearest to it."""

    def __init__(self, ordered: Ordered, count: int) -> None:
        self.ordered, self.tree = ordered, _tree(ordered.points)
        self.count = min(count, len(ordered.rows))
        d = ordered.points.shape[1]
        lattice = (0.5 + np.arange(1, self.count + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11])) % 1
        directions, (near, far) = ndtri(lattice[:, 1 : d + 1]), _PROBED
        lengths = near * (far / near) ** lattice[:, :1]
        self.probes = lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def groups(
        self, targets: Float[np.ndarray, "m d"]
    ) -> tuple[Int[np.ndarray, "g w"], Int[np.ndarray, "g b"]]:
        """Return the sites of each block of targets, and the blocks, padded with m.

        The data fix a tiling whose cells are about as wide as the way to the nearest dozen sites.
        The targets in a cell share its sites, so no target depends on which others are asked for.
        """
        points = self.ordered.scaled(targets)
        reach = _nearest(self.tree, points, _REACH)[0][:, -1:]
        side = 2 ** np.round(np.log2(np.maximum(reach, 1e-8)))
        centres = (np.floor((points + _CORNER) / side) + 0.5) * side - _CORNER
        order = np.lexsort(centres.T)
        fresh = np.append(True, np.diff(centres[order], axis=0).any(axis=1))
        cell = np.cumsum(fresh) - 1
        seat = (np.arange(len(order)) - np.flatnonzero(fresh)[cell]) % BLOCK
        group = np.cumsum(seat == 0) - 1
        members = np.full((group[-1] + 1, BLOCK), len(order), np.int32)
        members[group, seat] = order
        return self.around(centres[order[fresh]])[cell[seat == 0]], members

    def of_all(self, targets: Float[np.ndarray, "m d"]) -> Int[np.ndarray, " w"]:
        """Return one set of sites for all these targets: the nearest to each, in turn."""
        points = self.ordered.scaled(targets)
        each = _nearest(self.tree, points, _REACH)[1].T.ravel()
        centre = _nearest(self.tree, points.mean(axis=0, keepdims=True), self.count)[1]
        return _as_rows(self.ordered, _first_distinct(np.append(each, centre)[None], self.count)[0])

    def around(self, centres: Float[np.ndarray, "c d"]) -> Int[np.ndarray, "c w"]:
        """Return sites for places on the order's scale: two probes for each of the nearest."""
        turns = np.argsort(np.outer([2, 1], np.arange(self.count)).ravel(), stable=True)
        found = []
        for piece in _in_pieces(len(centres), 2 * self.count):
            apart, near = _nearest(self.tree, centres[piece], self.count)
            probes = centres[piece, None] + apart[:, :_REACH, None][:, -1:] * self.probes
            far = _nearest(self.tree, probes, 1, slack=0.5)[1][..., 0]
            chosen = _first_distinct(np.hstack([near, far])[:, turns], self.count)
            found.append(_as_rows(self.ordered, chosen))
        return np.concatenate(found)
