"""Maximum likelihood under the block-Vecchia solver.

Most of the search runs on a sample of the blocks, and a few steps on all of them finish it. Each
block gives its forms and their slopes, so the mean and the scale are profiled out after the sum.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.profile import from_forms, profiled_tables
from nsgp_jax.inference.common.result import Draws
from nsgp_jax.inference.common.shards import Shards
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml import ml
from nsgp_jax.inference.ml.newton import Point, descend, hessian_at
from nsgp_jax.inference.ml.profiled import ProfileSearch, params_at, summarised
from nsgp_jax.kernels.vecchia import sum_over_blocks
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, model_values
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.blocks import block_forms, pooled_term

_LEAST_SAMPLE = 256
_USUAL_PASSES = 4


def sums_and_slopes(
    shared: tuple[Model, Problem], x: Array, blocks: Int[Array, "b w"], weights: Float[Array, " b"]
) -> tuple[Any, Any]:
    """Return the weighted forms and log determinant of some blocks, and their slopes in x."""
    model, problem = shared
    frame, observations = problem

    def total(x: Array) -> tuple[Any, Any]:
        params = params_at(model, frame, x)
        mix = profiled_tables(model, problem, params)

        def unpooled(index: Array) -> Any:
            process = model.at_rows(params, frame, index)
            return block_forms(process, observations, frame.plan, mix, index)

        forms: Callable[[Array], Any] = unpooled
        if frame.plan.leader is not None:
            everywhere = model.at_rows(params, frame, jnp.arange(len(frame.coords)))
            forms = pooled_term(everywhere, observations, frame.plan, mix)

        def term(index: Array, weight: Array) -> Any:
            return jax.tree.map(lambda a: weight * a, forms(index))

        sums = sum_over_blocks(term, blocks, weights)
        return sums, sums

    return _with_slopes(total, x)


def _with_slopes(function: Any, x: Array) -> tuple[Any, Any]:
    if len(x):
        return jax.jacfwd(function, has_aux=True)(x)[::-1]
    moving, found = function(x)
    return found, jax.tree.map(lambda a: jnp.zeros((*a.shape, 0)), moving)


@compiled_quickly
def _conclude(model: Model, problem: Problem, x: Array, sums: Any, slopes: Any) -> tuple:
    """Return the loss and a `Summary`, and the slope of the loss."""

    def at(shift: Array) -> tuple[Array, tuple]:
        near = jax.tree.map(lambda value, slope: value + slope @ shift, sums, slopes)
        found = from_forms(model, problem, params_at(model, problem.frame, x + shift), *near)
        loss, summary = summarised(model, problem.frame, x + shift, found)
        return loss, (loss, summary)

    return _with_slopes(at, jnp.zeros_like(x))


@compiled_quickly
def _images(model: Model, frame: Frame, x: Array) -> Float[Array, "n k"]:
    return model.nearness(params_at(model, frame, x), frame, frame.points)


def sample_of(count: int, size: int) -> tuple[Int[np.ndarray, " s"], Float[np.ndarray, " s"]]:
    """Pick about `size` of the blocks, with the number that each stands for. The first blocks are
    the coarse ones, which alone know the range, so they are picked most often."""
    edges = np.unique(np.ceil(count * np.linspace(0, 1, size + 1) ** 2)).astype(int)
    return (edges[:-1] + edges[1:]) // 2, np.diff(edges) * 1.0


class BlockSearch(ProfileSearch):
    """The search under a local solver."""

    scan = 4, 2.0
    central = False

    def __init__(self, model: Model, data: Data, problem: Problem, near: Params | None) -> None:
        super().__init__(model, problem, near)
        self.data, self.warm = data, near is not None
        self._use(problem, problem.frame.plan)
        count = len(self.blocks)
        self.sampled = count > 2 * _LEAST_SAMPLE
        self.sample = sample_of(count, max(_LEAST_SAMPLE, count // 32))
        self.progress = Progress("maximising the likelihood", count * (_USUAL_PASSES + 1))

    def _use(self, problem: Problem, plan: Any) -> None:
        self.blocks = np.asarray(plan.blocks)
        frame = problem.frame._replace(plan=dataclasses.replace(plan, blocks=None))
        self.problem = problem._replace(frame=frame)
        self.shards = Shards(sums_and_slopes, (self.model, self.problem))

    def _at(self, x: np.ndarray, blocks: np.ndarray, weights: np.ndarray) -> Point:
        self.evaluations += 1
        self.progress.total = max(self.progress.total, self.progress.done + 2 * len(blocks))
        sums = self.shards.total(x, blocks, weights, self.progress.advance)
        (loss, summary), gradient = jax.device_get(_conclude(self.model, self.problem, x, *sums))
        return Point(x, float(loss), gradient, summary)

    def whole(self, x: np.ndarray) -> Point:
        """Evaluate the likelihood."""
        return self._at(x, self.blocks, np.ones(len(self.blocks)))

    def rough(self, x: np.ndarray) -> Point:
        """Estimate it from the sample."""
        rows, weights = self.sample
        return self._at(x, self.blocks[rows], weights) if self.sampled else self.whole(x)

    def estimate(self, *, roughly: bool = False) -> ml.Estimate:
        """Maximise the likelihood, or `roughly` that of the sample. The neighbours are chosen
        again under any warp, and twice for time, whose scale may start far off."""
        plans = 2 if self.model.timed else int(not self.model.warp.traits.plain)
        if self.warm and plans:
            plans -= 1
            self._choose_neighbours(self.starts[0])
        here = self._roughly(self.best_start(self.rough))
        for _ in range(plans if here.finite else 0):
            self._choose_neighbours(here.x)
            here = self._roughly(self.rough(here.x))
        self.end, status = here, Status.OK
        if not roughly:
            hessian = hessian_at(self.rough, here)
            here = self.whole(here.x) if self.sampled else here
            self.end, status = descend(self.whole, here, hessian, 0.01 if self.sampled else 1e-6)
        self.progress.total = self.progress.done
        return self.result(status)

    def _choose_neighbours(self, x: np.ndarray) -> None:
        """x is rounded, so that the order of the rows cannot reach the choice."""
        images = np.asarray(_images(self.model, self.problem.frame, x.round(2)))
        self._use(
            self.problem, self.model.planner.plan(images, model_values(self.model, self.data))
        )

    def _roughly(self, here: Point) -> Point:
        return descend(self.rough, here, hessian_at(self.rough, here), 0.03)[0]

    def standard_errors(self, at_bound: set[str]) -> Draws | None:
        with Progress("finding standard errors", len(self.blocks) * len(self.end.x)) as progress:
            self.progress = progress
            return super().standard_errors(at_bound)
