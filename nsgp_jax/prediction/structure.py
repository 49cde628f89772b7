"""The fitted second-order structure anywhere: variances, covariances, site effects and the warp.

Everything here is on the model's scale, which is the transformed one if there is a transform.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.compiling import compiled
from nsgp_jax.core.clock import clock_of
from nsgp_jax.core.data import Sites, as_days
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.common.runners import random_key
from nsgp_jax.limits import check_limit
from nsgp_jax.model.model import AtSites, Model
from nsgp_jax.parts.covariances import Features, take_rows
from nsgp_jax.prediction.conditional import Local, local_law
from nsgp_jax.prediction.draws import affordable_draws, map_draws
from nsgp_jax.prediction.mixture import Mixture, pool
from nsgp_jax.prediction.targets import Places, as_sites, targets_of
from nsgp_jax.prediction.when import asked_times, has_row_times
from nsgp_jax.solvers.base import Moments, Process, complete_series

Quantity = Literal["variance", "sd", "alpha"]
Kind = Literal["covariance", "correlation", "dispersion"]


class Estimate(NamedTuple):
    """A mean, a standard deviation and the limits of a central interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class SiteEffects(NamedTuple):
    """The factors by which each site's variance and nugget exceed what its place implies.

    `unusual` marks a site whose nugget is above, or whose variance is above or below, that of
    nearly all sites: past two standard deviations of the effects, and clearly past a factor of 2.
    """

    variance: Estimate
    nugget: Estimate
    unusual: np.ndarray


def _tails(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise InputError(f"the level is {level}; give a probability such as 0.95")
    return (1 - level) / 2, (1 + level) / 2


def _of_gaussians(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, transform: str, level: float
) -> Estimate:
    """Summarise a mixture of Gaussians, or under the transform "log" of their exponentials."""
    variances = np.maximum(variances, 1e-24)[:, None]
    mixture = Mixture(weights, means[:, None], variances, variances, transform)
    mean, variance, _ = mixture.moments()
    return Estimate(mean[0], np.sqrt(variance[0]), *(mixture.quantile(q)[0] for q in _tails(level)))


def _of_draws(weights: np.ndarray, draws: np.ndarray, level: float) -> Estimate:
    mean, variance = pool(weights, draws, np.zeros(len(weights)))
    limits = np.quantile(draws, _tails(level), axis=0, weights=weights, method="inverted_cdf")
    return Estimate(mean, np.sqrt(variance), *limits)


def _over_members(fit: Fit, most: int, work: Callable[..., Any]) -> tuple[np.ndarray, Any]:
    """Run `work` on the draws of each member, and return their weights and the joined results."""
    results, weights = [], []
    with on_host():
        for weight, member in fit.members:
            draws = member.thinned(affordable_draws(member, most), bootstrap=True)
            results.append(jax.device_get(work(member, *draws)))
            count = len(jax.tree.leaves(results[-1])[0])
            weights.append(np.full(count, weight / count))
    return np.concatenate(weights), jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def local_at(model: Model, frame: Frame, params: Params, targets: Points) -> Local:
    """Return the law of the variance and nugget at the targets, for one draw."""
    images = model.warp(params, frame, targets.coords)
    return local_law(model, frame, params, model.at_sites(params, frame), targets, images)


def krige_rows(
    model: Model,
    frame: Frame,
    params: Params,
    targets: Points,
    rows: Callable[[Process, Features], Array],
) -> tuple[Moments, Features]:
    """Krige to the targets, as complete times, the rows that follow from the process and the
    targets' features; return those features too."""
    factor = model.at_sites(params, frame).factor
    new = model.features(params, frame, targets, model.warp(params, frame, targets.coords))
    table = rows(factor.process, new)
    return factor.condition(complete_series(table), table[None], new), new


def _quantity_at(
    model: Model, frame: Frame, params: Params, targets: Points, quantity: Quantity
) -> tuple:
    mean, variance = local_at(model, frame, params, targets)[:2]
    if quantity == "alpha":
        tau2 = params.get("tau2", 1.0)
        return (mean - model.log_variance(params, targets.coords)) / tau2**0.5, variance / tau2
    features = model.features(params, frame, targets, model.warp(params, frame, targets.coords))
    mean = mean + jnp.log(model.process.diagonal(params, features))
    return (mean / 2, variance / 4) if quantity == "sd" else (mean, variance)


@on_host()
def variance_field(
    fit: Fit, at: Places, *, quantity: Quantity = "variance", level: float = 0.95
) -> Estimate:
    """Estimate the variance of the process, without its nugget, at any points.

    The mean and standard deviation are those of Damian et al. (2003, eqs. 21 and 23).

    Args:
        fit: A fitted model.
        at: Coordinates in the plane of the fit, or `Sites`, or `Data` whose sites to use.
        quantity: "variance", "sd" for the conditional standard deviation, or "alpha" for the
            standardised latent field (Huang 2008, section 3.2.1).
        level: The probability inside the interval.

    Returns:
        The `mean`, `sd`, `lower` and `upper` of the quantity at each point, on the model's scale.

    Raises:
        InputError: The places do not suit the fit, or an option is out of range.
        FitError: The fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> field = ns.variance_field(fitted, [0.5, 4.0])
        >>> np.allclose(field.mean, fitted.params["sigma2"])  # this model is stationary
        True
    """
    check_choice("quantity", quantity, Quantity)
    sites, parts = as_sites(fit, at), []
    size = min(len(sites), 5000)
    for start in range(0, len(sites), size):
        chunk = sites.select(np.minimum(np.arange(start, start + size), len(sites) - 1))

        def work(member: Fit, *draws: Params, chunk: Any = chunk) -> Any:
            targets = targets_of(member, chunk, with_mean=False)
            return map_draws(_quantity_at, member, draws, targets, quantity)

        weights, (means, variances) = _over_members(fit, 1000, work)
        parts.append(
            _of_gaussians(
                weights, means, variances, "none" if quantity == "alpha" else "log", level
            )
        )
    return Estimate(*np.concatenate(parts, axis=1)[:, : len(sites)])


def draw_local(
    model: Model, frame: Frame, params: Params, sites: AtSites, targets: Points, key: PRNGKeyArray
) -> tuple[Features, Float[Array, " m"], Float[Array, " m"]]:
    """Return the targets' features and one joint draw of their variances and noise variances
    (Damian et al. 2003, eqs. 18 and 19)."""
    images = model.warp(params, frame, targets.coords)
    local = local_law(model, frame, params, sites, targets, images)
    first, second = jax.random.normal(key, (2, len(images)))
    shift = jnp.sqrt(local.log_variance_spread) * first
    if model.field and sites.loading is not None and model.field.rank is None:
        root = model.field.joint_root(params, sites.loading, sites.images, images, model.jitter)
        shift = targets.take(0 * sites.eta, root @ first)
    variance = jnp.exp(local.log_variance + shift)
    nugget = local.nugget * jnp.exp(jnp.sqrt(local.log_nugget_spread) * second)
    if df := model.nugget.df:
        nugget *= df / jax.random.chisquare(jax.random.fold_in(key, 1), df, nugget.shape)
    noise = model.nugget.variance(nugget, variance) + local.known
    return model.features(params, frame, targets, images), variance, noise


@compiled
def _covariances(
    model: Model,
    frame: Frame,
    shared: Params,
    varying: Params,
    targets: Points,
    keys: Array,
    rows: Array,
    columns: Array,
    steps: Array | None,
    kind: Kind,
    noise: bool,
) -> Float[Array, "K a b"]:
    def one(draw: tuple[Params, PRNGKeyArray]) -> Array:
        params = shared | draw[0]
        new, variance, own = draw_local(
            model, frame, params, model.at_sites(params, frame), targets, draw[1]
        )
        total = variance * model.process.diagonal(params, new) + noise * own
        a, b = (take_rows(new, index) for index in (rows, columns))
        cross = model.process.between(params, a, b) * jnp.sqrt(
            jnp.outer(variance[rows], variance[columns])
        )
        if steps is not None:
            cross *= model.time.between(params, steps[rows, None], steps[columns])
        cross = jnp.where(rows[:, None] == columns, total[columns], cross)
        correlation = cross / jnp.sqrt(jnp.outer(total[rows], total[columns]))
        return {
            "covariance": cross,
            "correlation": correlation,
            "dispersion": 2 * (1 - correlation),
        }[kind]

    return jax.lax.map(one, (varying, keys))


@on_host()
def covariance(
    fit: Fit,
    a: Places,
    b: Places | None = None,
    *,
    kind: Kind = "covariance",
    noise: bool = True,
    level: float = 0.95,
    seed: int = 0,
) -> Estimate:
    """Estimate the matrix between the points `a` and the points `b`, or among `a`.

    Intervals come from the posterior or the bootstrap; those of a maximum likelihood fit hold its
    parameters fixed.

    Args:
        fit: A fitted model.
        a: Places, as in `predict`.
        b: Other places; `a` by default.
        kind: "covariance", "correlation", or "dispersion", which is 2 (1 - correlation).
        noise: Whether each point's variance includes its nugget, as an observation's does. Noise
            belongs to an observation, so a point of `a` shares none with a point of `b`.
        level: The probability inside the interval.
        seed: That of the random numbers.

    Returns:
        The matrices `mean`, `sd`, `lower` and `upper`, with a row for each point of `a`.

    Raises:
        InputError: The places do not suit the fit, or an option is out of range.
        FitError: The fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> found = ns.covariance(fitted, [0.0], [2.0], kind="correlation", noise=False)
        >>> np.allclose(found.mean, np.exp(-2 * fitted.params["phi_z"]))
        True
    """
    check_choice("kind", kind, Kind)
    sets = [as_sites(fit, places, with_row_times=True) for places in ([a] if b is None else [a, b])]
    steps = _steps_of_rows(fit, sets)
    count = sum(len(sites) for sites in sets)
    check_limit("jointly simulated points", count)
    rows, columns = np.arange(len(sets[0])), np.arange(count - len(sets[-1]), count)
    most = int(np.clip(min(5e7 / (len(rows) * len(columns)), 2e11 / count**3), 20, 1000))

    def work(member: Fit, shared: Params, varying: Params) -> Array:
        parts = [targets_of(member, sites, with_mean=False) for sites in sets]
        targets = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        random = member.model.has_local_effects
        draws = max((len(v) for v in varying.values()), default=most if random else 1)
        keys = jax.random.split(random_key(seed), draws)
        return _covariances(
            member.model,
            member.frame,
            shared,
            varying,
            targets,
            keys,
            rows,
            columns,
            steps,
            kind,
            noise,
        )

    return _of_draws(*_over_members(fit, most, work), level)


def _steps_of_rows(fit: Fit, sets: list[Sites]) -> Float[np.ndarray, " m"] | None:
    """Return the places' own times on a network's clock, or None if they share one time."""
    timed = [sites for sites in sets if has_row_times(fit, sites)]
    if not timed:
        return None
    if len(timed) < len(sets):
        raise InputError("only one set of places has times; give times to both, or to neither")
    times: Any = [asked_times(fit, sites.times) for sites in sets]
    return clock_of(fit.data).steps(as_days(np.concatenate(times)))


def _images(model: Model, frame: Frame, params: Params, points: Array) -> Array:
    return model.warp(params, frame, points)


@on_host()
def warp(fit: Fit, at: Places | None = None) -> Float[np.ndarray, "m k"]:
    """Return the images of the points, or of the sites: the estimate, or the posterior mean.

    Args:
        fit: A fitted model.
        at: Places, as in `predict`; the fitted sites by default.

    Returns:
        A row of warped coordinates for each point. Only their distances have meaning.

    Raises:
        InputError: The places do not suit the fit.
        FitError: The fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> print(np.ptp(ns.warp(fitted, [0.5, 4.0])).round(1))  # this model has no warp
        3.5
    """
    points = as_sites(fit, fit.data if at is None else at).coords
    return map_draws(_images, fit, fit.thinned(200), points).mean(axis=0)


def _effects(model: Model, frame: Frame, params: Params) -> tuple[Array, Array, Array]:
    zeros = jnp.zeros(len(frame.coords))
    variance = zeros, zeros
    if model.field and model.field.site_effects:
        variance = model.field.own_effects(params, model.loading(params, frame))
    return *variance, zeros + model.nugget.spread(params) * params.get("site_nugget", 0.0)


def has_site_effects(model: Model) -> bool:
    """Whether the model gives sites effects of their own."""
    return model.nugget.site_effects or bool(model.field and model.field.site_effects)


@on_host()
def site_effects(fit: Fit, *, level: float = 0.95) -> SiteEffects:
    """Estimate each fitted site's own effects, among which a faulty station stands out.

    Args:
        fit: A fitted model.
        level: The probability inside the interval.

    Returns:
        The factors on each site's `variance` and `nugget`, each with `mean`, `sd`, `lower` and
        `upper`, and which sites are `unusual`.

    Raises:
        InputError: The model has no site effects, or `level` is not a probability.
        FitError: The fit has no finite estimate.

    Example:
        >>> values = np.random.default_rng(0).normal(size=(40, 4)) * [1, 1, 1, 9]
        >>> held = {"sigma2": 0.1, "phi_z": 1.0, "site_nugget_sd": 1.0}
        >>> model = ns.gp(mean="zero", nugget=ns.Nugget(site_effects=True), fixed=held)
        >>> effects = ns.site_effects(ns.fit(model, ns.Data(np.arange(4), values)))
        >>> print(effects.nugget.mean.argmax())
        3
    """
    owners = [member for _, member in fit.members if has_site_effects(member.model)]
    if not owners:
        raise InputError("this model has no site effects; fit one with site_effects=True")
    weights, (mean, variance, nugget) = _over_members(
        owners[0], 1000, lambda member, *draws: map_draws(_effects, member, draws)
    )
    unusual, params = np.zeros(len(fit.data.sites), bool), owners[0].params
    sds = np.sqrt(np.maximum(variance, 1e-24))
    for means, sd, name in (
        (mean, sds, "variance"),
        (-mean, sds, "variance"),
        (nugget, 1e-12, "nugget"),
    ):
        extreme = weights @ means > 2 * params.get(f"site_{name}_sd", 0)
        unusual |= extreme & (weights @ ndtr((means - np.log(2)) / sd) > _tails(level)[1])
    return SiteEffects(
        _of_gaussians(weights, mean, variance, "log", level),
        _of_draws(weights, np.exp(nugget), level),
        unusual,
    )
