"""What two Gaussian kernels have in common (Higdon et al. 1999; Paciorek and Schervish 2006).

With S the mean of the kernels' matrices A and B, the covariance between x and y is
|A|^(1/4) |B|^(1/4) |S|^(-1/2) rho(sqrt((x - y)' S^-1 (x - y))). It is positive definite for any
rho that is so in every dimension. The matrices are lists of their entries, each an array over the
points, so that a pair of points costs a few scalar operations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float

Entries = list[Array]
"""The lower triangle of a symmetric matrix of order 1, 2 or 3, row by row."""


class Kernels(NamedTuple):
    """The places and matrices of some kernels. `height` includes the fourth root of |A|."""

    place: list[Array]
    entries: Entries
    height: Float[Array, " m"]


def _adjugate(s: Entries) -> tuple[Entries, Array]:
    """Return it, and the determinant."""
    if len(s) == 1:
        return [jnp.ones_like(s[0])], s[0]
    if len(s) == 3:
        return [s[2], -s[1], s[0]], s[0] * s[2] - s[1] ** 2
    a, b, c, d, e, f = s
    minors = [c * f - e * e, d * e - b * f, a * f - d * d, b * e - c * d, b * d - a * e]
    return [*minors, a * c - b * b], a * minors[0] + b * minors[1] + d * minors[3]


def _pairs(d: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(d) for j in range(i + 1)]


def local_kernels(
    points: Float[Array, "m d"], matrices: Float[Array, "m d d"], sd: Float[Array, " m"]
) -> Kernels:
    """Return kernels under which each point has this standard deviation."""
    entries = [matrices[:, i, j] for i, j in _pairs(points.shape[1])]
    return Kernels(list(points.T), entries, sd * _adjugate(entries)[1] ** 0.25)


def overlap(a: Kernels, b: Kernels) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
    """Return the factor on rho, and the distance to give it, between each pair."""
    mean = [(x[:, None] + y) / 2 for x, y in zip(a.entries, b.entries, strict=True)]
    apart = [x[:, None] - y for x, y in zip(a.place, b.place, strict=True)]
    adjugate, determinant = _adjugate(mean)
    squared = sum(
        entry * (apart[i] * apart[j] * (2 - (i == j)))
        for entry, (i, j) in zip(adjugate, _pairs(len(apart)), strict=True)
    )
    size = sum(jax.lax.stop_gradient(x)[:, None] ** 2 for x in a.place)
    noise = size * (30 * jnp.finfo(determinant.dtype).eps) ** 2  # as in `distances`
    squared = jnp.where(squared > noise, squared, 0)
    shrink = jax.lax.rsqrt(determinant)
    return a.height[:, None] * b.height * shrink, jnp.sqrt(squared + 1e-100) * shrink
