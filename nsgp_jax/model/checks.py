"""Whether a model can be fitted to some data, with the cause and the remedy if not."""

import logging

import equinox as eqx
import numpy as np

from nsgp_jax.core.copies import without_copies
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.frame import TIME, Frame
from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import LIMITS
from nsgp_jax.model.cycles import check_period, period_notes
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, model_values, prepare
from nsgp_jax.parts.means import Mean

MOST_LEVELS = 500
"""Of one category. The work grows as the square of their number."""

logger = logging.getLogger(__name__)


def check_is_model(model: object) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise InputError(f"the model is a {type(model).__name__}; give one such as ns.shp()")


def checked_problem(
    model: Model, data: Data, *, every_site: bool = False, method: str | None = None
) -> tuple[Model, Data, Problem]:
    """Return the model and data as they will be fitted, and the problem that they make."""
    check_is_model(model)
    if isinstance(data, Data) and data.covariance is None:  # refuse a size before any work
        seen = ~np.isnan(data.values).all(axis=0)
        if seen.sum() > 2 * LIMITS["sites"].most:
            _with_solver(model, data, method)
    data = data if every_site else observed_sites(data)
    if data.covariance is not None:
        model = _for_covariance(model)
    model = _with_solver(model.bound(data), data, method)
    check_covariates(model, data.sites)
    _check_size(model, data)
    _check_categories(model.mean, data)
    if model.nugget.errors and model.transform != "none":
        raise InputError("known errors are in the data's units, so they allow no transform")
    for part in model.parts:
        part.check(data)
    if np.nanmin(values := model_values(model, data)) == np.nanmax(values):
        raise InputError(
            "the values are constant, so there is nothing to fit; check the value column"
        )
    problem = prepare(model, data)
    _check_mean(model, data, problem)
    _check_names(model, problem.frame)
    return model, data, problem


def _with_solver(model: Model, data: Data, method: str | None) -> Model:
    """Settle the solver, and refuse a model that needs the whole matrix where there is none."""
    needs = {f"the {part.describe()}": part.traits.needs_matrix for part in model.parts} | {
        "a nugget with site effects": model.nugget.site_effects,
        "least squares": method == "wls",
        "a covariance matrix": data.covariance is not None,
        "autocorrelation with gaps": model.autocorrelation and np.isnan(data.values).any(),
    }
    solver = model.solver.chosen(data, next((what for what in needs if needs[what]), None))
    solver.check(data)
    return model if solver is model.solver else model.with_solver(solver)


def observed_sites(data: Data) -> Data:
    """Leave out the sites that have no observation, or only copy another."""
    if not isinstance(data, Data):
        raise InputError(f"the data are a {type(data).__name__}; give ns.Data or ns.read_data(...)")
    empty = np.isnan(data.values).all(axis=0) & (data.covariance is None)
    if empty.all():
        raise InputError("every value is missing; check the values")
    if empty.any():
        logger.warning("left out site %s: no observations", listing(data.sites.select(empty).names))
    seen = data.select(~empty) if empty.any() else data
    distinct = without_copies(seen)
    if distinct is not seen:
        logger.warning("left out site %s: a copy in place and values", listing(distinct.copies))
    return distinct


def check_covariates(model: Model, sites: Sites, *, new: bool = False) -> None:
    """Refuse sites that lack a covariate of the model. `new` ones need no known errors."""
    needed = model.needed_columns if new else model.columns
    have = {TIME, *sites.covariates, *(sites.histories.keys() & set(model.mean.changing))}
    if absent := [name for name in needed if name not in have]:
        if absent[0] in sites.histories:
            raise InputError(
                f"the covariate {absent[0]!r} varies in time here, and the model needs one number "
                "a site"
            )
        whose = "mean" if absent[0] in (*model.mean.covariates, *model.mean.changing) else "model"
        raise InputError(
            f"the {whose} needs the covariate {listing(absent)}, which these sites lack; "
            "give sites that have it"
        )
    for name, labels in model.mean.levels:
        codes = np.unique(sites.covariates[name]).astype(int)
        if unseen := [repr(sites.categories[name][code]) for code in codes if not labels[code]]:
            raise InputError(
                f"covariate {name!r} is {listing(unseen)} at some of the places, and the fitted "
                f"sites have only {listing(map(repr, filter(None, labels)), 30)}; leave those out"
            )


def _for_covariance(model: Model) -> Model:
    if model.transform != "none" or model.autocorrelation or model.mean.in_time:
        raise InputError(
            "a covariance matrix allows no transform, harmonics or autocorrelation; "
            "give the observations themselves"
        )
    return eqx.tree_at(lambda m: m.mean, model, Mean("site"))


def _check_size(model: Model, data: Data) -> None:
    d, spline = data.coords.shape[1], model.warp.bends
    least = d + 3 if spline else 3 if data.sample_size > 1 else 4
    if len(np.unique(data.coords[:100], axis=0)) >= least:
        return
    if (places := len(np.unique(data.coords, axis=0))) < least:
        raise InputError(
            f"too few sites: {places} distinct locations ({listing(data.sites.names)}), and this "
            f"model needs at least {least}; add sites{' or use a stationary model' * spline}"
        )


def _check_categories(mean: Mean, data: Data) -> None:
    """Refuse a category with too many levels, before its design is built."""
    for name, labels in mean.levels:
        if (count := sum(map(bool, labels))) > MOST_LEVELS:
            raise InputError(
                f"covariate {name!r} is a category with {count:,} levels among "
                f"{len(data.sites):,} sites, and the mean takes at most {MOST_LEVELS}, each with a "
                "coefficient of its own. If it names the samples, leave it out; if it holds "
                "numbers, give it as numbers; or else merge the rare levels"
            )


def _check_mean(model: Model, data: Data, problem: Problem) -> None:
    seen, terms = problem.observations, model.mean.labels(data.coords.shape[1])
    count = int(np.sum(seen.counts))
    if count < len(terms) + 3:
        raise InputError(
            f"too few observations: {count}, for a mean with {len(terms)} terms; "
            "add observations or choose a simpler mean"
        )
    check_period(model.mean, data)
    design = np.concatenate([seen.complete, seen.gappy], axis=1)[1:]
    if len(design):
        columns = design.reshape(len(design), -1)
        unit = columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        if not np.isfinite(unit).all() or np.linalg.svdvals(unit)[-1] < 1e-7:
            message = (
                f"the terms of the mean ({listing(terms)}) are collinear or constant at these "
                "sites; drop a covariate or choose a simpler mean"
            )
            raise InputError(". ".join([message, *period_notes(model.mean, data)[:1]]))
    size = np.nanmax(np.abs(model_values(model, data)))
    if not np.sqrt(problem.frame.variance) > 1e-13 * size:
        raise InputError(
            "the values are constant once the mean is taken out, so there is nothing to fit; "
            "check the value column, or choose a simpler mean"
        )


def _check_names(model: Model, frame: Frame) -> None:
    if not (model.fixed or model.priors):
        return
    declared = model.declared(frame)
    shapes = {name: np.shape(parameter.start) for name, parameter in declared.items()}
    given = {name: value.shape for name, value in model.fixed.items()}
    if (
        model.field
        and model.field.rank is None
        and given.pop("alpha", None) not in (None, shapes["latent"])
    ):
        raise InputError(
            f"the fixed alpha needs one value for each of the {len(frame.coords)} sites"
        )
    given |= {name: prior.shape() for name, prior in model.priors.items()}
    named = [name for name, p in declared.items() if name != "latent" and not p.scale]
    for name, shape in given.items():
        if name not in named:
            raise InputError(
                f"this model has no parameter {name!r} to set; it has {', '.join(named)}"
            )
        if shape not in ((), shapes[name]):
            raise InputError(f"{name} has shape {shapes[name]}, but its prior or value has {shape}")
    for name, value in model.fixed.items():
        if name in declared and not np.all(
            declared[name].prior.support(value) & np.isfinite(value)
        ):
            raise InputError(f"the fixed {name} is {value}, outside its range; give a valid value")
