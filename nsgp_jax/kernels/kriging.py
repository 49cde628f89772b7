"""Simple, ordinary and universal kriging (Meiring's slides; Huang 2008, eq. 3.25)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float

from nsgp_jax.kernels.linalg import cholesky


class Kriging(NamedTuple):
    """The prediction, its mean squared error, and the weight of each site at each point."""

    mean: Float[Array, "*T m"]
    variance: Float[Array, " m"]
    weights: Float[Array, "n m"]


def simple_kriging(
    residuals: Float[Array, "*T n"],
    covariance: Float[Array, "n n"],
    cross: Float[Array, "n m"],
    variance: Float[ArrayLike, "#m"],
) -> Kriging:
    """Predict a zero-mean process from its covariance at the sites, between the sites and the
    new points (`cross`), and at each new point (`variance`)."""
    factor = cholesky(covariance)
    white = solve_triangular(factor, cross, lower=True)
    weights = solve_triangular(factor, white, lower=True, trans=1)
    error = jnp.maximum(variance - jnp.sum(white**2, axis=0), 0)
    return Kriging(residuals @ weights, error, weights)


def universal_kriging(
    values: Float[Array, "*T n"],
    covariance: Float[Array, "n n"],
    cross: Float[Array, "n m"],
    variance: Float[ArrayLike, "#m"],
    design: Float[Array, "n p"],
    new_design: Float[Array, "m p"],
) -> Kriging:
    """Predict a process whose mean is an unknown combination of the design's columns."""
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
    variance: Float[ArrayLike, "#m"],
) -> Kriging:
    """Predict a process with an unknown constant mean."""
    ones = (jnp.ones((size, 1), cross.dtype) for size in cross.shape)
    return universal_kriging(values, covariance, cross, variance, *ones)
