"""Realisations of a fitted model at new points."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.transforms import TRANSFORMS, piles_at_zero
from nsgp_jax.errors import FitError, InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit, middle_draw
from nsgp_jax.inference.common.runners import random_key
from nsgp_jax.limits import check_limit
from nsgp_jax.model.model import Model
from nsgp_jax.prediction import forecast
from nsgp_jax.prediction.conditional import times_asked
from nsgp_jax.prediction.process import level_law
from nsgp_jax.prediction.rows import as_cells, places_and_times
from nsgp_jax.prediction.structure import draw_local
from nsgp_jax.prediction.tails import Tails
from nsgp_jax.prediction.targets import Places, series_of, targets_of, with_stations
from nsgp_jax.prediction.when import at_each_time, has_row_times
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.base import Series
from nsgp_jax.solvers.blocks import BlockFactor, Plan
from nsgp_jax.solvers.vecchia import Vecchia
from nsgp_jax.threads import in_threads

_LEAST_JITTER = 1e-9
_MOST_SCREENING_LOSS = 0.3  # Matern orders up to 5/2 stay below it
_WIDE = Vecchia(neighbours=128)


def _in_time(shocks: Float[Array, "T m"], carried: Array | None) -> Float[Array, "T m"]:
    """Give independent rows these correlations with the row before."""
    if carried is None:
        return shocks

    def carry_over(previous: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        current = step[0] * previous + jnp.sqrt(1 - step[0] ** 2) * step[1]
        return current, current

    return jax.lax.scan(carry_over, shocks[0], (jnp.append(0, carried), shocks))[1]


@compiled
def _realisations(
    model: Model,
    frame: Frame,
    series: Series,
    targets: Points,
    shared: Params,
    varying: Params,
    keys: Array,
    conditional: bool,
    noise: bool,
) -> Float[Array, "K T m"]:
    """Simulate sites and targets together, then krige the mismatch at the sites away."""
    n, timeline = len(frame.coords), series.asked is not None

    def one(draw: tuple[Params, PRNGKeyArray]) -> Array:
        params, keys = shared | draw[0], jax.random.split(draw[1], 4)
        if params.get("beta_covariance", jnp.zeros(0)).size and conditional:
            params["beta"] = jax.random.multivariate_normal(
                keys[0], params["beta"], params["beta_covariance"]
            )
        sites = model.at_sites(params, frame)
        new, variance, own = draw_local(model, frame, params, sites, targets, keys[1])
        factor = sites.factor
        rows, own_rows, carried = forecast.timeline(factor.process, series)
        whole = series._replace(values=jnp.zeros((len(rows) * timeline + len(series.values), n)))
        drawn = factor.sample(keys[2], whole, new, max(model.jitter, _LEAST_JITTER))
        at_sites, z = (_in_time(part, carried) for part in drawn)
        errors = noise * jnp.sqrt(own) * _in_time(jax.random.normal(keys[3], z.shape), carried)
        z, errors, mismatch = z[rows], errors[rows], None
        if conditional:
            seen = (series.values - model.mean.at(params, frame, frame.points)) / factor.process.sd
            mismatch = (seen - at_sites[own_rows])[None]
            z += forecast.condition(factor, series, mismatch, new).mean[0]
        anomalies = jnp.sqrt(variance) * z + errors
        if noise and mismatch is not None and series.at_stations:
            site = jnp.asarray(targets.site)
            observed, features = forecast.as_observed(model, factor, new, site)
            kriged = forecast.condition(observed, series, mismatch, features).mean[0]
            stations = factor.process.sd[site] * (at_sites[rows][:, site] + kriged)
            anomalies = jnp.where(forecast.unobserved(series, site), stations, anomalies)
        return model.mean.at(params, frame, targets, times_asked(frame, series)) + anomalies

    return jax.lax.map(one, (varying, keys))


@compiled
def _screening_loss(model: Model, frame: Frame, targets: Points, params: Params) -> Array:
    factor = BlockFactor(model.at_sites(params, frame).factor.process, frame.plan)
    new = model.features(params, frame, targets, model.warp(params, frame, targets.coords))
    return factor.screening_loss(new, max(model.jitter, _LEAST_JITTER))


def _joint_frame(fit: Fit, targets: Points) -> Frame:
    """Return the frame with the solver's plan to simulate at the targets.

    Under a very smooth correlation near points do not screen off farther ones. Blocks then draw a
    field that is too rough, and whose spread about the kriged mean is too wide, unless they get
    more neighbours.
    """
    frame = fit.frame_for(targets, joint=True)
    if not isinstance(frame.plan, Plan):
        return frame
    if np.asarray(frame.plan.blocks).shape[1] > 2 * _WIDE.neighbours:
        return frame
    params = middle_draw(fit)
    if _screening_loss(fit.model.shared(), frame, targets, params) <= _MOST_SCREENING_LOSS:
        return frame
    wide = dataclasses.replace(fit, model=fit.model.with_solver(_WIDE))
    blocks = wide.frame_for(targets, joint=True).plan.blocks
    return frame._replace(plan=dataclasses.replace(frame.plan, blocks=blocks))


def _simulate(
    fit: Fit,
    sites: Sites,
    times: np.ndarray | None,
    count: int,
    conditional: bool,
    noise: bool,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count T m"]:
    shared, varying = fit.thinned(sys.maxsize, bootstrap=True)
    picked = rng.integers(max(map(len, varying.values()), default=1), size=count)
    varying = {name: values[picked] for name, values in varying.items()}
    keys = jax.random.split(random_key(int(rng.integers(2**62))), count)
    targets = targets_of(fit, sites, times=times)
    frame = _joint_frame(fit, targets)
    series = with_stations(series_of(fit, times), targets)
    step = 1 if fit.model.solver.local else count
    progress = Progress("simulating", count)

    def some(start: int) -> Array:
        own = jax.tree.map(lambda a: a[start : start + step], (varying, keys))
        return _realisations(fit.model, frame, series, targets, shared, *own, conditional, noise)

    values = np.concatenate(
        in_threads(some, [*range(0, count, step)], lambda: progress.advance(step))
    )
    if fit.levels is not None:
        if fit.level_fit is None:
            mean, variance = level_law(fit, sites)
            levels = rng.normal(mean, np.sqrt(variance), (count, 1, len(sites)))
        else:
            levels = _simulate(fit.level_fit, sites, None, count, True, True, rng)
        values += np.asarray(targets.take(fit.levels, levels))
    return values


@on_host()
def simulate(
    fit: Fit,
    at: Places,
    *,
    times: ArrayLike | None = None,
    draws: int = 1,
    conditional: bool = True,
    noise: bool = False,
    seed: int = 0,
) -> np.ndarray:
    """Simulate the process jointly at some points, in the data's own units.

    Each realisation takes its own draw of the parameters, from the bootstrap if there is one.

    Args:
        fit: A fitted model.
        at: Coordinates in the plane of the fit, or `Sites`, or `Data` whose sites to use.
        times: As in `predict`.
        draws: The number of realisations.
        conditional: Whether realisations honour the observed values. If not, they still share the
            fitted mean, warp and variance field.
        noise: Whether to add the nugget, as in a new observation.
        seed: That of the random numbers.

    Returns:
        An array of shape (draws, m) or, for places that share their times, (draws, T, m).

    Raises:
        InputError: The places do not suit the fit, or too much is asked for.
        FitError: The fit has no finite estimate, or the values cannot be computed.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> ns.simulate(fitted, [0.5, 4.0], draws=3).shape
        (3, 2)
    """
    places, times = places_and_times(fit, at, times)
    cells = as_cells(fit, places) if has_row_times(fit, places) else None
    if cells is not None:
        places, times = cells.places, cells.times
    sites = at_each_time(fit, places, times)
    if draws < 1:
        raise InputError(f"draws is {draws}; give 1 or more")
    local = all(member.model.solver.local for _, member in fit.members)
    check_limit("points simulated by blocks" if local else "jointly simulated points", len(sites))
    extra = 0 if times is None or times is fit.data.times else len(times) * fit.data.replicated
    check_limit("predictions", draws * len(sites) * (len(fit.data.values) + extra))
    rng = np.random.default_rng(jax.random.key_data(random_key(seed)).tolist())
    counts = rng.multinomial(draws, [weight for weight, _ in fit.members])
    parts = [
        _simulate(member, sites, times, int(count), conditional, noise, rng)
        for count, (_, member) in zip(counts, fit.members, strict=True)
        if count
    ]
    values, transform = rng.permutation(np.concatenate(parts)), fit.model.transform
    if not np.isfinite(values).all():
        raise FitError(
            "the joint covariance could not be factorised; use fewer points or more jitter"
        )
    if piles_at_zero(transform, fit.data.values):
        values = np.maximum(values, 0)
    with np.errstate(over="ignore"):
        values = TRANSFORMS[transform].inverse(values)
    Tails(fit).check("simulated values", values)
    if not np.isfinite(values).all():
        raise FitError(
            f"undoing the {transform} transform overflows; use sqrt or a constant variance"
        )
    if cells is not None:
        return values[:, cells.time, cells.place]
    return values[:, 0] if times is None else values.reshape(draws, len(times), -1)
