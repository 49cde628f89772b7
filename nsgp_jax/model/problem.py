"""Data made ready for a model: pure arrays that can be traced, stacked and batched."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, namespace
from nsgp_jax.compiling import compiled
from nsgp_jax.core import lattice
from nsgp_jax.core.clock import clock_of
from nsgp_jax.core.data import Data, Sites, as_days, numeric_times
from nsgp_jax.core.frame import TIME, Frame, site_frame, spacing_by_tree
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.part import Part
from nsgp_jax.core.transforms import transformed
from nsgp_jax.errors import InputError
from nsgp_jax.model.model import Model
from nsgp_jax.parts.means import with_regions
from nsgp_jax.parts.sums import find_regions
from nsgp_jax.parts.times import autocorrelation_bounds
from nsgp_jax.solvers.gaps import Pattern, find_pattern
from nsgp_jax.solvers.observations import Observations
from nsgp_jax.solvers.serial import serial_pattern


class Problem(NamedTuple):
    """Everything that the likelihood needs from the data."""

    frame: Frame
    observations: Observations

    def residual_weights(self, params: Params) -> Float[Array, " q"]:
        """Return the weights that turn the tables into residuals."""
        start = self.frame.constants["beta_start"]
        return jnp.append(1.0, start - params.get("beta", start))


def log_likelihood(
    model: Model, problem: Problem, params: Params, eta: Array | None = None
) -> Float[Array, ""]:
    """Return the log likelihood given every parameter, the latent field included."""
    factor, seen = model.at_sites(params, problem.frame, eta).factor, problem.observations
    return seen.log_likelihood(*factor.forms(seen, problem.residual_weights(params)[None]))


_constants = compiled(lambda part, frame: part.constants(frame))


def constants_of(part: Part, frame: Frame) -> dict[str, Any]:
    """Return a part's constants, compiling nothing for one that has none."""
    if type(part).constants is Part.constants:
        return {}
    found = _constants(part, frame)
    return jax.device_get(found) if isinstance(frame.coords, np.ndarray) else found


def _solve(matrix: Float[Array, "p p"], right: Float[Array, " p"]) -> Float[Array, " p"]:
    """A singular matrix gives NaN, for the checks to explain."""
    try:
        return namespace(matrix).linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.nan * right


def _pattern(
    model: Model, missing: Bool[np.ndarray, "T n"], steps: Float[np.ndarray, " T"]
) -> Pattern:
    return serial_pattern(missing, steps) if model.autocorrelation else find_pattern(missing)


@np.errstate(all="ignore")
def build_problem(
    model: Model,
    coords: Float[Array, "n d"],
    values: Float[Array, "T n"],
    covariates: Float[Array, "n c"] | None = None,
    times: Float[Array, " T"] | None = None,
    pattern: Pattern | None = None,
    spacing: Array | None = None,
    histories: Float[Array, "n T h"] | None = None,
) -> Problem:
    """Summarise transformed values. Without a `pattern` they must be complete.

    Given NumPy's arrays it runs on the host.
    """
    (count, n), xp = values.shape, namespace(coords, values)
    covariates = xp.zeros((n, 0)) if covariates is None else covariates
    times = xp.arange(count) * 1.0 if times is None else times
    seen = ~xp.isnan(values) | (pattern is None)  # a NaN that is no known gap must spread
    pattern = pattern or _pattern(model, np.zeros((count, n), bool), np.arange(count) * 1.0)
    frame = site_frame(coords, covariates, spacing).with_constants(times=times)

    frame = _with_time(model, frame, histories, seen)
    site_means = model.mean.kind == "site"
    tables = xp.concatenate([values[None], model.mean.design(frame, frame.points)])
    tables, counts = xp.where(seen, tables, 0), xp.sum(seen, axis=0) * 1.0
    if site_means:
        tables = xp.where(seen, tables - xp.sum(tables, axis=1, keepdims=True) / counts, 0)

    # Taking out a least-squares fit keeps the quadratic forms free of cancellation.
    design = tables[1:].reshape(-1, count * n)
    sizes = xp.sqrt(xp.sum(design**2, axis=1) / xp.sum(counts))
    unit = design / sizes[:, None]
    beta = _solve(unit @ unit.T, unit @ tables[0].ravel()) / sizes
    tables = xp.concatenate([tables[:1] - xp.tensordot(beta, tables[1:], 1), tables[1:]])
    variance = xp.sum(tables[0] ** 2) / xp.sum(counts - site_means)

    constants = {"beta_start": beta, "beta_unit": xp.sqrt(variance) / sizes}
    if model.field:
        constants["spread"] = xp.sum(tables[0] ** 2, axis=0) / counts
    for part in model.parts:
        constants |= constants_of(part, model.seen_by(part, frame))
    frame = frame._replace(variance=variance).with_constants(**constants)
    observations = Observations(
        _compress(tables[:, pattern.complete], model.mean.time_columns(frame)[pattern.complete]),
        tables[:, pattern.gappy],
        xp.asarray(pattern.missing),
        xp.asarray(float(len(pattern.complete) + len(pattern.gappy))),
        counts - site_means,
        pattern.serial,
        site_means,
    )
    return Problem(frame, observations)


_regions = compiled(find_regions)


def _with_time(model: Model, frame: Frame, histories: Array | None, seen: Array) -> Frame:
    """Add what the mean's terms in time, and a space-time covariance, are centred on."""
    if TIME in model.columns or model.mean.trend:
        own = TIME in model.columns
        clock = frame.covariates[:, model.columns.index(TIME)] if own else frame.constants["times"]
        frame = frame.with_constants(time_centre=clock.mean(), time_spread=clock.std())
    if histories is not None:
        means = np.asarray(histories)[seen.T].mean(axis=0)
        filled = np.where(np.isnan(histories), means, histories)
        frame = frame.with_constants(histories=filled, history_means=means)
    if model.mean.regions:
        found = _regions(frame._replace(constants={}), model.mean.regions)
        on_host = isinstance(frame.coords, np.ndarray)
        frame = with_regions(frame, *(jax.device_get(found) if on_host else found))
    return model.mean.centred(frame, seen)


def _compress(tables: Float[Array, "q c n"], in_time: Float[Array, "c w"]) -> Float[Array, "q r n"]:
    """Rotate the times so that few rows are left; the likelihood cannot tell the difference.

    In time, the design spans at most a constant and these series.
    """
    (_, count, n), xp = tables.shape, namespace(tables)
    if count <= n + 1 + in_time.shape[1]:
        return tables
    basis = xp.linalg.qr(xp.hstack([tables[0], xp.ones((count, 1)), in_time]))[0]
    return basis.T @ tables


def covariate_table(model: Model, sites: Sites, time: Any = 0.0) -> Float[np.ndarray, "n c"]:
    """Return the covariates that the model's parts read, a column each. `time` stands in for the
    sites' own, if they have none."""
    own = sites.covariates | {TIME: time if sites.times is None else as_days(sites.times)}
    columns = [np.broadcast_to(own.get(name, 0.0), len(sites)) for name in model.columns]
    return np.reshape(columns, (-1, len(sites))).T


def histories_of(model: Model, data: Data) -> Float[np.ndarray, "n T h"] | None:
    """Return the covariates of the mean that vary in time, at the data's sites and times."""
    tables = [data.sites.histories[name].at(np.asarray(data.times)) for name in model.mean.changing]
    return np.transpose(tables) if tables else None


def model_values(model: Model, data: Data) -> Float[np.ndarray, "T n"]:
    """Return the values on the model's scale; for a covariance matrix, rows that have it."""
    if data.covariance is None:
        return transformed(model.transform, data.values, data.sites.names)
    eigenvalues, vectors = np.linalg.eigh((data.sample_size - 1) * data.covariance)
    half = (vectors * np.sqrt(np.maximum(eigenvalues, 0) / 2)).T
    return np.concatenate([half, -half])


def on_own_scale(model: Model, data: Data) -> tuple[Model, Data]:
    """Apply the model's transform to the data, and return both without it."""
    if model.transform == "none":
        return model, data
    return model.untransformed(), data.with_values(model_values(model, data))


_stencil = compiled(lattice.stencil)
_MANY_POINTS = 5000


def with_stencil(frame: Frame) -> Frame:
    """Look the sites up on the lattice, if there is one, so that no draw need do so again."""
    if "lattice_nodes" not in frame.constants:
        return frame
    if not jax.config.values["jax_enable_x64"]:
        raise InputError("fields on a lattice need double precision; turn on jax_enable_x64")
    own = {name: a for name, a in frame.constants.items() if name.startswith("lattice_")}
    small = len(frame.coords) < _MANY_POINTS
    return frame._replace(stencil=(lattice.stencil if small else _stencil)(own, frame.coords))


def prepare(model: Model, data: Data) -> Problem:
    """Build the problem for data that have passed `check_problem`."""
    values = model_values(model, data)
    times = numeric_times(data) if data.covariance is None else np.arange(len(values)) * 1.0
    steps = clock_of(data).steps(times) if model.autocorrelation else times
    pattern = _pattern(model, np.isnan(values), steps)
    covariates = covariate_table(model, data.sites)
    spacing = spacing_by_tree(data.coords) if model.solver.local else None
    histories = histories_of(model, data)
    arrays: Any = data.coords, values, covariates, times, pattern, spacing, histories
    frame, observations = build_problem(model, *arrays)
    if data.covariance is not None:
        size = np.float64(data.sample_size)
        counts = np.full(len(data.sites), size - observations.site_means)
        observations = eqx.tree_at(lambda o: (o.times, o.counts), observations, (size, counts))
        frame = frame._replace(variance=np.diag(data.covariance).mean())
    if model.autocorrelation:
        bounds = autocorrelation_bounds(steps, model.fixed.get("autocorrelation", 0))
        frame = frame.with_constants(time_bounds=bounds)
    if model.on_lattice:
        frame = with_stencil(frame.with_constants(**lattice.build(data.coords)))
    return Problem(frame._replace(plan=first_plan(model, frame, values)), observations)


def first_plan(model: Model, frame: Frame, values: Float[np.ndarray, "T n"]) -> Any:
    """Return the solver's plan before any parameter is known. Time gets the spread of space."""
    places = frame.coords
    if model.timed:
        speed = frame.radius / frame.constants["time_spread"]
        places = np.column_stack([places, speed * frame.covariates[:, model.columns.index(TIME)]])
    return model.planner.plan(places, values)
