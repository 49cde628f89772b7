"""Noise, which belongs to an observation and not to a distance of zero."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.network import repeated_sites
from nsgp_jax.core.parameters import Parameter, Params, log_normal, random_effects
from nsgp_jax.core.part import Part, register
from nsgp_jax.errors import InputError, check_choice, listing

Kind = Literal["none", "additive", "relative"]


class Noise(Part):
    """Independent Gaussian noise. Subclass it and define `at`."""

    site_effects = False

    @property
    def additive(self) -> bool:
        """Whether the nugget is a variance, and not a ratio to that of the process."""
        return True

    @property
    def scaled(self) -> tuple[str, ...] | None:
        """The parameters to multiply, along with sigma2, to multiply the whole covariance; None if
        there are none that would."""
        return None

    def at(self, params: Params, points: Points) -> Float[Array, "#m"]:
        """Return the nugget at some points; at a new site, its median."""
        raise TypeError(f"{type(self).__name__} must define at(params, points)")

    def spread(self, params: Params) -> Float[Array, ""]:
        """Return the standard deviation of a new site's log nugget."""
        return jnp.zeros(())

    def variance(self, nugget: Any, process_variance: Any) -> Any:
        """Turn a nugget into a noise variance."""
        return nugget if self.additive else nugget * process_variance


class Nugget(Noise):
    """Independent noise.

    Args:
        kind: "none"; "additive", where `nugget` is a variance; or "relative", where it is the
            ratio of the noise variance to the local variance of the process.
        site_effects: Give each site's log nugget an independent effect.
    """

    kind: Kind = eqx.field(static=True, default="additive")
    site_effects: bool = eqx.field(static=True, default=False, kw_only=True)

    effects = ("site_nugget",)
    meanings = {
        "nugget": "variance of the noise; if relative, its ratio to that of the process",
        "site_nugget_sd": "spread of the sites' own log nuggets",
    }

    def __check_init__(self) -> None:
        check_choice("nugget", self.kind, Kind)
        if self.site_effects and self.kind == "none":
            raise InputError("site effects on the nugget need an additive or relative nugget")

    @property
    def additive(self) -> bool:
        return self.kind == "additive"

    @property
    def scaled(self) -> tuple[str, ...]:
        return ("nugget",) * self.additive

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        if self.kind == "none":
            return {}
        unit = frame.variance if self.additive else 1.0
        declared = {"nugget": log_normal(0.1 * unit, 2.0, (1e-8 * unit, 1e4 * unit))}
        if self.site_effects:
            declared["site_nugget_sd"] = Parameter(dist.HalfNormal(1.0), 0.5, (1e-3, 5.0))
            declared["site_nugget"] = random_effects((len(frame.coords),), "site_nugget_sd")
        return declared

    def check(self, data: Data) -> None:
        if self.kind == "none" and (repeats := repeated_sites(data.sites)):
            raise InputError(
                f"locations are repeated (sites {listing(repeats)}) but the model has no nugget; "
                "use an additive or relative nugget, or average the repeats"
            )

    def describe(self) -> str:
        kind = "no" if self.kind == "none" else self.kind
        return f"{kind} nugget" + " with site effects" * self.site_effects

    def at(self, params: Params, points: Points) -> Float[Array, "#m"]:
        effects = points.take(params["site_nugget"], 0) if self.site_effects else jnp.zeros(1)
        level = jnp.zeros(()) if self.kind == "none" else params["nugget"]
        return level * jnp.exp(self.spread(params) * effects)

    def spread(self, params: Params) -> Float[Array, ""]:
        return params["site_nugget_sd"] if self.site_effects else jnp.zeros(())


register(Nugget, key="nugget", names={kind: Nugget(kind) for kind in get_args(Kind)})
