"""Exact handling of missing values, through the precision matrix Q of a complete time.

Given the rest, the missing values have precision Q_mm, and log|S_oo| = log|S| + log|Q_mm|. So one
factorisation of the full covariance serves every pattern of gaps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.kernels.linalg import cholesky, cut_off, invert, invert_lower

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
    serial: tuple[Any, Any] | None


def time_steps(times: np.ndarray) -> Int[np.ndarray, " steps"]:
    """Count the steps between consecutive times. A step is the median interval."""
    intervals = np.diff(times)
    return np.maximum(np.rint(intervals / np.median(intervals if len(intervals) else 1)), 1).astype(
        int
    )


def rounded_up(
    index: Int[np.ndarray, "T m"], cells: Int[np.ndarray, "2 M"], n: int
) -> tuple[Int[np.ndarray, "T w"], Int[np.ndarray, "2 W"]]:
    """Pad the gaps of correlated times to a few shapes."""
    extra = 2 ** max(cells.shape[1].bit_length(), 5) - cells.shape[1]
    width = 2 ** max(index.shape[1].bit_length(), 3) - index.shape[1]
    padding = np.repeat([[0], [n]], extra, axis=1)
    return np.pad(index, ((0, 0), (0, width)), constant_values=n), np.hstack([cells, padding])


def find_pattern(missing: np.ndarray, serial: bool, times: np.ndarray | None) -> Pattern:
    """Index the gaps."""
    small = missing.shape[1] <= _FEW_SITES and len(missing) <= _FEW_TIMES
    gappy = missing.any(axis=1) | serial | (small and missing.any())
    links = None
    if serial:
        steps = time_steps(np.arange(len(missing)) if times is None else times)
        links = steps, np.array(np.nonzero(missing))
    index = missing_index(missing[gappy])
    return Pattern(np.flatnonzero(~gappy), np.flatnonzero(gappy), index, links)


def _blocks(precision: Float[Array, "n n"], index: Int[Array, "T m"]) -> Float[Array, "T m m"]:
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
    whiten = jax.vmap(invert_lower)(cholesky(_blocks(precision, index)))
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
    covariance, log_dets = jax.vmap(invert)(_blocks(precision, index))
    shifts = -jnp.sum(covariance * at_gaps(solved, index)[:, :, None, :], axis=-1)
    filled = tables.at[:, jnp.arange(len(index))[:, None], index].add(shifts, mode="drop")
    return Filled(filled, solved, covariance, jnp.sum(log_dets))


class TimePrecision(NamedTuple):
    """A tridiagonal precision in time, less a rank-one term that removes each site's level."""

    diagonal: Float[Array, " T"]
    neighbours: Float[Array, " steps"]
    level: Float[Array, " T"]

    def apply(self, tables: Float[Array, "k T n"]) -> Float[Array, "k T n"]:
        """Multiply along the time axis."""
        result = self.diagonal[:, None] * tables
        result = result.at[:, 1:].add(self.neighbours[:, None] * tables[:, :-1])
        result = result.at[:, :-1].add(self.neighbours[:, None] * tables[:, 1:])
        return result - self.level[:, None] * (self.level @ tables)[:, None]

    def block(self, times: Int[Array, " M"]) -> Float[Array, "M M"]:
        """Return the entries between these times."""
        lag = times[None, :] - times[:, None]
        above = (lag == 1) * jnp.append(self.neighbours, 0)[times][:, None]
        level = self.level[times]
        return (lag == 0) * self.diagonal[times] + above + above.T - jnp.outer(level, level)


def markov(
    carried: Float[Array, " gaps"], site_means: bool
) -> tuple[TimePrecision, Float[Array, ""]]:
    """Return the precision of a unit-variance Markov series with these correlations between
    consecutive times, and each site's share of log|S|."""
    fresh = 1 / (1 - carried**2)
    diagonal = jnp.append(1, fresh) + jnp.append(carried**2 * fresh, 0)
    precision = TimePrecision(diagonal, -carried * fresh, jnp.zeros_like(diagonal))
    log_det = -jnp.sum(jnp.log(fresh))
    if not site_means:
        return precision, log_det
    pull = precision.apply(jnp.ones((1, len(diagonal), 1)))[0, :, 0]
    return precision._replace(level=pull / jnp.sqrt(pull.sum())), log_det + jnp.log(pull.sum())


def fill_serial(
    precision: Array,
    in_time: TimePrecision,
    tables: Array,
    index: Array,
    cells: Int[Array, "2 M"],
    kept: Bool[Array, " n"] | None = None,
) -> Filled:
    """Fill the gaps of correlated times, all at once. `cells` lists them in row-major order. Those
    of a site that is not `kept` add nothing to the log determinant."""
    solved = in_time.apply(tables) @ precision
    if index.size == 0:
        return Filled(tables, solved, jnp.zeros((*index.shape, 0)), jnp.zeros(()))
    times, sites = cells
    among = in_time.block(times) * precision[sites[:, None], sites]
    joint, log_det = invert(cut_off(among, sites < len(precision) if kept is None else kept[sites]))
    filled = tables.at[:, times, sites].add(-solved[:, times, sites] @ joint, mode="drop")
    real = index < len(precision)
    place = jnp.where(real, jnp.cumsum(real).reshape(real.shape) - 1, len(times))
    now, later = (
        jnp.pad(joint, (0, 1))[place[:, :, None], other[:, None, :]]
        for other in (place, jnp.roll(place, -1, axis=0))
    )
    return Filled(filled, solved, now, log_det, later)
