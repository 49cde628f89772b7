"""Named sets of priors."""

import numpyro.distributions as dist

from nsgp_jax.errors import check_choice
from nsgp_jax.parts.variances import Variance
from nsgp_jax.parts.warps import Warp


def preset(
    name: str, warp: Warp, variance: Variance
) -> tuple[dict[str, dist.Distribution], dict[str, float]]:
    """Return the priors and the fixed values of Damian et al. (2001, section 4; 2003, 4.3 and 6).

    They are in the data's own units. The papers leave the affine part flat and give no constants
    for the normal and inverse gamma hyperpriors; the diffuse, proper ones here are ours.
    """
    check_choice("set of priors", name, ("damian",))
    priors = {"sigma2": dist.Exponential(1.0), "phi_z": dist.Exponential(1.0)}
    if variance.field:
        priors["sigma2"] = dist.LogNormal(0.0, 10.0)
        priors["tau2"] = dist.InverseGamma(1.0, 0.1)
        priors["phi_alpha"] = dist.Uniform(0.0, 50.0)
    if warp.interpolates:
        return priors | {"stretch": dist.Normal(0.0, 2.0)}, {"warp_scale": 1.0}
    return priors, {}
