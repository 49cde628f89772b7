"""The nugget: noise that belongs to an observation, not to a distance of zero."""

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter, Params, log_normal, random_effects
from nsgp_jax.errors import InputError, check_choice


class Nugget(eqx.Module):
    """Independent noise.

    Args:
        kind: "none"; "additive", where `nugget` is a variance; or "relative", where it is the
            ratio of the noise variance to the local variance of the process.
        site_effects: Give each site's log nugget an independent effect.
    """

    kind: str = eqx.field(static=True, default="additive")
    site_effects: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("nugget", self.kind, ("none", "additive", "relative"))
        if self.site_effects and self.kind == "none":
            raise InputError("site effects on the nugget need an additive or relative nugget")

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        """Declare the parameters."""
        if self.kind == "none":
            return {}
        unit = frame.variance if self.kind == "additive" else 1.0
        declared = {"nugget": log_normal(0.1 * unit, 2.0, (1e-8 * unit, 1e4 * unit))}
        if self.site_effects:
            declared["site_nugget_sd"] = Parameter(dist.HalfNormal(1.0), 0.5, (1e-3, 5.0))
            declared["site_nugget"] = random_effects((len(frame.coords),), "site_nugget_sd")
        return declared

    def level(self, params: Params) -> Float[Array, ""]:
        """Return the nugget of a site whose effect is zero."""
        return jnp.zeros(()) if self.kind == "none" else params["nugget"]

    def spread(self, params: Params) -> Float[Array, ""]:
        """Return the standard deviation of a site's effect on the log nugget."""
        return params["site_nugget_sd"] if self.site_effects else jnp.zeros(())

    def at_sites(self, params: Params) -> Float[Array, "#n"]:
        """Return each site's nugget."""
        effects = params["site_nugget"] if self.site_effects else jnp.zeros(1)
        return self.level(params) * jnp.exp(self.spread(params) * effects)

    def variance(self, nugget: Array, process_variance: Array) -> Array:
        """Turn a nugget into a noise variance."""
        return nugget * process_variance if self.kind == "relative" else nugget
