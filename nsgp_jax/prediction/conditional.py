"""The law of the process at new points, given the data and one draw of the parameters.

Everything here can be traced.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.frame import Frame, Points, new_points
from nsgp_jax.core.parameters import Params
from nsgp_jax.model.conditionals import is_scaled
from nsgp_jax.model.model import AtSites, Model
from nsgp_jax.parts.covariances import Covariance, Features
from nsgp_jax.parts.variances import VarianceField
from nsgp_jax.prediction import forecast
from nsgp_jax.solvers.base import Factor, Moments, Process, Series

_DEAFENING = 1e14  # a site with this much noise tells nothing


class Local(NamedTuple):
    """The log variance and log nugget at some points, each Gaussian; and any known noise."""

    log_variance: Float[Array, "*K m"]
    log_variance_spread: Float[Array, "*K m"]  # a variance
    nugget: Float[Array, "*K m"]
    log_nugget_spread: Float[Array, "*K m"]  # a variance
    known: Float[Array, "*K m"]

    def moment(self, power: float) -> Float[Array, "*K m"]:
        """Return E[s^power] (Huang 2008, eqs. 3.19 and 3.20)."""
        return kernels.conditional_scale(self.log_variance, self.log_variance_spread, power)

    def noise(self, model: Model) -> Float[Array, "*K m"]:
        """Return the expected variance of the noise."""
        nugget = self.nugget * jnp.exp(self.log_nugget_spread / 2)
        nugget = nugget * df / (df - 2) if (df := model.nugget.df) else nugget
        variance = self.moment(2)
        return model.nugget.variance(nugget, variance) + model.jitter * variance + self.known


class Law(NamedTuple):
    """Y = trend + s Z + noise, with each of the trend and Z Gaussian (Huang 2008, eq. 3.17).

    `level_variance` is the part of the trend's that belongs to a new site's level.
    `noise_share` multiplies the noise where a station's own is partly known.
    """

    trend: Float[Array, "*K T m"]
    trend_variance: Float[Array, "*K #T m"]
    z_mean: Float[Array, "*K T m"]
    z_variance: Float[Array, "*K #T m"]
    local: Local
    level_variance: Any = None
    noise_share: Any = None

    def noise(self, model: Model) -> Float[Array, "*K #T m"]:
        """Return the expected variance that noise adds."""
        noise = self.local.noise(model)[..., None, :]
        return noise if self.noise_share is None else noise * self.noise_share

    def moments(self) -> tuple[Float[Array, "*K T m"], Float[Array, "*K T m"]]:
        """Return the mean and variance of Y without its noise."""
        first, second = (self.local.moment(power)[..., None, :] for power in (1, 2))
        of_scale = jnp.expm1(self.local.log_variance_spread / 4)[..., None, :] * first**2
        variance = second * self.z_variance + of_scale * self.z_mean**2 + self.trend_variance
        return self.trend + first * self.z_mean, variance


class Levels(NamedTuple):
    """The mean and variance of the level at some points, and the share of the anomalies' variance
    that estimating it adds.

    A fitted site keeps its own level, whose error adds to that of its anomalies. At a new site the
    level's variance already holds the mean of the anomalies, so the share is negative.
    """

    mean: Float[np.ndarray, " m"]
    variance: Float[np.ndarray, " m"]
    share: Float[np.ndarray, "#m"]

    def added_to(self, law: Law, anomalies: np.ndarray) -> tuple[Law, np.ndarray]:
        """Return the law with the levels, given its own variance, and the variance they add."""
        extra = np.maximum(self.variance + self.share * anomalies, 0)
        return law._replace(
            trend=law.trend + self.mean,
            trend_variance=law.trend_variance + extra,
            level_variance=extra * (self.share < 0),
        ), extra


def local_law(
    model: Model, frame: Frame, params: Params, sites: AtSites, points: Points, images: Array
) -> Local:
    """Return the variance and nugget at some points. A new site draws its effects afresh."""
    eta = spread = jnp.zeros(len(images))
    if model.field and sites.loading is not None:
        knots = model.knots(params, frame)
        eta, spread = model.field.conditional(params, sites.loading, sites.images, images, knots)
    eta, spread = points.take(sites.eta, eta), points.take(0 * sites.eta, spread)
    return _local(model, frame, params, points, eta, spread)


def _local(
    model: Model, frame: Frame, params: Params, points: Points, eta: Array, spread: Array
) -> Local:
    unknown = jnp.where(jnp.asarray(points.site) >= 0, 0, model.nugget.spread(params) ** 2)
    nugget, known = (jnp.zeros(len(eta)) + a for a in model.noise_at(params, frame, points))
    return Local(model.log_variance(params, points.coords) + eta, spread, nugget, unknown, known)


def _kriged(
    model: Model,
    frame: Frame,
    series: Series,
    points: Points,
    params: Params,
    local: Local,
    krige: Callable[[Array], tuple[Moments, Any]],
) -> Law:
    """Return the law that `krige` gives from the residuals at the sites.

    If `params` holds a `beta_covariance`, the variance is that of universal kriging.
    """
    tables = (series.values - model.mean.at(params, frame, frame.points))[None]
    uncertain = params.get("beta_covariance", jnp.zeros(0)).size > 0
    if uncertain:
        tables = jnp.vstack([tables, model.mean.design(frame, frame.points)])
    (kriged, z_variance, _), share = krige(tables)
    design = model.mean.design(frame, points, times_asked(frame, series))
    trend_variance = jnp.zeros((1, len(points.coords)))
    if uncertain:
        shortfall = design - local.moment(1) * kriged[1:]
        spread = jnp.tensordot(params["beta_covariance"], shortfall, 1)
        trend_variance = jnp.sum(shortfall * spread, axis=0)
    trend = jnp.tensordot(params.get("beta", jnp.zeros(0)), design, 1)
    return Law(trend, trend_variance, kriged[0], z_variance, local, None, share)


def times_asked(frame: Frame, series: Series) -> Float[Array, " t"]:
    """Return the times to predict, as numbers."""
    return frame.constants["times"][series.rows] if series.asked is None else series.asked.times


def _conditioned(
    model: Model, factor: Factor, series: Series, new: Features, site: Any, tables: Array
) -> tuple[Moments, Any]:
    tables = tables / factor.process.sd
    found = forecast.condition(factor, series, tables, new)
    if site is None or not series.at_stations:
        return found, None
    return forecast.with_station_noise(model, factor, series, tables, new, site, found)


def conditional_law(
    model: Model,
    frame: Frame,
    series: Series,
    points: Points,
    params: Params,
    hidden: Array | None = None,
) -> Law:
    """Krige the standardised process to some points, from all the sites but the `hidden` ones."""
    sites, images = model.at_sites(params, frame), model.warp(params, frame, points.coords)
    if hidden is not None:
        process = sites.factor.process
        deaf = process._replace(noise=process.noise + _DEAFENING * hidden)
        sites = sites._replace(factor=model.solver.factor(deaf, frame.plan))
    new, local = (
        model.features(params, frame, points, images),
        local_law(model, frame, params, sites, points, images),
    )
    krige = partial(_conditioned, model, sites.factor, series, new, points.site)
    return _kriged(model, frame, series, points, params, local, krige)


def left_out_law(model: Model, frame: Frame, params: Params, series: Series) -> Law:
    """Krige each site from the others, with the variance and the image that they imply for it."""
    sites, points = model.at_sites(params, frame), frame.as_new(slice(None), series.rows)
    eta = spread = jnp.zeros(len(frame.coords))
    if model.field and sites.loading is not None:
        knots = model.knots(params, frame)
        eta, spread = model.field.left_out(params, sites.loading, sites.images, knots)
    moved = model.features(params, frame, points, model.warp.left_out(params, frame))

    def krige(tables: Array) -> tuple[Moments, None]:
        return sites.factor.leave_out(series, tables / sites.factor.process.sd, moved), None

    return _kriged(
        model,
        frame,
        series,
        points,
        params,
        _local(model, frame, params, points, eta, spread),
        krige,
    )


class _Unconditional(Covariance):
    """The correlation of s Z, with the variance field averaged out (Huang 2008, eq. 2.2)."""

    process: Covariance
    field: VarianceField

    def between(self, params: Params, a: Features, b: Features) -> Float[Array, "n m"]:
        total = params["tau2"] + self.field.site_variance(params)
        shared = self.field.smooth_covariance(params, a[1], b[1]) / total
        return kernels.shp_correlation(self.process.between(params, a[0], b[0]), shared, total)


def linear_law(model: Model, frame: Frame, series: Series, points: Points, params: Params) -> Law:
    """Krige with the unconditional covariance of SHP (Huang 2008, eqs. 3.25 and 3.26)."""
    assert model.field is not None

    def features(points: Points, images: Array) -> Features:
        return model.features(params, frame, points, images), images

    own = model.field.site_variance(params)
    variance = kernels.shp_moments(params["sigma2"], params["tau2"] + own).variance
    noise = jnp.add(*model.noise_at(params, frame, frame.points))
    noise = model.nugget.variance(noise, variance) / variance
    noise = 1 - jnp.exp(-own / 4) + noise + model.jitter
    sites, sd = (
        features(frame.points, model.warp.at_sites(params, frame)),
        jnp.full(len(frame.coords), jnp.sqrt(variance)),
    )
    process = Process(
        _Unconditional(model.process, model.field), model.time, params, sites, sd, noise
    )
    new = features(points, model.warp(params, frame, points.coords))
    krige = partial(
        _conditioned, model, model.solver.factor(process, frame.plan), series, new, None
    )
    zeros = jnp.zeros(len(points.coords))
    nugget, known = model.noise_at(params, frame, new_points(*points[:2]))
    local = Local(jnp.log(variance) + zeros, zeros, nugget + zeros, zeros, known + zeros)
    return _kriged(model, frame, series, points, params, local, krige)


def over_draws(model: Model, one: Callable[[Params], Any], shared: Params, varying: Params) -> Any:
    """Stack `one` over the draws. If they differ only in the scale of the sites, `vmap` leaves
    the factorisations outside the batch; otherwise a loop keeps one in memory at a time."""
    if not varying:
        return jax.tree.map(lambda a: a[None], one(shared))
    if set(varying) == {"latent"} and is_scaled(model):
        return jax.vmap(lambda own: one(shared | own))(varying)
    return jax.lax.map(lambda own: one(shared | own), varying)
