"""The covariance of the standardised process Z, between points of the warped plane."""

import dataclasses
from typing import Any

import equinox as eqx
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

    def nearness(self, params: Params, frame: Frame, points: Points) -> Float[Array, "m k"]:
        """Return the points in a space where the nearest are the most correlated."""
        return points.coords

    def built_on(self, correlation: Correlation) -> "Covariance":
        """Return the covariance of a model that has this correlation."""
        return self

    def local(self, params: Params, frame: Frame, points: Points) -> tuple[Array, Array] | None:
        """Return each point's factor on the variance, and the matrix of its ellipse of equal
        correlation over the common one; or None if there are no such things."""
        return None

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        """Return the matrix between two sets of points."""
        raise TypeError(f"{type(self).__name__} must define between(params, a, b)")

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        """Return the diagonal of `between(a, a)`."""
        return jnp.ones(len(jax.tree.leaves(a)[0]))


class Built(Covariance):
    """A covariance that is built on the model's correlation, and shrinks to it."""

    correlation: Correlation | None = eqx.field(default=None, kw_only=True)

    meanings = {
        "phi_z": "rate at which correlation falls with distance",
        "nu_z": "smoothness of the process",
        "phi_long_z": "the same as phi_z, for the long scale",
        "odds_long_z": "variance of the long scale over that of the short one",
    }

    @property
    def base(self) -> Correlation:
        """The correlation."""
        assert self.correlation is not None
        return self.correlation

    def built_on(self, correlation: Correlation) -> Covariance:
        return dataclasses.replace(self, correlation=correlation)

    def without_effects(self) -> None:
        return None

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return with_suffix(self.base.parameters(frame), "_z")

    def describe(self) -> str:
        return f"{self.base.describe()} correlation"


class Correlated(Built):
    """A correlation in the warped plane: the covariance of all four papers."""

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        return self.base.between(without_suffix(params, "_z"), a, b)

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        return self.base.diagonal(without_suffix(params, "_z"), a)


def take_rows(features: Features, index: Any) -> Features:
    """Return the features of some of the points."""
    return jax.tree.map(lambda rows: rows[index], features)
