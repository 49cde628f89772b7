"""Fit one given model by one method."""

import dataclasses
import inspect
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.cautions import cautions
from nsgp_jax.core.clock import clock_of, step_note
from nsgp_jax.core.data import Data, numeric_times
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.network import spans_space
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import check_choice, listing
from nsgp_jax.host import on_host
from nsgp_jax.inference import stations
from nsgp_jax.inference.common.deferred import deferred_fit
from nsgp_jax.inference.common.folding import fold_share, hull_points
from nsgp_jax.inference.common.outliers import discounted
from nsgp_jax.inference.common.result import NARROW_INTERVALS, Fit, Outcome, middle_draw
from nsgp_jax.inference.common.runners import Runner, random_key, two_keys
from nsgp_jax.inference.common.status import ADVICE, Status
from nsgp_jax.inference.laplace import knots
from nsgp_jax.inference.levels import MOST_AVERAGED, averaged_fit, tail_freedom
from nsgp_jax.inference.refits import start_from
from nsgp_jax.model.axes import StandardAxes, fitted_axes, standard_axes
from nsgp_jax.model.checks import checked_problem
from nsgp_jax.model.cycles import period_notes
from nsgp_jax.model.model import Method, Model
from nsgp_jax.model.origins import fixed_mean_note
from nsgp_jax.model.padding import padded, resized, sites_to_add
from nsgp_jax.model.problem import Problem, model_values, on_own_scale
from nsgp_jax.parts.means import Mean
from nsgp_jax.solvers import gaps
from nsgp_jax.solvers.base import Series
from nsgp_jax.solvers.serial import in_order

logger = logging.getLogger(__name__)


def _method(name: Method) -> Callable[..., Outcome]:
    """Import a method when it is asked for, since BlackJAX takes a second to load."""
    check_choice("method", name, Method)
    if name == "ml":
        from nsgp_jax.inference.ml.point import fit_ml

        return fit_ml
    if name == "variational":
        from nsgp_jax.inference.variational.approximate import fit_variational

        return fit_variational
    if name == "wls":
        from nsgp_jax.inference.wls.least_squares import fit_wls

        return fit_wls
    from nsgp_jax.inference.mcmc import bayes

    return bayes.fit_bayes if name == "bayes" else bayes.fit_metropolis


def fit_model(
    model: Model,
    data: Data,
    earlier: Fit | None = None,
    /,
    *,
    method: Method | None = None,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Check, fit and describe. Without a method, the model's default is used. A search for a
    maximum may begin from an `earlier` fit to the same data."""
    with on_host():
        model, data, problem = checked_problem(model, data, method=method)
        method, axes = method or model.default_method, standard_axes(model, data.sites)
        notes = period_notes(model.mean, data)
        if moved := fixed_mean_note(model, data, problem.frame):
            logger.warning(moved)
            notes.append(moved)
        complete = partial(_completed, mean_notes=notes)
        with on_host(model.solver.order(data)):
            return _fit(model, data, problem, axes, method, seed, options, complete, earlier)


def _completed(fit: Fit, mean_notes: list[str]) -> Fit:
    fit = dataclasses.replace(fit, notes=(*fit.notes, *mean_notes, *_data_notes(fit)))
    if fit.status == Status.NOT_FINITE.label:
        return fit
    return _allowing_for_levels(_with_levels(fit))


def _data_notes(fit: Fit) -> list[str]:
    data = fit.data
    notes = [f"{note[0].upper()}{note[1:].rstrip('.')}." for note in cautions(data)]
    if fit.model.nugget.df and fit.status == "ok" and (wild := discounted(fit, 6)):
        notes.append(wild)
    if "autocorrelation" in fit.draws and (
        step := step_note(data, float(fit.draws["autocorrelation"].mean()))
    ):
        notes.append(step)
    if data.copies:
        notes.append(
            f"Left out site {listing(data.copies)}: a copy in place and values, which would pass "
            "for proof that there is no noise."
        )
    return notes


def _fit(
    model: Model,
    data: Data,
    problem: Problem,
    axes: StandardAxes | None,
    method: Method,
    seed: int,
    options: dict[str, Any],
    complete: Callable[[Fit], Fit],
    earlier: Fit | None = None,
) -> Fit:
    """Fit a checked problem, in these axes or else in the data's own."""
    own, moved, problem = axes.enter(model, data, problem) if axes else (model, data, problem)
    run, key = _method(method), random_key(seed)
    for name in options:
        parameters = inspect.signature(run).parameters.items()
        known = [k for k, p in parameters if p.kind is p.KEYWORD_ONLY]
        check_choice(f"option of the {method} method", name, known)
    key, knot_key = two_keys(key)
    if knots.needs_knots(own):
        problem = Runner().call(knots.choose_knots, own, problem, knot_key)
    extra = sites_to_add(own, problem, method) * (options.get("recipe") != "huang")
    near = [start_from(earlier, own, problem.frame)] if earlier else []
    plain, scaled = on_own_scale(own, moved)
    plain = plain.shared() if method in ("ml", "variational") else plain
    outcome = run(plain, scaled, padded(problem, extra), key, *near, **options)

    def assemble(outcome: Outcome) -> Fit:
        outcome = outcome._replace(draws=resized(outcome.draws, -extra))
        fit = _as_fit(own, moved, problem, method, outcome)
        return complete(_moved_back(fit, model, data, axes) if axes else fit)

    if outcome.then is None:
        return assemble(outcome)
    status = outcome.status.label
    return deferred_fit(outcome, assemble, model=model, data=data, method=method, status=status)


def _moved_back(fit: Fit, model: Model, data: Data, axes: StandardAxes) -> Fit:
    frame, (draws, bootstrap) = axes.leave(model, data, fit.frame, fit.draws, fit.bootstrap)
    notes = fit.notes
    if model.warp.bends:
        notes += (
            f"The sites spread {axes.elongation:.3g} times as far one way as another, as if the "
            "axes had different units, so the map bends in axes that even out the spread.",
        )
    return dataclasses.replace(
        fit, model=model, data=data, frame=frame, draws=draws, bootstrap=bootstrap, notes=notes
    )


def _as_fit(model: Model, data: Data, problem: Problem, method: Method, outcome: Outcome) -> Fit:
    status, notes = outcome.status.label, outcome.notes
    if outcome.status != Status.OK:
        notes = (f"The fit ended as {status}: {ADVICE[status]}.", *notes)
    frame = problem.frame._replace(stencil=None)
    if model.solver.local:
        frame = frame._replace(plan=None)
        notes += (
            "The likelihood is approximate: each block of sites is conditioned on its neighbours "
            "alone. More neighbours bring it nearer the exact one.",
        )
    if method == "variational":
        notes += (NARROW_INTERVALS,)
    count = max(len(values) for values in outcome.draws.values())
    fit = Fit(
        model=model,
        data=data,
        method=method,
        status=status,
        draws=outcome.draws,
        weights=np.full(count, 1 / count),
        frame=jax.device_get(frame),
        diagnostics=outcome.diagnostics,
        standard_errors=dict(outcome.standard_errors),
        bootstrap=dict(outcome.bootstrap),
        notes=notes,
        sample_stats=dict(outcome.sample_stats),
    )
    return fit if outcome.status == Status.NOT_FINITE else _with_folds(fit)


def _with_folds(fit: Fit) -> Fit:
    """Add whether the map folds. A linear or monotone map cannot."""
    share = 0.0
    if fit.model.warp.traits.can_fold and spans_space(fit.data.sites):
        hull = hull_points(fit.data.coords)
        share = float(fold_share(fit.model, fit.frame, *fit.thinned(200), hull))
    notes = fit.notes
    if share > 0.05:
        chance = f" with probability {share:.2f}" if share < 1 else ""
        notes += (
            f"The map folds inside the sites' hull{chance}, so distant places can look alike. "
            "Use the flow warp, a larger penalty, a lower rank or site effects.",
        )
    diagnostics = fit.diagnostics | {"folds": share > 0.5}
    if fit.method in ("bayes", "metropolis"):
        diagnostics["fold_probability"] = share
    return dataclasses.replace(fit, diagnostics=diagnostics, notes=notes)


@compiled_quickly
def _site_levels(model: Model, frame: Frame, params: Params, series: Series) -> Float[Array, " n"]:
    residuals = series.values - model.mean.at(params, frame, frame.points)
    factor = model.at_sites(params, frame).factor
    if series.serial is not None:
        return factor.serial_levels(residuals, series)
    return factor.levels(residuals, series.missing)


def _levels_of(fit: Fit) -> Float[np.ndarray, " n"]:
    """Return each site's level: what its values keep once the mean's terms are taken out."""
    values = model_values(fit.model, fit.data)
    missing = gaps.missing_index(np.isnan(values))
    frame = fit.frame_for() if missing.size else fit.frame
    serial = None
    if fit.model.autocorrelation:
        serial = in_order(np.isnan(values), clock_of(fit.data).steps(numeric_times(fit.data)))
    series = Series(values, missing, serial, np.arange(len(values)))
    return np.asarray(_site_levels(fit.model.shared(), frame, middle_draw(fit), series))


def _fit_to_levels(fit: Fit, levels: Float[np.ndarray, " n"], mean: Mean) -> Fit | None:
    """Return a stationary model of the levels, unless they are too few or all the same."""
    places = len(np.unique(fit.data.coords, axis=0))
    terms = len(mean.labels(fit.data.coords.shape[1]))
    if places < 5 + terms or not levels.std() > 1e-6 * np.sqrt(fit.frame.variance):
        return None
    solver = fit.model.solver if len(levels) > MOST_AVERAGED else "auto"
    stationary = Model(mean=mean, solver=solver)
    checked = checked_problem(stationary, Data(fit.data.sites, levels), every_site=True)
    # Where the axes need not share a unit, only the warp says what a distance is. A slope on a
    # coordinate must stay in the data's own axes.
    unitless = standard_axes(fit.model, fit.data.sites) is not None
    moves = unitless and mean.kind not in ("linear", "quadratic")
    axes = fitted_axes(fit.model.warp, fit.frame, fit.draws) if moves else None
    if len(levels) > MOST_AVERAGED:
        return _fit(*checked, axes, "ml", 0, {"standard_errors": False}, lambda fit: fit)
    if axes:
        return _moved_back(averaged_fit(*axes.enter(*checked)), *checked[:2], axes)
    return averaged_fit(*checked)


def _with_levels(fit: Fit) -> Fit:
    """Add the sites' levels and a stationary model of them, to carry them to new sites."""
    if fit.model.mean.kind != "site" or fit.data.covariance is not None:
        return fit
    levels = _levels_of(fit)
    mean = Mean(covariates=fit.model.mean.covariates).bound(fit.data)
    carried = levels - fit.model.mean.within_levels(fit.params, fit.frame)
    level_fit = _fit_to_levels(fit, carried, mean)
    fit = dataclasses.replace(fit, levels=levels, level_fit=level_fit)
    if level_fit is not None and len(levels) <= MOST_AVERAGED:
        level_fit.diagnostics["tail_freedom"] = tail_freedom(fit)
    return fit


def _allowing_for_levels(fit: Fit) -> Fit:
    """Widen the slopes' standard errors if the stations have levels that the mean lacks."""
    if (within := stations.within_stations_if_levels(fit)) is None:
        return fit
    levels = _levels_of(fit)
    mean = stations.across_stations(fit.model.mean)
    has_terms = bool(mean.labels(fit.data.coords.shape[1]))
    level_fit = _fit_to_levels(fit, levels, mean) if has_terms else None
    return stations.with_station_errors(fit, within, levels, level_fit)
