"""A map that cannot fold: Gaussian bumps, each pushing the space one way, applied in turn.

The step x + a exp(-|x - c|^2 / 2 w^2) moves every point along a, so it maps each line in that
direction to itself. Its slope along such a line, which is also its Jacobian determinant, is within
|a| / (w sqrt(e)) of 1. While that ratio is below 1 the step is a diffeomorphism, and so is any
composition of such steps.
"""

import math

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float

STEEPEST = 0.9
"""No step changes a length by more than this share."""
_TIE = 1e-6


def farthest_first(
    sites: Float[Array, "n d"], count: int
) -> tuple[Float[Array, "count d"], Float[Array, " count"]]:
    """Return the origin and then, again and again, the site farthest from all those chosen, each
    with that distance. The origin has the distance of the farthest site.

    Ties go by a fixed direction, so the order of the sites does not matter.
    """
    height = sites @ math.pi ** -jnp.arange(sites.shape[1], dtype=sites.dtype)

    def choose(gaps: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        site = sites[jnp.argmax(jnp.where(gaps >= (1 - _TIE) * gaps.max(), height, -jnp.inf))]
        return jnp.minimum(gaps, jnp.linalg.norm(sites - site, axis=1)), (site, gaps.max())

    gaps = jnp.linalg.norm(sites, axis=1)
    chosen, distances = jax.lax.scan(choose, gaps, length=count - 1)[1]
    return jnp.pad(chosen, ((1, 0), (0, 0))), jnp.append(gaps.max(), distances)


def bump_moves(slopes: Float[Array, "r d"], widths: Float[Array, " r"]) -> Float[Array, "r d"]:
    """Return how far each bump moves its centre. A small slope is the bump's steepest; a large
    one is held below `STEEPEST`."""
    held = slopes / jnp.sqrt(1 + jnp.sum(slopes**2, axis=1, keepdims=True) / STEEPEST**2)
    return math.sqrt(math.e) * widths[:, None] * held


def bump_flow(
    points: Float[Array, "m d"],
    centres: Float[Array, "r d"],
    widths: Float[Array, " r"],
    slopes: Float[Array, "r d"],
) -> Float[Array, "m d"]:
    """Push the points by each bump, from the last to the first."""

    def push(x: Array, bump: tuple[Array, Array, Array]) -> tuple[Array, None]:
        centre, rate, move = bump
        squared = sum((row - middle) ** 2 for row, middle in zip(x, centre, strict=True))
        return x + move[:, None] * jnp.exp(-rate * squared), None

    bumps = centres, 0.5 / widths**2, bump_moves(slopes, widths)
    start = points.T.astype(jnp.result_type(points, *bumps))
    return jax.lax.scan(push, start, bumps, reverse=True)[0].T
