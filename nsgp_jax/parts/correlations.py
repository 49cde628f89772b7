"""The correlation part of the model."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float, namespace
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Parameter, Params, log_normal, with_suffix, without_suffix
from nsgp_jax.core.part import Part, register
from nsgp_jax.errors import InputError


class Correlation(Part):
    """An isotropic correlation. Subclass it and define `__call__` to use your own.

    It sees its parameters under plain names (`phi`). A fit reports them with the suffix of
    the process that they belong to (`phi_z`, `phi_alpha`).
    """

    kernel_scale: ClassVar[float] = 1.0

    def __call__(self, params: Params, distance: Float[Array, "*s"]) -> Float[Array, "*s"]:
        """Return the correlation at each distance."""
        raise TypeError(f"{type(self).__name__} must define __call__(params, distance)")

    @property
    def by_distance(self) -> bool:
        """Whether it is a function of distance alone."""
        return type(self).between is Correlation.between

    @property
    def in_every_dimension(self) -> bool:
        """Whether it is positive definite whatever the dimension, as kernel convolution needs."""
        return self.by_distance

    def rate(self, length: Array) -> Array:
        """Return the phi at which the correlation decays over about this length."""
        return 1 / length

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        """Declare the parameters."""
        return {"phi": self.rate_between(frame.spacing / 10, frame.radius, 300 * frame.radius, 1.5)}

    def rate_between(self, shortest: Array, typical: Array, longest: Array, sd: float) -> Parameter:
        """Declare a phi through lengths, with `sd` the prior spread of the log length."""
        spread = namespace(typical).log(self.rate(typical) / self.rate(jnp.e * typical)) * sd
        return log_normal(self.rate(typical), spread, (self.rate(longest), self.rate(shortest)))

    def between(
        self, params: Params, a: Float[Array, "n k"], b: Float[Array, "m k"]
    ) -> Float[Array, "n m"]:
        """Return the matrix between two sets of points in the warped plane."""
        return self(params, kernels.distances(a, b))

    def diagonal(self, params: Params, a: Float[Array, "n k"]) -> Float[Array, " n"]:
        """Return the diagonal of `between(a, a)`."""
        return jnp.ones(len(a))


class Exponential(Correlation):
    """exp(-phi d)."""

    def __call__(self, params: Params, distance: Array) -> Array:
        return kernels.exponential(distance, params["phi"])


class Gaussian(Correlation):
    """exp(-phi d^2). Convolved with itself, a kernel of rate 2 phi has this correlation."""

    kernel_scale = 2**0.5

    def __call__(self, params: Params, distance: Array) -> Array:
        return kernels.gaussian(distance, params["phi"])

    def rate(self, length: Array) -> Array:
        return length**-2


class Spherical(Correlation):
    """The spherical correlation, which reaches zero at 1 / phi."""

    def __call__(self, params: Params, distance: Array) -> Array:
        return kernels.spherical(distance, params["phi"])

    def rate(self, length: Array) -> Array:
        return 0.5 / length

    @property
    def in_every_dimension(self) -> bool:
        return False


class White(Correlation):
    """None at all, so that under a variance field a series has stochastic volatility."""

    def __call__(self, params: Params, distance: Array) -> Array:
        return jnp.where(distance < 1e-30, 1.0, 0.0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        return {}


class Matern(Correlation):
    """The Matern correlation of order `nu`, which is estimated when None."""

    nu: float | None = eqx.field(static=True)

    def __init__(self, *, nu: float | None = None) -> None:
        if nu is not None and not 0 < nu < float("inf"):
            raise InputError(f"the Matern order is {nu}; give a positive number")
        self.nu = None if nu is None else float(nu)

    def __call__(self, params: Params, distance: Array) -> Array:
        return kernels.matern(distance, params["phi"], self.nu or params["nu"])

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        order = {} if self.nu else {"nu": log_normal(1.0, 0.8, (0.1, 20.0))}
        return super().parameters(frame) | order


class _ExponentialOrMatern(Correlation):
    """The exponential correlation if `smooth` is 0, and the Matern 3/2 if it is 1."""

    smooth: Float[Any, ""]

    def __call__(self, params: Params, distance: Array) -> Array:
        x = params["phi"] * (1 + (6**0.5 - 1) * self.smooth) * distance
        return (1 + self.smooth * x) * jnp.exp(-x)


def shared_form(correlation: Correlation) -> Correlation:
    """Return an equal correlation. The two that the default chooses between then differ only in
    an array, so they share their compiled programs."""
    if type(correlation) is Exponential or (type(correlation) is Matern and correlation.nu == 1.5):
        return _ExponentialOrMatern(np.asarray(1.0 * (type(correlation) is Matern)))
    return correlation


class PoweredExponential(Correlation):
    """exp(-(phi d)^power), so that phi is an inverse length whatever the power."""

    def __call__(self, params: Params, distance: Array) -> Array:
        return kernels.powered_exponential(params["phi"] * distance, 1.0, params["power"])

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        power = Parameter(dist.Uniform(0.0, 2.0), 1.2, (0.1, 1.999))
        return super().parameters(frame) | {"power": power}


class SmoothedNugget(Correlation):
    """SHP's unconditional correlation, for use in a Gaussian process (Huang 2008, eq. 2.2)."""

    base: Correlation = eqx.field(default_factory=Gaussian, kw_only=True)

    def __call__(self, params: Params, distance: Array) -> Array:
        fine = self.base(without_suffix(params, "_fine"), distance)
        return kernels.shp_correlation(self.base(params, distance), fine, params["depth"])

    def rate(self, length: Array) -> Array:
        return self.base.rate(length)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        base = self.base.parameters(frame)
        fine = self.rate_between(frame.spacing / 2, 2 * frame.spacing, 10 * frame.radius, 1.0)
        depth = log_normal(1.0, 1.5, (1e-3, 30.0))
        return base | with_suffix(base | {"phi": fine}, "_fine") | {"depth": depth}


class Weighted(Correlation):
    """Two processes blended by distance from `origin` (Huang 2008, eqs. 4.5 and 4.6).

    The first, with `phi` and variance sigma2, rules far from the origin; the second, with
    `phi_near` and variance sigma2 * `ratio`, rules near it. `reach` is the largest distance from
    the origin in the domain.
    """

    origin: tuple[float, ...] = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    base: Correlation

    def __init__(
        self, *, origin: tuple[float, ...], reach: float, base: Correlation | None = None
    ) -> None:
        if not reach > 0:
            raise InputError(f"reach is {reach}; give the largest distance from the origin")
        self.origin, self.reach = tuple(float(x) for x in origin), float(reach)
        self.base = base or Gaussian()

    def __call__(self, params: Params, distance: Array) -> Array:
        raise InputError("the weighted model is not a function of distance; fit it by ml or bayes")

    def rate(self, length: Array) -> Array:
        return self.base.rate(length)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        base = self.base.parameters(frame)
        return base | with_suffix(base, "_near") | {"ratio": log_normal(1.0, 1.5, (1e-4, 1e4))}

    def between(self, params: Params, a: Array, b: Array) -> Array:
        (far_a, near_a), (far_b, near_b) = self._weights(params, a), self._weights(params, b)
        far = jnp.outer(far_a, far_b) * self.base.between(params, a, b)
        near = jnp.outer(near_a, near_b) * self.base.between(without_suffix(params, "_near"), a, b)
        return far + near

    def diagonal(self, params: Params, a: Array) -> Array:
        far, near = self._weights(params, a)
        return far**2 + near**2

    def _weights(self, params: Params, points: Array) -> tuple[Array, Array]:
        share = kernels.distances(points, jnp.array([self.origin]))[:, 0] / self.reach
        far = jnp.sqrt(jnp.clip(share, 1e-12, 1 - 1e-12))
        return far, jnp.sqrt(params["ratio"] * (1 - far))


register(Exponential, key="exponential", names={"exponential": Exponential()}, rough=True)
register(Gaussian, key="gaussian", names={"gaussian": Gaussian()})
register(Spherical, key="spherical", names={"spherical": Spherical()})
register(White, key="white", names={"white": White()})
_ORDERS = {"matern": None, "matern32": 1.5, "matern52": 2.5}
register(Matern, key="matern", names={name: Matern(nu=nu) for name, nu in _ORDERS.items()})
for _key, _part in ("powered_exponential", PoweredExponential), ("smoothed_nugget", SmoothedNugget):
    register(_part, key=_key, names={_key: _part()})
register(Weighted, key="weighted", words="Correlation blends that of two processes")
