"""Exact handling of missing values, through the precision matrix Q of a complete time.

Given the rest, the missing values have precision Q_mm, and log|S_oo| = log|S| + log|Q_mm|. So one
factorisation of the full covariance serves every pattern of gaps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.kernels.linalg import cholesky, invert, invert_lower

# Such small tables are padded to a few shapes, so that folds and subsets share compiled programs.
_FEW_SITES, _FEW_TIMES = 16, 200


def missing_index(missing: Bool[np.ndarray, "T n"]) -> Int[np.ndarray, "T m"]:
    """List each time's missing sites, padded with n."""
    width = missing.sum(axis=1).max(initial=0)
    width += -width % 4 if missing.shape[1] <= _FEW_SITES else 0
    index = np.argsort(~missing, axis=1, kind="stable")[:, :width]
    return np.where(np.take_along_axis(missing, index, axis=1), index, missing.shape[1])


class Pattern(NamedTuple):
    """Which times are complete and which values are missing; see `Observations`."""

    complete: Int[Any, " c"]
    gappy: Int[Any, " g"]
    missing: Int[Any, "g m"]
    serial: Any  # a `Serial`, if the times are correlated


def find_pattern(missing: Bool[np.ndarray, "T n"]) -> Pattern:
    """Index the gaps of independent times."""
    small = missing.shape[1] <= _FEW_SITES and len(missing) <= _FEW_TIMES
    gappy = missing.any(axis=1) | (small and missing.any())
    index = missing_index(missing[gappy])
    return Pattern(np.flatnonzero(~gappy), np.flatnonzero(gappy), index, None)


def precision_blocks(
    precision: Float[Array, "n n"], index: Int[Array, "T m"]
) -> Float[Array, "T m m"]:
    """Return each time's Q_mm, padded with the identity."""
    blocks = jnp.pad(precision, (0, 1))[index[:, :, None], index[:, None, :]]
    return blocks + jnp.eye(index.shape[1]) * (index == len(precision))[:, None, :]


def at_gaps(table: Float[Array, "*k T n"], index: Int[Array, "T m"]) -> Float[Array, "*k T m"]:
    """Pick each time's missing sites; padding gives zero."""
    return table.at[..., jnp.arange(len(index))[:, None], index].get(mode="fill", fill_value=0)


def rows_at_gaps(matrix: Float[Array, "n c"], index: Int[Array, "T m"]) -> Float[Array, "T m c"]:
    """Pick the rows of each time's missing sites; padding gives zero."""
    return matrix.at[index].get(mode="fill", fill_value=0)


def downdates(precision: Float[Array, "n n"], index: Int[Array, "T m"]) -> Float[Array, "T m n"]:
    """Return V such that Q - V_t' V_t is the precision of the sites observed at time t."""
    if index.size == 0:
        return jnp.zeros((*index.shape, len(precision)))
    whiten = jax.vmap(invert_lower)(cholesky(precision_blocks(precision, index)))
    return whiten @ rows_at_gaps(precision, index)


class Filled(NamedTuple):
    """Tables with each gap at its conditional mean, and what is left unknown there.

    `solved` is the precision applied to the tables as they came, with zeros in the gaps.
    """

    tables: Float[Array, "k T n"]
    solved: Float[Array, "k T n"]
    covariance: Float[Array, "T m m"]
    log_det: Float[Array, ""]
    onward: Float[Array, "T m m"] | None = None  # their covariance with those of the next time


def fill_independent(precision: Array, tables: Array, index: Int[Array, "T m"]) -> Filled:
    """Fill the gaps of independent times."""
    solved = tables @ precision
    if index.size == 0:
        return Filled(tables, solved, jnp.zeros((*index.shape, 0)), jnp.zeros(()))
    covariance, log_dets = jax.vmap(invert)(precision_blocks(precision, index))
    shifts = -jnp.sum(covariance * at_gaps(solved, index)[:, :, None, :], axis=-1)
    filled = tables.at[:, jnp.arange(len(index))[:, None], index].add(shifts, mode="drop")
    return Filled(filled, solved, covariance, jnp.sum(log_dets))
