"""A variational fit on the host: a stationary start, the ascent, and draws."""

import dataclasses

import jax
import numpy as np

from nsgp_jax.arrays import PRNGKeyArray
from nsgp_jax.core.data import Data
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Outcome
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml import ml
from nsgp_jax.inference.ml.blocked import BlockSearch
from nsgp_jax.inference.variational import ascent
from nsgp_jax.kernels.vecchia import BLOCK
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

_STEPS = 500, 4000
_PASSES = 16
_DRAWS = 16, 100
_NUMBERS_DRAWN = 2_000_000
_MOST_FAILURES = 0.1


def fit_variational(
    model: Model, data: Data, problem: Problem, key: PRNGKeyArray, *, steps: int | None = None
) -> Outcome:
    """Approximate the posterior by a Gaussian, and draw from it in opposite pairs.

    Args:
        steps: Those of Adam. By default 500 to 4,000, by the number of sites.
    """
    if steps is not None and steps < 1:
        raise InputError(f"steps is {steps}; give 1 or more")
    if not (free := model.free(problem.frame)):
        raise InputError("every parameter is fixed, so there is nothing to fit; use method ml")
    problem, start = _stationary_start(model, data, problem)
    steps = steps or usual_steps(len(problem.frame.coords))
    state = ascent.begin(model, problem.frame, start)
    q, _, failures = ascent.ascend(model, problem, state, key, steps)

    pairs = int(np.clip(_NUMBERS_DRAWN / len(q.mean), *_DRAWS)) // 2
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    z = rng.standard_normal((pairs, len(q.mean)))
    params = ascent.drawn(model, problem.frame, q, np.vstack([z, -z]))
    varying = {*free, "latent"}
    draws = {k: np.asarray(a[: None if k in varying else 1]) for k, a in params.items()}
    sound = failures <= _MOST_FAILURES * steps and all(np.isfinite(a).all() for a in draws.values())
    return Outcome(draws, Status.OK if sound else Status.NOT_FINITE, {"evaluations": steps})


def usual_steps(sites: int) -> int:
    """Small data can afford many steps, and large data need them."""
    passes = _PASSES * sites / (BLOCK * ascent.MINIBATCH)
    return int(np.clip(max(passes, min(1500, 120_000 / sites)), *_STEPS))


def _stationary_start(model: Model, data: Data, problem: Problem) -> tuple[Problem, dict]:
    """Return the estimates of the model without its effects; and the problem, with neighbours
    chosen under that model's stretch."""
    plain, frame = model.without_effects(), problem.frame
    bare = Problem(plain.own_frame(model, frame), problem.observations)
    if model.solver.local:
        search = BlockSearch(plain, data, bare, errors=False)
        found = search.estimate(roughly=True)
        # Padded, so that refits without some sites share the fit's compiled program.
        rows = -(-len(frame.coords) // BLOCK) - len(search.blocks)
        blocks = np.pad(search.blocks, ((0, rows), (0, 0)), constant_values=-1)
        frame = frame._replace(plan=dataclasses.replace(search.problem.frame.plan, blocks=blocks))
    else:
        found = ml.estimate(Runner(), plain, bare)
    start = {k: np.asarray(a) for k, a in found.params.items() if np.isfinite(a).all()}
    return jax.device_put(problem._replace(frame=frame)), start
