"""The choice of the bending penalty by cross-validation, as in Meiring's slides."""

from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.inference.common.folding import hull_points
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.wls.dispersions import Criterion, Rule, Solution, sample_dispersions
from nsgp_jax.model.families import deformation
from nsgp_jax.model.problem import build_problem
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Results
from nsgp_jax.studies.tasks.networks import NetworkTask, Sample, read_network, simulate_network

RULES = get_args(Rule)


class WithHull(NamedTuple):
    """A network, and the points at which its map is checked for folds."""

    network: Sample
    hull: Any


def _penalties(cell: Cell) -> tuple[float, ...]:
    """Cross-validation chooses among the penalties that the other methods fix."""
    fixed = {options.get("penalty", "cv") for options in cell.methods.values()} - {"cv"}
    return tuple(sorted((schema.as_number(x, "penalty") for x in fixed), reverse=True))


def _choice(options: Mapping[str, Any]) -> float | str:
    """Return a method's fixed penalty, or else its rule."""
    penalty = options.get("penalty", "cv")
    return options.get("rule", RULES[0]) if penalty == "cv" else penalty


def _path(penalties: tuple[float, ...], given: WithHull) -> list[dict[str, Array]]:
    """Return the metrics at each penalty, and then those at each rule's choice."""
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
        fitted = model.process.between(params, images, images) / (
            1 + params["nugget"] / params["sigma2"]
        )
        return 2 * jnp.sqrt(jnp.mean((fitted - truth)[pairs] ** 2))

    metrics = {
        "dispersion_rmse": jax.vmap(error)(table.solutions),
        "cv_error": table.errors,
        "log10_penalty": jnp.log10(grid),
        "folded": table.folded,
        "status": table.solutions.status,
    }
    rows = [*range(len(penalties)), *map(table.choose, RULES)]
    return [{k: v[i] for k, v in metrics.items()} for i in rows]


class SmoothingTask(NetworkTask):
    """The error of the fitted dispersions between all sites, gauged or not."""

    def check(self, cell: Cell) -> None:
        if read_network(cell).design != "grid":
            raise InputError('the smoothing task needs the "grid" design')
        for name, options in cell.methods.items():
            schema.check_keys(options, ["penalty", "rule"], f"[methods.{name}]")
            check_choice("rule", options.get("rule", RULES[0]), RULES)
            if options.get("penalty", "cv") != "cv":
                schema.as_number(options["penalty"], "penalty")
                if "rule" in options:
                    raise InputError(f'rule in [methods.{name}] needs penalty = "cv"')
        if min(_penalties(cell), default=0) <= 0:
            raise InputError(
                "the methods need positive penalties for cross-validation to choose among"
            )

    def simulate(self, cell: Cell, replicate: int) -> WithHull:
        network = simulate_network(cell, replicate)
        return WithHull(network, hull_points(network.coords))

    def analyse(self, runner: Runner, cell: Cell, sample: WithHull) -> Results:
        penalties = _penalties(cell)
        path = dict(zip([*penalties, *RULES], runner.call(_path, penalties, sample), strict=True))
        return {name: path[_choice(options)] for name, options in cell.methods.items()}


TASK = SmoothingTask()
