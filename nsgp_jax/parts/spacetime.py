"""Covariances in space and time, for scattered observations that each have their own time."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import TIME, Frame, Points
from nsgp_jax.core.parameters import Parameter, Params, log_normal, without_suffix
from nsgp_jax.core.part import register
from nsgp_jax.core.projection import EARTH_RADIUS, on_sphere
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.correlations import distances
from nsgp_jax.parts.covariances import Built, Features

Form = Literal["metric", "gneiting", "drift"]
SPEED = {"speed": "the distance that matters as much as one unit of time, or a day"}


def speed_parameter(frame: Frame) -> dict[str, Parameter]:
    """Declare the rate of exchange between time and distance."""
    typical = frame.radius / frame.constants["time_spread"]
    return {"speed": log_normal(typical, 3.0, (1e-6 * typical, 1e6 * typical))}


def elapsed(frame: Frame, points: Points) -> Float[Array, "m 1"]:
    """Return the points' times, which are their last covariate, from the middle of the record."""
    return points.covariates[:, -1:] - frame.constants["time_centre"]


def check_times(data: Data) -> None:
    """Refuse data whose sites do not differ in a time of their own."""
    if data.sites.times is None or not (data.sites.times != data.sites.times[0]).any():
        raise InputError(
            "a space-time covariance needs scattered observations, each with its own time; name "
            "their column with --time-column. For a network of stations, use autocorrelation"
        )


class SpaceTime(Built):
    """The model's correlation rho, at a distance h and a lag u.

    metric: rho(sqrt(|h|^2 + (speed u)^2)).
    drift: the same with h - velocity u in place of h, so that patterns travel. On the sphere they
        turn about the axis, and `velocity` is the eastward one at the equator.
    gneiting: rho(|h| / psi^(interaction / 2)) / psi^max(1, d / 2), where psi is
        1 + (speed |u| / range)^power_t (Gneiting 2002, eq. 14). Small patterns fade first.
    """

    form: Form = eqx.field(static=True, default="metric", kw_only=True)
    sphere: bool = eqx.field(static=True, default=False, kw_only=True)

    meanings = (
        Built.meanings
        | SPEED
        | {
            "velocity": "how fast, and which way, the patterns travel",
            "interaction": "0 if space and time are separable, and up to 1",
            "power_t": "smoothness in time, up to 2",
        }
    )

    def bound(self, data: Data) -> "SpaceTime":
        return dataclasses.replace(self, sphere=on_sphere(data.sites.crs))

    def without_effects(self) -> "SpaceTime":  # type: ignore[override]
        return self

    def columns(self) -> tuple[str, ...]:
        return (TIME,)

    def check(self, data: Data) -> None:
        check_times(data)
        if not self.base.in_every_dimension:
            raise InputError(
                f"the {self.base.describe()} correlation is not valid in space and time; use one "
                "such as exponential or matern32"
            )

    def describe(self) -> str:
        form = {"metric": "", "gneiting": " of Gneiting's form", "drift": " with a drift"}
        return f"{super().describe()} in space and time{form[self.form]}"

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        declared = super().parameters(frame) | speed_parameter(frame)
        if self.form == "drift":
            typical, size = declared["speed"].start, 1 if self.sphere else frame.coords.shape[1]
            prior = dist.Normal(0.0, typical)
            declared["velocity"] = Parameter(prior, np.zeros(size), unit=typical / 20)
        if self.form == "gneiting":
            declared["interaction"] = Parameter(dist.Uniform(0.0, 1.0), 0.5, (0.002, 0.998))
            declared["power_t"] = Parameter(dist.Uniform(0.0, 2.0), 1.2, (0.1, 1.998))
        return declared

    def features(self, params: Params, frame: Frame, points: Points) -> Features:
        if self.form == "gneiting":
            return jnp.hstack([points.coords, elapsed(frame, points)])
        return self.nearness(params, frame, points)

    def nearness(self, params: Params, frame: Frame, points: Points) -> Float[Array, "m k"]:
        place, time = points.coords, elapsed(frame, points)
        if self.form == "drift" and self.sphere:
            angle = time[:, 0] * params["velocity"][0] / EARTH_RADIUS
            (x, y, z), cos, sin = place.T, jnp.cos(angle), jnp.sin(angle)
            place = jnp.stack([cos * x + sin * y, cos * y - sin * x, z], axis=1)
        elif self.form == "drift":
            place = (
                jnp.asarray(place).at[:, : len(params["velocity"])].add(-time * params["velocity"])
            )
        return jnp.hstack([place, params["speed"] * time])

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        own = without_suffix(params, "_z")
        if self.form != "gneiting":
            return self.base.between(own, a, b)
        unit = self.base.rate(jnp.ones(()))  # phi is this over a power of the range
        order = jnp.log2(self.base.rate(jnp.array(0.5)) / unit)
        log_lag = jnp.log((a[:, -1:] - b[:, -1]) ** 2 + 1e-300) / 2
        scaled = log_lag + jnp.log(params["speed"]) + jnp.log(own.get("phi", 1.0) / unit) / order
        log_psi = jnp.log1p(jnp.exp(params["power_t"] * scaled))
        apart = distances(a[:, :-1], b[:, :-1]) * jnp.exp(-params["interaction"] / 2 * log_psi)
        return self.base(own, apart) * jnp.exp(-max(1, (a.shape[1] - 1) / 2) * log_psi)


register(
    SpaceTime,
    key="space_time",
    names={form: SpaceTime(form=form) for form in ("metric", "gneiting", "drift")},
    words="Correlation falls with distance and with the time between two observations",
)
