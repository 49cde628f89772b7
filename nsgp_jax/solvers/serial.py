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
from nsgp_jax.solvers.gaps import (
    Filled,
    Pattern,
    at_gaps,
    missing_index,
    precision_blocks,
    rows_at_gaps,
)

# The cost of eliminating one time with m gaps is _A_TIME + _A_BLOCK m^3, against M^3 for M at once.
_A_TIME, _A_BLOCK = 50_000, 6


class Serial(NamedTuple):
    """The times of a record, from the earliest to the latest, and how to solve for its gaps.

    Attributes:
        steps: From the origin of the record's clock to each time.
        cells: The time and the site of each gap that is solved for at once, in row-major order.
        chained: The sites of each time's other gaps, padded with n.
        rows: The row of the data that holds each time.
    """

    steps: Float[Any, " T"]
    cells: Int[Any, "2 M"]
    chained: Int[Any, "T w"]
    rows: Int[Any, " T"]


def in_order(
    missing: Bool[np.ndarray, "T n"], steps: Float[np.ndarray, " T"], *, mixed: bool = False
) -> Serial:
    """Put a record's times in order, and choose the cheapest way to solve for its gaps.

    The chain is as wide as its widest time. If the ways may be `mixed`, as in the likelihood, a few
    times at which most sites failed need not set that width: their excess is solved for at once.
    """
    rows = np.argsort(steps, stable=True)
    missing, counts = missing[rows], missing.sum(axis=1)
    widths = np.unique(np.append(0, counts if mixed else counts.max()))
    width = min(widths, key=lambda w: _work(len(rows), w, np.maximum(counts - w, 0).sum()))
    in_chain = missing & (missing.cumsum(axis=1) <= width)
    cells = np.array(np.nonzero(missing & ~in_chain))
    return Serial(steps[rows], cells, missing_index(in_chain), rows)


def work_in_gaps(index: Int[Any, "T m"], serial: Serial | None) -> float:
    """Return roughly the arithmetic of solving for the gaps, if times are correlated."""
    return _work(len(index), serial.chained.shape[1], serial.cells.shape[1]) if serial else 0.0


def _work(times: Any, width: Any, at_once: Any) -> float:
    width, at_once = float(width), float(at_once)
    a_time = _A_TIME + _A_BLOCK * width**3 + width * at_once * (2 * width + at_once)
    return float(at_once**3 + (times * a_time if width else 0))


def rounded_up(
    index: Int[np.ndarray, "T m"], serial: Serial, n: int
) -> tuple[Int[np.ndarray, "T w"], Serial]:
    """Pad the gaps to a few shapes, so that one compiled program serves many records."""
    width = 2 ** max(index.shape[1].bit_length(), 3)
    index = np.pad(index, ((0, 0), (0, width - index.shape[1])), constant_values=n)
    if serial.chained.size:
        return index, serial._replace(chained=index[serial.rows])
    count = serial.cells.shape[1]
    padding = np.repeat([[0], [n]], 2 ** max(count.bit_length(), 5) - count, axis=1)
    return index, serial._replace(cells=np.hstack([serial.cells, padding]))


def serial_pattern(missing: Bool[np.ndarray, "T n"], steps: Float[np.ndarray, " T"]) -> Pattern:
    """Index the gaps for the likelihood. A time with no value only lengthens an interval."""
    observed = np.flatnonzero(~missing.all(axis=1))
    serial = in_order(missing[observed], steps[observed], mixed=True)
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
    serial: Serial,
    kept: Bool[Array, " n"],
    site_means: bool,
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """Return the quadratic forms between tables that have zeros in their gaps, and the log
    determinant, for the observed values at the sites that are `kept`.

    With r the solved tables at the gaps, the complete record's forms fall by r' K^-1 r, and its log
    determinant gains log|K|.
    """
    precision, log_det_in_space = invert(covariance)
    # The levels' term would tie every time to every other, so a chain takes them as unknowns.
    levels_in_time = site_means and not serial.chained.size
    in_time, log_det_in_time = markov(carried, levels_in_time)
    log_det = (tables.shape[1] - levels_in_time) * log_det_in_space
    log_det += jnp.sum(kept) * log_det_in_time
    solved = in_time.apply(tables) @ precision
    forms = jnp.tensordot(solved, tables, ((1, 2), (1, 2)))
    if serial.chained.size:
        gain, log_det_of_gaps, _ = _by_time(precision, in_time, solved, serial, kept, site_means)
        return forms - gain, log_det + log_det_of_gaps
    if serial.cells.size:
        times, sites = serial.cells
        among_gaps, log_det_of_gaps = _at_once(precision, in_time, serial.cells, kept[sites])
        pulls = solved[:, times, sites]
        return forms - pulls @ among_gaps @ pulls.T, log_det + log_det_of_gaps
    return forms, log_det


def serial_levels(
    covariance: Float[Array, "n n"],
    carried: Float[Array, " gaps"],
    table: Float[Array, "T n"],
    serial: Serial,
) -> Float[Array, " n"]:
    """Estimate each site's level by generalised least squares. The gaps hold zeros."""
    precision, in_time, n = invert(covariance)[0], markov(carried, False)[0], len(covariance)
    solved = in_time.apply(table[None, serial.rows]) @ precision
    return _by_time(precision, in_time, solved, serial, jnp.ones(n, bool), True)[2][-n:, 0]


def _by_time(
    precision: Float[Array, "n n"],
    in_time: TimePrecision,
    solved: Float[Array, "k T n"],
    serial: Serial,
    kept: Bool[Array, " n"],
    site_means: bool,
) -> tuple[Float[Array, "k k"], Float[Array, ""], Float[Array, "b k"]]:
    """Eliminate the chained gaps, and then the border of K: the other gaps, and any levels.
    Return r' K^-1 r, log|K|, and the border's part of K^-1 r."""
    _, count, n = solved.shape
    index = jnp.where(jnp.append(kept, False)[serial.chained], serial.chained, n)
    # An unknown of the border shifts one site by its column of `spans`: at one time, or at all.
    times, sites = serial.cells
    spans = (jnp.arange(count)[:, None] == times) * 1.0
    if site_means:
        spans, sites = jnp.hstack([spans, jnp.ones((count, n))]), jnp.append(sites, jnp.arange(n))
    reach = in_time.apply(spans[None])[0] * kept[sites]
    border = cut_off(spans.T @ reach * precision[sites[:, None], sites], kept[sites])
    pulls = jnp.sum(spans * solved[..., sites], axis=1).T
    gain, log_det = jnp.zeros((len(solved), len(solved))), jnp.zeros(())

    if index.size:
        chain = _eliminate(precision, in_time, index)
        links = reach[:, None] * rows_at_gaps(precision[:, sites], index)
        columns = jnp.concatenate([links, jnp.moveaxis(at_gaps(solved, index), 0, -1)], axis=-1)
        products, b = _gram(chain.whiten(columns).reshape(index.size, -1)), len(sites)
        border, pulls = border - products[:b, :b], pulls - products[:b, b:]
        gain, log_det = products[b:, b:], chain.log_det
    if not len(sites):
        return gain, log_det, pulls
    inverse, log_det_of_border = invert(border)
    solution = inverse @ pulls
    return gain + pulls.T @ solution, log_det + log_det_of_border, solution


@jax.custom_jvp
def _gram(columns: Float[Array, "r c"]) -> Float[Array, "c c"]:
    """Return X'X, whose derivative needs one product and not two."""
    return columns.T @ columns


@_gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = primals[0].T @ tangents[0]
    return _gram(*primals), half + half.T


def fill_serial(
    precision: Float[Array, "n n"],
    carried: Float[Array, " gaps"],
    tables: Float[Array, "k T n"],
    index: Int[Array, "T m"],
    serial: Serial,
) -> Filled:
    """Fill the gaps, which hold zeros, and are not `mixed`. The tables and the result are in the
    data's own order."""
    in_time, n = markov(carried, False)[0], len(precision)
    tables, index = tables[:, serial.rows], index[serial.rows]
    solved = in_time.apply(tables) @ precision
    if serial.chained.size:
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
    """Factorise K, which must have no term for the levels."""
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
