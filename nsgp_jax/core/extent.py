"""The size and spacing of a survey, which a few misplaced sites must not set.

Bounds, priors and lattices are scaled by these. One site at (0, 0) among others in UTM metres would
otherwise stretch them all a thousandfold.
"""

from typing import Any

from nsgp_jax.arrays import Array, Bool, Float, namespace

_BULK = 0.9  # the share of the sites that are never strays
_STRAY = 10.0  # in radii of the bulk
_ISOLATED = 20.0  # in upper quartiles of the distances to the nearest neighbour


def strays(coords: Float[Any, "n d"]) -> Bool[Any, " n"]:
    """Flag the sites that are over ten times as far from the median as nine in ten are."""
    xp = namespace(coords)
    distance = xp.linalg.norm(coords - xp.median(coords, axis=0), axis=1)
    reach = xp.quantile(distance, _BULK, method="lower")
    return (distance > _STRAY * reach) & (reach > 0)


def centre_and_radius(coords: Float[Array, "n d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """Return the mean of the sites that are no strays, and their root mean squared distance from
    it."""
    xp = namespace(coords)
    in_bulk = ~strays(coords)
    centre = xp.mean(coords, axis=0, where=in_bulk[:, None])
    squares = xp.sum((coords - centre) ** 2, axis=1)
    return centre, xp.sqrt(xp.mean(squares, where=in_bulk))


def mean_spacing(nearest: Float[Any, " n"]) -> Float[Array, ""]:
    """Average the sites' distances to the nearest other place, with isolated sites' capped."""
    xp = namespace(nearest)
    cap = _ISOLATED * xp.quantile(nearest, 0.75, method="lower")
    return xp.mean(xp.minimum(nearest, cap))
