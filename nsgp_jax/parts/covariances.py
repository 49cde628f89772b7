"""The covariance of the standardised process Z, between points of the warped plane."""

from typing import Any

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Parameter, Params, with_suffix, without_suffix
from nsgp_jax.core.part import Part
from nsgp_jax.parts.correlations import Correlation

Features = Any
"""What a covariance needs to know of some points: a pytree whose arrays have a row a point, so that
a solver can gather any block of them."""


class Covariance(Part):
    """Subclass it and define `between`; and `features`, to use more than the coordinates."""

    def features(self, params: Params, frame: Frame, points: Points) -> Features:
        """Work out, once for each point, what `between` needs."""
        return points.coords

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        """Return the matrix between two sets of points."""
        raise TypeError(f"{type(self).__name__} must define between(params, a, b)")

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        """Return the diagonal of `between(a, a)`."""
        return jnp.ones(len(jax.tree.leaves(a)[0]))


class Correlated(Covariance):
    """A correlation in the warped plane: the covariance of all four papers."""

    correlation: Correlation

    meanings = {
        "phi_z": "rate at which correlation falls with distance",
        "nu_z": "smoothness of the process",
    }

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return with_suffix(self.correlation.parameters(frame), "_z")

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        return self.correlation.between(without_suffix(params, "_z"), a, b)

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        return self.correlation.diagonal(without_suffix(params, "_z"), a)

    def describe(self) -> str:
        return f"{self.correlation.describe()} correlation"


def take_rows(features: Features, index: Any) -> Features:
    """Return the features of some of the points."""
    return jax.tree.map(lambda rows: rows[index], features)
