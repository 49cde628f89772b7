"""The choice of the bending penalty by cross-validation, as in Meiring's slides."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nsgp_jax.errors import InputError
from nsgp_jax.inference.dispersions import Criterion, Solution, sample_dispersions
from nsgp_jax.inference.folding import hull_points
from nsgp_jax.inference.runners import Runner
from nsgp_jax.model.families import deformation
from nsgp_jax.model.problem import build_problem
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Results
from nsgp_jax.studies.tasks.networks import NetworkTask, Sample, read_network, simulate_network


class WithHull(NamedTuple):
    """A network, and the points at which its map is checked for folds."""

    network: Sample
    hull: Any


def _penalties(cell: Cell) -> tuple[float, ...]:
    """Cross-validation chooses among the penalties that the other methods fix."""
    fixed = {options.get("penalty", "cv") for options in cell.methods.values()} - {"cv"}
    return tuple(sorted((schema.as_number(x, "penalty") for x in fixed), reverse=True))


def _path(penalties: tuple[float, ...], given: WithHull) -> list[dict[str, Array]]:
    """Return the metrics at each penalty, and last those at the cross-validated one."""
    (sample, hull), model, grid = given, deformation(), jnp.array(penalties)
    frame, observed = (
        build_problem(model, sample.coords, sample.values).frame,
        sample_dispersions(sample.values),
    )
    criterion = Criterion(model, frame)
    start = criterion.solve(observed, grid[0], criterion.start(), hold_map=True).params
    table = criterion.cross_validate(observed, grid, start, hull)

    points, sd = (
        jnp.vstack([sample.coords, sample.ungauged]),
        jnp.sqrt(sample.covariance.diagonal()),
    )
    pairs, truth = jnp.triu_indices(len(points), 1), sample.covariance / jnp.outer(sd, sd)

    def error(solution: Solution) -> Array:
        params = solution.params
        images = model.warp(params, frame, points)
        fitted = model.rho(params, images, images) / (1 + params["nugget"] / params["sigma2"])
        return 2 * jnp.sqrt(jnp.mean((fitted - truth)[pairs] ** 2))

    metrics = {
        "dispersion_rmse": jax.vmap(error)(table.solutions),
        "cv_error": table.errors,
        "log10_penalty": jnp.log10(grid),
        "folded": table.folded,
        "status": table.solutions.status,
    }
    return [{k: v[i] for k, v in metrics.items()} for i in [*range(len(penalties)), table.best]]


class SmoothingTask(NetworkTask):
    """The error of the fitted dispersions between all sites, gauged or not."""

    def check(self, cell: Cell) -> None:
        if read_network(cell).design != "grid":
            raise InputError('the smoothing task needs the "grid" design')
        for name, options in cell.methods.items():
            schema.check_keys(options, ["penalty"], f"[methods.{name}]")
            if options.get("penalty", "cv") != "cv":
                schema.as_number(options["penalty"], "penalty")
        if min(_penalties(cell), default=0) <= 0:
            raise InputError(
                "the methods need positive penalties for cross-validation to choose among"
            )

    def simulate(self, cell: Cell, replicate: int) -> WithHull:
        network = simulate_network(cell, replicate)
        return WithHull(network, hull_points(network.coords))

    def analyse(self, runner: Runner, cell: Cell, sample: WithHull) -> Results:
        penalties = _penalties(cell)
        path = dict(zip([*penalties, "cv"], runner.call(_path, penalties, sample), strict=True))
        return {name: path[options.get("penalty", "cv")] for name, options in cell.methods.items()}


TASK = SmoothingTask()
