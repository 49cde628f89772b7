"""Kriging to times, and to stations' values, that the data lack.

Times are a Markov chain, so a new one depends on the data only through the fitted times on either
side of it. Everything here can be traced.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.core.parameters import Params
from nsgp_jax.model.model import Model
from nsgp_jax.parts.covariances import Covariance, Features
from nsgp_jax.parts.times import Time
from nsgp_jax.solvers.base import Asked, Factor, Moments, Process, Series


class Bridge(NamedTuple):
    """A new time is `weights` times those before and after, which have the correlation `across`,
    plus an independent part of variance `fresh`."""

    weights: Float[Array, "2 t 1"]
    across: Float[Array, "t 1"]
    fresh: Float[Array, "t 1"]


def bridge(time: Time, params: Params, asked: Asked) -> Bridge:
    """Return how each time that is asked for follows from the data's."""
    ends, present = jnp.asarray(asked.known)[asked.sides], asked.present
    left, right = jnp.where(present, time.between(params, ends, asked.place), 0)
    across = jnp.where(present.all(axis=0), time.between(params, *ends), 0)
    weights = jnp.stack([left - across * right, right - across * left]) / (1 - across**2)
    fresh = jnp.maximum(1 - weights[0] * left - weights[1] * right, 0)
    return Bridge(weights[..., None], across[:, None], fresh[:, None])


def condition(
    factor: Factor, series: Series, tables: Float[Array, "k T n"], new: Features
) -> Moments:
    """Krige to new points at the times that are asked for."""
    if series.asked is None:
        return factor.condition(series, tables, new)
    process = factor.process
    weights, across, fresh = bridge(process.time, process.params, series.asked)
    found = factor.condition(series._replace(rows=series.asked.sides.ravel()), tables, new)
    count, prior = len(fresh), process.covariance.diagonal(process.params, new)
    means = found.mean.reshape(len(tables), 2, count, -1)
    variances = jnp.broadcast_to(found.variance, found.mean.shape[1:]).reshape(2, count, -1)
    shared = across * variances[0]
    if found.gaps is not None:  # what the gaps leave unknown is not carried by `across` alone
        own, onward = found.gaps[:, :count]
        shared += onward - across * own
    variance = jnp.sum(weights**2 * variances, axis=0) + 2 * weights[0] * weights[1] * shared
    return Moments(jnp.sum(weights * means, axis=1), variance + fresh * prior)


def error_covariance(
    time: Time,
    params: Params,
    asked: Asked | None,
    prior: Float[Array, "m m"],
    explained: Float[Array, "m m"],
) -> Float[Array, "m m"]:
    """Return the covariance of the kriging errors at points that each have an `asked` time, or that
    share one of the data's. Every site is taken to report at each of the data's times.

    `prior` is the points' covariance at one time, and `explained` the part of it that the sites
    explain. Each is multiplied by its like in time.
    """
    if asked is None:
        return prior - explained
    weights = bridge(time, params, asked).weights[..., 0]
    ends = jnp.asarray(asked.known)[asked.sides]
    # A time's error is independent of the data's times, so one side of weights is enough.
    explained_in_time = sum(
        weight[:, None] * time.between(params, end[:, None], asked.place)
        for weight, end in zip(weights, ends, strict=True)
    )
    prior_in_time = time.between(params, asked.place[:, None], asked.place)
    return prior_in_time * prior - explained_in_time * explained


class _Observed(Covariance):
    """The covariance of the observations themselves, in which a site shares its own noise."""

    process: Covariance

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        same = (a[1][:, None] == b[1]) & (b[1] >= 0)
        return self.process.between(params, a[0], b[0]) + same * b[2]

    def diagonal(self, params: Params, a: Features) -> Float[Array, " n"]:
        return self.process.diagonal(params, a[0]) + a[2]


def as_observed(
    model: Model, factor: Factor, new: Features, site: Int[Array, " m"]
) -> tuple[Factor, Features]:
    """Return a factor and features that krige each point's observation, if it is a fitted site."""
    process, n = factor.process, len(factor.process.sd)
    noise = jnp.broadcast_to(process.noise, n)
    process = process._replace(
        covariance=_Observed(process.covariance),
        features=(process.features, jnp.arange(n), noise),
        noise=jnp.zeros(1),
    )
    return model.solver.factor(process, factor.plan), (new, site, (site >= 0) * noise[site])


def unobserved(series: Series, site: Int[Array, " m"]) -> Bool[Array, "t m"]:
    """Mark the stations' own values that the data lack: at a new time, or in a gap.

    Their noise is correlated with that of the station's other values. Where a station has a value,
    the prediction is of another observation, with noise of its own.
    """
    in_gap = jnp.isnan(jnp.asarray(series.values)[series.rows][:, site])
    return ((series.rows < 0)[:, None] | in_gap) & (site >= 0)


def timeline(process: Process, series: Series) -> tuple[Array, Array, Array | None]:
    """Put the data's times and any new ones in order. Return where those that are asked for come,
    where the data's come, and the correlation of each with the one before."""
    count = len(series.values)
    if series.asked is None:
        own = jnp.arange(count) if series.serial is None else jnp.argsort(series.serial.rows)
        return own[series.rows], own, process.carried(series.serial)
    places = jnp.concatenate([series.asked.known, series.asked.place])
    order, line = jnp.argsort(jnp.argsort(places, stable=True)), jnp.sort(places)
    return order[count:], order[:count], process.time.between(process.params, line[:-1], line[1:])


def with_station_noise(
    model: Model,
    factor: Factor,
    series: Series,
    tables: Float[Array, "k T n"],
    new: Features,
    site: Int[Array, " m"],
    latent: Moments,
) -> tuple[Moments, Float[Array, "t m"]]:
    """Return the moments with what is left of each station's noise in the mean, and the factor on
    its nugget that makes the variance of its observation right."""
    observed, features = as_observed(model, factor, new, site)
    found, own = condition(observed, series, tables, features), unobserved(series, site)
    share = (found.variance - latent.variance) / jnp.where(features[2] > 0, features[2], 1)
    return latent._replace(mean=jnp.where(own, found.mean, latent.mean)), jnp.where(own, share, 1)
