"""The annotations of arrays, whose shapes and dtypes the tests check.

JAX's functions take NumPy's arrays too, and a fit on the host holds those, so `Array` is either.
A static checker sees JAX's alone, which has every method that traced code uses.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Key, PRNGKeyArray, UInt32

if TYPE_CHECKING:
    from jax import Array
else:
    Array = jax.Array | np.ndarray | np.generic

Keys = Key[Array, "*lanes"] | UInt32[Array, "*lanes 2"]
"""A random key, or a stack of them: one for each chain, or under `Lockstep` each data set."""

__all__ = ["Array", "ArrayLike", "Bool", "Float", "Int", "Keys", "PRNGKeyArray", "namespace"]


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of these is JAX's, and else `numpy`, so that a small step on the
    host compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
