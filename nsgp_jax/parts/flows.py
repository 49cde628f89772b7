"""A warp that cannot fold, whatever its parameters."""

from numbers import Integral

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist

from nsgp_jax.arrays import Array
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter, Params, random_effects
from nsgp_jax.core.part import register
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.bumps import bump_flow, farthest_first
from nsgp_jax.kernels.correlations import distances
from nsgp_jax.kernels.linalg import add_diagonal, invert
from nsgp_jax.parts.warps import Affine, in_axes

_WIDTH = 0.7  # of a bump, over its distance from the wider ones
_MOST_FORGOTTEN = 500


class Flow(Affine):
    """Gaussian bumps that push the space in turn, the narrowest first, and then a stretch.

    Each push is one to one (see `kernels/bumps.py`), and far from the sites only the stretch is
    left. The bumps sit on sites that cover the network ever more finely, and narrow as they do.
    Their slopes, warp_scale * bend, have one prior at every width, as a spline's do in the plane.

    Args:
        rank: The number of bumps; at most one for each site is used.
    """

    rank: int = eqx.field(static=True, default=32, kw_only=True)

    bends = True
    effects = ("bend",)
    meanings = {"warp_scale": "how far the map bends"} | Affine.meanings

    def __check_init__(self) -> None:
        if not isinstance(self.rank, Integral) or self.rank < 1:
            raise InputError(f"the flow's rank is {self.rank}; give a whole number, 1 or more")

    def constants(self, frame: Frame) -> dict[str, Array]:
        count = min(int(self.rank), len(frame.coords))
        centres, gaps = farthest_first(frame.coords - frame.centre, count)
        widths = _WIDTH * jnp.maximum(gaps, frame.spacing)
        return {"bump_centres": frame.centre + centres, "bump_widths": widths}

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = min(int(self.rank), len(frame.coords)), frame.coords.shape[1]
        return super().parameters(frame) | {
            "warp_scale": Parameter(dist.HalfNormal(0.3), 0.15, (1e-3, 1.0)),
            "bend": random_effects(shape, "warp_scale"),
        }

    def __call__(self, params: Params, frame: Frame, points: Array) -> Array:
        bumps = frame.constants["bump_centres"], frame.constants["bump_widths"]
        slopes = params["warp_scale"] * params["bend"]
        return self._stretched(params, frame, bump_flow(in_axes(frame, points), *bumps, slopes))

    def left_out(self, params: Params, frame: Frame) -> Array:
        """Krige each site's displacement from those of the others, so that it gains nothing from
        a bump that it alone has set. In a large network few sites have such a bump."""
        images = self.at_sites(params, frame)
        if len(images) > _MOST_FORGOTTEN:
            return images
        moved = images - super().__call__(params, frame, frame.coords)
        apart = distances(in_axes(frame, frame.coords)) / frame.radius
        precision = invert(add_diagonal((1 + apart) * jnp.exp(-apart), 1e-9))[0]
        return images - precision @ moved / jnp.diagonal(precision)[:, None]


register(
    Flow,
    key="flow",
    names={"flow": Flow()},
    can_fold=False,
    unit_free=True,
    words="The reach and the direction of correlation change from place to place",
)
