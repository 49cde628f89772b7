"""Data made ready for a model: pure arrays that can be traced, stacked and batched."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.frame import Frame, site_frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.transforms import transformed
from nsgp_jax.model.model import Model
from nsgp_jax.solvers import gaps
from nsgp_jax.solvers.observations import Observations


class Pattern(NamedTuple):
    """Which times are complete and which values are missing; see `Observations`."""

    complete: Int[Any, " c"]
    gappy: Int[Any, " g"]
    missing: Int[Any, "g m"]
    serial: tuple[Any, Any] | None


class Problem(NamedTuple):
    """Everything that the likelihood needs from the data."""

    frame: Frame
    observations: Observations

    def mix(self, params: Params) -> Float[Array, " 1+p"]:
        """Return the weights that turn the tables into residuals."""
        start = self.frame.constants["beta_start"]
        return jnp.append(1.0, start - params.get("beta", start))


def log_likelihood(
    model: Model, problem: Problem, params: Params, eta: Array | None = None
) -> Float[Array, ""]:
    """Return the log likelihood given every parameter, the latent field included."""
    covariance = model.at_sites(params, problem.frame, eta).covariance
    rho = params.get("autocorrelation")
    return problem.observations.log_likelihood(covariance, problem.mix(params), rho)


def design_tables(
    model: Model, frame: Frame, points: Array, covariates: Array
) -> Float[Array, "p T m"]:
    """Return each column of the mean's design as a table of times by points."""
    in_space, in_time = (
        model.mean.site_design(frame, points, covariates),
        model.mean.time_design(frame),
    )
    shape = (len(in_time), len(points))
    return jnp.concatenate(
        [
            jnp.broadcast_to(in_space.T[:, None, :], (in_space.shape[1], *shape)),
            jnp.broadcast_to(in_time.T[:, :, None], (in_time.shape[1], *shape)),
        ]
    )


@compiled
def build_problem(
    model: Model,
    coords: Float[Array, "n d"],
    values: Float[Array, "T n"],
    covariates: Float[Array, "n c"] | None = None,
    times: Float[Array, " T"] | None = None,
    pattern: Pattern | None = None,
) -> Problem:
    """Summarise transformed values. Without a `pattern` they must be complete."""
    count, n = values.shape
    covariates = jnp.zeros((n, 0)) if covariates is None else covariates
    times = jnp.arange(count) * 1.0 if times is None else times
    seen = ~jnp.isnan(values) | (pattern is None)  # a NaN that is no known gap must spread
    pattern = pattern or find_pattern(np.zeros((count, n), bool), model.autocorrelation, None)
    frame = site_frame(coords, covariates)._replace(constants={"times": times})

    site_means = model.mean.kind == "site"
    tables = jnp.concatenate([values[None], design_tables(model, frame, coords, covariates)])
    tables, counts = jnp.where(seen, tables, 0), jnp.sum(seen, axis=0) * 1.0
    if site_means:
        tables = jnp.where(seen, tables - jnp.sum(tables, axis=1, keepdims=True) / counts, 0)

    # Taking out a least-squares fit keeps the quadratic forms free of cancellation.
    design = tables[1:].reshape(-1, count * n)
    sizes = jnp.sqrt(jnp.sum(design**2, axis=1) / jnp.sum(counts))
    unit = design / sizes[:, None]
    beta = jnp.linalg.solve(unit @ unit.T, unit @ tables[0].ravel()) / sizes
    tables = tables.at[0].add(-jnp.tensordot(beta, tables[1:], 1))
    variance = jnp.sum(tables[0] ** 2) / jnp.sum(counts - site_means)

    constants = {"times": times, "beta_start": beta, "beta_unit": jnp.sqrt(variance) / sizes}
    if model.field:
        constants["spread"] = jnp.sum(tables[0] ** 2, axis=0) / counts
    frame = frame._replace(variance=variance, constants=constants | model.warp.constants(frame))
    observations = Observations(
        _compress(tables[:, pattern.complete], model.mean.time_design(frame).shape[1]),
        tables[:, pattern.gappy],
        jnp.asarray(pattern.missing),
        jnp.asarray(count * 1.0),
        counts - site_means,
        pattern.serial,
        site_means,
    )
    return Problem(frame, observations)


def _compress(tables: Float[Array, "1+p c n"], waves: int) -> Float[Array, "1+p r n"]:
    """Rotate the times so that few rows are left; the likelihood cannot tell the difference.

    In time, the design spans at most a constant and the harmonics, each with an offset a site.
    """
    _, count, n = tables.shape
    if count <= n + 1 + waves:
        return tables
    in_time = tables[len(tables) - waves :, :, 0].T
    basis = jnp.linalg.qr(jnp.hstack([tables[0], jnp.ones((count, 1)), in_time]))[0]
    return basis.T @ tables


def find_pattern(missing: np.ndarray, serial: bool, times: np.ndarray | None) -> Pattern:
    """Index the gaps. Under autocorrelation a step is the median interval between times."""
    gappy = missing.any(axis=1) | serial
    links = None
    if serial:
        intervals = np.ones(len(missing) - 1) if times is None else np.diff(times)
        steps = np.maximum(np.rint(intervals / np.median(intervals)), 1).astype(int)
        links = steps, np.array(np.nonzero(missing))
    index = gaps.missing_index(missing[gappy])
    return Pattern(np.flatnonzero(~gappy), np.flatnonzero(gappy), index, links)


def numeric_times(data: Data) -> Float[np.ndarray, " T"]:
    """Return days since 1970 for dates, numbers as they are, and positions for text."""
    if data.times is None or data.covariance is not None or data.times.dtype.kind not in "Miuf":
        return np.arange(max(len(data.values), 1), dtype=float)
    if data.times.dtype.kind == "M":
        return (data.times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return data.times.astype(float)


def covariate_table(model: Model, sites: Sites) -> Float[np.ndarray, "n c"]:
    """Return the covariates that the model's mean names, a column each."""
    columns = [sites.covariates[name] for name in model.mean.covariates]
    return np.reshape(columns, (-1, len(sites))).T


def model_values(model: Model, data: Data) -> Float[np.ndarray, "T n"]:
    """Return the values on the model's scale; for a covariance matrix, rows that have it."""
    if data.covariance is None:
        return transformed(model.transform, data.values, data.sites.names)
    eigenvalues, vectors = np.linalg.eigh((data.sample_size - 1) * data.covariance)
    half = (vectors * np.sqrt(np.maximum(eigenvalues, 0) / 2)).T
    return np.concatenate([half, -half])


def prepare(model: Model, data: Data) -> Problem:
    """Build the problem for data that have passed `check_problem`."""
    values = model_values(model, data)
    times = numeric_times(data) if data.covariance is None else np.arange(len(values)) * 1.0
    pattern = find_pattern(np.isnan(values), model.autocorrelation, times)
    covariates = covariate_table(model, data.sites)
    frame, observations = build_problem(model, data.coords, values, covariates, times, pattern)
    if data.covariance is not None:
        size = np.float64(data.sample_size)
        counts = np.full(len(data.sites), size - observations.site_means)
        observations = eqx.tree_at(lambda o: (o.times, o.counts), observations, (size, counts))
        frame = frame._replace(variance=jnp.asarray(np.diag(data.covariance).mean()))
    return Problem(frame, observations)
