"""Fit models to part of a simulated surface and predict the rest (Huang 2008, chapter 4)."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp

from nsgp_jax.arrays import Array
from nsgp_jax.core.frame import new_points
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.laplace import knots, latent
from nsgp_jax.inference.ml import huang, ml
from nsgp_jax.inference.ml.point import Recipe
from nsgp_jax.model.families import gp, shp
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, build_problem
from nsgp_jax.parts.warps import NormalCdf
from nsgp_jax.prediction import conditional
from nsgp_jax.solvers.base import complete_series
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Results, Task
from nsgp_jax.studies.tasks.surfaces import (
    Sample,
    Surface,
    per_axis,
    read_surface,
    simulate_surface,
)

_EFFORT = latent.Effort(chains=8, warmup=20, draws=30, max_leapfrog=64)
_SUMMARISED = shp()
_ORACLES = ("mbp", "blup", "bp")


class Method(NamedTuple):
    """How a model is fitted. Predictors that agree on this share one fit."""

    model: str
    correlation: str
    nugget: str
    rank: int | None
    origin: tuple[float, ...]
    times: int
    recipe: str


class Fitted(NamedTuple):
    """Parameters, any draws of the field, and the metrics that the fit itself gives."""

    problem: Problem
    params: Params
    field: latent.FieldDraws | None
    metrics: dict[str, Array]


def _read_method(name: str, options: dict[str, Any], surface: Surface) -> tuple[Method, str]:
    schema.check_keys(options, [*Method._fields, "predictor"], f"[methods.{name}]")
    model, predictor = options.get("model"), options.get("predictor", "pbp")
    check_choice(f"model in [methods.{name}]", model, ("gp", "shp", "normal_cdf", "weighted"))
    check_choice("predictor", predictor, ("pbp", "pblup", *_ORACLES))
    rank, recipe = options.get("rank"), options.get("recipe", "laplace")
    check_choice("recipe", recipe, Recipe)
    if model != "shp" and options.keys() & {"predictor", "rank", "recipe"}:
        raise InputError(f'predictor, rank and recipe in [methods.{name}] need model = "shp"')
    if isinstance(rank, list) and len(rank) == 2:
        rank = rank[surface.dimension - 1]
    if rank is not None:
        schema.as_integer(rank, "rank", 2, surface.n)
    if (predictor in _ORACLES or recipe == "huang") and (
        rank or options.get("nugget", "none") != "none"
    ):
        raise InputError(f"[methods.{name}] cannot have a rank or a nugget; remove it")
    if predictor in _ORACLES and surface.generator != "shp":
        raise InputError(f"{predictor} needs the true parameters of the shp generator")
    method = Method(
        str(model),
        options.get("correlation", surface.correlation),
        options.get("nugget", "none"),
        rank,
        per_axis(options.get("origin", 0), "origin", surface.dimension),
        schema.as_integer(options.get("times", surface.times), "times", 1, surface.times),
        "truth" if predictor in _ORACLES else recipe,
    )
    return method, predictor


@functools.cache
def _model(method: Method, surface: Surface) -> Model:
    parts = {"correlation": method.correlation, "nugget": method.nugget, "jitter": surface.jitter}
    if method.model == "shp":
        return shp(rank=method.rank, **parts)  # type: ignore[arg-type]
    if method.model == "normal_cdf":
        parts["warp"] = NormalCdf(domain=(0, surface.extent))
    if method.model == "weighted":
        parts["correlation"] = surface.weighted(method.origin)
    return gp(**parts)  # type: ignore[arg-type]


def _problem(config: tuple[Model, int], coords: Array, values: Array) -> Problem:
    return build_problem(config[0], coords, values[: config[1]])


def _true_mode(model: Model, problem: Problem, truth: Params) -> tuple[Params, Array]:
    params = model.complete(truth, problem.frame)
    mode = latent.search_mode(model, problem, params)
    return params | {"latent": mode.position}, jnp.where(mode.converged, Status.OK, Status.NO_MODE)


def _true_field(model: Model, problem: Problem, params: Params, alpha: Array) -> Array:
    assert model.field is not None
    loading = model.loading(params, problem.frame)
    return model.field.whiten(loading, jnp.sqrt(params["tau2"]) * alpha)[None]


def _errors(
    config: tuple[Model, int, bool],
    problem: Problem,
    params: Params,
    draws: Array | None,
    *truth: Array,
) -> dict[str, Array]:
    (model, times, linear), (values, alpha, new_coords, new_values) = config, truth
    series, targets = (
        complete_series(values[:times]),
        new_points(new_coords),
    )
    law = conditional.linear_law if linear else conditional.conditional_law
    varying = {} if draws is None else {"latent": draws}
    laws = conditional.over_draws(
        model, lambda p: law(model, problem.frame, series, targets, p), params, varying
    )
    squares = (jnp.mean(laws.moments()[0], axis=0) - new_values[:times]) ** 2
    metrics = {"mspe": jnp.mean(squares)}
    if len(values) > 1:
        metrics["mspe_first"] = jnp.mean(squares[0])
    if draws is not None:
        eta = model.loading(params, problem.frame) @ jnp.mean(draws, axis=0)
        metrics["alpha_mse"] = jnp.mean((eta / jnp.sqrt(params["tau2"]) - alpha) ** 2)
    return metrics


def _fit(runner: Runner, method: Method, surface: Surface, sample: Sample) -> Fitted:
    model, key = _model(method, surface), sample.key
    # Every model here has the same mean and no spline, so they share one compiled summary.
    problem = runner.call(_problem, (_SUMMARISED, method.times), sample.coords, sample.values)
    if knots.needs_knots(model):
        problem = runner.call(knots.choose_knots, model, problem, key)
    field = None
    if method.recipe == "truth":
        params, status = runner.call(_true_mode, model, problem, sample.truth)
        metrics = {"status": status}
    else:
        if method.recipe == "huang":
            values = sample.values[..., : method.times, :]
            found, field = huang.estimate(runner, model, problem, values, key, 1000)
        else:
            found = ml.estimate(runner, model, problem, key)
        params = found.params
        names = [k for k in ("sigma2", "tau2", "phi_alpha", "phi_z", "nugget") if k in params]
        metrics = {f"{name}_hat": params[name] for name in names}
        metrics |= {"beta_hat": params["beta"][..., 0], "status": found.status}
    if model.has_latent and field is None:
        field = latent.draw_field(runner, model, problem, params, key, _EFFORT)
    return Fitted(problem, params, field, metrics)


class PredictionTask(Task):
    """Mean squared prediction errors and parameter estimates."""

    def check(self, cell: Cell) -> None:
        surface = read_surface(cell)
        for name, options in cell.methods.items():
            _model(_read_method(name, options, surface)[0], surface)

    def shape(self, cell: Cell) -> Hashable:
        surface = read_surface(cell)
        return surface.dimension, surface.n, surface.times, surface.correlation

    def bytes_each(self, cell: Cell) -> int:
        surface = read_surface(cell)
        predictions = surface.times * surface.points**surface.dimension
        return 8 * (100 * surface.n**2 + 10_000 * surface.n + 2000 * predictions)

    def simulate(self, cell: Cell, replicate: int) -> Sample:
        return simulate_surface(cell, replicate)

    def analyse(self, runner: Runner, cell: Cell, sample: Sample) -> Results:
        surface, results = read_surface(cell), {}
        fits: dict[Method, Fitted] = {}
        truth = sample.values, sample.alpha, sample.new_coords, sample.new_values
        for name, options in cell.methods.items():
            method, predictor = _read_method(name, options, surface)
            if method not in fits:
                fits[method] = _fit(runner, method, surface, sample)
            model, (problem, params, field, metrics) = _model(method, surface), fits[method]
            linear, draws = predictor in ("pblup", "blup"), None
            if predictor in ("blup", "bp"):  # these never use the mode
                metrics = {"status": 0 * metrics["status"]}
            if predictor == "bp":
                draws = runner.call(_true_field, model, problem, params, sample.alpha)
            elif field is not None and not linear:
                draws, metrics = field.draws, metrics | {"importance_ess": field.ess}
            config = model, method.times, linear
            results[name] = metrics | runner.call(_errors, config, problem, params, draws, *truth)
            if surface.generator != "shp":
                results[name].pop("alpha_mse", None)
        return results


TASK = PredictionTask()
