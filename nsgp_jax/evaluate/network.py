"""Where to put new sites."""

from typing import Literal

import numpy as np

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.core.data import Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.evaluate.windows import gains, greedy_by_windows, observe
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.common.runners import random_key
from nsgp_jax.limits import check_limit
from nsgp_jax.model.model import Model
from nsgp_jax.prediction import forecast
from nsgp_jax.prediction.draws import affordable_draws, map_draws
from nsgp_jax.prediction.laws import COMPONENTS
from nsgp_jax.prediction.process import Prediction
from nsgp_jax.prediction.rows import places_and_times
from nsgp_jax.prediction.structure import krige_rows, local_at
from nsgp_jax.prediction.targets import Places, targets_of
from nsgp_jax.prediction.when import placed_rows
from nsgp_jax.progress import stage
from nsgp_jax.solvers.base import Asked

Strategy = Literal["greedy", "variance", "conditional"]
_CHUNK = 5000


@stage("choosing sites")
@on_host()
def design(
    fit: Fit, candidates: Places, *, count: int, strategy: Strategy = "greedy", seed: int = 0
) -> Int[np.ndarray, " count"]:
    """Choose new sites among candidates, and return their positions in the order chosen.

    Args:
        fit: A fitted model.
        candidates: Places, as in `predict`. One with a time of its own stands for an observation
            at that time.
        count: How many to choose.
        strategy: "greedy" takes, each time, the site that most lowers the prediction variance
            summed over the candidates. "variance" draws sites at random in proportion to their
            prediction variance (Huang 2008, eq. 3.22). "conditional" draws them in proportion to
            the part of it that would remain if the variance field and the mean were known (eqs.
            3.18 and 3.23), as section 5.2 does.
        seed: That of the random numbers.

    Returns:
        Indices into the candidates.

    Raises:
        InputError: The places do not suit the fit, or are too many, or `count` is out of range.
        FitError: The fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> ns.design(fitted, [0.1, 3.0, 9.0], count=1).tolist()
        [2]
    """
    check_choice("strategy", strategy, Strategy)
    sites = places_and_times(fit, candidates, None)[0]
    if not 1 <= count <= len(sites):
        raise InputError(f"count is {count}; give between 1 and the {len(sites)} candidates")
    if strategy != "greedy":
        random_key(seed)
        if strategy == "conditional":
            variance = conditional_variance(fit, sites)
        else:
            variance = np.atleast_2d(Prediction(fit, sites, False, None).latent_variance).mean(
                axis=0
            )
        rng, variance = np.random.default_rng(seed), variance + 1e-300
        return rng.choice(len(sites), count, replace=False, p=variance / variance.sum())

    if all(member.model.solver.local for _, member in fit.members):
        return greedy_by_windows(fit, sites, count)
    check_limit("jointly simulated points", len(sites))
    remaining, noise = _error_covariance(fit, sites)
    chosen: list[int] = []
    for _ in range(count):
        worth = gains(remaining, noise)
        worth[chosen] = -np.inf
        chosen.append(int(np.argmax(worth)))
        observe(remaining, noise, chosen[-1])
    return np.array(chosen)


def _kriging_variance(
    model: Model, frame: Frame, params: Params, targets: Points, asked: Asked | None
) -> Array:
    kriged, new = krige_rows(model, frame, params, targets, lambda own, _: own.sd[None])
    left = kriged.variance[0]
    if asked is not None:
        fresh = forecast.bridge(model.time, params, asked).fresh[:, 0]
        left += fresh * (model.process.diagonal(params, new) - left)
    return local_at(model, frame, params, targets).moment(2) * left


def conditional_variance(fit: Fit, sites: Sites) -> Float[np.ndarray, " m"]:
    """Return the posterior mean of eq. 3.18 of Huang (2008), on the model's scale, at a time when
    every site reports."""
    total = np.zeros(len(sites))
    for weight, member in fit.members:
        draws = member.thinned(affordable_draws(member, COMPONENTS))
        for start in range(0, len(sites), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            targets = targets_of(member, sites.select(chunk), with_mean=False)
            frame = member.frame_for(targets)
            asked = placed_rows(member, sites.select(chunk))
            found = map_draws(_kriging_variance, member, draws, targets, asked, frame=frame)
            total[chunk] += weight * found.mean(axis=0)
    return total


def _error_covariance(
    fit: Fit, sites: Sites
) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, " m"]]:
    """Return the covariance of the kriging errors at a time when every site reports, and the
    candidates' noise, averaged over a few draws."""
    total, noise = np.zeros((len(sites), len(sites))), np.zeros(len(sites))
    with on_host():
        for weight, member in fit.members:
            model, frame = (
                member.model,
                member.frame_for(targets_of(member, sites, with_mean=False)),
            )
            shared, varying = member.thinned(10)
            targets = targets_of(member, sites, with_mean=False)
            asked = placed_rows(member, sites)
            draws = max((len(values) for values in varying.values()), default=1)
            for draw in range(draws):
                params = shared | {name: values[draw] for name, values in varying.items()}
                kriged, new = krige_rows(
                    model, frame, params, targets, lambda own, new: own.cross(new).T
                )
                prior = model.process.between(params, new, new)
                error = forecast.error_covariance(model.time, params, asked, prior, kriged.mean[0])
                local = local_at(model, frame, params, targets)
                sd = local.moment(2) ** 0.5
                total += weight / draws * np.asarray(error) * np.outer(sd, sd)
                noise += weight / draws * np.asarray(local.noise(model) + 1e-12 * sd**2)
    return total, noise
