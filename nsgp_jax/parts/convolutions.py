"""Kernel convolution: a covariance whose variance, range and anisotropy are fields."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import TIME, Frame, Points
from nsgp_jax.core.parameters import Parameter, Params, without_suffix
from nsgp_jax.core.part import as_names, register
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.convolution import Kernels, local_kernels, overlap
from nsgp_jax.kernels.correlations import distances
from nsgp_jax.parts import fields
from nsgp_jax.parts.correlations import Correlation
from nsgp_jax.parts.covariances import Built, Features
from nsgp_jax.parts.spacetime import SPEED, SpaceTime, elapsed, speed_parameter
from nsgp_jax.parts.sums import Sum
from nsgp_jax.parts.warps import stretch_basis

QUANTITIES = ("variance", "range", "anisotropy")


class _Local(NamedTuple):
    kernels: Kernels
    variance: Float[Array, " m"]
    time: Float[Array, "m 1"] | None


class Convolution(Built):
    """Paciorek's form of kernel convolution (Huang 2008, section 1.1.2).

    Near each place the process has the model's correlation, with a variance, a range and an
    anisotropy of its own. Under a `Sum`, the long scale stays the same everywhere.

    Args:
        varying: Which of "variance", "range" and "anisotropy" vary.
        covariates: Names of the data's covariates, such as elevation, that they may depend on.
        timed: Count the time between scattered observations as a distance too.
    """

    varying: tuple[str, ...] = eqx.field(static=True)
    covariates: tuple[str, ...] = eqx.field(static=True)

    timed: bool = eqx.field(static=True)

    implied = ("timed",)
    effects = fields.effect_names("kernel")
    meanings = (
        Built.meanings
        | SPEED
        | {
            "variance_spread": "how much the log variance varies from place to place",
            "range_spread": "how much the log range varies",
            "anisotropy_spread": "how much the local anisotropy varies",
        }
    )

    def __init__(
        self,
        *,
        varying: Sequence[str] = QUANTITIES,
        covariates: Sequence[str] = (),
        timed: bool = False,
        correlation: Correlation | None = None,
    ) -> None:
        self.varying = tuple(name for name in QUANTITIES if name in varying)
        self.covariates = as_names(covariates)
        self.timed = timed
        self.correlation = correlation

    @property
    def on_lattice(self) -> bool:
        return True

    def columns(self) -> tuple[str, ...]:
        return (*self.covariates, *[TIME] * self.timed)

    def without_effects(self) -> SpaceTime | None:  # type: ignore[override]
        return SpaceTime() if self.timed else None

    def check(self, data: Data) -> None:
        if not self.base.in_every_dimension:
            raise InputError(
                f"kernel convolution is not valid with the {self._local.describe()} correlation; "
                "use one such as exponential or matern32"
            )
        if not self._widths(data.coords.shape[1]):
            raise InputError("a line has no anisotropy; let the variance or the range vary")
        fields.check_covariates(self.covariates, data)
        if self.timed:
            SpaceTime(correlation=self.base).check(data)

    def describe(self) -> str:
        by = f" by {' and '.join(self.covariates)}" * bool(self.covariates)
        where = " in space and time" * self.timed
        return f"{super().describe()}{where} convolved with varying {'/'.join(self.varying)}{by}"

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        widths = self._widths(frame.coords.shape[1])
        own = fields.declare("kernel", widths, frame, len(self.covariates))
        return super().parameters(frame) | own | (speed_parameter(frame) if self.timed else {})

    def local(self, params: Params, frame: Frame, points: Points) -> tuple[Array, Array]:
        m, d = points.coords.shape
        found = fields.evaluate(
            "kernel", self._widths(d), params, frame, points, len(self.covariates)
        )
        log_variance, log_range = (found.get(k, jnp.zeros((m, 1)))[:, 0] for k in QUANTITIES[:2])
        matrices = jnp.eye(d) * jnp.ones((m, 1, 1))
        if "anisotropy" in found:  # nearly exp(2 stretch), and positive definite whatever that is
            step = jnp.tensordot(found["anisotropy"], stretch_basis(d), 1) / 2
            matrices = matrices + step + _squared(step) / 2
            matrices = _squared(_squared(matrices))
        return jnp.exp(log_variance), jnp.exp(2 * log_range)[:, None, None] * matrices

    def features(self, params: Params, frame: Frame, points: Points) -> Features:
        variance, matrices = self.local(params, frame, points)
        time = params["speed"] * elapsed(frame, points) if self.timed else None
        return _Local(local_kernels(points.coords, matrices, jnp.sqrt(variance)), variance, time)

    def nearness(self, params: Params, frame: Frame, points: Points) -> Float[Array, "m k"]:
        return SpaceTime().nearness(params, frame, points) if self.timed else points.coords

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        own, (factor, distance) = without_suffix(params, "_z"), overlap(a.kernels, b.kernels)
        near = factor * self._local(own, _with_lag(distance, a, b))
        if not isinstance(self.correlation, Sum):
            return near
        apart = distances(*(jnp.stack(each.kernels.place, axis=1) for each in (a, b)))
        return self.correlation.with_long(own, near, _with_lag(apart, a, b))

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        if not isinstance(self.correlation, Sum):
            return a.variance
        return self.correlation.with_long(without_suffix(params, "_z"), a.variance, jnp.zeros(()))

    @property
    def _local(self) -> Correlation:
        return self.correlation.short if isinstance(self.correlation, Sum) else self.base

    def _widths(self, d: int) -> dict[str, int]:
        widths = {"variance": 1, "range": 1, "anisotropy": len(stretch_basis(d))}
        return {name: widths[name] for name in self.varying if widths[name]}


def _with_lag(distance: Float[Array, "n m"], a: _Local, b: _Local) -> Float[Array, "n m"]:
    """Time is one more axis, along which every kernel is alike."""
    if a.time is None or b.time is None:
        return distance
    return jnp.sqrt(distance**2 + distances(a.time, b.time) ** 2 + 1e-100)


def _squared(matrices: Float[Array, "m d d"]) -> Float[Array, "m d d"]:
    return jnp.sum(matrices[:, :, :, None] * matrices[:, None], axis=2)


register(
    Convolution,
    key="convolution",
    names={"convolution": Convolution()},
    words="The strength, the reach and the direction of correlation may change from place to place",
)
