"""The law of the process at new points, given the data and one draw of the parameters.

Everything here can be traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nsgp_jax import kernels
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.kernels.linalg import add_diagonal, cholesky, invert_lower, whitened_norms
from nsgp_jax.model.conditionals import is_scaled
from nsgp_jax.model.model import AtSites, Model
from nsgp_jax.model.problem import design_tables
from nsgp_jax.solvers import gaps

_TILE = 128


class Series(NamedTuple):
    """The transformed values less any site levels, with NaN in the gaps, and the gaps' index.

    `rows` are the times to predict.
    """

    values: Float[Any, "T n"]
    missing: Int[Any, "T g"]
    serial: tuple[Int[Any, " T-1"], Int[Any, "2 M"]] | None
    rows: Int[Any, " t"]


class Targets(NamedTuple):
    """Where to predict. `site` is the fitted site that a point is, or -1."""

    points: Float[Any, "m d"]
    covariates: Float[Any, "m c"]
    site: Int[Any, " m"]


class Local(NamedTuple):
    """The log variance and log nugget at some points, each Gaussian."""

    log_variance: Float[Array, "*K m"]
    log_variance_spread: Float[Array, "*K m"]  # a variance
    nugget: Float[Array, "*K m"]
    log_nugget_spread: Float[Array, "*K m"]  # a variance

    def moment(self, power: float) -> Float[Array, "*K m"]:
        """Return E[s^power] (Huang 2008, eqs. 3.19 and 3.20)."""
        return kernels.conditional_scale(self.log_variance, self.log_variance_spread, power)

    def noise(self, model: Model) -> Float[Array, "*K m"]:
        """Return the expected variance of the noise."""
        nugget = self.nugget * jnp.exp(self.log_nugget_spread / 2)
        return model.nugget.variance(nugget, self.moment(2)) + model.jitter * self.moment(2)


class Law(NamedTuple):
    """Y = trend + s Z + noise, with each of the trend and Z Gaussian (Huang 2008, eq. 3.17)."""

    trend: Float[Array, "*K T m"]
    trend_variance: Float[Array, "*K #T m"]
    z_mean: Float[Array, "*K T m"]
    z_variance: Float[Array, "*K #T m"]
    local: Local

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
            trend=law.trend + self.mean, trend_variance=law.trend_variance + extra
        ), extra


def complete_series(values: Float[Array, "T n"]) -> Series:
    """Wrap values that have no gaps and independent times."""
    return Series(values, jnp.zeros((len(values), 0), int), None, jnp.arange(len(values)))


def plain_targets(points: Float[Array, "m d"]) -> Targets:
    """Wrap new points that have no covariates."""
    return Targets(points, jnp.zeros((len(points), 0)), jnp.full(len(points), -1))


def local_law(
    model: Model, frame: Frame, params: Params, sites: AtSites, targets: Targets, images: Array
) -> Local:
    """Return the variance and nugget at the targets. A new site draws its effects afresh."""
    known, zeros = targets.site >= 0, jnp.zeros(len(images))
    eta, spread = zeros, zeros
    if model.field and sites.loading is not None:
        knots = model.knots(params, frame)
        eta, spread = model.field.conditional(params, sites.loading, sites.images, images, knots)
        eta, spread = jnp.where(known, sites.eta[targets.site], eta), jnp.where(known, 0, spread)
    nugget = zeros + model.nugget.level(params)
    if model.nugget.site_effects:
        nugget = jnp.where(known, model.nugget.at_sites(params)[targets.site], nugget)
    nugget_spread = jnp.where(known, 0, model.nugget.spread(params) ** 2)
    return Local(model.log_variance(params, targets.points) + eta, spread, nugget, nugget_spread)


def trend_at(model: Model, frame: Frame, params: Params, points: Array, covariates: Array) -> Array:
    """Return the regression mean as a table of times by points."""
    design = design_tables(model, frame, points, covariates)
    return jnp.tensordot(params.get("beta", jnp.zeros(0)), design, 1)


def fill(series: Series, params: Params, precision: Array, tables: Array) -> gaps.Filled:
    """Put conditional means in the gaps of standardised tables."""
    tables = jnp.where(jnp.isnan(series.values), 0, tables)
    if series.serial is None:
        return gaps.fill_independent(precision, tables, series.missing)
    in_time = gaps.autoregression(params["autocorrelation"], series.serial[0], False)[0]
    return gaps.fill_serial(precision, in_time, tables, series.missing, series.serial[1])


def _gap_variance(series: Series, filled: gaps.Filled, weights: Float[Array, "n m"]) -> Array:
    """Return what the filled gaps add to the kriging variance at each time."""
    at_gaps = gaps.rows_at_gaps(weights, series.missing[series.rows])
    return jnp.sum(at_gaps * (filled.covariance[series.rows] @ at_gaps), axis=1)


def _in_tiles(work: Callable[[Array], Any], points: Float[Array, "m k"], sites: int) -> Any:
    """Return work(points), whose arrays end in an axis of points. On a CPU, a few points at a
    time keep their correlations with many sites in the cache."""
    count, width = points.shape
    if sites <= _TILE or count <= 8 * _TILE or jax.default_backend() != "cpu":
        return work(points)
    tiles = jnp.pad(points, ((0, -count % _TILE), (0, 0)), mode="edge").reshape(-1, _TILE, width)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)[..., :count],
        jax.lax.map(work, tiles),
    )


def conditional_law(
    model: Model, frame: Frame, series: Series, targets: Targets, params: Params
) -> Law:
    """Krige the standardised process to the targets.

    If `params` holds a `beta_covariance`, the variance is that of universal kriging.
    """
    sites, images = model.at_sites(params, frame), model.warp(params, frame, targets.points)
    local = local_law(model, frame, params, sites, targets, images)
    whiten = invert_lower(cholesky(sites.core))
    tables = (series.values - trend_at(model, frame, params, frame.coords, frame.covariates))[None]
    uncertain = params.get("beta_covariance", jnp.zeros(0)).size > 0
    if uncertain:
        tables = jnp.vstack([tables, design_tables(model, frame, frame.coords, frame.covariates)])
    tables, norms = tables / sites.sd, whitened_norms(whiten)
    if series.missing.size:
        precision = whiten.T @ whiten
        filled = fill(series, params, precision, tables)
        tables = filled.tables
    solved = tables[:, series.rows] @ whiten.T @ whiten

    def krige(images: Array) -> tuple[Array, Array]:
        cross = model.rho(params, sites.images, images)
        variance = (model.rho_diagonal(params, images) - norms(cross))[None]
        if series.missing.size:
            variance += _gap_variance(series, filled, precision @ cross)
        return solved @ cross, variance

    kriged, z_variance = _in_tiles(krige, images, len(whiten))
    trend_variance = jnp.zeros((1, len(images)))
    if uncertain:
        design = design_tables(model, frame, targets.points, targets.covariates)
        shortfall = design[:, series.rows] - local.moment(1) * kriged[1:]
        spread = jnp.tensordot(params["beta_covariance"], shortfall, 1)
        trend_variance = jnp.sum(shortfall * spread, axis=0)
    trend = trend_at(model, frame, params, targets.points, targets.covariates)[series.rows]
    return Law(trend, trend_variance, kriged[0], jnp.maximum(z_variance, 0), local)


def linear_law(model: Model, frame: Frame, series: Series, targets: Targets, params: Params) -> Law:
    """Krige with the unconditional covariance of SHP (Huang 2008, eqs. 3.25 and 3.26)."""
    field = model.field
    assert field is not None
    sites, images = model.warp.at_sites(params, frame), model.warp(params, frame, targets.points)
    total = params["tau2"] + field.site_variance(params)

    def rho(other: Array) -> Array:
        shared = field.smooth_covariance(params, sites, other) / total
        return kernels.shp_correlation(model.rho(params, sites, other), shared, total)

    variance = kernels.shp_moments(params["sigma2"], total).variance
    noise = model.nugget.variance(model.nugget.at_sites(params), variance) / variance
    own = 1 - jnp.exp(-field.site_variance(params) / 4)
    whiten = invert_lower(cholesky(add_diagonal(rho(sites), own + noise + model.jitter)))
    cross, precision = rho(images), whiten.T @ whiten
    residuals = series.values - trend_at(model, frame, params, frame.coords, frame.covariates)
    filled = fill(series, params, precision, residuals[None] / jnp.sqrt(variance))
    z_variance = (
        1 - whitened_norms(whiten)(cross) + _gap_variance(series, filled, precision @ cross)
    )
    zeros = jnp.zeros(len(images))
    local = Local(jnp.log(variance) + zeros, zeros, model.nugget.level(params) + zeros, zeros)
    trend = trend_at(model, frame, params, targets.points, targets.covariates)[series.rows]
    z_mean = filled.tables[0, series.rows] @ whiten.T @ whiten @ cross
    return Law(trend, zeros[None], z_mean, jnp.maximum(z_variance, 0), local)


def over_draws(model: Model, one: Callable[[Params], Any], shared: Params, varying: Params) -> Any:
    """Stack `one` over the draws. If they differ only in the scale of the sites, `vmap` leaves
    the factorisations outside the batch; otherwise a loop keeps one in memory at a time."""
    if not varying:
        return jax.tree.map(lambda a: a[None], one(shared))
    if set(varying) == {"latent"} and is_scaled(model):
        return jax.vmap(lambda own: one(shared | own))(varying)
    return jax.lax.map(lambda own: one(shared | own), varying)
