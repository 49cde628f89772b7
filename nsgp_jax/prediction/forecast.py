"""Kriging to times that the data lack.

Times are a Markov chain, so a new one depends on the data only through the fitted times on either
side of it. Everything here can be traced.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.core.parameters import Params
from nsgp_jax.model.model import Model
from nsgp_jax.parts.covariances import Covariance, Features
from nsgp_jax.solvers.base import Factor, Moments, Series


class Bridge(NamedTuple):
    """A new time is `weights` times those before and after, which have the correlation `across`,
    plus an independent part of variance `fresh`."""

    weights: Float[Array, "2 t 1"]
    across: Float[Array, "t 1"]
    fresh: Float[Array, "t 1"]


def _bridge(factor: Factor, series: Series) -> Bridge:
    assert series.asked is not None
    (_, place, sides, present, known), process = series.asked, factor.process
    ends = known[sides]
    left, right = jnp.where(present, process.time.between(process.params, ends, place), 0)
    across = jnp.where(present.all(axis=0), process.time.between(process.params, *ends), 0)
    weights = jnp.stack([left - across * right, right - across * left]) / (1 - across**2)
    fresh = jnp.maximum(1 - weights[0] * left - weights[1] * right, 0)
    return Bridge(weights[..., None], across[:, None], fresh[:, None])


def condition(
    factor: Factor, series: Series, tables: Float[Array, "k T n"], new: Features
) -> Moments:
    """Krige to new points at the times that are asked for."""
    if series.asked is None:
        return factor.condition(series, tables, new)
    (weights, across, fresh), process = _bridge(factor, series), factor.process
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


def carries_noise(model: Model, series: Series) -> bool:
    """Whether a station's noise lasts into a time that is asked for. At the data's own times the
    prediction is of another observation, with noise of its own."""
    return series.asked is not None and model.autocorrelation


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
    assert series.asked is not None
    observed, features = as_observed(model, factor, new, site)
    found, own = (
        condition(observed, series, tables, features),
        series.asked.is_new[:, None] & (site >= 0),
    )
    share = (found.variance - latent.variance) / jnp.where(features[2] > 0, features[2], 1)
    return latent._replace(mean=jnp.where(own, found.mean, latent.mean)), jnp.where(own, share, 1)
