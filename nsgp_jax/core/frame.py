"""What the parts of a model know about the data: the sites, and the scales for default priors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nsgp_jax.kernels.correlations import distances
from nsgp_jax.kernels.splines import centre_and_radius


class Frame(NamedTuple):
    """Summaries that do not change when the sites are reordered, moved or rotated as a whole.

    Attributes:
        radius: The root mean squared distance of the sites from their centre.
        spacing: The mean distance from a site to the nearest other location.
        variance: The variance of the values about a least-squares fit of the mean.
        constants: Arrays that parts work out once from the data, such as a spline's basis.

    After a fit in standard axes (see `axes.py`), `radius` and `spacing` are measured in those.
    """

    coords: Float[Any, "n d"]
    covariates: Float[Any, "n c"]
    centre: Float[Any, " d"]
    radius: Float[Any, ""]
    spacing: Float[Any, ""]
    variance: Float[Any, ""]
    constants: dict[str, Any]


def site_frame(coords: Float[Array, "n d"], covariates: Float[Array, "n c"]) -> Frame:
    """Return the frame of the sites alone, with unit variance and no constants."""
    apart = distances(coords)
    spacing = jnp.mean(jnp.min(jnp.where(apart > 0, apart, jnp.inf), axis=1))
    return Frame(coords, covariates, *centre_and_radius(coords), spacing, jnp.ones(()), {})
