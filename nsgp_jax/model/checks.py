"""Whether a model can be fitted to some data, with the cause and the remedy if not."""

import logging

import equinox as eqx
import numpy as np

from nsgp_jax.core.copies import without_copies
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.frame import Frame
from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import check_limit
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, model_values, numeric_times, prepare
from nsgp_jax.parts.means import Mean
from nsgp_jax.parts.warps import Affine, ThinPlate

logger = logging.getLogger(__name__)


def checked_problem(
    model: Model, data: Data, *, every_site: bool = False
) -> tuple[Model, Data, Problem]:
    """Return the model and data as they will be fitted, and the problem that they make."""
    if not isinstance(model, Model):
        raise InputError(f"the model is a {type(model).__name__}; give one such as ns.shp()")
    data = data if every_site else observed_sites(data)
    if data.covariance is not None:
        model = _for_covariance(model)
    check_limit("sites", len(data.sites))
    check_covariates(model, data.sites)
    _check_sites(model, data)
    _check_values(model, data)
    problem = prepare(model, data)
    _check_mean(model, data, problem)
    _check_names(model, problem.frame)
    return model, data, problem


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


def check_covariates(model: Model, sites: Sites) -> None:
    """Refuse sites that lack a covariate of the mean."""
    if absent := [name for name in model.mean.covariates if name not in sites.covariates]:
        raise InputError(
            f"the mean needs the covariate {listing(absent)}, which these sites lack; "
            "give sites that have it"
        )


def repeated_sites(sites: Sites) -> list[str]:
    """Name the groups of sites that share a location."""
    _, group, counts = np.unique(sites.coords, axis=0, return_inverse=True, return_counts=True)
    names = np.array(sites.names)
    return [" = ".join(names[group.ravel() == g]) for g in np.flatnonzero(counts > 1)]


def spans_space(sites: Sites) -> bool:
    """Whether the sites are off any one line, or in three dimensions any one plane."""
    centred, size = sites.coords - sites.coords.mean(axis=0), np.abs(sites.coords).max(axis=0)
    if sites.crs is None:  # each axis may have its own unit, but rounding is no spread
        sd = centred.std(axis=0)
        if np.any(sd <= np.maximum(1e-13 * size, 2e-16 * centred.std(axis=0).max())):
            return False
        centred = centred / sd
    spread = np.linalg.svdvals(centred)
    return len(spread) == sites.coords.shape[1] and spread[-1] > 1e-6 * spread[0]


def _for_covariance(model: Model) -> Model:
    if model.transform != "none" or model.autocorrelation or model.mean.harmonics:
        raise InputError(
            "a covariance matrix allows no transform, harmonics or autocorrelation; "
            "give the observations themselves"
        )
    return eqx.tree_at(lambda m: m.mean, model, Mean("site"))


def _check_sites(model: Model, data: Data) -> None:
    (n, d), spline = data.coords.shape, isinstance(model.warp, ThinPlate)
    places = len(np.unique(data.coords, axis=0))
    least = d + 3 if spline else 3 if data.sample_size > 1 else 4
    if places < least:
        raise InputError(
            f"too few sites: {places} distinct locations ({listing(data.sites.names)}), and this "
            f"model needs at least {least}; add sites{' or use a stationary model' * spline}"
        )
    repeats = repeated_sites(data.sites)
    if repeats and spline:
        raise InputError(
            f"a spline cannot have repeated locations (sites {listing(repeats)}); "
            "average or drop the repeats, or use an affine warp"
        )
    if repeats and model.nugget.kind == "none":
        raise InputError(
            f"locations are repeated (sites {listing(repeats)}) but the model has no nugget; "
            "use an additive or relative nugget, or average the repeats"
        )
    if isinstance(model.warp, Affine) and not spans_space(data.sites):
        raise InputError(
            f"the sites ({listing(data.sites.names)}) are {'collinear' if d == 2 else 'coplanar'}, "
            "so a warp of the whole space is undetermined; give fewer coordinates, such as the "
            "distance along the line"
        )
    if isinstance(model.warp, ThinPlate) and (model.warp.dimension or d) < d:
        raise InputError(f"the warp's dimension must be at least {d}, that of the coordinates")
    if model.field and (model.field.rank or 0) > n:
        raise InputError(
            f"the variance field's rank is above the {n} sites; lower it or leave it out"
        )


def _check_values(model: Model, data: Data) -> None:
    values, times = model_values(model, data), data.sample_size
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(
            "the values are constant, so there is nothing to fit; check the value column"
        )
    if model.mean.kind == "site" and (times < 3 or np.sum(~np.isnan(values)) < 2 * len(data.sites)):
        raise InputError(
            f"a level for each site needs replicates at 3 or more times, and there are {times}; "
            "add a time column, or choose a constant mean"
        )
    if model.autocorrelation:
        if times < 3:
            raise InputError(f"autocorrelation needs 3 or more times, and there are {times}")
        if np.any(np.diff(numeric_times(data)) <= 0):
            raise InputError("autocorrelation needs the times in increasing order; sort them")
        check_limit("gaps under autocorrelation", int(np.isnan(values).sum()))
    if model.mean.harmonics and times == 1 and data.coords.shape[1] > 1:
        raise InputError("harmonics need times or a one-dimensional series; remove them")
    if model.mean.harmonics and times > 1 and np.asarray(data.times).dtype.kind not in "Miuf":
        raise InputError("harmonics need times that are dates or numbers, and these are text")


def _check_mean(model: Model, data: Data, problem: Problem) -> None:
    seen, terms = problem.observations, model.mean.labels(data.coords.shape[1])
    count = int(np.sum(seen.counts))
    if count < len(terms) + 3:
        raise InputError(
            f"too few observations: {count}, for a mean with {len(terms)} terms; "
            "add observations or choose a simpler mean"
        )
    design = np.concatenate([seen.complete, seen.gappy], axis=1)[1:]
    if len(design):
        columns = design.reshape(len(design), -1)
        unit = columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        if not np.isfinite(unit).all() or np.linalg.svdvals(unit)[-1] < 1e-7:
            raise InputError(
                f"the terms of the mean ({listing(terms)}) are collinear or constant at these "
                "sites; drop a covariate or choose a simpler mean"
            )
    size = np.nanmax(np.abs(model_values(model, data)))
    if not np.sqrt(problem.frame.variance) > 1e-13 * size:
        raise InputError(
            "the values are constant once the mean is taken out, so there is nothing to fit; "
            "check the value column, or choose a simpler mean"
        )


def _check_names(model: Model, frame: Frame) -> None:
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
