"""Simple, ordinary and universal kriging (Meiring's slides; Huang 2008, eq. 3.25)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from nsgp_jax.arrays import Array, ArrayLike, Float
from nsgp_jax.kernels.linalg import cholesky, rounding_share
from nsgp_jax.kernels.shapes import check_shapes, shape_of


class Kriging(NamedTuple):
    """The prediction, its mean squared error, and the weight of each site at each point."""

    mean: Float[Array, "*T m"]
    variance: Float[Array, " m"]
    weights: Float[Array, "n m"]


def simple_kriging(
    residuals: Float[Array, "*T n"],
    covariance: Float[Array, "n n"],
    cross: Float[Array, "n m"],
    variance: Float[Array, "#m"] | Float[ArrayLike, ""],
) -> Kriging:
    """Predict a zero-mean process.

    The weights are w = C^-1 c, and the mean squared error is v - c'w.

    Args:
        residuals: Values less their mean, with a row for each replicate.
        covariance: The covariance C between the sites.
        cross: The covariance c between the sites and the new points.
        variance: The variance v at each new point, or one for all.

    Returns:
        The `mean` w'y, its mean squared error as `variance`, and the `weights` w.

    Example:
        >>> y, cross = jnp.array([1.0, 3.0]), jnp.array([[0.5], [0.0]])
        >>> found = ns.kernels.simple_kriging(y, jnp.eye(2), cross, 1.0)
        >>> print(f"{found.mean[0]:.3f} {found.variance[0]:.3f}")
        0.500 0.750
    """
    _check_system(covariance, cross, variance, residuals=residuals)
    factor = cholesky(covariance)
    white = solve_triangular(factor, cross, lower=True)
    weights = solve_triangular(factor, white, lower=True, trans=1)
    error = jnp.subtract(variance, jnp.sum(white**2, axis=0))
    return Kriging(residuals @ weights, _not_negative(error, covariance, weights), weights)


def _check_system(covariance: Array, cross: Array, variance: ArrayLike, **values: Array) -> None:
    one_point = len(shape_of(cross)) == 1
    check_shapes(
        covariance=(covariance, "n n"),
        cross=(cross, "n" if one_point else "n m"),
        variance=(variance, "#1" if one_point else "#m"),
        **{name: (rows, "... n") for name, rows in values.items()},
    )


def _not_negative(error: Array, covariance: Array, weights: Array) -> Array:
    """Lift to zero an error that rounding has left below it, as at a site. It keeps its slopes.

    One that is further below shows that the joint covariance is indefinite, and becomes NaN.
    """
    size = (jnp.sqrt(jnp.diagonal(covariance)) @ jnp.abs(weights)) ** 2  # of the terms of w'Cw
    shortfall = jax.lax.stop_gradient(jnp.maximum(-error, 0))
    return error + jnp.where(shortfall > rounding_share(error.dtype) * size, jnp.nan, shortfall)


def universal_kriging(
    values: Float[Array, "*T n"],
    covariance: Float[Array, "n n"],
    cross: Float[Array, "n m"],
    variance: Float[Array, "#m"] | Float[ArrayLike, ""],
    design: Float[Array, "n p"],
    new_design: Float[Array, "m p"],
) -> Kriging:
    """Predict a process whose mean is an unknown combination of the design's columns.

    With u = x - X' C^-1 c and m = (X' C^-1 X)^-1 u, the weights are w = C^-1 (c + X m), and the
    mean squared error is v - c' C^-1 c + u'm.

    Args:
        values: The observations, with a row for each replicate.
        covariance: The covariance C between the sites.
        cross: The covariance c between the sites and the new points.
        variance: The variance v at each new point, or one for all.
        design: X, a row for each site.
        new_design: A row x for each new point.

    Returns:
        The `mean` w'y, its mean squared error as `variance`, and the `weights` w.

    Example:
        >>> y, cross = jnp.array([1.0, 3.0]), jnp.array([[0.5], [0.0]])
        >>> design, new_design = jnp.array([[1.0, 0.0], [1.0, 1.0]]), jnp.array([[1.0, 2.0]])
        >>> found = ns.kernels.universal_kriging(y, jnp.eye(2), cross, 1.0, design, new_design)
        >>> print(f"{found.mean[0]:.3f} {found.variance[0]:.3f}")
        5.000 7.000
    """
    _check_system(covariance, cross, variance, values=values)
    check_shapes(cross=(cross, "n m"), design=(design, "n p"), new_design=(new_design, "#m p"))
    new_design = jnp.atleast_2d(new_design)
    simple = simple_kriging(values, covariance, cross, variance)
    solved = cho_solve((cholesky(covariance), True), design)
    shortfall = new_design.T - design.T @ simple.weights
    multipliers = cho_solve((cholesky(design.T @ solved), True), shortfall)
    weights = simple.weights + solved @ multipliers
    error = simple.variance + jnp.sum(shortfall * multipliers, axis=0)
    return Kriging(values @ weights, error, weights)


def ordinary_kriging(
    values: Float[Array, "*T n"],
    covariance: Float[Array, "n n"],
    cross: Float[Array, "n m"],
    variance: Float[Array, "#m"] | Float[ArrayLike, ""],
) -> Kriging:
    """Predict a process with an unknown constant mean.

    It is `universal_kriging` with a column of ones, so the weights sum to 1.

    Args:
        values: The observations, with a row for each replicate.
        covariance: The covariance C between the sites.
        cross: The covariance c between the sites and the new points.
        variance: The variance v at each new point, or one for all.

    Returns:
        The `mean` w'y, its mean squared error as `variance`, and the `weights` w.

    Example:
        >>> y, cross = jnp.array([1.0, 3.0]), jnp.array([[0.5], [0.0]])
        >>> found = ns.kernels.ordinary_kriging(y, jnp.eye(2), cross, 1.0)
        >>> print(f"{found.mean[0]:.3f} {found.variance[0]:.3f}")
        1.500 0.875
    """
    check_shapes(cross=(cross, "n m"))
    ones = (jnp.ones((size, 1), cross.dtype) for size in cross.shape)
    return universal_kriging(values, covariance, cross, variance, *ones)
