"""Isotropic correlation functions, in the conventions of Huang (2008, section 1.1.1).

A distance r has a kink where two points coincide, though a smooth correlation of it has none. To
carry second derivatives through, the distance there is differentiated as d = sqrt(r^2 + e^2) - e,
with e the machine epsilon, and each correlation undoes that by r^2 = d (d + 2 e). A rough one has
an infinite second derivative there, which comes out of the order of -1 / e.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from nsgp_jax.arrays import Array, ArrayLike, Bool, Float, namespace
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.bessel import normalised_bessel_k
from nsgp_jax.kernels.derivatives import moving_zero, opaque_ones
from nsgp_jax.kernels.shapes import check_shapes


def as_points(points: Float[ArrayLike, "n *d"]) -> Float[Array, "n coordinates"]:
    """Return floating-point coordinates, a row for each point. A vector is points on a line.

    NumPy's arrays stay NumPy's, so that they are centred in double precision whatever JAX's is.
    """
    points = points if isinstance(points, np.ndarray) else jnp.asarray(points)
    check_shapes(points=(points, "... n"))
    return points.reshape(len(points), math.prod(points.shape[1:])) * 1.0  # type: ignore[return-value]


def differences(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> list[Float[Array, "n m"]]:
    """Return a - b for each pair, along each axis. Distances from these stay exact far from the
    origin."""
    return [a[:, k, None] - b[None, :, k] for k in range(a.shape[1])]


def sum_of_squares(terms: list[Float[Array, "n m"]]) -> Float[Array, "n m"]:
    """Return the squared distances that have these differences."""
    return sum((term**2 for term in terms[1:]), terms[0] ** 2)


def squared_distances(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    """Return the squared distance from each point of `a` to each point of `b`."""
    return sum_of_squares(differences(a, b))


def coincide(a: Float[Array, "n d"], squared: Float[Array, "n m"]) -> Bool[Array, "n m"]:
    """Return where the squared distances from the points `a` are zero to rounding.

    The compiler may fuse the product that made a coordinate into a difference, and leave a rounding
    error where there should be zero. A root would give that error a slope.
    """
    noise = [2 * jnp.finfo(squared.dtype).eps * a[:, k, None] for k in range(a.shape[1])]
    return squared <= sum_of_squares(noise)


def distances(
    a: Float[Array, "n *d"], b: Float[Array, "m *d"] | None = None
) -> Float[Array, "n m"]:
    """Return Euclidean distances, with finite derivatives where points coincide.

    There the slope is zero, and the correlations of this module get their true second derivatives.

    Args:
        a: Points, a row each; a vector is points on a line.
        b: Other points; `a` by default.

    Returns:
        The distance from each point of `a` to each point of `b`.

    Example:
        >>> print(ns.kernels.distances(jnp.array([[0.0, 0.0]]), jnp.array([[3.0, 4.0]])))
        [[5.]]
    """
    a = as_points(a)
    b = a if b is None else as_points(b)
    if a.shape[1] != b.shape[1]:
        raise InputError(f"points have {a.shape[1]} and {b.shape[1]} coordinates; they must match")
    return (_distances if namespace(a, b) is np else _differentiable_distances)(a, b)


def _distances(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    squared = squared_distances(a, b)
    return jnp.sqrt(jnp.where(coincide(a, squared), 0, squared))


_differentiable_distances = jax.custom_jvp(_distances)


@_differentiable_distances.defjvp
def _distances_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """The slope of sqrt(r^2 + e^2) - e is the difference over d + e."""
    (a, b), (da, db), d = primals, tangents, _differentiable_distances(*primals)
    # Over e, a rounding error between points that move together would be as large as a real slope.
    ones_a, ones_b = opaque_ones(a), opaque_ones(b)
    apart, changes = differences(a * ones_a, b * ones_b), differences(da * ones_a, db * ones_b)
    inverse = 1 / jnp.where(d == 0, d + _epsilon(d), d)
    terms = [
        jnp.where(d == 0, moving_zero(difference), difference) * inverse * change
        for difference, change in zip(apart, changes, strict=True)
    ]
    return d, sum(terms[1:], terms[0])


def _epsilon(d: ArrayLike) -> float:
    return float(jnp.finfo(jnp.result_type(d, 1.0)).eps)


def _square(d: Float[ArrayLike, "*s"]) -> Float[Array, "*s"]:
    """Return r^2."""
    return jnp.multiply(d, jnp.where(jnp.equal(d, 0), d + 2 * _epsilon(d), d))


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
    return exponential(_square(d), phi)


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
    h = jnp.multiply(phi, d)
    h = jnp.where(h >= 1, 1, h)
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
    raised = jnp.where(same, 1, d) ** power
    return exponential(jnp.where(same, _power_at_zero(d, power), raised), phi)


def _power_at_zero(d: Float[ArrayLike, "*s"], power: ArrayLike) -> Float[Array, "*s"]:
    """Return (d + e)^power - e^power, to second order in a distance d that is zero."""
    d, e = jnp.where(jnp.equal(d, 0), d, 0), _epsilon(d)
    slope = power * jnp.power(e, power - 1)
    return slope * d * (1 + (power - 1) * d / (2 * e))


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
    closed_form = isinstance(nu, float) and nu in (0.5, 1.5, 2.5)
    rate = 2 * jnp.multiply(math.sqrt(nu) if closed_form else jnp.sqrt(nu), phi)  # type: ignore[arg-type]
    x = rate * d
    if closed_form and nu == 0.5:
        return jnp.exp(-x)
    if closed_form:
        polynomial = 1 + x if nu == 1.5 else 1 + x + x**2 / 3
        at_zero = 1 - rate**2 * _square(d) / (4 * (nu - 1))
        return jnp.where(x == 0, at_zero, polynomial * jnp.exp(-x))
    order = jax.lax.convert_element_type(nu, x.dtype)
    apart = normalised_bessel_k(jnp.where(x == 0, 1, x), order)
    return jnp.where(x == 0, _matern_at_zero(d, rate, order), apart)


def _matern_at_zero(d: Float[ArrayLike, "*s"], rate: Array, nu: Array) -> Array:
    """Near zero the correlation is 1 - x^2 / (4 (nu - 1)) if nu > 1. Below that order the leading
    term is (x / 2)^(2 nu) Gamma(1 - nu) / Gamma(1 + nu). Both have a pole at nu = 1."""
    gap = jnp.maximum(jnp.abs(nu - 1), math.sqrt(_epsilon(nu)))
    power = 2 * jnp.minimum(nu, 1)
    factor = jnp.where(nu > 1, 1 / gap, jnp.exp(gammaln(gap) - gammaln(1 + nu)))
    return jnp.exp(-factor * (rate / 2) ** power * _power_at_zero(d, power))
