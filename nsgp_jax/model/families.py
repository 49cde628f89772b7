"""The named models, as choices of parts."""

from collections.abc import Sequence
from typing import Any, cast

from nsgp_jax.core.part import as_part
from nsgp_jax.errors import check_choice
from nsgp_jax.model.model import Model
from nsgp_jax.parts.convolutions import QUANTITIES, Convolution
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.noises import Kind, Noise, Nugget
from nsgp_jax.parts.variances import Variance, VarianceField
from nsgp_jax.parts.warps import ThinPlate, Warp


def gp(*, anisotropic: bool = False, **parts: Any) -> Model:
    """Return a stationary Gaussian process.

    Cov(Y(x), Y(x')) = sigma^2 rho(|A (x - x')|), plus the nugget for an observation with itself. A
    is the identity unless the model is anisotropic.

    Args:
        anisotropic: Estimate a stretch A that keeps areas.
        parts: Options of `Model`.

    Returns:
        A `Model`, to give to `fit`.

    Raises:
        InputError: A part is unknown, or an option is out of range.

    Example:
        >>> ns.gp(correlation="matern32").nugget.kind
        'additive'
    """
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

    Y(x) = mean(x) + sigma exp(tau alpha(x) / 2) Z(x), where alpha and Z are independent stationary
    Gaussian processes of unit variance.

    Args:
        correlation: That of Z: a `Correlation` or its name, such as "matern32".
        latent_correlation: That of the log variance; the process's own family by default.
        nugget: "none", "additive" or "relative", or a `Nugget`.
        rank: The number of knots of the low-dimensional model (section 3.4).
        site_effects: Give each site its own effect on the log variance and the log nugget.
        parts: Other options of `Model`.

    Returns:
        A `Model`, to give to `fit`.

    Raises:
        InputError: A part is unknown, or an option is out of range.

    Example:
        >>> ns.shp(rank=20).variance.rank
        20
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

    Cov(Y(x), Y(x')) = s(x) s(x') rho(|f(x) - f(x')|), plus the nugget for an observation with
    itself. f is a thin-plate spline, and s^2 is the variance.

    Args:
        variance: "constant" (Damian et al. 2001) or "field" (Damian et al. 2003).
        correlation: A `Correlation` or its name, such as "matern32".
        nugget: "none", "additive" or "relative", or a `Nugget`.
        warp: A warp f in place of the spline, which `rank` and `dimension` then do not affect.
        rank: Keep only this many of the smoothest principal warps.
        dimension: That of the warped space, if more than the coordinates have.
        site_effects: Give each site its own effect on the log nugget, and on the log variance if
            that is a field. They stop the spline from absorbing each station's quirks.
        parts: Other options of `Model`.

    Returns:
        A `Model`, to give to `fit`.

    Raises:
        InputError: A part is unknown, or an option is out of range.

    Example:
        >>> model = ns.deformation(rank=10)
        >>> model.warp.rank, model.mean.kind
        (10, 'site')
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


def convolution(
    *,
    varying: Sequence[str] = (*QUANTITIES, "nugget"),
    covariates: Sequence[str] = (),
    nugget: str | Noise = "additive",
    timed: bool = False,
    **parts: Any,
) -> Model:
    """Return a kernel convolution (Higdon et al. 1999; Paciorek and Schervish 2006).

    Near each place the process is stationary, with a variance, a range, an anisotropy and a nugget
    of its own. Each is a random field at several resolutions, whose size is learned.

    Args:
        varying: Which of "variance", "range", "anisotropy" and "nugget" vary.
        covariates: Names of the data's covariates, such as elevation, that they may depend on.
        nugget: "none", "additive" or "relative", or a `Nugget`.
        timed: For scattered observations, count the time between two as a distance too.
        parts: Other options of `Model`. Under a `Sum`, only the short scale varies.

    Returns:
        A `Model`, to give to `fit`.

    Raises:
        InputError: A part is unknown, or an option is out of range.

    Example:
        >>> ns.convolution(varying=["range", "nugget"]).nugget.varying
        True
    """
    names = [varying] if isinstance(varying, str) else list(varying)
    for name in names or [""]:
        check_choice("varying quantity", name, (*QUANTITIES, "nugget"))
    noise = as_part(Noise, nugget, "nugget")
    own = [name for name in names if name != "nugget"]
    kernels = Convolution(varying=own, covariates=covariates, timed=timed)
    process = kernels if own else "metric" if timed else None
    noise = noise.as_field(covariates) if "nugget" in names else noise
    return Model(covariance=process, nugget=noise, **parts)


def _nugget(given: str | Noise, site_effects: bool) -> str | Noise:
    if site_effects and given in ("additive", "relative"):
        return Nugget(cast(Kind, given), site_effects=True)
    return given
