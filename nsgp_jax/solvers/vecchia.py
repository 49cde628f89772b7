"""The solver for many sites: each block of them is conditioned on a few neighbours."""

import dataclasses
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.part import register
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.vecchia import BLOCK
from nsgp_jax.limits import check_limit
from nsgp_jax.solvers.base import Factor, Guide, Process, Solver
from nsgp_jax.solvers.blocks import BlockFactor, Plan
from nsgp_jax.solvers.neighbours import Surroundings, conditioning_blocks, neighbourhoods
from nsgp_jax.solvers.ordering import Ordered, coarse_to_fine
from nsgp_jax.solvers.pools import find_leaders


class Vecchia(Solver):
    """The block form of Vecchia's (1988) approximation, whose cost is linear in the sites.

    Args:
        neighbours: The earlier sites that each block of 16 is conditioned on. Predictions use
            twice as many. With as many as there are sites, the results are exact.
    """

    neighbours: int = eqx.field(static=True, default=48, kw_only=True)

    local = True

    def __check_init__(self) -> None:
        if not isinstance(self.neighbours, int | np.integer) or self.neighbours < 1:
            raise InputError(f"neighbours is {self.neighbours}; give a whole number, 1 or more")

    def check(self, data: Data) -> None:
        n = len(data.sites)
        check_limit("sites under the vecchia solver", n)
        check_limit("neighbours", min(self.neighbours, n))
        check_limit("sites times neighbours", n * min(self.neighbours, n))

    def describe(self) -> str:
        return f"Vecchia's approximation with {self.neighbours} neighbours"

    def blocks(self, coords: ArrayLike) -> Int[np.ndarray, "b w"]:
        """Order some points and find their neighbours, for `kernels.vecchia_log_likelihood`."""
        return conditioning_blocks(coarse_to_fine(Sites(coords).coords), self.neighbours)

    def plan(self, coords: Float[np.ndarray, "n d"], values: Float[np.ndarray, "T n"]) -> Plan:
        leader = self._leaders(coords, values)
        blocks = conditioning_blocks(_ordered(coords, values, leader), self.neighbours)
        absent = _gaps(values)
        if (gappy := absent.any(axis=1)).any():
            return Plan(blocks, absent[gappy], gaps=_most_gaps(absent, blocks))
        return Plan(blocks, np.zeros((len(values), 1), bool), leader=leader)

    def guide(self, images: Float[np.ndarray, "n k"], values: Float[np.ndarray, "T n"]) -> Guide:
        return _Guide(self.neighbours, images, values, self._leaders(images, values))

    def factor(self, process: Process, plan: Any) -> Factor:
        return BlockFactor(process, plan)

    def unpooled(self) -> Solver:
        return _Unpooled(neighbours=self.neighbours)

    def _leaders(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        return find_leaders(points, values)


class _Unpooled(Vecchia):
    def _leaders(self, points: np.ndarray, values: np.ndarray) -> None:
        return None


def _ordered(points: np.ndarray, values: np.ndarray, leader: np.ndarray | None = None) -> Ordered:
    """Order the sites that have a value and are in no other's pool, and any other points. Sites at
    one place go by their values."""
    ties = np.nansum(values * np.linspace(1, 2, len(values))[:, None], axis=0)
    others = np.zeros(len(points) - len(ties))
    left_out = np.isnan(values).all(axis=0)
    if leader is not None:
        left_out |= leader != np.arange(len(leader))
    rows = np.flatnonzero(np.append(left_out, others) == 0)
    ordered = coarse_to_fine(points[rows], np.append(ties, others)[rows])
    return ordered._replace(rows=rows[ordered.rows])


def _gaps(values: Float[np.ndarray, "T n"]) -> Bool[np.ndarray, "T n"]:
    absent = np.isnan(values)
    return absent & ~absent.all(axis=0)


def _most_gaps(absent: Bool[np.ndarray, "T n"], index: Int[np.ndarray, "b w"]) -> int:
    """Round it up, so that few programs are compiled."""
    most = max((int(row[index].sum(axis=1).max()) for row in absent if row.any()), default=0)
    return min(most + -most % 4, index.shape[1])


class _Guide:
    def __init__(
        self, neighbours: int, images: np.ndarray, values: np.ndarray, leader: np.ndarray | None
    ) -> None:
        self.neighbours, self.images, self.values = neighbours, images, values
        self.absent = _gaps(values)
        self.leader = leader
        self.ordered = _ordered(images, values, self.leader)

    @cached_property
    def surroundings(self) -> Surroundings:
        return Surroundings(self.ordered, 2 * self.neighbours)

    def to(self, targets: np.ndarray) -> Plan:
        return self._plan(*self.surroundings.groups(targets), len(targets))

    def among(self) -> Plan:
        """Readings are left out one at a time, so they are not pooled."""
        ordered = self.ordered if self.leader is None else _ordered(self.images, self.values)
        sites = neighbourhoods(ordered, 2 * self.neighbours)
        return dataclasses.replace(self._plan(sites, sites[:, :BLOCK], len(sites)), leader=None)

    def joint(self, targets: np.ndarray) -> Plan:
        both = _ordered(np.concatenate([self.images, targets]), self.values, self.leader)
        # With fewer, simulations would be clearly more variable than kriging says.
        blocks = conditioning_blocks(both, max(2 * self.neighbours, 48))
        sites, members = self.surroundings.groups(targets)
        return self._plan(sites, members, len(sites), blocks)

    def _plan(self, sites: np.ndarray, targets: np.ndarray, rows: int, blocks: Any = None) -> Plan:
        padded = [np.zeros((rows, a.shape[1]), a.dtype) for a in (sites, targets)]
        padded[0][: len(sites)], padded[1][: len(sites)] = sites, targets
        gaps = _most_gaps(self.absent, sites)
        return Plan(blocks, None, padded[0], padded[1], np.asarray(len(sites)), gaps, self.leader)


register(Vecchia, key="vecchia", names={"vecchia": Vecchia()})
