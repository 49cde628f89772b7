"""Parameters, and the map between them and one unconstrained vector."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from nsgp_jax.arrays import Array, ArrayLike, Float, namespace

Params = dict[str, Any]
"""Parameter values by name, as JAX or NumPy arrays."""


class Parameter(NamedTuple):
    """What a part of the model declares about one of its parameters, in the user's units.

    Attributes:
        prior: The default prior. Its support is the parameter's range for every method.
        start: Where searches and chains begin. It has the parameter's shape.
        bounds: What the design can resolve. Point estimates stay inside.
        unit: The size of a typical step, for a parameter on the whole real line.
        penalty: The weight of a pull toward `start`, on the unconstrained scale, in point
            estimation.
        scale: For a standard normal vector of random effects, the parameter that multiplies it.
    """

    prior: dist.Distribution
    start: ArrayLike
    bounds: tuple[ArrayLike, ArrayLike] | None = None
    unit: ArrayLike = 1.0
    penalty: float = 0.0
    scale: str | None = None


def log_normal(
    median: ArrayLike, spread: ArrayLike, bounds: tuple[ArrayLike, ArrayLike]
) -> Parameter:
    """Declare a positive parameter that starts at its prior median."""
    return Parameter(dist.LogNormal(namespace(median).log(median), spread), median, bounds)


def random_effects(shape: tuple[int, ...], scale: str | None) -> Parameter:
    """Declare a standard normal array."""
    return Parameter(dist.Normal(0.0, 1.0), np.broadcast_to(0.0, shape), penalty=1.0, scale=scale)


def with_suffix(parameters: Mapping[str, Parameter], suffix: str) -> dict[str, Parameter]:
    """Rename a correlation's parameters for the process that uses it: phi to phi_z."""
    return {name + suffix: parameter for name, parameter in parameters.items()}


def without_suffix(params: Params, suffix: str) -> Params:
    """Pick the parameters of one process, under the names that its correlation knows."""
    return {k.removesuffix(suffix): v for k, v in params.items() if k.endswith(suffix)}


class Space:
    """Lays parameters out along one unconstrained vector."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.parameters = dict(parameters)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, parameter in self.parameters.items():
            count = math.prod(np.shape(parameter.start))
            self.slices[name] = slice(self.size, self.size + count)
            self.size += count

    def _transform(self, name: str) -> dist.transforms.Transform:
        parameter = self.parameters[name]
        if parameter.prior.support is constraints.real:
            return dist.transforms.AffineTransform(0.0, parameter.unit)
        return dist.biject_to(parameter.prior.support)

    def constrain(self, x: Float[Array, " size"]) -> Params:
        """Return the parameters at x."""
        return {name: self._transform(name)(self._piece(name, x)) for name in self.parameters}

    def unconstrain(self, params: Mapping[str, ArrayLike]) -> Float[Array, " size"]:
        """Return the vector for these parameters; any that are not given take their start."""
        values = {k: params.get(k, parameter.start) for k, parameter in self.parameters.items()}
        return self.ravel({k: self._transform(k).inv(jnp.asarray(v)) for k, v in values.items()})

    def ravel(self, values: Mapping[str, ArrayLike]) -> Float[Array, " size"]:
        """Broadcast one value for each parameter along the vector."""
        pieces = [
            jnp.broadcast_to(values[name], jnp.shape(parameter.start)).ravel()
            for name, parameter in self.parameters.items()
        ]
        return jnp.concatenate([jnp.zeros(0), *pieces])

    def log_jacobian(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        """Return the log volume factor of `constrain`."""
        total = jnp.zeros(())
        for name, value in self.constrain(x).items():
            total += jnp.sum(
                self._transform(name).log_abs_det_jacobian(self._piece(name, x), value)
            )
        return total

    def log_prior(self, params: Params) -> Float[Array, ""]:
        """Return the log prior density of the parameters of this space."""
        terms = (jnp.sum(p.prior.log_prob(params[name])) for name, p in self.parameters.items())
        return sum(terms, jnp.zeros(()))

    def box(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """Return the bounds on the unconstrained scale, infinite where there are none."""

        def side(which: int, default: float) -> Array:
            return self.ravel(
                {
                    name: self._transform(name).inv(jnp.asarray(p.bounds[which]))
                    if p.bounds
                    else default
                    for name, p in self.parameters.items()
                }
            )

        return side(0, -jnp.inf), side(1, jnp.inf)

    def penalty(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        """Return the declared penalties, plus a steep wall that is zero inside the bounds."""
        lower, upper = self.box()
        weights = self.ravel({name: p.penalty for name, p in self.parameters.items()})
        centre = self.unconstrain({k: 0.0 for k, p in self.parameters.items() if p.scale})
        outside = jnp.maximum(lower - x, 0) + jnp.maximum(x - upper, 0)
        return jnp.sum(weights * (x - centre) ** 2 / 2 + 20 * outside**2)

    def _piece(self, name: str, x: Array) -> Array:
        return x[self.slices[name]].reshape(jnp.shape(self.parameters[name].start))
