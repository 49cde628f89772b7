"""A quasi-Newton search on the host, for a few parameters and a costly objective.

It starts from a Hessian that is nearly right, and stops by the gain in nats that is still to come.
SciPy's methods can do neither, and take several times the evaluations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.inference.common.status import Status

_LONGEST = 2.0
_TRIALS = 8
_MOST_STEPS = 150
_WORST_CONDITION = 1e13


class Point(NamedTuple):
    """An evaluation of the objective, with anything else that it found."""

    x: Float[np.ndarray, " d"]
    value: float
    gradient: Float[np.ndarray, " d"]
    found: Any = None

    @property
    def finite(self) -> bool:
        """Whether the value and the gradient are."""
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Objective = Callable[[np.ndarray], Point]


def hessian_at(objective: Objective, here: Point, step: float = 5e-3) -> Float[np.ndarray, "d d"]:
    """Return forward differences of the gradient."""
    moved = [objective(x).gradient for x in here.x + step * np.eye(len(here.x))]
    change = (np.reshape(moved, (len(moved), len(moved))) - here.gradient) / step
    return (change + change.T) / 2


def _positive(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
    least = max(1e-4, np.abs(values).max(initial=0) / _WORST_CONDITION)
    return vectors * np.maximum(np.abs(values), least) @ vectors.T


def _is_solvable(hessian: np.ndarray) -> bool:
    """Whether it is positive definite beyond rounding, which updates on a flat ridge can undo."""
    if not np.isfinite(hessian).all():
        return False
    values = np.linalg.eigvalsh(hessian)
    return bool(np.all(values > values.max(initial=0) / (10 * _WORST_CONDITION)))


def descend(
    objective: Objective, here: Point, hessian: Float[np.ndarray, "d d"], tolerance: float
) -> tuple[Point, Status]:
    """Go downhill by BFGS until the predicted gain is below `tolerance`."""
    if not here.finite:
        return here, Status.NOT_FINITE
    hessian = _positive(hessian)
    for _ in range(_MOST_STEPS):
        hessian = hessian if _is_solvable(hessian) else _positive(hessian)
        step = -np.linalg.solve(hessian, here.gradient)
        if (gain := -here.gradient @ step / 2) < tolerance:
            return here, Status.OK
        step *= min(1, _LONGEST / np.abs(step).max())
        for _ in range(_TRIALS):
            trial, slope = objective(here.x + step), here.gradient @ step
            if trial.finite and trial.value <= here.value + 1e-4 * slope:
                break
            rise = trial.value - here.value - slope if trial.finite else np.inf
            step *= np.clip(-slope / (2 * rise), 0.1, 0.5)
        else:
            return here, Status.OK if gain < 0.1 else Status.STALLED
        change, pushed = trial.gradient - here.gradient, hessian @ step
        # Powell's damping keeps the matrix positive where the objective is not convex.
        if change @ step < 0.2 * (bend := step @ pushed):
            change = pushed + 0.8 * bend / (bend - change @ step) * (change - pushed)
        hessian = hessian + np.outer(change, change) / (change @ step)
        hessian, here = hessian - np.outer(pushed, pushed) / bend, trial
    return here, Status.ITERATION_LIMIT
