"""What a spline warp does locally: Jacobians, principal axes, biorthogonal grids and folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, ArrayLike, Bool, Float
from nsgp_jax.kernels.correlations import as_points
from nsgp_jax.kernels.shapes import check_shapes
from nsgp_jax.kernels.splines import Spline, solve_spline


class PrincipalAxes(NamedTuple):
    """Stretch factors, largest first, and their unit directions (rows) in the geographic plane.

    Correlation falls fastest along the first direction (Damian et al. 2001, section 4).
    """

    stretches: Float[Array, "*m d"]
    directions: Float[Array, "*m d d"]


def tps_jacobian(
    sites: Float[Array, "n d"], images: Float[Array, "n k"], points: Float[Array, "m d"]
) -> Float[Array, "m k d"]:
    """Return the derivative of the spline at each point.

    Args:
        sites: The sites' coordinates.
        images: Where the spline takes each site.
        points: Where to evaluate it.

    Returns:
        A matrix for each point, whose entry (i, j) is the derivative of image i along axis j.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> images = square @ jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> found = ns.kernels.tps_jacobian(square, images, jnp.array([[0.5, 0.5]]))
        >>> print(np.array_str(found[0], precision=2))
        [[2. 1.]
         [1. 3.]]
    """
    return _jacobians(solve_spline(sites, images), as_points(points))


def principal_axes(jacobians: Float[Array, "*m k d"]) -> PrincipalAxes:
    """Return the singular values and right singular vectors of each Jacobian.

    Args:
        jacobians: A map's derivative at each point, as from `tps_jacobian`.

    Returns:
        The `stretches` S, largest first, and their `directions`, the rows of V' in J = U S V'.

    Example:
        >>> print(ns.kernels.principal_axes(jnp.array([[2.0, 0.0], [0.0, 3.0]])).stretches)
        [3. 2.]
    """
    check_shapes(jacobians=(jacobians, "... k d"))
    _, stretches, directions = jnp.linalg.svd(jacobians, full_matrices=False)
    return PrincipalAxes(stretches, directions)


def biorthogonal_grid(
    sites: Float[Array, "n 2"],
    images: Float[Array, "n k"],
    starts: Float[Array, "m 2"],
    length: ArrayLike,
    *,
    steps: int = 50,
) -> Float[Array, "2 m 2*{steps}+1 2"]:
    """Trace each principal axis through each start, for `length` in both senses.

    The two families of curves cross at right angles before and after the warp.

    Args:
        sites: The sites' coordinates.
        images: Where the spline takes each site.
        starts: The points through which the curves pass.
        length: How far to go each way, in the sites' units.
        steps: The number of steps each way.

    Returns:
        The curves' points, by axis, start and step. The start is the middle point of its curves.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> images, starts = square * jnp.array([2.0, 1.0]), jnp.array([[0.5, 0.5]])
        >>> curves = ns.kernels.biorthogonal_grid(square, images, starts, 0.25, steps=1)
        >>> print(np.array_str(curves[0, 0], precision=2))
        [[0.25 0.5 ]
         [0.5  0.5 ]
         [0.75 0.5 ]]
    """
    check_shapes(sites=(sites, "n 2"), starts=(starts, "m 2"), length=(length, "#m #2"))
    spline, stride = solve_spline(sites, images), length / steps

    def heading(axis: Array, points: Array, previous: Array) -> Array:
        direction = principal_axes(_jacobians(spline, points)).directions[:, axis]
        return jnp.where(
            jnp.sum(direction * previous, -1, keepdims=True) < 0, -direction, direction
        )

    def trace(axis: Array) -> Array:
        def advance(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            points, previous = carry
            direction = heading(axis, points + stride / 2 * heading(axis, *carry), previous)
            points = points + stride * direction
            return (points, direction), points

        first = heading(axis, starts, jnp.ones_like(starts))
        back, on = (jax.lax.scan(advance, (starts, s * first), length=steps)[1] for s in (-1, 1))
        return jnp.concatenate([back[::-1], starts[None], on]).swapaxes(0, 1)

    return jax.vmap(trace)(jnp.arange(2))


def folds(jacobians: Float[Array, "m k d"]) -> Bool[Array, ""]:
    """Return whether a map reverses its orientation between the points of these Jacobians.

    A map into more dimensions than it comes from can bend without folding, so it counts as
    folded only where it loses rank.

    Args:
        jacobians: A map's derivative at each point, as from `tps_jacobian`.

    Returns:
        False if the determinants are all positive or all negative, and otherwise True.

    Example:
        >>> print(ns.kernels.folds(jnp.array([[[1.0]], [[-0.5]]])))
        True
    """
    check_shapes(jacobians=(jacobians, "... k d"))
    if jacobians.shape[-1] != jacobians.shape[-2]:
        stretches = principal_axes(jacobians).stretches
        return jnp.min(stretches) <= 1e-6 * jnp.max(stretches)
    determinants = jnp.linalg.det(jacobians)
    return ~(jnp.all(determinants > 0) | jnp.all(determinants < 0))


def _jacobians(spline: Spline, points: Array) -> Array:
    return jax.vmap(jax.jacfwd(lambda point: spline(point[None])[0]))(points)
