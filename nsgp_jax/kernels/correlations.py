"""Isotropic correlation functions, in the conventions of Huang (2008, section 1.1.1)."""

import math

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, ArrayLike, Float
from nsgp_jax.kernels.bessel import normalised_bessel_k


def squared_distances(a: Float[Array, "n *d"], b: Float[Array, "m *d"]) -> Float[Array, "n m"]:
    """Return squared distances from differences, which stay exact far from the origin."""
    a, b = jnp.reshape(a, (len(a), -1)), jnp.reshape(b, (len(b), -1))
    if a.shape[1] != b.shape[1]:
        raise ValueError(f"points have {a.shape[1]} and {b.shape[1]} coordinates; they must match")
    squares = [(a[:, k, None] - b[None, :, k]) ** 2 for k in range(a.shape[1])]
    return sum(squares[1:], squares[0])


def distances(
    a: Float[Array, "n *d"], b: Float[Array, "m *d"] | None = None
) -> Float[Array, "n m"]:
    """Return Euclidean distances, with finite derivatives where points coincide.

    Args:
        a: Points, a row each; a vector is points on a line.
        b: Other points; `a` by default.

    Returns:
        The distance from each point of `a` to each point of `b`.

    Example:
        >>> print(ns.kernels.distances(jnp.array([[0.0, 0.0]]), jnp.array([[3.0, 4.0]])))
        [[5.]]
    """
    squared = squared_distances(a, a if b is None else b)
    # The compiler may fuse the product that made a coordinate into a difference, and leave a
    # rounding error where there should be zero. The root would give that error a slope.
    squared, points = squared * 1.0, jax.lax.stop_gradient(jnp.reshape(a, (len(a), -1)))
    noise = (jnp.finfo(squared.dtype).eps * points) ** 2
    same = squared <= 4 * jnp.sum(noise, axis=1, keepdims=True)
    return jnp.where(same, 0, jnp.sqrt(jnp.where(same, 1, squared)))


def exponential(d: Float[ArrayLike, "*s"], phi: ArrayLike) -> Float[Array, "*s"]:
    """Return exp(-phi d).

    Args:
        d: Distances, of any shape.
        phi: The rate of decay, which is positive.

    Returns:
        The correlation at each distance.

    Example:
        >>> print(f"{ns.kernels.exponential(1.0, 2.0):.3f}")
        0.135
    """
    return jnp.exp(-jnp.multiply(phi, d))


def gaussian(d: Float[ArrayLike, "*s"], phi: ArrayLike) -> Float[Array, "*s"]:
    """Return exp(-phi d^2).

    Args:
        d: Distances, of any shape.
        phi: The rate of decay, which is positive.

    Returns:
        The correlation at each distance.

    Example:
        >>> print(f"{ns.kernels.gaussian(0.5, 2.0):.3f}")
        0.607
    """
    return exponential(jnp.square(d), phi)


def spherical(d: Float[ArrayLike, "*s"], phi: ArrayLike) -> Float[Array, "*s"]:
    """Return 1 - 1.5 h + 0.5 h^3 for h = phi d below 1, and 0 beyond.

    Args:
        d: Distances, of any shape.
        phi: The rate of decay, which is positive.

    Returns:
        The correlation at each distance.

    Example:
        >>> print(f"{ns.kernels.spherical(0.2, 2.0):.3f}")
        0.432
    """
    h = jnp.minimum(jnp.multiply(phi, d), 1)
    return 1 - 1.5 * h + 0.5 * h**3


def powered_exponential(
    d: Float[ArrayLike, "*s"], phi: ArrayLike, power: ArrayLike
) -> Float[Array, "*s"]:
    """Return exp(-phi d^power), a correlation for 0 < power <= 2.

    Args:
        d: Distances, of any shape.
        phi: The rate of decay, which is positive.
        power: 1 is the exponential correlation, and 2 the Gaussian.

    Returns:
        The correlation at each distance.

    Example:
        >>> print(f"{ns.kernels.powered_exponential(4.0, 1.0, 0.5):.3f}")
        0.135
    """
    same = jnp.equal(d, 0)
    return exponential(jnp.where(same, 0, jnp.where(same, 1, d) ** power), phi)


def matern(d: Float[ArrayLike, "*s"], phi: ArrayLike, nu: ArrayLike) -> Float[Array, "*s"]:
    """Return x^nu K_nu(x) / (Gamma(nu) 2^(nu - 1)) at x = 2 sqrt(nu) phi d.

    It is differentiable in the order. An order of 0.5, 1.5 or 2.5 given as a Python number
    takes the closed form, which is about a hundred times cheaper.

    Args:
        d: Distances, of any shape.
        phi: The rate of decay, which is positive.
        nu: The order; a larger one gives a smoother process.

    Returns:
        The correlation at each distance.

    Example:
        >>> print(f"{ns.kernels.matern(1.0, 0.5, 1.5):.3f}")
        0.654
    """
    x = 2 * jnp.multiply(phi, d)
    if isinstance(nu, float) and nu in (0.5, 1.5, 2.5):
        x = math.sqrt(nu) * x
        return (1 if nu == 0.5 else 1 + x if nu == 1.5 else 1 + x + x**2 / 3) * jnp.exp(-x)
    x = jnp.sqrt(nu) * x
    same = x == 0
    order = jax.lax.convert_element_type(nu, x.dtype)
    return jnp.where(same, 1, normalised_bessel_k(jnp.where(same, 1, x), order))
