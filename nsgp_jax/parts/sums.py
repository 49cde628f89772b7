"""Sums of independent stationary processes: of two scales, or of one for each region."""

from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import (
    Parameter,
    Params,
    log_normal,
    random_effects,
    with_suffix,
    without_suffix,
)
from nsgp_jax.core.part import as_part, register
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.bumps import farthest_first
from nsgp_jax.kernels.correlations import squared_distances
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.covariances import Built, Features


class Sum(Correlation):
    """A short and a long scale: (1 - w) short(d) + w long(d), where w / (1 - w) is `odds_long`.

    The short scale has the parameters `phi` and so on, and the long one `phi_long`.

    Args:
        short, long: A `Correlation` each, or its name.
    """

    short: Correlation
    long: Correlation

    def __init__(
        self, *, short: str | Correlation = "exponential", long: str | Correlation = "exponential"
    ) -> None:
        self.short = as_part(Correlation, short, "correlation")
        self.long = as_part(Correlation, long, "correlation")
        if any(isinstance(part, Sum) or not part.by_distance for part in (self.short, self.long)):
            raise InputError("a sum takes two plain functions of distance, such as matern32")

    def __call__(self, params: Params, distance: Array) -> Array:
        return self.with_long(params, self.short(params, distance), distance)

    def with_long(self, params: Params, short: Array, distance: Array) -> Array:
        """Add the long scale to any covariance of the short one."""
        odds = params["odds_long"]
        return (short + odds * self.long(without_suffix(params, "_long"), distance)) / (1 + odds)

    @property
    def in_every_dimension(self) -> bool:
        return self.short.in_every_dimension

    def rate(self, length: Array) -> Array:
        return self.short.rate(length)

    def describe(self) -> str:
        return f"{self.short.describe()} plus {self.long.describe()}"

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        near = (frame.spacing * frame.radius) ** 0.5
        phi = self.short.rate_between(frame.spacing / 10, near, 3 * frame.radius, 1.5)
        long = with_suffix(self.long.parameters(frame), "_long")
        odds = {"odds_long": log_normal(1.0, 2.0, (1e-4, 1e6))}
        return self.short.parameters(frame) | {"phi": phi} | long | odds


def find_regions(frame: Frame, count: int) -> tuple[Float[Array, "k d"], Float[Array, ""]]:
    """Return the centres of k-means, and the mean squared distance to the nearest."""

    def improve(_: Array, centres: Array) -> Array:
        nearest = squared_distances(frame.coords, centres).argmin(axis=1)
        members = jax.nn.one_hot(nearest, count, axis=0) + 1e-12
        return members @ frame.coords / members.sum(axis=1, keepdims=True)

    start = frame.centre + farthest_first(frame.coords - frame.centre, count + 1)[0][1:]
    centres = jax.lax.fori_loop(0, 20, improve, start)
    width = jnp.mean(squared_distances(frame.coords, centres).min(axis=1)) + frame.spacing**2
    return centres, width


class Blend(Built):
    """Fuentes and Smith's weighted sum of independent stationary processes (Huang 2008, 1.1.2).

    Each rules in one region and fades into the next, by Gaussian weights whose squares sum to 1.
    Its log variance and log range differ from the common ones by random effects.

    Args:
        regions: Their number. Their centres are those of k-means.
    """

    regions: int = eqx.field(static=True, default=4, kw_only=True)

    effects = ("region",)
    meanings = Built.meanings | {"region_sd": "spread of the regions' log variances and ranges"}

    def __check_init__(self) -> None:
        if not isinstance(self.regions, Integral) or not 1 <= self.regions <= 32:
            raise InputError(f"regions is {self.regions}; give a whole number from 1 to 32")

    def describe(self) -> str:
        return f"{super().describe()} blended over {self.regions} regions"

    def constants(self, frame: Frame) -> dict[str, Array]:
        centres, width = find_regions(frame, self.regions)
        return {"region_centres": centres, "region_width": width}

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return super().parameters(frame) | {
            "region_sd": Parameter(dist.HalfNormal(0.7), 0.4, (1e-3, 3.0)),
            "region": random_effects((2, self.regions), "region_sd"),
        }

    def features(self, params: Params, frame: Frame, points: Points) -> Features:
        apart = squared_distances(points.unwarped, frame.constants["region_centres"])
        shares = jax.nn.log_softmax(-apart / frame.constants["region_width"], axis=1)
        return points.coords, jnp.exp((shares + params["region_sd"] * params["region"][0]) / 2)

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        own, shrinks = (
            without_suffix(params, "_z"),
            jnp.exp(-params["region_sd"] * params["region"]),
        )

        def region(x: Array, y: Array, shrink: Array) -> Array:
            return jnp.outer(x, y) * self.base.between(own, shrink * a[0], shrink * b[0])

        return jax.vmap(region)(a[1].T, b[1].T, shrinks[1]).sum(axis=0)

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        return jnp.sum(a[1] ** 2, axis=1)


register(Sum, key="sum", names={"sum": Sum()}, words="Correlation has a short and a long scale")
register(
    Blend,
    key="blend",
    names={"blend": Blend()},
    words="The strength and the reach of correlation change from region to region",
)
