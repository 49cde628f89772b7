"""The block form of Vecchia's (1988) likelihood.

The points are ordered and cut into blocks, and each block is conditioned on a few earlier points.
A row of the index lists those neighbours and then the block's own points, padded with -1. So every
term is one small factorisation, of one shape.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, Int, namespace
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.linalg import as_rows, cholesky, cut_off
from nsgp_jax.kernels.shapes import check_shapes

BLOCK = 16
"""The points of a block."""


def solve_lower(
    factor: Float[Array, "w w"], rows: Float[Array, "j w"], *, transposed: bool = False
) -> Float[Array, "j w"]:
    """Apply the inverse of a lower triangular matrix, or of its transpose, to each row."""
    return jax.lax.linalg.triangular_solve(
        factor, rows.T, left_side=True, lower=True, transpose_a=transposed
    ).T


def _whitened(matrix: Array, tables: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    factor = cholesky(matrix)
    white = solve_lower(factor, tables.reshape(-1, len(matrix)))
    own = white[:, -BLOCK:].reshape(len(tables), -1)
    return factor, white, (own @ own.T, 2 * jnp.sum(jnp.log(jnp.diagonal(factor)[-BLOCK:])))


@jax.custom_jvp
def conditional_gram(
    matrix: Float[Array, "w w"], tables: Float[Array, "k r w"]
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """Return the quadratic forms between tables, and the log determinant, of the last `BLOCK`
    points given the others."""
    return _whitened(matrix, tables)[2]


@conditional_gram.defjvp
def _conditional_gram_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple, tuple]:
    """With W the last rows of the inverse factor, u = W'W y, and b the neighbours' own solve, the
    log determinant changes by tr(W dC W'), and a form by -2 u' dC (b + u / 2)."""
    (matrix, tables), (d_matrix, d_tables) = primals, tangents
    factor, white, found = _whitened(matrix, tables)
    own = jnp.arange(len(matrix)) >= len(matrix) - BLOCK
    last = jnp.eye(BLOCK, len(matrix), len(matrix) - BLOCK, matrix.dtype)
    rows = jnp.concatenate([last, white * own, white * jnp.where(own, 0.5, 1.0)])
    last, u, v = jnp.split(solve_lower(factor, rows, transposed=True), [BLOCK, BLOCK + len(white)])
    moved = (d_tables.reshape(v.shape) - v @ d_matrix).reshape(len(tables), -1)
    half = u.reshape(len(tables), -1) @ moved.T
    return found, (half + half.T, jnp.sum(last.T @ last * d_matrix))


def sum_over_blocks(term: Callable[..., Any], index: Int[Array, "b w"], *more: Array) -> Any:
    """Add up term(row of the index, row of each of `more`), a few blocks at a time, so that neither
    the sum nor its gradient keeps more in memory. A block of padding must add nothing."""
    width = index.shape[1]
    lanes = max(1, min(len(index), 2 ** (15 if jax.default_backend() == "cpu" else 24) // width**2))

    def grouped(rows: Array, **filling: Any) -> Array:
        padding = [(0, -len(rows) % lanes)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding, **filling).reshape(-1, lanes, *rows.shape[1:])

    def some(rows: tuple[Array, ...]) -> Any:
        return jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(term)(*rows))

    rows = grouped(index, constant_values=-1), *(grouped(each, mode="edge") for each in more)
    return jax.tree.map(lambda a: a.sum(axis=0), jax.lax.map(jax.checkpoint(some), rows))


def vecchia_log_likelihood(
    residuals: Float[Array, "*T n"],
    covariance: Callable[[Int[Array, " w"]], Float[Array, "w w"]],
    blocks: Int[Array, "b w"],
) -> Float[Array, ""]:
    """Return the block-Vecchia log density of independent zero-mean Gaussian rows.

    It is a sum over the blocks, so some of them make a minibatch or a shard.

    Args:
        residuals: Values less their mean, with a row for each replicate.
        covariance: A function from the positions of some sites to their covariance matrix.
        blocks: From `Vecchia.blocks`. A row lists the neighbours and then 16 sites; -1 is padding.

    Returns:
        The log density; NaN if a block's covariance is not positive definite. Blocks that were made
        for another number of sites are refused, or give NaN if they are traced.

    Example:
        >>> x = np.linspace(0, 6, 40)
        >>> matrix = ns.kernels.exponential(ns.kernels.distances(x), 1.0)
        >>> found = ns.kernels.vecchia_log_likelihood(
        ...     jnp.sin(x), lambda i: matrix[i[:, None], i], ns.Vecchia(neighbours=40).blocks(x)
        ... )
        >>> np.allclose(found, ns.kernels.gaussian_log_likelihood(jnp.sin(x), matrix), atol=1e-3)
        True
    """
    check_shapes(residuals=(residuals, "... n"), blocks=(blocks, "b w"))
    rows, traced = as_rows(residuals), isinstance(blocks, jax.core.Tracer)
    index: Any = blocks if traced else np.asarray(blocks)
    if index.shape[1] < BLOCK or index.dtype.kind not in "iu":
        raise InputError(f"blocks must list at least {BLOCK} sites a row; use Vecchia().blocks")
    foreign = _are_of_other_sites(index, rows.shape[1])
    if not traced and foreign:
        raise InputError(
            f"the blocks are of {index.max() + 1} sites, and residuals of shape "
            f"{jnp.shape(residuals)} have {rows.shape[1]}; make the blocks from the same sites"
        )

    def term(index: Array) -> Array:
        kept, matrix = index >= 0, covariance(index)
        check_shapes(**{"index": (index, "w"), "covariance(index)": (matrix, "w w")})
        tables = jnp.where(kept, rows[None, :, index], 0)
        forms, log_det = conditional_gram(cut_off(matrix, kept), tables)
        return forms[0, 0] + len(rows) * (log_det + kept[-BLOCK:].sum() * jnp.log(2 * jnp.pi))

    return -sum_over_blocks(term, jnp.asarray(index)) / 2 * jnp.where(foreign, jnp.nan, 1)


def _are_of_other_sites(blocks: Int[Array, "b w"], n: int) -> Bool[Array, ""]:
    """Return whether the blocks reach past n sites, or are the whole set for fewer.

    A minibatch also leaves sites out. But its own are scattered among the n, unless the sites are
    stored in the blocks' order, whereas a whole set for m sites shuffles exactly the first m.
    """
    xp, own = namespace(blocks), blocks[:, -BLOCK:].ravel()
    count, rank = xp.sum(own >= 0), xp.cumsum(own >= 0) - 1
    moves = xp.where(own >= 0, own - rank, 0)
    shuffles = (own.max(initial=-1) == count - 1) & (moves.sum() == 0) & moves.any()
    return (blocks.max(initial=-1) >= n) | (shuffles & (count < n))
