"""Ways to find the posterior mode of alpha at the true parameters (Huang 2008, Table 3.1)."""

from collections.abc import Hashable

import jax.numpy as jnp

from nsgp_jax.arrays import Array
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml import huang
from nsgp_jax.kernels import laplace
from nsgp_jax.model.conditionals import conditional
from nsgp_jax.model.families import shp
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import build_problem
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Results, Task
from nsgp_jax.studies.tasks.surfaces import Sample, read_surface, simulate_surface

_DIRECT_EVALUATIONS = 100


def _search(config: tuple[Model, str], sample: Sample, start: Array) -> dict[str, Array]:
    model, search = config
    assert model.field is not None
    problem = build_problem(model, sample.coords, sample.values)
    problem = huang.prepare(model, problem, sample.key)[0]
    params = model.complete(sample.truth, problem.frame)  # type: ignore[arg-type]
    likelihood, loading = conditional(model, problem, params), model.loading(params, problem.frame)
    starts, whiten = huang.starts(problem, params), model.field.whiten
    start = jnp.maximum(start + len(starts) - 3, 0)  # with replicates, the first two are eq. 3.50
    first = starts[start]
    status = jnp.array(Status.OK)

    if search == "knots":
        v = huang.knot_modes(model, problem, params)[0][start]
    elif search == "whitened":
        # A rough start is far out in the prior's tail, so it is first smoothed by that prior.
        smooth = jnp.linalg.solve(loading.T @ loading + jnp.eye(len(first)), first @ loading)
        mode = laplace.find_mode(likelihood, loading, smooth)
        v, status = mode.position, jnp.where(mode.converged, Status.OK, Status.NO_MODE)
    else:

        def loss(eta: Array, _: None) -> tuple[Array, optimise.Evaluation]:
            height = laplace.log_joint(likelihood, loading, whiten(loading, eta))
            return -height, optimise.Evaluation(None)

        found = optimise.minimise(loss, optimise.begin(first), max_evaluations=_DIRECT_EVALUATIONS)
        v, status = whiten(loading, found.x), found.status

    error = jnp.mean((loading @ v / jnp.sqrt(params["tau2"]) - sample.alpha) ** 2)
    height = laplace.log_joint(likelihood, loading, v)
    return {"alpha_mse": error, "log_joint": height, "status": status}


class ModeTask(Task):
    """The error and the joint log density of each search's mode."""

    def check(self, cell: Cell) -> None:
        if read_surface(cell).generator != "shp":
            raise InputError('the mode task needs the "shp" generator')
        for name, options in cell.methods.items():
            schema.check_keys(options, ("search", "start"), f"[methods.{name}]")
            check_choice("search", options.get("search"), ("direct", "knots", "whitened"))
            schema.as_integer(options.get("start", 3), "start", 1, 3)

    def shape(self, cell: Cell) -> Hashable:
        return read_surface(cell)[:5]

    def bytes_each(self, cell: Cell) -> int:
        return 800 * read_surface(cell).n ** 2

    def simulate(self, cell: Cell, replicate: int) -> Sample:
        return simulate_surface(cell, replicate)

    def analyse(self, runner: Runner, cell: Cell, sample: Sample) -> Results:
        surface = read_surface(cell)
        model = shp(correlation=surface.correlation, nugget="none", jitter=surface.jitter)
        return {
            name: runner.call(
                _search,
                (model, options["search"]),
                sample,
                jnp.full(sample.key.shape[:-1], options.get("start", 3) - 1),
            )
            for name, options in cell.methods.items()
        }


TASK = ModeTask()
