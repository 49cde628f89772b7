"""Gaps in a record whose times are correlated.

The precision of a complete record is A x Q, a Kronecker product in which A, the precision in time,
is tridiagonal. So the precision K of the missing values, given the rest, is block tridiagonal, with
a block for each time. A few gaps are solved for at once. Many are eliminated one time after
another, at a cost that is linear in the number of times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.kernels.linalg import cholesky, cut_off, invert, invert_lower
from nsgp_jax.solvers.gaps import Filled, Pattern, at_gaps, missing_index, precision_blocks

# The cost of eliminating one time with m gaps, against M^3 for M gaps at once.
_A_TIME, _A_BLOCK = 100_000, 6


class Serial(NamedTuple):
    """The times of a record, from the earliest to the latest.

    Attributes:
        steps: From the origin of the record's clock to each.
        cells: The time and the site of each gap, in row-major order; or of none, if they are many.
        rows: The row of the data that holds each time.
    """

    steps: Float[Any, " T"]
    cells: Int[Any, "2 M"]
    rows: Int[Any, " T"]


def in_order(missing: Bool[np.ndarray, "T n"], steps: Float[np.ndarray, " T"]) -> Serial:
    """Put a record's times in order, and choose the cheaper way to solve for its gaps."""
    rows = np.argsort(steps, stable=True)
    counts = missing.sum(axis=1)
    few = int(counts.sum()) ** 3 <= _work_by_time(len(rows), int(counts.max()))
    return Serial(steps[rows], np.array(np.nonzero(missing[rows] & few)), rows)


def work_in_gaps(index: Int[Any, "T m"], serial: Serial | None) -> int:
    """Return roughly the arithmetic of solving for the gaps, if times are correlated."""
    if serial is None or not index.size:
        return 0
    return serial.cells.shape[1] ** 3 or _work_by_time(*index.shape)


def _work_by_time(times: int, width: int) -> int:
    return times * (_A_TIME + _A_BLOCK * width**3)


def rounded_up(
    index: Int[np.ndarray, "T m"], serial: Serial, n: int
) -> tuple[Int[np.ndarray, "T w"], Serial]:
    """Pad the gaps to a few shapes, so that one compiled program serves many records."""
    width = 2 ** max(index.shape[1].bit_length(), 3)
    index = np.pad(index, ((0, 0), (0, width - index.shape[1])), constant_values=n)
    if not serial.cells.size:
        return index, serial
    count = serial.cells.shape[1]
    padding = np.repeat([[0], [n]], 2 ** max(count.bit_length(), 5) - count, axis=1)
    return index, serial._replace(cells=np.hstack([serial.cells, padding]))


def serial_pattern(missing: Bool[np.ndarray, "T n"], steps: Float[np.ndarray, " T"]) -> Pattern:
    """Index the gaps for the likelihood. A time with no value only lengthens an interval."""
    observed = np.flatnonzero(~missing.all(axis=1))
    serial = in_order(missing[observed], steps[observed])
    rows = observed[serial.rows]
    return Pattern(rows[:0], rows, missing_index(missing[rows]), serial)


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


def serial_forms(
    covariance: Float[Array, "n n"],
    carried: Float[Array, " gaps"],
    tables: Float[Array, "k T n"],
    index: Int[Array, "T m"],
    cells: Int[Array, "2 M"],
    kept: Bool[Array, " n"],
    site_means: bool,
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """Return the quadratic forms between tables that have zeros in their gaps, and the log
    determinant, for the observed values at the sites that are `kept`."""
    n = len(covariance)
    precision, log_det_in_space = invert(covariance)
    in_time, log_det_in_time = markov(carried, site_means)
    log_det = (len(index) - site_means) * log_det_in_space + jnp.sum(kept) * log_det_in_time
    solved = in_time.apply(tables) @ precision
    forms = jnp.tensordot(solved, tables, ((1, 2), (1, 2)))
    if index.size == 0:
        return forms, log_det

    # With r the solved tables at the gaps, the forms fall by r' K^-1 r, and log|K| is added.
    if cells.size:
        among_gaps, log_det_of_gaps = _at_once(precision, in_time, cells, kept[cells[1]])
        pulls = solved[:, cells[0], cells[1]]
        return forms - pulls @ among_gaps @ pulls.T, log_det + log_det_of_gaps
    index = jnp.where(jnp.append(kept, False)[index], index, n)
    chain = _eliminate(precision, in_time, index)
    pulls = chain.whiten(jnp.moveaxis(at_gaps(solved, index), 0, -1)).reshape(index.size, -1)
    forms, log_det = forms - pulls.T @ pulls, log_det + chain.log_det
    if not site_means:
        return forms, log_det

    # The levels take U Q U' from K, which Woodbury's identity allows for.
    loadings = _level_loadings(chain, in_time, index, n)
    middle, middle_log_det = invert(covariance - loadings.T @ loadings)
    pulls = loadings.T @ pulls
    return forms - pulls.T @ middle @ pulls, log_det + middle_log_det - log_det_in_space


def serial_levels(
    covariance: Float[Array, "n n"],
    carried: Float[Array, " gaps"],
    table: Float[Array, "T n"],
    index: Int[Array, "T m"],
) -> Float[Array, " n"]:
    """Estimate each site's level by generalised least squares. The gaps hold zeros."""
    precision = invert(covariance)[0]
    with_levels, plain = markov(carried, True)[0], markov(carried, False)[0]
    chain = _eliminate(precision, plain, index)
    pulls = chain.whiten(at_gaps(plain.apply(table[None])[0] @ precision, index)[..., None])
    loadings = _level_loadings(chain, with_levels, index, len(covariance))
    right = with_levels.level @ table - loadings.T @ pulls.ravel()
    solution = jnp.linalg.solve(covariance - loadings.T @ loadings, right)
    return covariance @ solution / jnp.sum(with_levels.level)


def fill_serial(
    precision: Float[Array, "n n"],
    carried: Float[Array, " gaps"],
    tables: Float[Array, "k T n"],
    index: Int[Array, "T m"],
    serial: Serial,
) -> Filled:
    """Fill the gaps, which hold zeros. The tables and the result are in the data's own order."""
    in_time, n = markov(carried, False)[0], len(precision)
    tables, index = tables[:, serial.rows], index[serial.rows]
    solved = in_time.apply(tables) @ precision
    if not serial.cells.size:
        chain = _eliminate(precision, in_time, index)
        pulls = chain.whiten(jnp.moveaxis(at_gaps(solved, index), 0, -1))
        shifts, covariance, onward = chain.smooth(pulls)
        times, log_det = jnp.arange(len(index))[:, None], chain.log_det
        filled = tables.at[:, times, index].add(-jnp.moveaxis(shifts, -1, 0), mode="drop")
    else:
        times, sites = serial.cells
        among_gaps, log_det = _at_once(precision, in_time, serial.cells, sites < n)
        filled = tables.at[:, times, sites].add(-solved[:, times, sites] @ among_gaps, mode="drop")
        cell = jnp.where(index < n, jnp.cumsum(index < n).reshape(index.shape) - 1, len(times))
        among_gaps = jnp.pad(among_gaps, (0, 1))
        covariance = among_gaps[cell[:, :, None], cell[:, None, :]]
        onward = among_gaps[cell[:, :, None], jnp.roll(cell, -1, axis=0)[:, None, :]]
    back = jnp.argsort(serial.rows)
    return Filled(filled[:, back], solved[:, back], covariance[back], log_det, onward[back])


def _at_once(
    precision: Float[Array, "n n"],
    in_time: TimePrecision,
    cells: Int[Array, "2 M"],
    real: Bool[Array, " M"],
) -> tuple[Float[Array, "M M"], Float[Array, ""]]:
    """Return the inverse of K and its log determinant. Cells that are not `real` are cut off."""
    times, sites = cells
    return invert(cut_off(in_time.block(times) * precision[sites[:, None], sites], real))


class _Chain(NamedTuple):
    """The Cholesky factor L of K, which has two blocks for each time.

    Attributes:
        whitener: The inverse of the block on the diagonal.
        link: The block to its left, which ties the time to the one before.
    """

    whitener: Float[Array, "T m m"]
    link: Float[Array, "T m m"]

    @property
    def log_det(self) -> Float[Array, ""]:
        """log|K|."""
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.whitener, axis1=1, axis2=2)))

    def whiten(self, columns: Float[Array, "T m c"]) -> Float[Array, "T m c"]:
        """Return L^-1 times some columns."""

        def forward(before: Array, time: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            whitener, link, own = time
            white = whitener @ (own - link @ before)
            return white, white

        return jax.lax.scan(forward, jnp.zeros_like(columns[0]), (*self, columns))[1]

    def smooth(
        self, white: Float[Array, "T m c"]
    ) -> tuple[Float[Array, "T m c"], Float[Array, "T m m"], Float[Array, "T m m"]]:
        """Return L'^-1 times some columns, and the blocks of K^-1 on and to the right of its
        diagonal. This is the backward pass of a Kalman smoother."""

        def backward(after: tuple[Array, Array], time: tuple[Array, ...]) -> tuple[tuple, tuple]:
            next_solution, next_covariance = after
            whitener, next_link, own = time
            gain = -(next_link @ whitener).T
            solution = whitener.T @ own + gain @ next_solution
            onward = gain @ next_covariance
            covariance = whitener.T @ whitener + onward @ gain.T
            return (solution, covariance), (solution, covariance, onward)

        last = jnp.zeros_like(white[0]), jnp.zeros_like(self.link[0])
        times = self.whitener, jnp.roll(self.link, -1, axis=0), white
        return jax.lax.scan(backward, last, times, reverse=True)[1]


def _eliminate(
    precision: Float[Array, "n n"], in_time: TimePrecision, index: Int[Array, "T m"]
) -> _Chain:
    """Factorise K, leaving out any term for the levels."""
    padded = jnp.pad(precision, (0, 1))
    is_gap = index < len(precision)
    own = jnp.where(is_gap, in_time.diagonal[:, None], 1)[..., None] * precision_blocks(
        precision, index
    )
    with_previous = padded[index[:, :, None], jnp.roll(index, 1, axis=0)[:, None, :]]
    with_previous = jnp.append(0, in_time.neighbours)[:, None, None] * with_previous

    def forward(previous_whitener: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple]:
        link = blocks[1] @ previous_whitener.T
        whitener = invert_lower(cholesky(blocks[0] - link @ link.T))
        return whitener, (whitener, link)

    return _Chain(*jax.lax.scan(forward, jnp.zeros_like(own[0]), (own, with_previous))[1])


def _level_loadings(
    chain: _Chain, in_time: TimePrecision, index: Int[Array, "T m"], sites: int
) -> Float[Array, "Tm n"]:
    """Return L^-1 U, where U gives each gap its time's weight in its own site's level."""
    loadings = in_time.level[:, None, None] * (index[..., None] == jnp.arange(sites))
    return chain.whiten(loadings).reshape(-1, sites)
