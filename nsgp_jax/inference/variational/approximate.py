"""A variational fit on the host: a stationary start, the ascent, and draws."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from nsgp_jax.arrays import Float, PRNGKeyArray
from nsgp_jax.core.data import Data
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.wild import spikes
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Outcome
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml.blocked import BlockSearch
from nsgp_jax.inference.ml.searches import maximise
from nsgp_jax.inference.variational import ascent
from nsgp_jax.kernels.vecchia import BLOCK
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

_STEPS = 500, 4000
_PASSES = 16
_DRAWS = 16, 100
_NUMBERS_DRAWN = 2_000_000
_MOST_FAILURES = 0.1
_MOST_SWAYED = 2000  # sites
_LEAST_NOISE = 0.01  # of the variance


class Start(NamedTuple):
    """The estimates of a model without its effects; and the problem, with neighbours chosen under
    that model's stretch."""

    problem: Problem
    params: dict[str, np.ndarray]


def fit_variational(
    model: Model, data: Data, problem: Problem, key: PRNGKeyArray, *, steps: int | None = None
) -> Outcome:
    """Approximate the posterior by a Gaussian, and draw from it in opposite pairs.

    Args:
        steps: Those of Adam. By default 500 to 4,000, by the number of sites.
    """
    if steps is not None and steps < 1:
        raise InputError(f"steps is {steps}; give 1 or more")
    if not model.free(problem.frame):
        raise InputError("every parameter is fixed, so there is nothing to fit; use method ml")
    start = stationary_start(model, data, problem)
    return approximate(model, start, key, steps or usual_steps(len(data.sites)))


def approximate(model: Model, start: Start, key: PRNGKeyArray, steps: int) -> Outcome:
    """Ascend from a start, and draw."""
    problem = jax.device_put(start.problem)
    state = ascent.begin(model, problem.frame, start.params)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    q, _, failures = ascent.ascend(model, problem, state, rng, steps)
    pairs = int(np.clip(_NUMBERS_DRAWN / len(q.mean), *_DRAWS)) // 2
    z = rng.standard_normal((pairs, len(q.mean)))
    params = jax.device_get(ascent.drawn(model, problem.frame, q, np.vstack([z, -z])))
    varying = {*model.free(start.problem.frame), "latent"}
    draws = {k: a[: None if k in varying else 1] for k, a in params.items()}
    sound = int(failures) <= _MOST_FAILURES * steps
    sound = sound and all(np.isfinite(a).all() for a in draws.values())
    return Outcome(draws, Status.OK if sound else Status.NOT_FINITE, {"evaluations": steps})


def usual_steps(sites: int) -> int:
    """Small data can afford many steps, and large data need them."""
    passes = _PASSES * sites / (BLOCK * ascent.MINIBATCH)
    return int(np.clip(max(passes, min(1500, 120_000 / sites)), *_STEPS))


def refit_steps(model: Model, data: Data) -> int:
    """A refit only weighs a candidate, so it takes fewer. Replicates make a narrow posterior,
    which takes longer to find."""
    n = len(data.sites)
    if model.solver.local:
        return max(400, usual_steps(n) // 2)
    return 300 if data.sample_size > 1 else int(np.clip(18_000 / n, 150, 400))


def stationary_start(
    model: Model, data: Data, problem: Problem, near: Params | None = None
) -> Start:
    """Fit the model without its effects. A relative nugget is found as an additive one, whose
    program the default's other candidates need anyway."""
    plain, frame = model.without_effects(), problem.frame
    converted = model.needs_averaging or model.has_latent
    converted = converted and "nugget" in plain.free(frame) and not plain.nugget.additive
    if converted and near:
        near = {name: value for name, value in near.items() if name != "nugget"}
    plain = plain.replacing(nugget="additive") if converted else plain
    spike = _spikes(model, problem)
    observations = problem.observations.without(spike != 0) if spike.any() else problem.observations
    bare = Problem(plain.own_frame(model, frame), observations)
    found, search = maximise(plain, data, bare, roughly=True, near=near)
    if isinstance(search, BlockSearch):  # the solver is local
        # Padded, so that refits without some sites share the fit's compiled program.
        rows = -(-len(frame.coords) // BLOCK) - len(search.blocks)
        blocks = np.pad(search.blocks, ((0, rows), (0, 0)), constant_values=-1)
        frame = frame._replace(plan=dataclasses.replace(search.problem.frame.plan, blocks=blocks))
    params = {k: np.asarray(a) for k, a in found.params.items() if np.isfinite(a).all()}
    if converted and {"nugget", "sigma2"} <= params.keys():
        params["nugget"] = params["nugget"] / params["sigma2"]
    if spike.any() and {"nugget", "sigma2"} <= params.keys():
        params |= _discounting(model, params, spike)
    return Start(problem._replace(frame=frame), params)


def _spikes(model: Model, problem: Problem) -> Float[np.ndarray, " n"]:
    """Return the residuals that heavy-tailed noise should explain, and zero for the others.

    A Gaussian fit tends to explain them by a short range and no noise. From there the ascent would
    never discount them, so the start is fitted without them. Many sites are not swayed so, and
    their ascent makes too few passes to bring a nugget down from `_LEAST_NOISE`.
    """
    seen = np.asarray(problem.observations.counts) > 0
    spike = np.zeros(len(seen))
    if model.nugget.df and len(seen) <= _MOST_SWAYED:
        residuals = np.asarray(problem.observations.complete)[0, 0]
        spike[seen] = spikes(np.asarray(problem.frame.coords)[seen], residuals[seen])
    return spike


def _discounting(model: Model, params: Params, spike: Float[np.ndarray, " n"]) -> Params:
    """Return a start at which the spikes are noise. Given noise of r scales, a site's precision has
    the mean (df + 1) / (df + r^2)."""
    df = model.nugget.df
    assert df is not None
    unit = 1.0 if model.nugget.additive else params["sigma2"]
    noise = np.maximum(params["nugget"] * unit, _LEAST_NOISE * params["sigma2"])
    return {"nugget": noise / unit, "noise_factor": 1 + spike**2 / (noise * (df + 1))}
