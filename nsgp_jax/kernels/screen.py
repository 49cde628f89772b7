"""The chi-square screen for constant variance (Damian et al. 2003, section 3)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma, gammainc, gammaln, ndtri

from nsgp_jax.arrays import Array, ArrayLike, Bool, Float, PRNGKeyArray
from nsgp_jax.kernels.derivatives import not_differentiable
from nsgp_jax.kernels.linalg import symmetric_root
from nsgp_jax.kernels.shapes import check_one_number, check_shapes


class VarianceScreen(NamedTuple):
    """Each site's sample variance over the average, and the interval of eq. 10.

    `lower` and `upper` are for a site with a complete record. `outside` judges each site by
    the interval for its own number of observations.
    """

    ratios: Float[Array, " n"]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    outside: Bool[Array, " n"]


def chi2_quantile(p: Float[ArrayLike, "*#s"], df: Float[ArrayLike, "*#s"]) -> Float[Array, "*s"]:
    """Return the chi-square quantile, by Newton's method on the log of the quantile.

    It has every derivative in `p`, and the first in `df`.

    Args:
        p: The probability below the quantile.
        df: The degrees of freedom.

    Returns:
        The x at which the regularised incomplete gamma function P(df / 2, x / 2) is p.

    Example:
        >>> print(f"{ns.kernels.chi2_quantile(0.95, 1.0):.2f}")
        3.84
    """
    return 2 * _gamma_quantile(*jnp.broadcast_arrays(jnp.multiply(p, 1.0), jnp.divide(df, 2)))


@jax.custom_jvp
def _gamma_quantile(p: Array, a: Array) -> Array:
    def newton(_: Array, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        return log_x - jnp.clip((gammainc(a, x) - p) / _density_of_log(a, log_x), -1, 1)

    wilson_hilferty = a * (1 - 1 / (9 * a) + ndtri(p) / jnp.sqrt(9 * a)) ** 3
    left_tail = jnp.exp((jnp.log(p) + gammaln(a + 1)) / a)  # never above the quantile
    return jnp.exp(
        jax.lax.fori_loop(0, 13, newton, jnp.log(jnp.maximum(wilson_hilferty, left_tail)))
    )


@partial(_gamma_quantile.defjvp, symbolic_zeros=True)
def _gamma_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple:
    """Differentiate P(a, x) = p."""
    (p, a), (dp, da) = primals, tangents
    x = _gamma_quantile(p, a)
    change = jnp.zeros_like(x) if isinstance(dp, SymbolicZero) else dp
    if not isinstance(da, SymbolicZero):
        reason = "chi2_quantile has no second derivative in df, since JAX's gammainc has none"
        change -= _slope_in_shape(not_differentiable(reason, a), x) * da
    return x, change * x / _density_of_log(a, jnp.log(x))


def _density_of_log(a: Array, log_x: Array) -> Array:
    """Return the derivative of P(a, x) in log x."""
    return jnp.exp(a * log_x - jnp.exp(log_x) - gammaln(a))


@jax.custom_jvp
def _slope_in_shape(a: Array, x: Array) -> Array:
    """Return the derivative of P(a, x) in a. It can itself be differentiated in x alone."""
    return jax.jvp(lambda a: gammainc(a, x), (a,), (jnp.ones_like(a),))[1]


_slope_in_shape.defjvps(
    None, lambda dx, _, a, x: _density_of_log(a, jnp.log(x)) / x * (jnp.log(x) - digamma(a)) * dx
)


def variance_screen(z: Float[Array, "T n"], alpha: ArrayLike = 0.05) -> VarianceScreen:
    """Compare each site's variance with the average (eq. 10). NaN is missing.

    A site with df + 1 observations is outside if its ratio is not between the alpha / 2 and 1 -
    alpha / 2 quantiles of chi-square(df) / df.

    Args:
        z: A row for each time and a column for each site.
        alpha: The share of sites expected outside if the variance is constant.

    Returns:
        The `ratios`, the `lower` and `upper` limits for a complete record, and which sites are
        `outside` their own.

    Example:
        >>> found = ns.kernels.variance_screen(jnp.array([[1.0, 2.0], [0.0, 0.0], [-1.0, -2.0]]))
        >>> print(np.array_str(found.ratios, precision=2), f"{found.upper:.2f}")
        [0.4 1.6] 3.69
    """
    check_shapes(z=(z, "T n"))
    check_one_number(alpha=alpha)
    anomalies, df = _anomalies(z)
    ratios = _ratios(anomalies, df)
    every_df = jnp.append(df, len(z) - 1)
    tails = jnp.asarray([[alpha / 2], [1 - alpha / 2]], ratios.dtype)
    lower, upper = chi2_quantile(tails, every_df) / every_df
    outside = (ratios < lower[:-1]) | (ratios > upper[:-1])
    return VarianceScreen(ratios, lower[-1], upper[-1], outside)


def lag_one_correlation(z: Float[Array, "T n"]) -> Float[Array, ""]:
    """Return the correlation of consecutive times, pooled over the sites and corrected for the
    bias that removing the mean brings."""
    anomalies, df = _anomalies(z)
    scores = anomalies / jnp.sqrt(jnp.sum(anomalies**2, axis=0) / (df + 1))
    pairs = jnp.sum(~jnp.isnan(z[1:] * z[:-1]))
    raw = jnp.sum(scores[1:] * scores[:-1]) / jnp.maximum(pairs, 1)
    return jnp.clip(raw + (1 + 2 * raw) / len(z), -0.98, 0.98)


def variance_screen_p_value(
    key: PRNGKeyArray, z: Float[Array, "T n"], *, simulations: int = 999
) -> Float[Array, ""]:
    """Return a simulated p-value for constant variance that allows for dependence.

    The statistic is the weighted spread of the log variances. The null model has one variance,
    the data's gaps, their lag-1 autocorrelation, and their correlation between sites, shrunk so
    that sampling noise in it does not pass for dependence.

    Args:
        key: A JAX random key.
        z: A row for each time and a column for each site. NaN is missing.
        simulations: The number of data sets drawn from the null model.

    Returns:
        (1 + b) / (1 + simulations), where b of the simulated spreads are at least that of `z`.

    Example:
        >>> z = np.random.default_rng(0).normal(size=(20, 4)) * [1, 1, 1, 9]
        >>> print(f"{ns.kernels.variance_screen_p_value(jax.random.key(0), z, simulations=99):.2f}")
        0.01
    """
    check_shapes(z=(z, "T n"))
    times, n = z.shape
    anomalies, df = _anomalies(z)
    missing, rho = jnp.isnan(z), lag_one_correlation(z)
    root = symmetric_root(_null_correlation(anomalies, missing, rho))

    def spread(values: Array) -> Array:
        logs = jnp.log(_ratios(*_anomalies(values)))
        return df @ (logs - df @ logs / jnp.sum(df)) ** 2

    def carry_over(previous: Array, shock: Array) -> tuple[Array, Array]:
        current = rho * previous + jnp.sqrt(1 - rho**2) * shock
        return current, current

    def simulate(key: PRNGKeyArray) -> Array:
        shocks = jax.random.normal(key, (times + 1, n), jnp.float32).astype(root.dtype) @ root
        series = jax.lax.scan(carry_over, shocks[0], shocks[1:])[1]
        return spread(jnp.where(missing, jnp.nan, series))

    null = jax.lax.map(simulate, jax.random.split(key, simulations))
    return (1 + jnp.sum(null >= spread(z), dtype=root.dtype)) / (1 + simulations)


def _null_correlation(anomalies: Array, missing: Array, rho: Array) -> Array:
    """Return the correlation between sites, with its noise taken out.

    The statistic's null law depends on the squared correlations, which the sample's overstate
    by about (1 - r^2)^2 / T each.
    """
    seen = (~missing).astype(anomalies.dtype)
    scores = anomalies / jnp.max(jnp.abs(anomalies), axis=0)
    squares = (scores**2).T @ seen
    sample = scores.T @ scores / jnp.sqrt(jnp.maximum(squares * squares.T, 1e-30))
    effective = jnp.maximum(seen.T @ seen * (1 - rho**2) / (1 + rho**2), 2)
    noise = (1 - sample**2) ** 2 / effective
    identity = jnp.eye(len(sample), dtype=sample.dtype)
    keep = 1 - jnp.sum(noise) / jnp.maximum(jnp.sum((sample - identity) ** 2), 1e-30)
    root = symmetric_root(identity + jnp.sqrt(jnp.maximum(keep, 0)) * (sample - identity))
    root = root / jnp.linalg.norm(root, axis=0)  # gaps can leave `sample` indefinite
    return root.T @ root


def _anomalies(z: Array) -> tuple[Array, Array]:
    """Return departures from each site's mean, in units of the largest and zero where missing,
    and the degrees of freedom."""
    seen = ~jnp.isnan(z)
    filled = jnp.where(seen, z, 0.0)
    counts = jnp.sum(seen, axis=0, dtype=filled.dtype)
    departures = jnp.where(seen, filled - jnp.sum(filled, axis=0) / counts, 0)
    return departures / jnp.max(jnp.abs(departures)), counts - 1


def _ratios(anomalies: Array, df: Array) -> Array:
    squares = jnp.sum(anomalies**2, axis=0)
    return squares / df / (jnp.sum(squares) / jnp.sum(df))
