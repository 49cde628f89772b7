"""L-BFGS from Optax, or plain BFGS, driven one evaluation at a time.

The line search is a state in the loop, not a loop of its own. So the objective is compiled once,
it can carry a warm start, and batched searches never wait for each other's line searches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.inference.common.status import Status

_LBFGS = optax.scale_by_lbfgs(memory_size=12)
_TRIALS = 9


class Evaluation(NamedTuple):
    """What an objective returns beside its value.

    `warm` is handed to the next evaluation. `pending` asks for the same point again, because an
    inner solver needs more steps; the search is then left as it was in all else. A search that
    moves to a point that is not `sound` ends there, as stalled.
    """

    warm: Any
    pending: Bool[Array, ""] | bool = False
    sound: Bool[Array, ""] | bool = True


Objective = Callable[[Float[Array, " d"], Any], tuple[Float[Array, ""], Evaluation]]


class Search(NamedTuple):
    """The best point so far, and the line search that leaves from it."""

    x: Float[Array, " d"]
    value: Float[Array, ""]
    gradient: Float[Array, " d"]
    warm: Any
    trial_warm: Any
    direction: Float[Array, " d"]
    length: Float[Array, ""]
    trials: Int[Array, ""]
    memory: Any
    evaluations: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def running(self) -> Bool[Array, "*lanes"]:
        """Whether there is more to do."""
        return self.status == Status.RUNNING


def select_tree(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    """Select between two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


class Bfgs(NamedTuple):
    """The memory of plain BFGS: the inverse Hessian. With a few parameters and a fair guess of
    their curvature, it needs fewer evaluations than L-BFGS, and less compiling."""

    inverse: Float[Array, "d d"]


def _onward(search: Search, trial: Array, gradient: Array, convex: Array) -> tuple[Array, Any]:
    """Return the quasi-Newton step from a trial point, and the memory with that point in it."""
    if not isinstance(search.memory, Bfgs):
        onward, memory = _LBFGS.update(gradient, search.memory, trial)
        skipped = search.memory._replace(params=trial, updates=gradient)  # type: ignore[union-attr]
        return -onward, select_tree(convex, memory, skipped)
    inverse, step, change = search.memory.inverse, trial - search.x, gradient - search.gradient
    pushed, bend = jnp.sum(inverse * change, axis=1), jnp.sum(step * change)
    cross = jnp.outer(step, pushed - (1 + jnp.sum(pushed * change) / bend) * step / 2) / bend
    inverse = jnp.where(bend > 0, inverse - cross - cross.T, inverse)
    return -jnp.sum(inverse * gradient, axis=1), Bfgs(inverse)


def begin(x: Float[Array, " d"], warm: Any = None, memory: Bfgs | None = None) -> Search:
    """Return a search that will first evaluate x."""
    zeros, count = jnp.zeros_like(x), jnp.int32(0)
    high, one = jnp.full((), jnp.inf, x.dtype), jnp.ones((), x.dtype)
    running, kept = jnp.int32(Status.RUNNING), memory or _LBFGS.init(x)
    return Search(x, high, zeros, warm, warm, zeros, one, count, kept, count, running)


def stop_unless(condition: Bool[Array, ""], search: Search) -> Search:
    """End a search as stalled where the condition fails."""
    return search._replace(status=jnp.where(condition, search.status, jnp.int32(Status.STALLED)))


def advance(
    objective: Objective,
    search: Search,
    *,
    tolerance: float = 1e-6,
    max_evaluations: int = 500,
    max_step: float = 2.0,
) -> Search:
    """Evaluate one trial point, then either move to it or shorten the step.

    The search has converged when both the last and the next predicted fall are below `tolerance`.
    """
    trial = search.x + search.length * search.direction
    (value, seen), gradient = jax.value_and_grad(objective, has_aux=True)(trial, search.trial_warm)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    slope = search.gradient @ search.direction
    falls = finite & (value <= search.value + 1e-4 * search.length * slope)
    first = search.value == jnp.inf

    # A pair with negative curvature would spoil the memory: stride on down the slope instead.
    convex = first | ((gradient - search.gradient) @ search.direction > 0)
    onward, memory = _onward(search, trial, gradient, convex)
    onward = jnp.where(convex, onward, 3 * search.length * search.direction)
    gain, longest = -gradient @ onward, jnp.max(jnp.abs(onward), initial=0)
    settled = (gain < tolerance) & (search.value - value < 100 * tolerance)
    level = jnp.max(jnp.abs(gradient), initial=0) < tolerance
    moved = search._replace(
        x=trial,
        value=value,
        gradient=gradient,
        warm=seen.warm,
        trial_warm=seen.warm,
        direction=onward,
        length=jnp.minimum(1, max_step / longest),
        trials=jnp.int32(0),
        memory=memory,
        status=jnp.where(settled | level, jnp.int32(Status.OK), search.status),
    )

    rise = value - search.value - search.length * slope
    shrink = jnp.clip(jnp.where(finite, -slope * search.length / (2 * rise), 0.2), 0.1, 0.5)
    # Where rounding noise in the objective hides any further fall, the search has arrived.
    arrived = (-slope < 1e3 * tolerance) & (rise < 1e3 * tolerance)
    stuck = jnp.where(arrived, Status.OK, Status.STALLED)
    stuck = jnp.where(search.trials >= jnp.where(arrived, 3, _TRIALS), stuck, Status.RUNNING)
    shortened = search._replace(
        trial_warm=search.warm,
        length=search.length * shrink,
        trials=search.trials + 1,
        status=jnp.where(first, Status.NOT_FINITE, stuck).astype(jnp.int32),
    )

    after = select_tree(falls, moved, shortened)._replace(evaluations=search.evaluations + 1)
    spent = after.running & (after.evaluations >= max_evaluations)
    after = after._replace(status=jnp.where(spent, jnp.int32(Status.ITERATION_LIMIT), after.status))
    after = stop_unless(~falls | seen.sound, after)
    return select_tree(jnp.asarray(seen.pending), search._replace(trial_warm=seen.warm), after)


def minimise(objective: Objective, search: Search, **options: Any) -> Search:
    """Advance a search until it ends."""
    return jax.lax.while_loop(
        lambda s: s.running, lambda s: advance(objective, s, **options), search
    )


def finite_difference_hessian(
    gradient: Callable[[Array], Array], x: Float[Array, " d"], step: float = 1e-4
) -> Float[Array, "d d"]:
    """Return central differences of a gradient, which compile faster than its derivative."""
    offsets = step * jnp.concatenate([jnp.eye(len(x)), -jnp.eye(len(x))])
    above, below = jnp.split(jax.lax.map(gradient, x + offsets), 2)
    return (above - below + (above - below).T) / (4 * step)
