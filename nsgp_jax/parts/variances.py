"""The variance part of the model: log s^2(x) = log sigma2 + offset(x) + eta(x)."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from nsgp_jax.arrays import Array, Float, namespace
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import (
    Parameter,
    Params,
    log_normal,
    random_effects,
    with_suffix,
    without_suffix,
)
from nsgp_jax.core.part import Part, as_part, register
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.linalg import add_diagonal, cholesky, invert_lower
from nsgp_jax.parts.correlations import Correlation


class Variance(Part):
    """One variance everywhere."""

    meanings = {"sigma2": "variance of the process; its median if there is a variance field"}

    @property
    def field(self) -> "VarianceField | None":
        """Itself, if it is a variance field."""
        return None

    def describe(self) -> str:
        return "constant variance" if self.traits.plain else "known variance"

    def moved(self, back: Callable[[Array], Array]) -> "Variance":
        """Return the same variance in other coordinates, given the map back from them."""
        return self

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        """Declare the parameters."""
        xp = namespace(offset := self.offset(frame.coords))
        typical = frame.variance / xp.mean(xp.exp(offset))
        return {"sigma2": log_normal(typical, 1.5, (1e-8 * typical, 1e8 * typical))}

    def offset(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        """Return the known part of the log variance."""
        return namespace(points).zeros(len(points))


class KnownVariance(Variance):
    """A variance of sigma2 * function(points), for a JAX function from (m, d) to (m,)."""

    function: Callable[[Array], Array] = eqx.field(static=True)

    def offset(self, points: Array) -> Array:
        return jnp.log(self.function(points))

    def moved(self, back: Callable[[Array], Array]) -> Variance:
        return KnownVariance(lambda points: self.function(back(points)))


class VarianceField(Variance):
    """A log-Gaussian variance on the warped plane: eta = tau alpha, plus any site effects.

    This is the latent process of Huang (2008, eq. 2.1) and the variance process of Damian et al.
    (2003, section 4.2). At the sites eta = loading @ latent, with `latent` standard normal.

    Args:
        correlation: That of alpha.
        rank: Build alpha from this many kernels (Huang 2008, eq. 3.37), scaled to unit variance.
        site_effects: Add an independent effect to each site's log variance.
        tied: Give alpha the correlation of the process, parameters and all, as Palacios and Steel
            do (Huang 2008, eq. 1.27).
    """

    correlation: Correlation
    rank: int | None = eqx.field(static=True)
    site_effects: bool = eqx.field(static=True)
    tied: bool = eqx.field(static=True)

    implied = ("tied",)
    effects = ("latent",)
    meanings = Variance.meanings | {
        "tau2": "variance of the log variance",
        "phi_alpha": "rate at which the log variance's correlation falls",
        "site_variance_sd": "spread of the sites' own log variances",
    }

    def __init__(
        self,
        *,
        correlation: str | Correlation = "exponential",
        rank: int | None = None,
        site_effects: bool = False,
        tied: bool = False,
    ) -> None:
        if rank is not None and rank < 2:
            raise InputError(f"the variance field's rank is {rank}; give 2 or more")
        self.correlation = as_part(Correlation, correlation, "correlation")
        self.rank, self.site_effects, self.tied = rank, site_effects, tied

    @property
    def field(self) -> "VarianceField":
        return self

    def without_effects(self) -> Variance:
        return Variance()

    def check(self, data: Data) -> None:
        if (self.rank or 0) > (n := len(data.sites)):
            raise InputError(
                f"the variance field's rank is above the {n} sites; lower it or leave it out"
            )

    def describe(self) -> str:
        rank = f" of rank {self.rank}" * bool(self.rank)
        return (
            "tied " * self.tied + f"variance field{rank}" + " with site effects" * self.site_effects
        )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        n, d = frame.coords.shape
        shortest = frame.spacing * (n / (self.rank or n)) ** (1 / d)
        typical = namespace(shortest).maximum(frame.radius / 2, 2 * shortest)
        phi = self.correlation.rate_between(shortest, typical, 30 * frame.radius, 1.0)
        # Without this weak pull, phi_alpha drifts to a bound whenever tau2 is small.
        phi = phi._replace(penalty=0.25)
        declared = super().parameters(frame)
        declared["tau2"] = Parameter(dist.Gamma(0.5, 1 / 4.5), 1.0, (1e-4, 50.0))
        if not self.tied:
            declared |= with_suffix(self.correlation.parameters(frame) | {"phi": phi}, "_alpha")
        if self.site_effects:
            declared["site_variance_sd"] = Parameter(dist.HalfNormal(0.5), 0.2, (1e-3, 5.0))
        size = n if self.rank is None else self.rank + n * self.site_effects
        return declared | {"latent": random_effects((size,), None)}

    def own(self, params: Params) -> Params:
        """Return the parameters of its correlation."""
        return without_suffix(params, "_z" if self.tied else "_alpha")

    def loading(
        self, params: Params, sites: Float[Array, "n k"], knots: Array | None, jitter: float
    ) -> Float[Array, "n j"]:
        """Return the matrix that takes the standard normal `latent` to eta at the sites."""
        if knots is None:
            return cholesky(self.covariance(params, sites, jitter))
        basis = self.basis(params, sites, knots)
        if self.site_effects:
            return jnp.hstack([basis, params["site_variance_sd"] * jnp.eye(len(sites))])
        return basis

    def covariance(self, params: Params, sites: Array, jitter: float) -> Float[Array, "n n"]:
        """Return the covariance of eta at the sites, at full rank."""
        smooth = self.smooth_covariance(params, sites, sites)
        return add_diagonal(smooth, params["tau2"] * jitter + self.site_variance(params))

    def smooth_covariance(self, params: Params, a: Array, b: Array) -> Float[Array, "n m"]:
        """Return the covariance of tau alpha between two sets of points, at full rank."""
        return params["tau2"] * self.correlation.between(self.own(params), a, b)

    def basis(self, params: Params, points: Array, knots: Array) -> Float[Array, "m rank"]:
        """Return kernels centred on the knots, normalised so that tau alpha has variance tau2.

        They are also whitened by the knots' own correlation. Otherwise the field would be
        smoother than phi_alpha says and would depend on how the knots cluster, and tau2 would
        grow to make up for it.
        """
        local = self.own(params)
        among = add_diagonal(self.correlation.between(local, knots, knots), 1e-6)
        kernel = self.correlation.between(local, points, knots) @ invert_lower(cholesky(among)).T
        kernel += 1e-12  # beyond the reach of every knot, alpha is their average
        return kernel * jnp.sqrt(params["tau2"] / jnp.sum(kernel**2, axis=1, keepdims=True))

    def site_variance(self, params: Params) -> Array:
        """Return the variance of a site effect."""
        return params["site_variance_sd"] ** 2 if self.site_effects else jnp.zeros(())

    def conditional(
        self, params: Params, loading: Array, sites: Array, points: Array, knots: Array | None
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """Return the mean and variance of eta at new points (Huang 2008, eqs. 3.13 and 3.14)."""
        if knots is not None:
            mean = self.basis(params, points, knots) @ params["latent"][: self.rank]
            return mean, jnp.full_like(mean, self.site_variance(params))
        white = self._whitened(params, loading, sites, points)
        smooth = jnp.maximum(params["tau2"] - jnp.sum(white**2, axis=0), 0)
        return params["latent"] @ white, smooth + self.site_variance(params)

    def joint_root(
        self, params: Params, loading: Array, sites: Array, points: Array, jitter: float
    ) -> Float[Array, "m m"]:
        """Return a root of the covariance of eta among new points given the sites, at full rank."""
        white = self._whitened(params, loading, sites, points)
        joint = self.covariance(params, points, max(jitter, 1e-8)) - white.T @ white
        return cholesky(add_diagonal(joint, 1e-10))

    def _whitened(self, params: Params, loading: Array, sites: Array, points: Array) -> Array:
        return invert_lower(loading) @ self.smooth_covariance(params, sites, points)

    def left_out(
        self, params: Params, loading: Array, sites: Array, knots: Array | None
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the mean and variance of eta at each site given its values at the others."""
        if knots is not None:
            return self.conditional(params, loading, sites, sites, knots)
        whiten = invert_lower(loading)
        variance = 1 / jnp.sum(whiten**2, axis=0)
        return loading @ params["latent"] - variance * (params["latent"] @ whiten), variance

    def own_effects(
        self, params: Params, loading: Array
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the mean and variance of each site's own effect given eta."""
        if self.rank is not None:
            own = params["site_variance_sd"] * params["latent"][self.rank :]
            return own, jnp.zeros_like(own)
        prior, whiten = self.site_variance(params), invert_lower(loading)
        return prior * params["latent"] @ whiten, prior - prior**2 * jnp.sum(whiten**2, axis=0)

    def whiten(self, loading: Float[Array, "n n"], eta: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the `latent` that gives this eta, at full rank."""
        return solve_triangular(loading, eta, lower=True)


def as_variance(given: str | Variance, correlation: Correlation) -> Variance:
    """Look a variance up by name. A field takes the correlation family of the process."""
    if given == "field":
        return VarianceField(correlation=correlation)
    if isinstance(given, VarianceField) and given.tied:
        return dataclasses.replace(given, correlation=correlation)
    return as_part(Variance, given, "variance")


register(Variance, key="constant_variance", names={"constant": Variance()}, plain=True)
register(VarianceField, key="variance_field", names={"field": VarianceField()}, needs_matrix=True)
