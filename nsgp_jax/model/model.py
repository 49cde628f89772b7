"""The one model: Y_t(x) = m(x) + s(x) Z_t(x) + noise, Corr(Z) = rho(|f(x) - f(x')|)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter, Params, with_suffix, without_suffix
from nsgp_jax.core.transforms import TRANSFORMS
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.kernels.linalg import add_diagonal
from nsgp_jax.model.priors import preset
from nsgp_jax.parts.correlations import CORRELATIONS, Correlation, as_correlation
from nsgp_jax.parts.means import Mean
from nsgp_jax.parts.noises import Nugget
from nsgp_jax.parts.variances import Variance, VarianceField, as_variance
from nsgp_jax.parts.warps import WARPS, Warp, as_warp


class AtSites(NamedTuple):
    """The model evaluated at the sites.

    `core` is the covariance with each site divided by its `sd`. Unless the nugget is additive it
    does not depend on the latent field, so draws of that field share one factorisation.
    """

    images: Float[Array, "n k"]
    loading: Float[Array, "n j"] | None
    eta: Float[Array, " n"]
    sd: Float[Array, " n"]
    core: Float[Array, "n n"]

    @property
    def covariance(self) -> Float[Array, "n n"]:
        """The covariance of one time's observations, given the latent field."""
        return self.core * jnp.outer(self.sd, self.sd)


class Model(eqx.Module):
    """A choice of each part, by name or as an object.

    Args:
        mean: "zero", "constant", "linear", "quadratic", "site", or a `Mean`.
        warp: "identity", "affine", "spline", "normal_cdf", or a `Warp`.
        correlation: "exponential", "gaussian", "spherical", "matern", "matern32", "matern52",
            "powered_exponential", "smoothed_nugget", or a `Correlation`.
        variance: "constant", "field", a `VarianceField` or a `KnownVariance`.
        nugget: "none", "additive", "relative", or a `Nugget`.
        autocorrelation: Whether consecutive times are correlated, as a first-order autoregression.
        transform: "none", "log", "log1p" or "sqrt", applied to the values.
        priors: NumPyro distributions by parameter name, or "damian" for the papers' priors.
        fixed: Values, by parameter name, to hold instead of estimating. "alpha" fixes the latent
            field at the sites.
        jitter: Added to the diagonal of each correlation matrix.
    """

    mean: Mean
    warp: Warp
    correlation: Correlation
    variance: Variance
    nugget: Nugget
    autocorrelation: bool = eqx.field(static=True)
    transform: str = eqx.field(static=True)
    priors: dict[str, dist.Distribution]
    fixed: dict[str, np.ndarray]
    jitter: float = eqx.field(static=True)

    def __init__(
        self,
        *,
        mean: str | Mean = "constant",
        warp: str | Warp = "identity",
        correlation: str | Correlation = "exponential",
        variance: str | Variance = "constant",
        nugget: str | Nugget = "additive",
        autocorrelation: bool = False,
        transform: str = "none",
        priors: str | Mapping[str, dist.Distribution] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        jitter: float = 1e-8,
    ) -> None:
        self.mean = mean if isinstance(mean, Mean) else Mean(mean)
        self.warp = as_warp(warp)
        self.correlation = as_correlation(correlation)
        self.variance = as_variance(variance, self.correlation)
        self.nugget = nugget if isinstance(nugget, Nugget) else Nugget(nugget)
        check_choice("transform", transform, TRANSFORMS)
        if not 0 <= jitter < 1:
            raise InputError(f"jitter is {jitter}; give a small number that is not negative")
        self.autocorrelation, self.transform, self.jitter = autocorrelation, transform, jitter
        if isinstance(priors, str):
            priors, held = preset(priors, self.warp, self.variance)
            fixed = held | dict(fixed or {})
        self.priors = dict(priors or {})
        for name, prior in self.priors.items():
            if not isinstance(prior, dist.Distribution):
                raise InputError(
                    f"the prior of {name} is not a NumPyro distribution; "
                    "to hold a parameter at a value, use fixed="
                )
        self.fixed = {k: np.asarray(v, dtype=float) for k, v in (fixed or {}).items()}

    @property
    def field(self) -> VarianceField | None:
        """The variance field, if there is one."""
        return self.variance if isinstance(self.variance, VarianceField) else None

    @property
    def has_latent(self) -> bool:
        """Whether there is an unknown variance field to integrate over."""
        return self.field is not None and "alpha" not in self.fixed

    def holding(self, **values: Any) -> "Model":
        """Return this model with more parameters fixed."""
        fixed = self.fixed | {name: np.asarray(value, float) for name, value in values.items()}
        return eqx.tree_at(
            lambda model: model.fixed, self, fixed, is_leaf=lambda x: x is self.fixed
        )

    def describe(self) -> str:
        """Name the parts in plain words."""
        mean = "a level for each site" if self.mean.kind == "site" else f"{self.mean.kind} mean"
        words = [mean, *(f"covariate {name}" for name in self.mean.covariates)]
        words += [f"{self.mean.harmonics} harmonics"] * bool(self.mean.harmonics)
        words += [f"{_name(self.warp, WARPS)} warp"] * (type(self.warp) is not Warp)
        words.append(f"{_name(self.correlation, CORRELATIONS)} correlation")
        if self.field:
            rank = f" of rank {self.field.rank}" * bool(self.field.rank)
            words.append(f"variance field{rank}" + " with site effects" * self.field.site_effects)
        else:
            words.append(
                "constant variance" if type(self.variance) is Variance else "known variance"
            )
        nugget = "no nugget" if self.nugget.kind == "none" else f"{self.nugget.kind} nugget"
        words.append(nugget + " with site effects" * self.nugget.site_effects)
        words += ["lag-1 autocorrelation"] * self.autocorrelation
        words += [f"{self.transform} transform"] * (self.transform != "none")
        return ", ".join(words)

    def declared(self, frame: Frame) -> dict[str, Parameter]:
        """Return every parameter of the parts, with its default prior."""
        declared = self.variance.parameters(frame)
        declared |= with_suffix(self.correlation.parameters(frame), "_z")
        declared |= self.nugget.parameters(frame) | self.warp.parameters(frame)
        if len(start := frame.constants["beta_start"]):
            unit = frame.constants["beta_unit"]
            declared["beta"] = Parameter(dist.Normal(start, 5 * unit), start, unit=unit / 3)
        if self.autocorrelation:
            declared["autocorrelation"] = Parameter(dist.Uniform(-1.0, 1.0), 0.2, (-0.999, 0.999))
        return declared

    def free(self, frame: Frame) -> dict[str, Parameter]:
        """Return the parameters that are not fixed."""
        held = {*self.fixed, *(() if self.has_latent else ["latent"])}
        return {name: p for name, p in self.declared(frame).items() if name not in held}

    def complete(self, params: Params, frame: Frame) -> Params:
        """Add the fixed values, and the start of any parameter that is still missing."""
        known: Params = {**self.fixed, **params}
        full = {
            name: jnp.broadcast_to(known.get(name, p.start), jnp.shape(p.start)) * 1.0
            for name, p in self.declared(frame).items()
        }
        if self.field and not self.has_latent:
            eta = jnp.sqrt(full["tau2"]) * self.fixed["alpha"]
            full["latent"] = self.field.whiten(self.loading(full, frame), eta)
        return full

    def knots(self, params: Params, frame: Frame) -> Float[Array, "rank k"] | None:
        """Return the knots of a low-rank field in the warped plane."""
        if self.field is None or self.field.rank is None:
            return None
        return self.warp(params, frame, frame.constants["knots"])

    def loading(self, params: Params, frame: Frame) -> Float[Array, "n j"]:
        """Return the matrix that takes `latent` to the log variance at the sites."""
        assert self.field is not None
        images = self.warp.at_sites(params, frame)
        return self.field.loading(params, images, self.knots(params, frame), self.jitter)

    def rho(self, params: Params, a: Array, b: Array) -> Float[Array, "n m"]:
        """Return the correlation of Z between points of the warped plane."""
        return self.correlation.between(without_suffix(params, "_z"), a, b)

    def rho_diagonal(self, params: Params, a: Array) -> Float[Array, " n"]:
        """Return the diagonal of `rho(a, a)`."""
        return self.correlation.diagonal(without_suffix(params, "_z"), a)

    def log_variance(self, params: Params, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        """Return log s^2 where eta is zero."""
        return jnp.log(params["sigma2"]) + self.variance.offset(points)

    def at_sites(self, params: Params, frame: Frame, eta: Array | None = None) -> AtSites:
        """Evaluate the model at the sites, at the given eta or else at that of `latent`."""
        images = self.warp.at_sites(params, frame)
        loading = self.loading(params, frame) if self.field else None
        if eta is None:
            eta = jnp.zeros(len(images)) if loading is None else loading @ params["latent"]
        variance = jnp.exp(self.log_variance(params, frame.coords) + eta)
        noise = self.nugget.at_sites(params)
        noise = noise / variance if self.nugget.kind == "additive" else noise
        core = add_diagonal(self.rho(params, images, images), self.jitter + noise)
        return AtSites(images, loading, eta, jnp.sqrt(variance), core)


def _name(part: eqx.Module, known: Mapping[str, eqx.Module]) -> str:
    """Return the name that a part goes by: that of an equal one, or else of one of its class."""
    alike = [name for name, other in known.items() if type(other) is type(part)]
    equal = [name for name in alike if known[name] == part]
    return [*equal, *alike, type(part).__name__][0]
