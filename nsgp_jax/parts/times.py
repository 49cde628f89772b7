"""How the replicates are related in time."""

from typing import ClassVar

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

    def carried(self, params: Params, steps: Int[Array, " gaps"]) -> Float[Array, " gaps"]:
        """Return the correlation of each time with the one before, this many steps earlier."""
        return 0.0 * steps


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

    def describe(self) -> str:
        return "lag-1 autocorrelation"


register(Time, key="independent", plain=True)
register(Autoregressive, key="autoregressive")
