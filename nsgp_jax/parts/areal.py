"""Conditional autoregressions on areal units: Yan's model (Huang 2008, eqs. 1.23 and 1.24).

Each site stands for a unit. Two are adjacent if no other site lies in the closed disc between them,
which on a square grid means that they share a side. Any other place belongs to the nearest unit.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.network import repeated_sites
from nsgp_jax.core.parameters import Parameter, Params, random_effects
from nsgp_jax.core.part import Part, register
from nsgp_jax.errors import InputError, listing
from nsgp_jax.kernels.correlations import squared_distances
from nsgp_jax.parts.covariances import Covariance, Features
from nsgp_jax.parts.noises import Noise, Nugget


class _OnUnits(Part):
    """A part whose sites are the units of an autoregression."""

    def constants(self, frame: Frame) -> dict[str, Array]:
        """Return a root of the covariance of the intrinsic autoregression that sums to zero."""
        squared = squared_distances(frame.coords, frame.coords)
        around = jnp.where(squared > 0, squared, jnp.inf)
        detour = jax.lax.map(lambda row: jnp.min(row + around, axis=1), around)
        adjacent = 1.0 * (around * (1 + 1e-6) < detour)
        values, vectors = jnp.linalg.eigh(jnp.diag(adjacent.sum(axis=1)) - adjacent)
        return {"unit_root": vectors[:, 1:] / jnp.sqrt(values[1:])}

    def check(self, data: Data) -> None:
        if repeats := repeated_sites(data.sites):
            raise InputError(
                "each site of a conditional autoregression is a unit, and some locations are "
                f"repeated (sites {listing(repeats)}); average the repeats"
            )


def _loading(frame: Frame, places: Float[Array, "m d"]) -> Float[Array, "m k"]:
    nearest = squared_distances(places, frame.coords).argmin(axis=1)
    return jnp.asarray(frame.constants["unit_root"])[nearest]


class Autoregression(_OnUnits, Covariance):
    """A unit given the others has their mean, and a variance of sigma2 over their number."""

    def describe(self) -> str:
        return "conditional autoregression"

    def features(self, params: Params, frame: Frame, points: Points) -> Features:
        return _loading(frame, points.unwarped)

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        return a @ b.T

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        return jnp.sum(a**2, axis=1)


class AutoregressiveNoise(_OnUnits, Noise):
    """The log nugget is such an autoregression too."""

    effects = ("unit_nugget",)
    meanings = {
        "nugget": "variance of the noise, as a geometric mean over the units",
        "unit_nugget_sd": "scale of the autoregression of the log nugget",
    }

    @property
    def scaled(self) -> tuple[str, ...]:
        return ("nugget",)

    def without_effects(self) -> Noise:
        return Nugget()

    def describe(self) -> str:
        return "nugget that follows a conditional autoregression"

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return Nugget().parameters(frame) | {
            "unit_nugget_sd": Parameter(dist.HalfNormal(1.5), 0.5, (1e-3, 10.0)),
            "unit_nugget": random_effects((len(frame.coords) - 1,), "unit_nugget_sd"),
        }

    def at(self, params: Params, frame: Frame, points: Points) -> Float[Array, "#m"]:
        effects = _loading(frame, points.coords) @ params["unit_nugget"]
        return params["nugget"] * jnp.exp(params["unit_nugget_sd"] * effects)


register(
    Autoregression,
    key="autoregression",
    names={"car": Autoregression()},
    needs_matrix=True,
    words="Each unit leans on the adjacent ones",
)
register(
    AutoregressiveNoise,
    key="autoregressive_noise",
    names={"car": AutoregressiveNoise()},
    needs_matrix=True,
)
