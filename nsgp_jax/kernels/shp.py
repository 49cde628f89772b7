"""The stochastic heteroscedastic process, Y = sigma exp(tau alpha / 2) Z (Huang 2008)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, ArrayLike, Bool, Float, PRNGKeyArray
from nsgp_jax.kernels import importance, laplace
from nsgp_jax.kernels.linalg import (
    add_diagonal,
    as_rows,
    cholesky,
    invert,
    is_semidefinite,
    symmetric_root,
)
from nsgp_jax.kernels.shapes import check_one_number, check_shapes


class ScaledGaussian(NamedTuple):
    """log p(y | eta) when site i is scaled by exp(eta_i / 2): O(n^2) once it is built.

    With u = exp(-eta / 2) it is constant - counts . eta / 2 - u' B u / 2 (eqs. 3.10 and 3.49).
    """

    quadratic: Float[Array, "n n"]
    counts: Float[Array, " n"]
    constant: Float[Array, ""]

    def log_densities(self, etas: Float[Array, "*k n"]) -> Float[Array, "*k"]:
        u = jnp.exp(-etas / 2)
        # The terms have both signs, so an overflow can end at minus infinity.
        form = jnp.abs(jnp.sum(u @ self.quadratic * u, axis=-1))
        return self.constant - (etas @ self.counts + form) / 2

    def log_density(self, eta: Float[Array, " n"]) -> Float[Array, ""]:
        return self.log_densities(eta)

    def gradient(self, eta: Float[Array, " n"]) -> Float[Array, " n"]:
        u = jnp.exp(-eta / 2)
        return (u * (self.quadratic @ u) - self.counts) / 2

    def curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        u = jnp.exp(-eta / 2)
        return add_diagonal(self.quadratic * jnp.outer(u, u), u * (self.quadratic @ u)) / 4

    def safe_curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        """Replace c of eq. 3.10, which can be negative, by its expectation."""
        u = jnp.exp(-eta / 2)
        return add_diagonal(self.quadratic * jnp.outer(u, u), self.counts) / 4

    def volume_curvature(
        self, eta: Float[Array, " n"], root: Float[Array, "j n"]
    ) -> Float[Array, "n n"]:
        u = jnp.exp(-eta / 2)
        moving = self.quadratic * jnp.outer(u, u) / 4
        white = root @ moving
        leverage = root.T @ white
        pairs = root.T @ root * (moving - white.T @ white) - leverage * leverage.T
        return add_diagonal(pairs, jnp.diagonal(leverage)) / 4


class Moments(NamedTuple):
    """The unconditional variance and kurtosis."""

    variance: Float[Array, ""]
    kurtosis: Float[Array, ""]


class Realisation(NamedTuple):
    """Simulated values and the latent field behind them."""

    values: Float[Array, "*T n"]
    alpha: Float[Array, " n"]


class ImportanceDensity(NamedTuple):
    """The Gaussian density of alpha in eq. 3.9; its covariance is factor @ factor.T."""

    mode: Float[Array, " n"]
    factor: Float[Array, "n n"]
    converged: Bool[Array, ""]


class MonteCarloLikelihood(NamedTuple):
    """An importance-sampling log likelihood, with what tells whether to trust it."""

    value: Float[Array, ""]
    laplace: Float[Array, ""]
    ess: Float[Array, ""]
    pareto_k: Float[Array, ""]
    converged: Bool[Array, ""]


def shp_correlation(
    rho_z: Float[Array, "*s"], rho_alpha: Float[Array, "*s"], tau2: ArrayLike
) -> Float[Array, "*s"]:
    """Return the unconditional correlation from those of Z and alpha (eq. 2.2).

    Args:
        rho_z: Correlations of Z.
        rho_alpha: Those of alpha, between the same points.
        tau2: The variance of the log variance.

    Returns:
        rho_z exp(-tau^2 (1 - rho_alpha) / 4).

    Example:
        >>> print(f"{ns.kernels.shp_correlation(jnp.array(0.8), jnp.array(0.5), 4.0):.3f}")
        0.485
    """
    return jnp.exp(tau2 * (rho_alpha - 1) / 4) * rho_z


def shp_moments(sigma2: ArrayLike, tau2: ArrayLike) -> Moments:
    """Return the variance sigma^2 exp(tau^2 / 2) and the kurtosis 3 exp(tau^2) (section 2.2).

    Args:
        sigma2: The variance where alpha is 0.
        tau2: The variance of the log variance.

    Returns:
        The `variance` and the `kurtosis`.

    Example:
        >>> found = ns.kernels.shp_moments(2.0, 1.0)
        >>> print(f"{found.variance:.2f} {found.kurtosis:.2f}")
        3.30 8.15
    """
    return Moments(jnp.multiply(sigma2, jnp.exp(tau2 / 2)), 3 * jnp.exp(tau2))


def conditional_scale(
    mean: Float[Array, "*#s"], variance: Float[Array, "*#s"], tau: ArrayLike
) -> Float[Array, "*s"]:
    """Return E[exp(tau * alpha / 2)] for Gaussian alpha (eq. 3.19).

    Args:
        mean: That of alpha.
        variance: That of alpha.
        tau: The standard deviation of the log variance.

    Returns:
        exp(tau mean / 2 + tau^2 variance / 8).

    Example:
        >>> print(f"{ns.kernels.conditional_scale(jnp.array(0.5), jnp.array(1.0), 2.0):.3f}")
        2.718
    """
    return jnp.exp(tau * mean / 2 + tau**2 * variance / 8)


def simulate_gaussian(
    key: PRNGKeyArray, covariance: Float[Array, "n n"], *, shape: tuple[int, ...] = ()
) -> Float[Array, "*shape n"]:
    """Draw zero-mean Gaussian vectors. The covariance may be singular.

    The symmetric square root makes the draws continuous in the covariance, so one key gives
    matched realisations across parameter values, and the same ones on every device.

    Args:
        key: A JAX random key.
        covariance: A positive semidefinite matrix.
        shape: The leading axes of the result.

    Returns:
        Standard normal rows times the covariance's symmetric square root; NaN if it is indefinite.

    Example:
        >>> ns.kernels.simulate_gaussian(jax.random.key(0), jnp.eye(2), shape=(5,)).shape
        (5, 2)
    """
    check_shapes(covariance=(covariance, "n n"))
    noise = jax.random.normal(key, (*shape, len(covariance)), covariance.dtype)
    return noise @ symmetric_root(covariance) * jnp.where(is_semidefinite(covariance), 1, jnp.nan)


def simulate_shp(
    key: PRNGKeyArray,
    r_z: Float[Array, "n n"],
    r_alpha: Float[Array, "n n"],
    sigma2: ArrayLike,
    tau2: ArrayLike,
    *,
    shape: tuple[int, ...] = (),
) -> Realisation:
    """Draw a zero-mean SHP; with shape=(T,), T replicates that share one alpha (eq. 3.45).

    Args:
        key: A JAX random key.
        r_z: The correlation matrix of Z.
        r_alpha: The correlation matrix of alpha.
        sigma2: The variance where alpha is 0.
        tau2: The variance of the log variance.
        shape: The leading axes of the values.

    Returns:
        The `values`, sigma exp(tau alpha / 2) Z, and the field `alpha`.

    Example:
        >>> r = jnp.eye(2)
        >>> drawn = ns.kernels.simulate_shp(jax.random.key(0), r, r, 1.0, 2.0, shape=(5,))
        >>> drawn.values.shape, drawn.alpha.shape
        ((5, 2), (2,))
    """
    check_shapes(r_z=(r_z, "n n"), r_alpha=(r_alpha, "n n"), tau2=(tau2, "#n"))
    each_value = " ".join(f"#{length}" for length in (*shape, len(r_z)))
    check_shapes(sigma2=(sigma2, each_value))
    key_alpha, key_z = jax.random.split(key)
    alpha = simulate_gaussian(key_alpha, r_alpha)
    scale = jnp.sqrt(sigma2) * jnp.exp(jnp.sqrt(tau2) * alpha / 2)
    return Realisation(scale * simulate_gaussian(key_z, r_z, shape=shape), alpha)


def shp_importance_density(
    residuals: Float[Array, "*T n"],
    r_z: Float[Array, "n n"],
    r_alpha: Float[Array, "n n"],
    sigma2: ArrayLike,
    tau2: ArrayLike,
) -> ImportanceDensity:
    """Return the Laplace approximation to the posterior of alpha (eqs. 3.9 and 3.48).

    It is Gaussian about the mode, with precision R_alpha^-1 + tau^2 K, where K is minus the Hessian
    of log p(y | eta) at eta = tau alpha.

    Args:
        residuals: Values less their mean, with a row for each replicate.
        r_z: The correlation matrix of Z.
        r_alpha: The correlation matrix of alpha.
        sigma2: The variance where alpha is 0.
        tau2: The variance of the log variance.

    Returns:
        The `mode`, a `factor` of the covariance, and whether the search `converged`.

    Example:
        >>> r = jnp.eye(1)
        >>> density = ns.kernels.shp_importance_density(jnp.array([3.0]), r, r, 1.0, 1.0)
        >>> print(f"{density.mode[0]:.2f}", density.converged)
        1.06 True
    """
    _, root, density = _expand(residuals, r_z, r_alpha, sigma2, tau2)
    factor = root @ cholesky(invert(density.precision)[0])
    return ImportanceDensity(root @ density.mode, factor, density.converged)


def shp_log_likelihood(
    key: PRNGKeyArray,
    residuals: Float[Array, "*T n"],
    r_z: Float[Array, "n n"],
    r_alpha: Float[Array, "n n"],
    sigma2: ArrayLike,
    tau2: ArrayLike,
    draws: int = 1000,
) -> MonteCarloLikelihood:
    """Estimate the log likelihood by sampling from the Laplace density (eq. 3.3).

    One key gives common random numbers, so the estimate is smooth in the parameters. Add any
    relative nugget or jitter to the diagonal of `r_z` first; `r_alpha` may be singular.

    The estimate is the log of the mean of p(y | alpha) p(alpha) / q(alpha) over draws from that
    density q.

    Args:
        key: A JAX random key.
        residuals: Values less their mean, with a row for each replicate.
        r_z: The correlation matrix of Z.
        r_alpha: The correlation matrix of alpha.
        sigma2: The variance where alpha is 0.
        tau2: The variance of the log variance.
        draws: The number of importance draws.

    Returns:
        The `value`, Laplace's approximation to it as `laplace`, the weights' `ess` and `pareto_k`,
        and whether the search for the mode `converged`.

    Example:
        >>> y, r = jnp.array([3.0]), jnp.eye(1)
        >>> found = ns.kernels.shp_log_likelihood(jax.random.key(0), y, r, r, 1.0, 1.0)
        >>> print(f"{found.value:.1f}")
        -4.0
    """
    likelihood, root, density = _expand(residuals, r_z, r_alpha, sigma2, tau2)
    noise = jax.random.normal(key, (draws, len(root)), root.dtype)
    _, weights = laplace.importance_draws(likelihood, jnp.sqrt(tau2) * root, density, noise)
    return MonteCarloLikelihood(
        importance.log_mean_weight(weights),
        density.log_likelihood,
        importance.effective_sample_size(weights),
        importance.pareto_k(weights),
        density.converged,
    )


def _expand(
    residuals: Array, r_z: Array, r_alpha: Array, sigma2: ArrayLike, tau2: ArrayLike
) -> tuple[ScaledGaussian, Array, laplace.LaplaceDensity]:
    residuals = jnp.atleast_1d(jnp.asarray(residuals))
    check_shapes(r_z=(r_z, "n n"), r_alpha=(r_alpha, "n n"), residuals=(residuals, "... n"))
    check_one_number(sigma2=sigma2, tau2=tau2)
    rows, r_alpha = as_rows(residuals), jnp.asarray(r_alpha)
    times, n = rows.shape
    precision, log_det = invert(jnp.multiply(sigma2, r_z))
    constant = -times * (log_det + n * jnp.log(2 * jnp.pi)) / 2
    likelihood = ScaledGaussian(
        precision * (rows.T @ rows), jnp.full(n, times, rows.dtype), constant
    )
    root = cholesky(add_diagonal(r_alpha, 10 * n * float(jnp.finfo(r_alpha.dtype).eps)))
    loading = jnp.sqrt(tau2) * root
    mode = laplace.find_mode(likelihood, loading, jnp.zeros_like(likelihood.gradient(root[0])))
    curvature = partial(laplace.usable_curvature, likelihood, loading, floor=0.0)
    mode = mode._replace(position=laplace.implicit_mode(likelihood, loading, mode))
    return likelihood, root, laplace.laplace_density(likelihood, loading, mode, curvature)
