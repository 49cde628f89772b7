"""What a spline warp does locally: Jacobians, principal axes, biorthogonal grids and folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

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
    """Return the derivative of the spline at each point."""
    return _jacobians(solve_spline(sites, images), jnp.reshape(points, (len(points), -1)) * 1.0)


def principal_axes(jacobians: Float[Array, "*m k d"]) -> PrincipalAxes:
    """Return the singular values and right singular vectors of each Jacobian."""
    _, stretches, directions = jnp.linalg.svd(jacobians, full_matrices=False)
    return PrincipalAxes(stretches, directions)


def biorthogonal_grid(
    sites: Float[Array, "n 2"],
    images: Float[Array, "n k"],
    starts: Float[Array, "m 2"],
    length: ArrayLike,
    *,
    steps: int = 50,
) -> Float[Array, "2 m 2*steps+1 2"]:
    """Trace each principal axis through each start, for `length` in both senses.

    The two families of curves cross at right angles before and after the warp.
    """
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
    """
    if jacobians.shape[-1] != jacobians.shape[-2]:
        stretches = principal_axes(jacobians).stretches
        return jnp.min(stretches) <= 1e-6 * jnp.max(stretches)
    determinants = jnp.linalg.det(jacobians)
    return ~(jnp.all(determinants > 0) | jnp.all(determinants < 0))


def _jacobians(spline: Spline, points: Array) -> Array:
    return jax.vmap(jax.jacfwd(lambda point: spline(point[None])[0]))(points)
