"""Lattices at several resolutions, each twice as fine as the last, that carry a field.

Only the nodes next to a site are kept, so tracks and the sphere cost no more than a square does.
Each level has one more node, which stands for all those that no site informs.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from nsgp_jax.arrays import Float, Int, namespace
from nsgp_jax.core.extent import strays

_MOST_LEVELS = 14
_BASE = 2.0 ** (_MOST_LEVELS + 1)  # a node's code has a digit for its level, and one for each axis
_NODES = 64, 40_000
_PADDED = 4096  # small lattices share a few sizes, and so their compiled programs


class Stencil(NamedTuple):
    """The corners of each point's cell at each level, and their multilinear weights."""

    nodes: Int[Any, "m levels corners"]
    weights: Float[Any, "m levels corners"]


def _cells(xp: Any, unit: Any, level: Any) -> tuple[Any, Any]:
    """Return the codes and weights of the corners. No two levels have their lines in common."""
    d = unit.shape[-1]
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    place = unit * 2.0**level + level * np.sqrt([2, 3, 5])[:d] % 1
    place = xp.clip(place + 2, 0, _BASE - 2)
    cell, digits = xp.floor(place), _BASE ** np.arange(d)
    codes = (level * _BASE**d + cell @ digits[:, None]) + corners @ digits
    share = (place - cell)[..., None, :]
    return codes, xp.prod(xp.where(corners == 1, share, 1 - share), axis=-1)


def build(coords: Float[np.ndarray, "n d"]) -> dict[str, np.ndarray]:
    """Return the constants of as many levels as have, in all, half as many nodes as sites."""
    coords = coords[~strays(coords)]
    low, spans = coords.min(axis=0), np.ptp(coords, axis=0)
    spans = np.where(spans > 0, np.minimum(spans.max(), 4 * spans), 1.0) * (1 + 1e-9)
    unit, most = (coords - low) / spans, np.clip(len(coords) // 2, *_NODES)
    levels: list[np.ndarray] = []
    for level in range(_MOST_LEVELS):
        codes = _cells(np, unit, level)[0]
        nodes = np.unique(codes[np.unique(codes[:, 0], return_index=True)[1]])
        if levels and sum(map(len, levels)) + len(nodes) > most:
            break
        levels.append(nodes)
    nodes = np.concatenate(levels)
    size = 2 ** int(np.ceil(np.log2(len(nodes)))) if len(nodes) < _PADDED else len(nodes)
    return {
        "lattice_box": np.stack([low, spans]),
        "lattice_levels": np.arange(len(levels)) * 1.0,
        "lattice_nodes": np.append(nodes, np.full(size - len(nodes), _BASE**4)),
    }


def node_count(constants: Any) -> int:
    """Count the nodes of every level, those that stand for the absent ones included."""
    return len(constants["lattice_nodes"]) + len(constants["lattice_levels"])


def stencil(constants: Any, points: Float[Any, "m d"]) -> Stencil:
    """Look up the nodes around some points. This needs double precision."""
    xp = namespace(points, constants["lattice_nodes"])
    (low, spans), known = constants["lattice_box"], xp.asarray(constants["lattice_nodes"])
    levels = xp.arange(len(constants["lattice_levels"]))[:, None]
    codes, weights = _cells(xp, ((points - low) / spans)[:, None], levels)
    found = xp.minimum(xp.searchsorted(known, codes), len(known) - 1)
    nodes = xp.where(known[found] == codes, found, len(known) + levels)
    return Stencil(nodes.astype(np.int32), weights.astype(np.float32))
