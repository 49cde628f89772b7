"""Positive definite algebra with closed-form derivatives.

Differentiating through a Cholesky factorisation costs several triangular solves. The rules
here need one inverse instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from nsgp_jax.arrays import Array, Bool, Float
from nsgp_jax.kernels.shapes import check_shapes

_BLOCK = 128  # above this, recursion on halves skips the zeros of a triangular matrix


def cholesky(matrix: Float[Array, "*b n n"]) -> Float[Array, "*b n n"]:
    """Return the lower factor of a symmetric matrix: NaN if it is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def as_rows(values: Float[Array, "*T n"]) -> Float[Array, "rows n"]:
    """Return one row for each replicate, however many axes hold them."""
    values = jnp.asarray(values)
    return values.reshape(-1, values.shape[-1])


def rounding_share(dtype: DTypeLike) -> float:
    """Return the share of its size by which rounding may leave a covariance indefinite. It allows
    for one that was found by subtraction, as a conditional covariance is."""
    return max(float(jnp.finfo(dtype).eps) ** 0.5, 1e-6)


def is_semidefinite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Return whether no eigenvalue is below zero by more than rounding explains."""
    matrix = jax.lax.stop_gradient(matrix)
    largest = jnp.max(jnp.sum(jnp.abs(matrix), axis=1), initial=0)  # bounds every eigenvalue
    scaled = matrix / jnp.where(largest > 0, largest, 1)
    return jnp.isfinite(
        jnp.linalg.cholesky(add_diagonal(scaled, rounding_share(scaled.dtype)))
    ).all()


def add_diagonal(matrix: Float[Array, "n n"], diagonal: Array | float) -> Float[Array, "n n"]:
    """Return matrix + diag(diagonal)."""
    return matrix + jnp.eye(len(matrix), dtype=matrix.dtype) * diagonal


def cut_off(
    matrix: Float[Array, "n n"], kept: Bool[Array, " n"], diagonal: float = 1.0
) -> Float[Array, "n n"]:
    """Put the rows and columns of a multiple of the identity in place of those not kept."""
    return jnp.where(
        kept[:, None] & kept, matrix, diagonal * jnp.eye(len(matrix), dtype=matrix.dtype)
    )


def factor_log_det(factor: Float[Array, "n n"]) -> Float[Array, ""]:
    """Return log |L L'|."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


def invert_lower(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the inverse of a lower triangular matrix."""
    n = len(factor)
    if n <= _BLOCK:
        return solve_triangular(factor, jnp.eye(n, dtype=factor.dtype), lower=True)
    h = n // 2
    top, bottom = invert_lower(factor[:h, :h]), invert_lower(factor[h:, h:])
    corner = -bottom @ (factor[h:, :h] @ top)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])


def _lower_gram(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return W'W for lower triangular W."""
    n = len(lower)
    if n <= _BLOCK:
        return lower.T @ lower
    h = n // 2
    corner, bottom = lower[h:, :h], lower[h:, h:]
    cross = corner.T @ bottom
    top = _lower_gram(lower[:h, :h]) + corner.T @ corner
    return jnp.block([[top, cross], [cross.T, _lower_gram(bottom)]])


def whitened_norms(inverse: Float[Array, "n n"]) -> Callable[[Array], Float[Array, " m"]]:
    """Return the function that gives the squared norm of each column of W b, for lower
    triangular W. It skips most of the zeros."""
    blocks = [inverse[i : i + _BLOCK, : i + _BLOCK] for i in range(0, len(inverse), _BLOCK)]

    def norms(b: Float[Array, "n m"]) -> Float[Array, " m"]:
        parts = [jnp.sum((block @ b[: block.shape[1]]) ** 2, axis=0) for block in blocks]
        return sum(parts[1:], parts[0])

    return norms


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return the inverse and the log determinant of a positive definite matrix."""
    factor = cholesky(matrix)
    return _lower_gram(invert_lower(factor)), factor_log_det(factor)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, log_determinant), (change,) = invert(*primals), tangents
    return (inverse, log_determinant), (-inverse @ change @ inverse, jnp.sum(inverse * change))


@jax.custom_jvp
def gram(
    matrix: Float[Array, "n n"], tables: Float[Array, "k r n"]
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """Return tr(X_a A^-1 X_b') for each pair of tables X, and log |A|."""
    factor = cholesky(matrix)
    white = solve_triangular(factor, tables.reshape(-1, len(matrix)).T, lower=True)
    white = white.T.reshape(len(tables), -1)
    return white @ white.T, factor_log_det(factor)


@gram.defjvp
def _gram_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    (matrix, tables), (d_matrix, d_tables) = primals, tangents
    factor = cholesky(matrix)
    whiten = invert_lower(factor)
    white = tables @ whiten.T
    solved = white @ whiten

    def pair(a: Array, b: Array) -> Array:
        return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T

    half = pair(solved, d_tables - solved @ d_matrix / 2)
    d_log_det = jnp.sum(_lower_gram(whiten) * d_matrix)
    return (pair(white, white), factor_log_det(factor)), (half + half.T, d_log_det)


@jax.custom_jvp
def symmetric_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the symmetric square root, with any negative eigenvalue taken as zero."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0)) @ vectors.T


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve R dR + dR R = dA. Higher derivatives come from that equation too, and not from the
    eigenvectors, which have none where an eigenvalue is repeated."""
    root = symmetric_root(*primals)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(primals[0]))
    roots = jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1]))

    def solve(_: Callable, right: Array) -> Array:
        return vectors @ (vectors.T @ right @ vectors / (roots[:, None] + roots)) @ vectors.T

    change = (tangents[0] + tangents[0].T) / 2
    return root, jax.lax.custom_linear_solve(
        lambda x: root @ x + x @ root, change, solve, symmetric=True
    )


def gaussian_log_likelihood(
    residuals: Float[Array, "*T n"], covariance: Float[Array, "n n"]
) -> Float[Array, ""]:
    """Return the log density of independent zero-mean Gaussian rows with this covariance.

    For T rows r_t it is -(sum_t r_t' C^-1 r_t + T log|C| + T n log(2 pi)) / 2.

    Args:
        residuals: Values less their mean, with a row for each replicate.
        covariance: The covariance C between the sites.

    Returns:
        The log density; NaN if C is not positive definite.

    Example:
        >>> print(f"{ns.kernels.gaussian_log_likelihood(jnp.ones(2), jnp.eye(2)):.3f}")
        -2.838
    """
    residuals = jnp.atleast_1d(jnp.asarray(residuals))
    check_shapes(covariance=(covariance, "n n"), residuals=(residuals, "... n"))
    rows = as_rows(residuals)
    quadratic, log_det = gram(jnp.asarray(covariance), rows[None])
    return -(quadratic[0, 0] + len(rows) * log_det + rows.size * jnp.log(2 * jnp.pi)) / 2
