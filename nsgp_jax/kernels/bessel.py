"""The modified Bessel function K of any positive order, which JAX lacks."""

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln

from nsgp_jax.arrays import Array, Float

_NODES = 128
_DEPTH = 36.0  # the window ends where the integrand has fallen by exp(-_DEPTH)


@jax.custom_jvp
def normalised_bessel_k(x: Float[Array, "*s"], nu: Float[Array, "*#s"]) -> Float[Array, "*s"]:
    """Return x^nu K_nu(x) / (Gamma(nu) 2^(nu - 1)) for x > 0.

    This equals the integral of exp(nu s - e^s - x^2 e^-s / 4) / Gamma(nu) over the real line.
    The integrand is entire and log-concave, so the trapezoid rule converges geometrically.
    """
    return _integrals(x, nu)[0]


@normalised_bessel_k.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, nu), (dx, dnu) = primals, tangents
    value, by_x, by_nu = _integrals(x, nu)
    return value, by_x * dx + by_nu * dnu


def _integrals(x: Array, nu: Array) -> tuple[Array, Array, Array]:
    """Return the integral and its derivatives in x and nu."""
    log_c = 2 * jnp.log(x / 2)
    first, step = jax.lax.stop_gradient(_window(x, nu))
    log_weight = jnp.log(step) - gammaln(nu)

    def add(sums: tuple[Array, Array, Array], node: Array) -> tuple[tuple, None]:
        s = first + step * node
        wall = jnp.exp(log_c - s)
        term = jnp.exp(log_weight + nu * s - jnp.exp(s) - wall)
        return (sums[0] + term, sums[1] + term * wall, sums[2] + term * s), None

    zero = jnp.zeros_like(first)
    value, wall, mean_s = jax.lax.scan(add, (zero,) * 3, jnp.arange(_NODES, dtype=x.dtype))[0]
    return value, -2 * wall / x, mean_s - digamma(nu) * value


def _window(x: Array, nu: Array) -> tuple[Array, Array]:
    """Return the first node and the spacing.

    At u from its peak the log integrand is lower by a (e^u - 1 - u) + b (e^-u - 1 + u).
    """

    def reach(rate: Array) -> Array:
        ratio = _DEPTH / jnp.maximum(rate, 1e3 * jnp.finfo(x.dtype).tiny)
        return ratio + jnp.sqrt(2 * ratio)

    a = (nu + jnp.hypot(nu, x)) / 2
    b = x * (x / (4 * a))
    right = jnp.log1p(reach(a))
    left = jnp.minimum(jnp.log1p(reach(b)), reach(a - 1))  # a - 1 covers the derivative in x too
    return jnp.log(a) - left, (left + right) / (_NODES - 1)
