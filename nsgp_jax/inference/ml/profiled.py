"""Gaussian maximum likelihood in a few parameters, searched from the host.

One small program gives the profile likelihood and its gradient. It serves the start, the search,
the standard errors and every refit, so little is compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled, compiled_quickly
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.profile import Profile, profile, scale_names
from nsgp_jax.inference.common.result import Draws
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml import ml
from nsgp_jax.inference.ml.newton import Point, descend, hessian_at
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem
from nsgp_jax.progress import Progress

MOST_PARAMETERS = 12
_FADED = 4.0  # on the log scale; a refit could not lift a variance that has fallen further


class Summary(NamedTuple):
    """What an evaluation finds: the likelihood, every parameter, and what to report of them."""

    log_likelihood: Float[Array, ""]
    params: Params
    reported: Params


def params_at(model: Model, frame: Frame, x: Array) -> Params:
    """Return every parameter at a point of the search."""
    return model.complete(ml.search_space(model, frame).constrain(x), frame)


def summarised(model: Model, frame: Frame, x: Array, found: Profile) -> tuple[Array, Summary]:
    """Return the loss at x, and its summary."""
    reported = {name: found.params[name] for name in model.free(frame)}
    reported |= model.warp.derived(found.params, frame)
    params = found.params | {"beta_covariance": found.beta_covariance}
    loss = ml.search_space(model, frame).penalty(x) - found.log_likelihood
    return loss, Summary(found.log_likelihood, params, reported)


@compiled
def _evaluate(model: Model, problem: Problem, x: Array) -> tuple:
    def loss(x: Array) -> tuple[Array, Summary]:
        found = profile(model, problem, params_at(model, problem.frame, x))
        return summarised(model, problem.frame, x, found)

    return jax.value_and_grad(loss, has_aux=True)(x)


@compiled_quickly
def _layout(model: Model, frame: Frame, scan: tuple[int, float], near: Params | None) -> tuple:
    """Return the places to start from, and the bounds."""
    space = ml.search_space(model, frame)
    starts, box = space.unconstrain({})[None], jnp.stack(space.box())
    if near is not None:
        x = jnp.maximum(ml.position(model, frame, near), starts[0] - _FADED)
        return jnp.where(jnp.isfinite(x), x, starts), box
    if "phi_z" in space.parameters:
        shortest, longest = scan[1] * frame.spacing, 3 * frame.radius
        rates = model.correlation.rate(
            shortest * (longest / shortest) ** np.linspace(0, 1, scan[0])
        )
        starts = jax.vmap(lambda rate: space.unconstrain({"phi_z": rate}))(rates)
    return starts, box


class ProfileSearch:
    """The search for one problem's estimate, and then for its standard errors.

    It starts `near` some parameters, or else from the best of some ranges, from the sites' spacing
    to beyond the region.
    """

    scan = 6, 1.0  # how many, and the shortest in spacings
    central = True

    def __init__(self, model: Model, problem: Problem, near: Params | None) -> None:
        self.model, self.problem, self.evaluations = model, problem, 0
        self.slices = ml.search_space(model, problem.frame).slices
        frame = problem.frame._replace(plan=None)
        near = near and {k: near[k] for k in ("sigma2", *self.slices) if k in near}
        self.starts, self.box = jax.device_get(_layout(model, frame, self.scan, near or None))

    def whole(self, x: np.ndarray) -> Point:
        """Evaluate the likelihood."""
        self.evaluations += 1
        (loss, summary), gradient = _evaluate(self.model, self.problem, x)
        return Point(x, float(loss), np.asarray(gradient), summary)

    def estimate(self, *, roughly: bool = False) -> ml.Estimate:
        """Maximise the likelihood."""
        with Progress("maximising the likelihood"):
            here = self.best_start(self.whole)
            hessian = hessian_at(self.whole, here)
            self.end, status = descend(self.whole, here, hessian, 1e-5 if roughly else 5e-7)
        return self.result(status)

    def best_start(self, objective: Callable) -> Point:
        """Evaluate the places to start from, and return the best."""
        return min(map(objective, self.starts), key=lambda p: p.value if p.finite else np.inf)

    def result(self, status: Status) -> ml.Estimate:
        """Return the estimate at the end of the search."""
        value, params, _ = jax.device_get(self.end.found)
        rest: Any = np.int32(status), np.int32(self.evaluations), np.False_
        return ml.Estimate(params, value, *rest)

    def margins(self) -> dict[str, np.ndarray]:
        """Return how far inside its lower and its upper bound each parameter is."""
        inside = np.array([self.end.x - self.box[0], self.box[1] - self.end.x])
        return {name: inside[:, own].min(axis=1) for name, own in self.slices.items()}

    def standard_errors(self, at_bound: set[str]) -> Draws | None:
        """Invert the information of the profile likelihood, holding any parameter that is on a
        bound, and add that of the mean and the scale. Return None where it is not positive."""
        end, summary = self.end, jax.device_get(self.end.found)
        free = [own for name, own in self.slices.items() if name not in at_bound]
        inside = [i for own in free for i in range(own.start, own.stop)]
        step = 1e-3 if self.central else 5e-3

        def slopes(shift: np.ndarray) -> tuple[np.ndarray, Params]:
            ends = self.whole(end.x + shift), self.whole(end.x - shift) if self.central else end
            pair = jax.device_get([(p.gradient[inside], p.found.reported) for p in ends])
            return jax.tree.map(lambda a, b: (a - b) / (step * (1 + self.central)), *pair)

        moves = [slopes(shift) for shift in step * np.eye(len(end.x))[inside]]
        hessian = np.reshape([move[0] for move in moves], (len(moves), len(moves)))
        hessian = (hessian + hessian.T) / 2
        if not np.isfinite(hessian).all() or np.any(np.linalg.eigvalsh(hessian) <= 0):
            return None
        root, variances = np.linalg.cholesky(np.linalg.inv(hessian)), {}
        for name, value in summary.reported.items():
            changes = np.reshape([move[1][name] for move in moves], (-1, *np.shape(value)))
            if name == "anisotropy_angle":  # an axis repeats every 180 degrees
                period = 180 / (step * (1 + self.central))
                changes = (changes + period / 2) % period - period / 2
            variances[name] = np.sum(np.tensordot(root.T, changes, 1) ** 2, axis=0)
        for name in scale_names(self.model):
            count = np.sum(np.asarray(self.problem.observations.counts))
            variances[name] = variances[name] + 2 * summary.reported[name] ** 2 / count
        if "beta" in variances:
            variances["beta"] = variances["beta"] + np.diag(summary.params["beta_covariance"])
        return {
            name: np.asarray(np.sqrt(variance))
            for name, variance in variances.items()
            if name not in at_bound and np.all(variance > 0)
        }
