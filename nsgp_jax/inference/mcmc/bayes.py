"""Run Markov chains from the host: on every core, with progress, checkpoints and diagnostics."""

import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from nsgp_jax.arrays import Array, PRNGKeyArray
from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Data
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Diagnostics, Draws, Outcome
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.mcmc import convergence
from nsgp_jax.inference.mcmc.checkpoint import Checkpoint
from nsgp_jax.inference.mcmc.evidence import bridge_sampling
from nsgp_jax.inference.mcmc.hamiltonian import Hamiltonian
from nsgp_jax.inference.mcmc.metropolis import Metropolis
from nsgp_jax.inference.mcmc.sampling import SEGMENT, Sampler, Trace, segment_keys
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.serial import work_in_gaps
from nsgp_jax.threads import in_threads

_CHAINS = 4
_PATIENCE = 1e12
"""The most work to do unasked, in the units of `Chains.price`: about four minutes on two cores.
It is counted, not timed, so that a seed always gives the same fit."""


class Run(NamedTuple):
    """Everything that a checkpoint holds."""

    segments: int
    shared: Any
    chains: Any
    x: np.ndarray
    divergent: np.ndarray
    evaluations: int


_start = compiled(lambda sampler, *arguments: sampler.start(*arguments))
_advance = compiled(lambda sampler, *arguments: sampler.advance(*arguments))
_retune = compiled(lambda sampler, *arguments: sampler.retune(*arguments))


@compiled
def _evaluate(
    sampler: Sampler, model: Model, problem: Problem, shared: Any, x: Array
) -> tuple[Array, Params, Array]:
    def one(x: Array) -> tuple[Array, Params, Array]:
        value, params = sampler.evaluate(model, problem, shared, x)
        return value, params, convergence.monitored(model, problem.frame, params)

    return jax.lax.map(one, x)


class Chains:
    """A set of chains that can be run further."""

    def __init__(
        self,
        sampler: Sampler,
        model: Model,
        problem: Problem,
        key: PRNGKeyArray,
        count: int,
        warmup: int,
        folder: str | os.PathLike[str] | None = None,
    ) -> None:
        self.fixed, self.key, self.count = (sampler, model, problem), key, count
        self.warm = math.ceil(warmup / SEGMENT)
        self.checkpoint = Checkpoint(
            folder, (self.fixed, jax.random.key_data(key), count, self.warm)
        )
        shared, own = jax.device_get(_start(*self.fixed, jax.random.fold_in(key, 0), count))
        size = jax.tree.leaves(own)[0].shape[1]
        fresh = Run(0, shared, own, np.zeros((count, 0, size)), np.zeros((count, 0), bool), 0)
        self.run: Run = self.checkpoint.restore(fresh)

    @property
    def price(self) -> float:
        """Roughly the arithmetic in one evaluation of the density."""
        sampler, _, (frame, seen) = self.fixed
        n, width = len(frame.coords), seen.missing.shape[1]
        factorisations = 1 + 2 * bool(getattr(sampler, "transported", 0)) + 2 * (width > 0)
        in_gaps = seen.missing.size * width**2 + work_in_gaps(seen.missing, seen.serial)
        return float(n**2 * (factorisations * n + 100 + seen.gappy.shape[1]) + in_gaps)

    def extend(self, draws: int) -> None:
        """Run until each chain has this many draws."""
        goal = self.warm + math.ceil(draws / SEGMENT)
        with Progress("sampling", goal - int(self.run.segments)) as progress:
            while self.run.segments < goal:
                progress.what = "warming up" if self.run.segments < self.warm else "sampling"
                try:
                    self.run = self._segment(self.run)
                except KeyboardInterrupt:
                    self.checkpoint.save(self.run, force=True)
                    raise
                self.checkpoint.save(self.run)
                progress.advance()

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
        """Return the log density, the parameters and the monitored values at (chains, k, d)."""
        pieces = list(x.reshape(-1, SEGMENT, x.shape[-1]))
        results = in_threads(lambda piece: _evaluate(*self.fixed, self.run.shared, piece), pieces)
        return jax.tree.map(
            lambda *parts: np.concatenate(parts).reshape(*x.shape[:2], *parts[0].shape[1:]),
            *results,
        )

    def _segment(self, run: Run) -> Run:
        index = int(run.segments)
        keys, adapt = segment_keys(self.key, index, self.count), np.array(index < self.warm)
        states = [
            (jax.tree.map(lambda a, c=c: a[c], run.chains), keys[c]) for c in range(self.count)
        ]
        results = in_threads(lambda own: _advance(*self.fixed, run.shared, *own, adapt), states)
        trace: Trace
        own, trace = jax.tree.map(lambda *parts: np.stack(parts), *results)
        run = run._replace(
            segments=index + 1, evaluations=run.evaluations + trace.evaluations.sum()
        )
        if adapt:
            left = np.array(self.warm - 1 - index)
            shared, own = jax.device_get(_retune(self.fixed[0], run.shared, own, trace, left))
            return run._replace(shared=shared, chains=own)
        x, divergent = np.hstack([run.x, trace.x]), np.hstack([run.divergent, trace.divergent])
        return run._replace(chains=own, x=x, divergent=divergent)


def _flattened(model: Model, problem: Problem, params: Draws) -> Draws:
    """Lay the chains one after another, and keep one draw of what is fixed."""
    free = {*model.free(problem.frame), "latent"}
    return {k: a.reshape(-1, *a.shape[2:])[: None if k in free else 1] for k, a in params.items()}


def _cheapest_coordinates(
    model: Model, problem: Problem, key: PRNGKeyArray, chains: int
) -> Hamiltonian:
    """With few replicates, what the data say of the variance field can shift so much with the
    mean and the range that a fixed stand-in for it does harm. One trial segment tells."""
    if not model.has_latent or problem.observations.times >= 5 or chains < 1:
        return Hamiltonian()

    def cost(sampler: Hamiltonian) -> Array:
        shared, own = _start(sampler, model, problem, jax.random.fold_in(key, 0), chains)
        first = jax.tree.map(lambda a: np.asarray(a)[0], own)
        _, trace = _advance(sampler, model, problem, shared, first, key, np.array(True))
        return trace.evaluations.sum()

    samplers = [Hamiltonian(transported=choice) for choice in (True, False)]
    return samplers[int(np.argmin(in_threads(cost, samplers)))]


def _sample(
    sampler: Sampler,
    model: Model,
    problem: Problem,
    key: PRNGKeyArray,
    chains: int,
    warmup: int,
    draws: int | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Outcome:
    for name, value, least in (("chains", chains, 1), ("warmup", warmup, 1), ("draws", draws, 8)):
        if value is not None and value < least:
            raise InputError(f"{name} is {value}; give {least} or more")
    if not model.free(problem.frame):
        raise InputError("every parameter is fixed, so there is nothing to sample; use method ml")
    running = Chains(sampler, model, problem, key, chains, warmup, checkpoint)
    for goal in [draws] if draws else [math.ceil(1000 / chains) * k for k in (1, 2, 4)]:
        running.extend(goal)
        kept = slice(SEGMENT * math.ceil(goal / SEGMENT))
        x, divergent = running.run.x[:, kept], running.run.divergent[:, kept]
        heights, params, watched = running.evaluate(x)
        verdict = jax.device_get(convergence.judge(watched, divergent))
        dear = 1.5 * running.run.evaluations * running.price > _PATIENCE
        if verdict.status != Status.UNCONVERGED or dear:
            break
    running.checkpoint.save(running.run, force=True)

    diagnostics: Diagnostics = {
        "chains": chains,
        "draws": x.shape[1],
        "rhat": float(verdict.rhat.max()),
        "ess_bulk": float(verdict.ess_bulk.min()),
        "ess_tail": float(verdict.ess_tail.min()),
        "divergences": int(divergent.sum()),
        "evaluations": int(running.run.evaluations),
    }
    if isinstance(sampler, Hamiltonian) and verdict.status != Status.NOT_FINITE:
        root, rng = (
            running.run.shared.root,
            np.random.default_rng(jax.random.key_data(key).tolist()),
        )
        diagnostics["log_evidence"], diagnostics["log_evidence_se"] = bridge_sampling(
            x, heights, lambda new: running.evaluate(new[None])[0][0], root @ root.T, rng
        )
    stats = {"diverging": divergent.ravel().astype(float), "lp": heights.ravel()}
    status = Status(int(verdict.status))
    return Outcome(_flattened(model, problem, params), status, diagnostics, sample_stats=stats)


def fit_bayes(
    model: Model,
    data: Data,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    chains: int = _CHAINS,
    warmup: int = 200,
    draws: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Outcome:
    """Sample the posterior by NUTS.

    Without `draws`, 1,000 are shared among the chains, and that is doubled up to twice while the
    chains have not converged and are cheap to run.
    """
    sampler = _cheapest_coordinates(model, problem, key, chains)
    return _sample(sampler, model, problem, key, chains, warmup, draws, checkpoint)


def fit_metropolis(
    model: Model,
    data: Data,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    chains: int = _CHAINS,
    warmup: int = 250,
    draws: int | None = None,
    thin: int = 40,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Outcome:
    """Sample the posterior by the papers' algorithm, keeping one sweep in every `thin`."""
    if model.field and model.field.rank is not None:
        raise InputError("the metropolis method needs a full-rank variance field; use bayes")
    foreign = model.needs_averaging or (model.field and model.field.tied)
    if foreign or (model.warp.bends and not model.warp.interpolates):
        raise InputError("the metropolis method is for the papers' own models; use bayes")
    if thin < 1:
        raise InputError(f"thin is {thin}; give 1 or more")
    return _sample(Metropolis(thin), model, problem, key, chains, warmup, draws, checkpoint)
