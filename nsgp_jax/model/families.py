"""The papers' models, as choices of parts."""

from typing import Any, cast

from nsgp_jax.model.model import Model
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.noises import Kind, Noise, Nugget
from nsgp_jax.parts.variances import Variance, VarianceField
from nsgp_jax.parts.warps import ThinPlate, Warp


def gp(*, anisotropic: bool = False, **parts: Any) -> Model:
    """Return a stationary Gaussian process. Other options are those of `Model`."""
    return Model(**{"warp": "affine" if anisotropic else "identity", **parts})


def shp(
    *,
    correlation: str | Correlation = "exponential",
    latent_correlation: str | Correlation | None = None,
    nugget: str | Noise = "relative",
    rank: int | None = None,
    site_effects: bool = False,
    **parts: Any,
) -> Model:
    """Return the stochastic heteroscedastic process of Huang (2008).

    Args:
        latent_correlation: That of the log variance; the process's own family by default.
        rank: The number of knots of the low-dimensional model (section 3.4).
        site_effects: Give each site its own effect on the log variance and the log nugget.
        parts: Other options of `Model`.
    """
    field = VarianceField(
        correlation=latent_correlation or correlation, rank=rank, site_effects=site_effects
    )
    noise = _nugget(nugget, site_effects)
    return Model(correlation=correlation, variance=field, nugget=noise, **parts)


def deformation(
    *,
    variance: str | Variance = "constant",
    correlation: str | Correlation = "exponential",
    nugget: str | Noise = "additive",
    warp: str | Warp | None = None,
    rank: int | None = None,
    dimension: int | None = None,
    site_effects: bool = False,
    **parts: Any,
) -> Model:
    """Return the spatial deformation model, with one level a site unless `mean` says otherwise.

    Args:
        variance: "constant" (Damian et al. 2001) or "field" (Damian et al. 2003).
        rank: Keep only this many of the smoothest principal warps.
        dimension: That of the warped space, if more than the coordinates have.
        site_effects: Give each site its own effect on the log nugget, and on the log variance if
            that is a field. They stop the spline from absorbing each station's quirks.
        parts: Other options of `Model`.
    """
    if variance == "field":
        variance = VarianceField(correlation=correlation, site_effects=site_effects)
    return Model(
        warp=warp or ThinPlate(rank=rank, dimension=dimension),
        correlation=correlation,
        variance=variance,
        nugget=_nugget(nugget, site_effects),
        **{"mean": "site", **parts},
    )


def _nugget(given: str | Noise, site_effects: bool) -> str | Noise:
    if site_effects and given in ("additive", "relative"):
        return Nugget(cast(Kind, given), site_effects=True)
    return given
