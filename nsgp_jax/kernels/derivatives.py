"""Tools for derivatives that are right or refused, also where two points coincide."""

from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from nsgp_jax.arrays import Array, Float


@jax.custom_jvp
def moving_zero(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """Return exact zeros that have the derivatives of x.

    It stands for the difference between coincident points, which rounding may leave just off zero.
    """
    return 0 * x


@moving_zero.defjvp
def _moving_zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return moving_zero(*primals), tangents[0]


def opaque_ones(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """Return ones in the shape of x, which the compiler cannot see to be ones.

    It fuses the product in a * s - b * s, which then need not be zero where a is b. Each term times
    these is rounded first, and so are its derivatives.
    """
    return 0 * jax.lax.stop_gradient(x) + 1


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def not_differentiable(reason: str, x: Any) -> Any:
    """Return x. Differentiating through it raises an error that gives the reason."""
    return x


@partial(not_differentiable.defjvp, symbolic_zeros=True)
def _refuse(reason: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents)):
        raise TypeError(reason)
    return not_differentiable(reason, *primals), tangents[0]
