"""Maximum likelihood under the block-Vecchia solver.

Most of the search runs on a sample of the blocks, and a few steps on all of them finish it. Each
block gives its forms and their slopes, so the mean and the scale are profiled out after the sum.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.profile import from_forms, profiled_tables, scale_names
from nsgp_jax.inference.common.result import Draws
from nsgp_jax.inference.common.shards import Shards
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml import ml
from nsgp_jax.inference.ml.newton import Point, descend, hessian_at
from nsgp_jax.kernels.vecchia import sum_over_blocks
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, model_values
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.blocks import block_forms

_LEAST_SAMPLE = 256
_USUAL_PASSES = 4


def _params(model: Model, frame: Frame, x: Array) -> Params:
    return model.complete(ml.search_space(model, frame).constrain(x), frame)


def sums_and_slopes(
    shared: tuple[Model, Problem], x: Array, blocks: Int[Array, "b w"], weights: Float[Array, " b"]
) -> tuple[Any, Any]:
    """Return the weighted forms and log determinant of some blocks, and their slopes in x."""
    model, problem = shared
    frame, observations = problem

    def total(x: Array) -> tuple[Any, Any]:
        params = _params(model, frame, x)
        mix = profiled_tables(model, problem, params)

        def term(index: Array, weight: Array) -> Any:
            process = model.at_rows(params, frame, index)
            found = block_forms(process, observations, frame.plan, mix, index)
            return jax.tree.map(lambda a: weight * a, found)

        sums = sum_over_blocks(term, blocks, weights)
        return sums, sums

    return _with_slopes(total, x)


def _with_slopes(function: Any, x: Array) -> tuple[Any, Any]:
    if len(x):
        return jax.jacfwd(function, has_aux=True)(x)[::-1]
    moving, found = function(x)
    return found, jax.tree.map(lambda a: jnp.zeros((*a.shape, 0)), moving)


class Summed(NamedTuple):
    """What follows from the sums: the likelihood, every parameter, and what to report of them."""

    log_likelihood: Float[Array, ""]
    params: Params
    reported: Params


@compiled_quickly
def _conclude(model: Model, problem: Problem, x: Array, sums: Any, slopes: Any) -> tuple:
    """Return the loss and a `Summed`, and the slopes of the loss and of what is reported."""
    frame = problem.frame
    space, free = ml.search_space(model, frame), model.free(frame)

    def at(shift: Array) -> tuple[tuple, tuple]:
        near = jax.tree.map(lambda value, slope: value + slope @ shift, sums, slopes)
        found = from_forms(model, problem, _params(model, frame, x + shift), *near)
        loss = space.penalty(x + shift) - found.log_likelihood
        reported = {name: found.params[name] for name in free}
        reported |= model.warp.derived(found.params, frame)
        params = found.params | {"beta_covariance": found.beta_covariance}
        return (loss, reported), (loss, Summed(found.log_likelihood, params, reported))

    return _with_slopes(at, jnp.zeros_like(x))


@compiled_quickly
def _starts(model: Model, frame: Frame) -> Float[Array, "s d"]:
    """Return places to start from, with ranges from the sites' spacing to beyond the region."""
    space = ml.search_space(model, frame)
    if "phi_z" not in space.parameters:
        return space.unconstrain({})[None]
    lengths = jnp.geomspace(2 * frame.spacing, 3 * frame.radius, 4)
    return jax.vmap(lambda h: space.unconstrain({"phi_z": model.correlation.rate(h)}))(lengths)


@compiled_quickly
def _images(model: Model, frame: Frame, x: Array) -> Float[Array, "n k"]:
    return model.warp.at_sites(_params(model, frame, x), frame)


def sample_of(count: int, size: int) -> tuple[Int[np.ndarray, " s"], Float[np.ndarray, " s"]]:
    """Pick about `size` of the blocks, with the number that each stands for. The first blocks are
    the coarse ones, which alone know the range, so they are picked most often."""
    edges = np.unique(np.ceil(count * np.linspace(0, 1, size + 1) ** 2)).astype(int)
    return (edges[:-1] + edges[1:]) // 2, np.diff(edges) * 1.0


class BlockSearch:
    """The search for one problem's estimate, and then for its standard errors."""

    def __init__(self, model: Model, data: Data, problem: Problem, errors: bool) -> None:
        self.model, self.data, self.evaluations = model, data, 0
        size = ml.search_space(model, problem.frame).size
        self._use(problem, problem.frame.plan)
        count = len(self.blocks)
        self.sampled = count > 2 * _LEAST_SAMPLE
        self.sample = sample_of(count, max(_LEAST_SAMPLE, count // 32))
        self.progress = Progress("fitting", count * (_USUAL_PASSES + size * errors + 1))

    def _use(self, problem: Problem, plan: Any) -> None:
        self.blocks = np.asarray(plan.blocks)
        frame = problem.frame._replace(plan=dataclasses.replace(plan, blocks=None))
        self.problem = problem._replace(frame=frame)
        self.shards = Shards(sums_and_slopes, (self.model, self.problem))

    def _at(self, x: np.ndarray, blocks: np.ndarray, weights: np.ndarray) -> Point:
        self.evaluations += 1
        self.progress.total = max(self.progress.total, self.progress.done + 2 * len(blocks))
        sums = self.shards.total(x, blocks, weights, self.progress.advance)
        (loss, summed), (gradient, slopes) = jax.device_get(
            _conclude(self.model, self.problem, x, *sums)
        )
        return Point(x, float(loss), gradient, (summed, slopes))

    def whole(self, x: np.ndarray) -> Point:
        """Evaluate the likelihood."""
        return self._at(x, self.blocks, np.ones(len(self.blocks)))

    def rough(self, x: np.ndarray) -> Point:
        """Estimate it from the sample."""
        rows, weights = self.sample
        return self._at(x, self.blocks[rows], weights) if self.sampled else self.whole(x)

    def estimate(self, *, roughly: bool = False) -> ml.Estimate:
        """Maximise the likelihood, or `roughly` that of the sample. If there is a warp, the
        neighbours are chosen again under it."""
        starts = [self.rough(x) for x in np.asarray(_starts(self.model, self.problem.frame))]
        here = self._roughly(min(starts, key=lambda p: p.value if p.finite else np.inf))
        if here.finite and not self.model.warp.traits.plain:
            # Rounded, so that the order of the rows cannot reach the choice of neighbours.
            images = np.asarray(_images(self.model, self.problem.frame, here.x.round(2)))
            values = model_values(self.model, self.data)
            self._use(self.problem, self.model.solver.plan(images, values))
            here = self._roughly(self.rough(here.x))
        self.end, status = here, Status.OK
        if not roughly:
            hessian = hessian_at(self.rough, here)
            here = self.whole(here.x) if self.sampled else here
            self.end, status = descend(self.whole, here, hessian, 0.01 if self.sampled else 1e-6)
        summed = self.end.found[0]
        rest: Any = np.int32(status), np.int32(self.evaluations), np.False_, np.False_
        return ml.Estimate(summed.params, summed.log_likelihood, *rest)

    def _roughly(self, here: Point) -> Point:
        return descend(self.rough, here, hessian_at(self.rough, here), 0.03)[0]

    def standard_errors(self, at_bound: set[str]) -> Draws | None:
        """Invert the information of the profile likelihood, holding any parameter that is on a
        bound, and add that of the scale. Return None where it is not positive."""
        (summed, slopes), slices = (
            self.end.found,
            ml.search_space(self.model, self.problem.frame).slices,
        )
        inside = [i for k, s in slices.items() if k not in at_bound for i in range(s.start, s.stop)]

        def moving(part: np.ndarray) -> Point:
            x = self.end.x.copy()
            x[inside] = part
            return (found := self.whole(x))._replace(gradient=found.gradient[inside])

        hessian = hessian_at(moving, Point(self.end.x[inside], 0.0, self.end.gradient[inside]))
        if not np.isfinite(hessian).all() or np.any(np.linalg.eigvalsh(hessian) <= 0):
            return None
        root = np.linalg.cholesky(np.linalg.inv(hessian))
        variances = {k: np.sum((a[..., inside] @ root) ** 2, axis=-1) for k, a in slopes.items()}
        for name in scale_names(self.model):
            count = np.sum(np.asarray(self.problem.observations.counts))
            variances[name] = variances[name] + 2 * summed.reported[name] ** 2 / count
        if "beta" in variances:
            variances["beta"] = np.diag(summed.params["beta_covariance"])
        return {
            name: np.asarray(np.sqrt(variance))
            for name, variance in variances.items()
            if name not in at_bound and np.all(variance > 0)
        }
