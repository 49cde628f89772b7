"""Diagnostics of importance weights."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from nsgp_jax.arrays import Array, Float
from nsgp_jax.kernels.shapes import check_shapes


def log_mean_weight(log_weights: Float[Array, " k"]) -> Float[Array, ""]:
    """Return the log of the mean weight, the estimate of a log normalising constant."""
    return logsumexp(log_weights) - math.log(len(log_weights))


def effective_sample_size(log_weights: Float[Array, " k"]) -> Float[Array, ""]:
    """Return (sum w)^2 / sum w^2.

    Args:
        log_weights: Log importance weights, up to a constant.

    Returns:
        A number between 1 and the count of weights.

    Example:
        >>> print(f"{ns.kernels.effective_sample_size(jnp.log(jnp.array([1.0, 1.0, 2.0]))):.2f}")
        2.67
    """
    check_shapes(log_weights=(log_weights, "k"))
    return 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)


def pareto_k(log_weights: Float[Array, " k"]) -> Float[Array, ""]:
    """Return the shape of a generalised Pareto fit to the largest weights.

    Above 0.7 an importance-sampling estimate cannot be trusted. The fit is that of Zhang and
    Stephens (2009), shrunk toward 0.5 as in Pareto-smoothed importance sampling. Weights that
    are equal to rounding have no tail and give 0; too few or collapsed weights give infinity.

    Args:
        log_weights: Log importance weights, up to a constant.

    Returns:
        The shape k. The weights have a finite variance if it is below 0.5.

    Example:
        >>> log_weights = -0.8 * jnp.log(jnp.linspace(0.0005, 0.9995, 1000))  # a Pareto tail
        >>> print(f"{ns.kernels.pareto_k(log_weights):.1f}")
        0.8
    """
    check_shapes(log_weights=(log_weights, "k"))
    log_weights = jnp.asarray(log_weights)
    count, dtype = len(log_weights), log_weights.dtype
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    if size < 5:
        return jnp.array(jnp.inf, dtype)
    largest = jnp.sort(log_weights)[-size - 1 :]
    quartile = int(size / 4 + 0.5)
    flat = largest[-1] - largest[0] < 100 * jnp.sqrt(jnp.finfo(dtype).eps)
    # Where the fit breaks down the answer is a constant, and must pass on no NaN as a derivative.
    relative = jnp.exp(largest - largest[-1])
    sound = ~flat & (relative[quartile] - relative[0] > jnp.finfo(dtype).tiny ** 0.25)
    largest = jnp.where(sound, largest, jax.lax.stop_gradient(largest))
    excess = jnp.exp(largest[1:] - largest[-1]) - jnp.exp(largest[0] - largest[-1])

    points = 30 + int(math.sqrt(size))
    grid = 1 - jnp.sqrt(points / (jnp.arange(points, dtype=dtype) + 0.5))
    rates = 1 / excess[-1] + grid / (3 * excess[quartile - 1])
    shapes = jnp.mean(jnp.log1p(-rates[:, None] * excess), axis=1)
    rate = rates @ jax.nn.softmax(size * (jnp.log(-rates / shapes) - shapes - 1))
    shape = (size * jnp.mean(jnp.log1p(-rate * excess)) + 5) / (size + 10)
    return jnp.where(flat, 0, jnp.where(jnp.isnan(shape), jnp.inf, shape))
