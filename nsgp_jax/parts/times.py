"""How the replicates are related in time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from nsgp_jax.arrays import Array, Float, namespace
from nsgp_jax.core.clock import are_whole
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter, Params
from nsgp_jax.core.part import Part, register
from nsgp_jax.errors import InputError
from nsgp_jax.limits import check_limit

_EVEN_BOUNDS = np.array([-0.999, 0.999])
_FASTEST = 600.0  # the rate of decay in a step; exp(-rate) must not underflow
_FEW_GAPS = 5000  # so many can be solved for at once, however they fall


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
        gaps = np.isnan(data.values).sum(axis=1)
        if gaps.sum() > _FEW_GAPS:
            check_limit("values times the most gaps at a time", data.values.size * int(gaps.max()))


class Autoregressive(Markov):
    """A first-order autoregression in continuous time: times that are k steps apart have the
    correlation rho^k, whether or not k is whole. See `core/clock.py` for what a step is."""

    meanings = {"autocorrelation": "correlation of times that are one median interval apart"}

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        lower, upper = frame.constants.get("time_bounds", _EVEN_BOUNDS)
        least = namespace(lower).where(lower < 0, -1.0, 0.0)
        return {"autocorrelation": Parameter(_Flat(least, 1.0), 0.2, (lower, upper))}

    def carried(self, params: Params, steps: Array) -> Array:
        return self.between(params, jnp.zeros_like(steps), steps)

    def between(self, params: Params, a: Array, b: Array) -> Array:
        """Between whole steps, a negative correlation changes sign half way."""
        rho, turns = params["autocorrelation"], jnp.floor(b + 0.5) - jnp.floor(a + 0.5)
        return jnp.abs(rho) ** jnp.abs(b - a) * jnp.where((rho < 0) & (turns % 2 == 1), -1, 1)

    def describe(self) -> str:
        return "lag-1 autocorrelation"


def autocorrelation_bounds(steps: Float[np.ndarray, " T"], held: Any) -> Float[np.ndarray, " 2"]:
    """Return the least and the greatest autocorrelation that these times can resolve.

    They are correlations of 0.001 over the shortest interval, and of 0.999 over the longest. A
    negative one has a meaning only on a regular grid, so elsewhere it must be `held`.
    """
    intervals = np.diff(np.sort(steps))
    greatest = 0.999 ** (1 / max(intervals.max(initial=1), 1))
    if are_whole(steps) or np.any(held < 0):
        return np.array([_EVEN_BOUNDS[0], greatest])
    fastest = min(-np.log(0.001) / intervals.min(), _FASTEST / 2)
    return np.array([np.exp(-fastest), greatest])


class _Range(constraints.interval):  # type: ignore[misc]
    """From -1 or from 0, up to 1."""


class _Flat(dist.Uniform):
    """The uniform distribution on a `_Range`."""

    @property
    def support(self) -> _Range:
        return _Range(self.low, self.high)


@dist.biject_to.register(_Range)
class _OntoRange(dist.transforms.Transform):
    """From -1, the autocorrelation is tanh(x / 2).

    From 0 it is exp(-rate), where rate is about exp(-x). Bursts of close readings can put it within
    1e-6 of 1 or within 1e-50 of 0, and on the scale of the log rate neither is far to search.
    """

    def __init__(self, values: _Range) -> None:
        self.values = values

    @property
    def codomain(self) -> _Range:
        return self.values

    def __call__(self, x: Any) -> Array:
        return jnp.where(self._signed, jnp.tanh(x / 2), jnp.exp(-self._rate(x)))

    def _inverse(self, y: Any) -> Array:
        rate = -jnp.log(jnp.where(self._signed, 0.5, y))
        unsigned = jnp.log(jnp.maximum(1 / rate - 1 / _FASTEST, 1e-9))
        return jnp.where(self._signed, 2 * jnp.arctanh(y), unsigned)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        signed = np.log(2) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.where(self._signed, signed, x + 2 * jnp.log(self._rate(x)) - self._rate(x))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.values,), (("values",), {})

    @property
    def _signed(self) -> Any:
        return self.values.lower_bound < 0

    def _rate(self, x: Any) -> Array:
        return 1 / (jnp.exp(x) + 1 / _FASTEST)


register(Time, key="independent", plain=True)
register(Autoregressive, key="autoregressive")
