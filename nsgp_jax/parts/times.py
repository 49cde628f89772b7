"""How the replicates are related in time."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.core.data import Data, numeric_times
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter, Params
from nsgp_jax.core.part import Part, register
from nsgp_jax.errors import InputError
from nsgp_jax.limits import check_limit


class Time(Part):
    """Independent times."""

    serial: ClassVar[bool] = False

    def carried(self, params: Params, steps: Array) -> Array:
        """Return the correlation of each time with the one before, this many steps earlier."""
        return 0.0 * steps

    def between(self, params: Params, a: Array, b: Array) -> Array:
        """Return the correlation of times that lie this many steps after the first."""
        return jnp.where(a == b, 1.0, self.carried(params, jnp.abs(b - a)))


class Markov(Time):
    """Each time depends on the past only through the one before. Subclass it, and define
    `parameters` and `carried`."""

    serial = True

    def check(self, data: Data) -> None:
        if (times := data.sample_size) < 3:
            raise InputError(f"autocorrelation needs 3 or more times, and there are {times}")
        if np.any(np.diff(numeric_times(data)) <= 0):
            raise InputError("autocorrelation needs the times in increasing order; sort them")
        check_limit("gaps under autocorrelation", int(np.isnan(data.values).sum()))


class Autoregressive(Markov):
    """A first-order autoregression."""

    meanings = {"autocorrelation": "correlation of consecutive times"}

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return {"autocorrelation": Parameter(dist.Uniform(-1.0, 1.0), 0.2, (-0.999, 0.999))}

    def carried(self, params: Params, steps: Int[Array, " gaps"]) -> Float[Array, " gaps"]:
        return params["autocorrelation"] ** steps

    def between(self, params: Params, a: Array, b: Array) -> Array:
        """Between whole steps, a negative correlation changes sign half way."""
        rho, turns = params["autocorrelation"], jnp.floor(b + 0.5) - jnp.floor(a + 0.5)
        return jnp.abs(rho) ** jnp.abs(b - a) * jnp.where((rho < 0) & (turns % 2 == 1), -1, 1)

    def describe(self) -> str:
        return "lag-1 autocorrelation"


register(Time, key="independent", plain=True)
register(Autoregressive, key="autoregressive")
